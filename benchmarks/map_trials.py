"""Try ``reconstruct`` on simulated catalogues whose answer is known.

Usage: python benchmarks/map_trials.py [noise signs gaps mass hard] [--draws 100]

The last two parts need the validation extra.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensbench import Catalogue, reconstruct
from lensbench._maps.simulation.observation import Scene, Setup, lensed

SMOOTHING = 0.5
SCENE = Scene.of(Setup(smoothing=SMOOTHING))
HOLES = np.random.default_rng(1).uniform(-5, 5, (25, 2))


def gap(degrees, distance):
    """Four windows wide."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return lambda x, y: 1.0 * (abs(c * x + s * y - distance) > 2 * SMOOTHING)


def holes(x, y):
    return 1.0 * (np.hypot(x[..., None] - HOLES[:, 0], y[..., None] - HOLES[:, 1]).min(-1) > 0.45)


def mixed(x, y):
    return np.where(x < -2, 0.2, 1) * (np.hypot(x - 2, y + 2) > 1.3)


# The share of the galaxies that each field keeps, at each place.
FIELDS = {
    "whole": lambda x, y: np.ones(x.shape),
    **{f"a gap at {a}°": gap(a, d) for a, d in ((0, -3.3), (30, 3.6), (90, -2.5), (135, -2.3))},
    "25 holes": holes,
    "beside a tenth of the depth": lambda x, y: np.where(x > 2, 0.1, 1),
}


def observed(seed, share=FIELDS["whole"], scene=SCENE):
    galaxies = scene.observe(seed)
    kept = np.random.default_rng([seed, 7, 7]).random(len(galaxies.x)) < share(
        galaxies.x, galaxies.y
    )
    x, y, e = galaxies.x[kept], galaxies.y[kept], galaxies.ellipticity[kept]
    return Catalogue(x, y, e.real, e.imag, np.ones(len(x)), flat=True, angular=True)


def turned(catalogue, rng):
    e = (catalogue.e1 + 1j * catalogue.e2) * np.exp(2j * np.pi * rng.random(len(catalogue.x)))
    return replace(catalogue, e1=e.real, e2=e.imag)


def places(result):
    return result.wcs.pixel_to_world_values(*np.indices(result.mask.shape)[::-1])


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def noise():
    """The scatter among real rotations, over the noise map: 1 if that is right."""
    row("field, method", "inside", "at the edges", "beside holes", "a peak's S/N over 5 seeds")
    for share, method in (
        (FIELDS["whole"], "finite-field"),
        (mixed, "finite-field"),
        (mixed, "kaiser-squires"),
    ):
        catalogue, rng = observed(0, share), np.random.default_rng(1000)
        options = {"smoothing": SMOOTHING, "linear": True, "method": method}
        results = [reconstruct(catalogue, seed=seed, **options) for seed in range(5)]
        maps = (
            reconstruct(turned(catalogue, rng), rotations=0, **options).kappa for _ in range(1000)
        )
        ratio = sum(each**2 for each in maps) / 1000 * (results[0].snr / results[0].kappa) ** 2
        x, y = places(results[0])
        edge = np.maximum(abs(x), abs(y)) > 5 - SMOOTHING
        near = ndimage.binary_dilation(~results[0].mask, iterations=5)
        zones = (zone & results[0].mask for zone in (~edge & ~near, edge, near))
        cells = [f"{np.sqrt(ratio[zone].mean()):.3f}" if zone.any() else "" for zone in zones]
        heights = [result.peaks[0].snr for result in results]
        row(
            f"{'uneven' if share is mixed else 'whole'}, {method}",
            *cells,
            f"{min(heights):.2f} to {max(heights):.2f}",
        )


def advice(catalogue, **options):
    said = " ".join(reconstruct(catalogue, smoothing=SMOOTHING, **options).warnings)
    return said.partition('flip="')[2].partition('"')[0]


