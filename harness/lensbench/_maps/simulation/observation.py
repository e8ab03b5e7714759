"""The paper's cluster, one simulated observation of it, and what its reconstruction should be."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

import lensmass
from lensbench._maps.mapping.sky import Frame, for_one_plane
from lensbench._output.errors import UsageError
from lensbench._types import Array

SKY_CENTRE = (180.0, 30.0)  # anywhere would do
_MOST_GALAXIES = 50_000_000
_WHEEL = np.exp(2j * np.pi * np.arange(8192) / 8192)


# The paper gives only the total mass. These are our x, y and core radius, in units of the field's
# side and from its centre, and the relative central densities.
_COMPONENTS = ((-0.08, -0.03, 0.055, 1.0), (0.16, 0.12, 0.045, 0.75), (-0.19, 0.24, 0.04, 0.6))


@dataclass(frozen=True)
class Cluster:
    """Softened isothermal components (Schneider, Ehlers & Falco 1992), in closed form.

    Each is x, y and core radius in arcminutes, and its central kappa.
    """

    components: tuple[tuple[float, float, float, float], ...]

    def lensing(self, x: Array, y: Array) -> tuple[Array, Any]:
        """Return kappa and the complex shear gamma."""
        kappa, gamma1, half_gamma2 = np.zeros((3, *np.broadcast_shapes(np.shape(x), np.shape(y))))
        for x0, y0, core, kappa0 in self.components:
            dx = x - x0
            dy = y - y0
            xx = dx * dx
            yy = dy * dy
            softened = xx + yy + core**2
            falling = kappa0 * core / 2 / (softened * np.sqrt(softened))
            kappa += falling * (softened + core**2)
            gamma1 += falling * (yy - xx)
            half_gamma2 -= falling * dx * dy
        return kappa, gamma1 + 2j * half_gamma2

    def mean_kappa(self, side: float) -> float:
        """Return the mean kappa in a centred square: half the flux of the deflection out of it."""

        def corner(a: float, b: float) -> float:
            return a * math.asinh(b / math.hypot(1, a)) + b * math.asinh(a / math.hypot(1, b))

        total = 0.0
        for x0, y0, core, kappa0 in self.components:
            widths = [(side / 2 - x0) / core, (side / 2 + x0) / core]
            heights = [(side / 2 - y0) / core, (side / 2 + y0) / core]
            quadrants = sum(corner(width, height) for width in widths for height in heights)
            total += kappa0 * core**2 / 2 * quadrants
        return total / side**2


def distances(z_lens: float, z_source: float) -> tuple[float, float]:
    """Return Mpc per arcminute at the lens, and the critical density in solar masses per Mpc^2.

    The paper states no cosmology. This one gives its 2.88 Mpc for 10' at z = 0.3.
    """
    geometry = for_one_plane(z_lens, z_source, "65,0.3")
    return geometry.scale, geometry.critical


def _make_cluster(side: float, mass: float, z_lens: float, z_source: float) -> Cluster:
    """Scale the components so that a field of ``side`` arcminutes holds ``mass`` solar masses."""
    scale, critical = distances(z_lens, z_source)
    unit = Cluster(tuple((x * side, y * side, r * side, k) for x, y, r, k in _COMPONENTS))
    factor = mass / (critical * (side * scale) ** 2) / unit.mean_kappa(side)
    return Cluster(tuple((x, y, r, k * factor) for x, y, r, k in unit.components))


@dataclass(frozen=True)
class Setup:
    """The parameters of the simulated cluster and of its observation.

    The paper's figures, in arcminutes and solar masses. It states no grid or smoothing.
    """

    field: float = 10.0
    density: float = 70.0
    sigma: float = 0.3
    z_lens: float = 0.3
    z_source: float = 1.5
    mass: float = 1.5e15
    smoothing: float = 0.5
    size: int = 128
    seed: int = 0

    def __post_init__(self) -> None:
        rules = (
            (0 < self.z_lens < self.z_source < 1100, "0 < --z-lens < --z-source < 1100"),
            (0 < self.sigma <= 1, "0 < --sigma <= 1"),
            (0 <= self.mass < math.inf, "a --mass of at least 0"),
            (0 < self.field <= 600, "a --field of at most 10deg"),
            (0 < self.smoothing <= self.field / 4, "a --smoothing of at most a quarter of --field"),
            (8 <= self.size <= 2048, "a --size from 8 to 2048"),
            (
                10 <= self.density * self.field**2 <= _MOST_GALAXIES,
                f"a --density that gives from 10 to {_MOST_GALAXIES:,} galaxies",
            ),
        )
        for holds, rule in rules:
            if not holds:
                raise UsageError(f"The simulation needs {rule}. Change that option.")

    @property
    def pixel(self) -> float:
        return self.field / self.size

    @property
    def frame(self) -> Frame:
        return Frame((self.size,) * 2, self.pixel, (-self.field / 2,) * 2, SKY_CENTRE)

    @property
    def noise(self) -> float:
        """The rms of kappa in the weak limit, far from the edges: sigma / sqrt(8 pi n s^2)."""
        return self.sigma / math.sqrt(8 * math.pi * self.density * self.smoothing**2)

    @property
    def cards(self) -> dict[str, tuple[Any, str]]:
        return {
            "FIELD": (self.field, "side [arcmin]"),
            "DENSITY": (self.density, "galaxies per square arcmin"),
            "SIGMA": (self.sigma, "rms source ellipticity"),
            "ZLENS": (self.z_lens, "redshift of the cluster"),
            "ZSOURCE": (self.z_source, "redshift of the galaxies"),
            "MASS": (self.mass, "inside the field [solar masses]"),
            "SMOOTH": (self.smoothing, "Gaussian sigma [arcmin]"),
            "SIZE": (self.size, "pixels a side"),
            "SEED": (self.seed, "of the galaxies"),
        }


@dataclass(frozen=True)
class Galaxies:
    """The galaxies of one simulated observation.

    Positions are in arcminutes from the field's centre, and ellipticities are complex.
    """

    x: Array
    y: Array
    ellipticity: Any


@dataclass(frozen=True)
class Scene:
    """A set-up with its cluster, so that observing it needs no cosmology."""

    setup: Setup
    cluster: Cluster

    @classmethod
    def of(cls, setup: Setup) -> Self:
        cluster = _make_cluster(setup.field, setup.mass, setup.z_lens, setup.z_source)
        x, y = np.array(cluster.components)[:, :2].T
        if (peak := float(cluster.lensing(x, y)[0].max())) >= 1:
            raise UsageError(
                f"This cluster is critical (kappa reaches {peak:.2g}), and the method holds "
                "outside critical curves only. Lower --mass, or widen --field."
            )
        return cls(setup, cluster)

    @property
    def mean_kappa(self) -> float:
        return self.cluster.mean_kappa(self.setup.field)

    def kappa(self, margin: int = 0) -> Array:
        """The true map, with ``margin`` more pixels on each side."""
        size = self.setup.size
        centres = (np.arange(-margin, size + margin) + 0.5 - size / 2) * self.setup.pixel
        return self.cluster.lensing(centres, centres[:, None])[0]

    def smoothed_kappa(self) -> Array:
        """What a reconstruction estimates: the true map under the window."""
        from scipy.ndimage import gaussian_filter

        width = self.setup.smoothing / self.setup.pixel
        margin = math.ceil(4 * width)
        smoothed: Array = gaussian_filter(self.kappa(margin), width)[margin:-margin, margin:-margin]
        return smoothed

    def observe(self, index: int = 0) -> Galaxies:
        """Return one random observation of the cluster.

        Each index has its own stream of random numbers, wherever and whenever it is run.
        """
        setup = self.setup
        rng = np.random.default_rng([setup.seed, index])
        count = round(setup.density * setup.field**2)
        x, y = rng.uniform(-setup.field / 2, setup.field / 2, (2, count))
        # exp(-|e|^2 / sigma^2), cut off at |e| = 1.
        size = setup.sigma * np.sqrt(-np.log1p(rng.random(count) * math.expm1(-(setup.sigma**-2))))
        source = size * _turns(rng.random(count))
        kappa, gamma = self.cluster.lensing(x, y)
        return Galaxies(x, y, lensed(source, gamma * (1 / (1 - kappa))))

    def shear(self, galaxies: Galaxies) -> tuple[Array, Array]:
        setup = self.setup
        e = galaxies.ellipticity
        x = galaxies.x + setup.field / 2
        y = galaxies.y + setup.field / 2
        shear = lensmass.shear_from_galaxies(
            x, y, e.real, e.imag, (setup.size,) * 2, smoothing=setup.smoothing, spacing=setup.pixel
        )
        if not shear.mask.all():
            raise UsageError("Some pixels have too few galaxies. Raise --density or --smoothing.")
        return shear.g1, shear.g2

    def reconstruct(self, galaxies: Galaxies) -> Array:
        return lensmass.kappa_from_shear(*self.shear(galaxies), mean_kappa=self.mean_kappa)


def _turns(shares: Array) -> Any:
    """Return unit complex numbers at the given shares of a full turn.

    exp(2 pi i shares), from a table and a short series: three times as fast as NumPy's.
    """
    scaled = shares * len(_WHEEL)
    steps = scaled.astype(np.intp)
    angle = (scaled - steps) * (2 * np.pi / len(_WHEEL))
    square = angle * angle
    return _WHEEL[steps] * (1 - square * (1 / 2 - square / 24) + 1j * (angle - angle * square / 6))


def lensed(source: Any, g: Any) -> Any:
    """The observed ellipticity (Seitz & Schneider 1997). Where |g| > 1 it is 1 / its conjugate."""
    image = (source + g) / (1 + g.conj() * source)
    inside = g.real**2 + g.imag**2 > 1
    if inside.any():
        np.divide(1, image.conj(), out=image, where=inside)
    return image