def signs():
    scene = Scene.of(Setup(mass=0.78e15))
    catalogues = [observed(seed, scene=scene) for seed in range(20)]
    heights = [
        np.nanmax(reconstruct(catalogue, smoothing=SMOOTHING).snr) for catalogue in catalogues
    ]
    print(f"Clusters at S/N {np.mean(heights):.1f} ({min(heights):.1f} to {max(heights):.1f}):")
    for name, (a, b) in {"": (1, 1), "g1": (-1, 1), "g2": (1, -1), "both": (-1, -1)}.items():
        wrong = (
            replace(catalogue, e1=a * catalogue.e1, e2=b * catalogue.e2) for catalogue in catalogues
        )
        right = sum(advice(each, rotations=0) == name for each in wrong)
        print(f"  flip {name or 'none'}: right in {right} of 20")
    rng = np.random.default_rng(1000)
    fields = (
        turned(observed(seed, mixed if seed % 2 else FIELDS["whole"]), rng) for seed in range(200)
    )
    print(
        f"Pure noise: advice in {sum(bool(advice(field, rotations=0)) for field in fields)} of 200"
    )


def _errors(share, where, method):
    """The rms error where there is full depth, and the mean kappa at the true peak."""
    smoothed, squares, heights = SCENE.smoothed_kappa(), [], []
    for seed in range(20):
        x, y = places(
            grid := reconstruct(
                catalogue := observed(seed, share), smoothing=SMOOTHING, rotations=0
            )
        )
        truth = ndimage.map_coordinates(
            smoothed, (np.array([y, x]) + 5) / SCENE.setup.pixel - 0.5, mode="nearest"
        )
        options = {"mean_kappa": truth[grid.mask].mean(), "method": method, "rotations": 0}
        kappa = reconstruct(catalogue, smoothing=SMOOTHING, **options).kappa
        squares.append(np.nanmean((kappa - truth)[where(x, y) == 1] ** 2))
        heights.append(kappa.flat[truth.argmax()])
    return np.sqrt(np.mean(squares)), np.mean(heights)


def gaps():
    row(
        "field",
        "rms error",
        "over the whole field's",
        "peak over the whole field's",
        "Kaiser-Squires' error",
    )
    whole = _errors(FIELDS["whole"], FIELDS["whole"], "finite-field")
    for name, share in FIELDS.items():
        (error, peak), (rival, _) = (
            _errors(share, share, m) for m in ("finite-field", "kaiser-squires")
        )
        row(
            name,
            f"{error:.4f}",
            f"{error / whole[0]:.2f}",
            f"{peak / whole[1]:.2f}",
            f"{rival:.4f}",
        )


@dataclass(frozen=True)
class Trial:
    """Each halo is x, y, M200c and c. The aperture is around the first. Lengths are in arcminutes.

    The galaxies are at z = 1, behind a lens at z = 0.3. There are none within ``hole`` of (0, 0).
    """

    name: str
    side: float
    halos: tuple = ((0, 0, 1e15, 4),)
    density: int = 20
    aperture: float = 1.87  # 0.5 Mpc
    hole: float = 0.0
    centre: tuple | None = None
    cost: int = 1  # a slow trial gets that many times fewer draws


MASS_TRIALS = (
    Trial("10'", 10),
    Trial("20'", 20),
    Trial("40'", 40),
    Trial("20', c = 2.5", 20, ((0, 0, 1e15, 2.5),)),
    Trial("20', c = 8", 20, ((0, 0, 1e15, 8),)),
    Trial("20', a merger 3' apart", 20, ((0, 0, 1e15, 4), (3, 0, 5e14, 4))),
)
FAINT = ((0, 0, 1.7e14, 4),)
CROWD = tuple((x, y, 8e14, 4) for x in (0, 10, -10, 20) for y in (0, 10, -10, 20))
HARD_TRIALS = (
    Trial("an aperture of 0.15 Mpc, with its centre", 20, density=10, aperture=0.56, centre=(0, 0)),
    Trial("no galaxies within 1.3' of the centre", 12, density=60, hole=1.3),
    Trial("a field of 4', 2e14", 4, ((0, 0, 2e14, 4),), density=80),
    Trial("a field of 6', 2e14", 6, ((0, 0, 2e14, 4),), density=80),
    Trial("S/N near 4", 20, FAINT),
    Trial("S/N near 4, with its centre", 20, FAINT, centre=(0, 0)),
    Trial("a centre 2' off", 20, centre=(2, 0)),
    Trial("sixteen halos", 50, CROWD, density=15, cost=5),
)


def _lensing(trial, x, y):
    """Return GalSim's kappa and shear. Its masses are over h."""
    import galsim

    kappa = gamma = 0
    for x0, y0, mass, concentration in trial.halos:
        halo = galsim.NFWHalo(0.7 * mass, concentration, 0.3)
        place = 60 * (x - x0), 60 * (y - y0)
        first, second = halo.getShear(place, 1.0, reduced=False)
        gamma = gamma + first + 1j * second
        kappa = kappa + halo.getConvergence(place, 1.0)
    return kappa, gamma


def _true_mass(trial):
    from astropy import constants
    from astropy.cosmology import FlatLambdaCDM

    near, far = FlatLambdaCDM(70, 0.3).comoving_distance([0.3, 1.0])
    critical = constants.c**2 / (4 * np.pi * constants.G) * 1.3 * far / near / (far - near)
    mpc = near.value / 1.3 * np.pi / 10800
    radii = (np.arange(1000) + 0.5) / 1000 * trial.aperture
    points = radii[:, None] * np.exp(2j * np.pi * np.arange(64) / 64)
    kappa = _lensing(trial, points.real.ravel(), points.imag.ravel())[0].reshape(points.shape)
    area = 2 * np.pi * radii * trial.aperture / 1000 * mpc**2
    return critical.to_value("Msun/Mpc2") * area @ kappa.mean(axis=1)


def _observed_peak(trial, seed):
    """The listed peak nearest to the halo, or None if none is near; and whether a warning came."""
    rng = np.random.default_rng([seed, (*MASS_TRIALS, *HARD_TRIALS).index(trial)])
    x, y = rng.uniform(-trial.side / 2, trial.side / 2, (2, trial.density * trial.side**2))
    x, y = (each[np.hypot(x, y) >= trial.hole] for each in (x, y))
    count = len(x)
    kappa, gamma = _lensing(trial, x, y)
    source = rng.normal(0, 0.25, (count, 2)) @ [1, 1j]
    e = lensed(source / np.maximum(abs(source) / 0.95, 1), gamma / (1 - kappa))
    catalogue = Catalogue(x, y, e.real, e.imag, np.ones(count), flat=True, angular=True)
    options = {"aperture": trial.aperture, "centre": trial.centre}
    result = reconstruct(catalogue, z_lens=0.3, z_source=1, cosmology="70,0.3", **options)
    peak = min(result.peaks, key=lambda each: np.hypot(each.x, each.y))
    is_near = trial.centre is not None or np.hypot(peak.x, peak.y) < 1.5
    return peak if is_near else None, bool(result.warnings)


def _against(truth, values, errors):
    if not values:
        return "", ""
    ratios = np.array(values) / truth
    covered = np.mean(abs(np.array(values) - truth) <= errors)
    return f"{ratios.mean():.2f} ± {ratios.std():.2f}", f"{covered:.0%}"


def _mass_table(trials, draws, with_warnings=False):
    """With no mean kappa given, and the default smoothing."""
    row(
        "field",
        "S/N",
        "with a mass",
        *(["of those, warned"] if with_warnings else []),
        "aperture mass",
        "inside its error",
        "M200c",
        "inside its error",
    )
    for trial in trials:
        observations = [_observed_peak(trial, seed) for seed in range(draws // trial.cost)]
        peaks = [peak for peak, _ in observations if peak]
        found = [peak for peak in peaks if peak.no_mass is None]
        warned = sum(is_warned for peak, is_warned in observations if peak in found)
        apertures = [peak.aperture for peak in found]
        halos = [peak.halo for peak in found]
        row(
            trial.name,
            f"{np.mean([peak.snr for peak in peaks]):.1f}",
            f"{len(found)} of {len(observations)}" if with_warnings else len(found),
            *([warned] if with_warnings else []),
            *_against(_true_mass(trial), [a.mass for a in apertures], [a.error for a in apertures]),
            *_against(trial.halos[0][2], [h.m200 for h in halos], [h.m200_error for h in halos]),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--draws", type=int, default=100, help="for each row of masses")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "noise": noise,
        "signs": signs,
        "gaps": gaps,
        "mass": lambda: _mass_table(MASS_TRIALS, given.draws),
        "hard": lambda: _mass_table(HARD_TRIALS, given.draws, with_warnings=True),
    }
    for name in given.parts or parts:
        parts[name]()
