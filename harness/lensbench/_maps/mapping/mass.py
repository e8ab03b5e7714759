"""From kappa to solar masses, for sources that are spread in redshift.

kappa is the weighted mean over the sources. With Z each one's lensing strength and
f = <Z^2> / <Z>^2, their mean ellipticity is close to gamma / (1 - f kappa) (Seitz & Schneider
1997). So f g is the reduced shear of f kappa.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

from .gridded import Gridded, blurred
from .noise import Noise
from .peaks import Aperture, Peak

_HIGHEST_REDSHIFT = 20.0  # of a galaxy in a catalogue; 99 marks a failed fit
_APERTURE_MPC = 0.5
_DRAWS = 400


@dataclass(frozen=True)
class Geometry:
    """``critical`` is in solar masses per Mpc^2, and ``scale`` in proper Mpc per arcminute."""

    critical: float
    scale: float
    spread: float
    cosmology: str
    notes: tuple[str, ...]


def _cosmology(given: Any) -> Any:
    from astropy import cosmology

    if isinstance(given, cosmology.FLRW):
        return given
    named = {name.lower(): name for name in cosmology.realizations.available}
    if str(given).lower() in named:
        return getattr(cosmology, named[given.lower()])
    try:
        hubble, matter = map(float, str(given).split(","))
    except ValueError:
        hubble = matter = math.nan
    if not (10 <= hubble <= 200 and 0 < matter <= 1):
        raise ValueError(
            f"--cosmology is {given!r}. Choose from {', '.join(named.values())}, or give H0 and "
            "Omega_m of a flat universe, such as 70,0.3."
        )
    return cosmology.FlatLambdaCDM(hubble, matter, name=f"flat, H0 {hubble:g}, Omega_m {matter:g}")


def make_geometry(z_lens: float, redshifts: Array, weights: Array, cosmology: Any) -> Geometry:
    from astropy import constants

    model, notes = _cosmology(cosmology), []
    known = (redshifts >= 0) & (redshifts <= (_HIGHEST_REDSHIFT if redshifts.size > 1 else 1100))
    if not np.any(redshifts[known] > z_lens):
        raise ValueError(
            f"No source is behind the lens at z = {z_lens:g}. Check --z-lens and --z-source."
        )
    if not known.all():
        notes.append(
            f"{np.sum(~known)} source(s) have no redshift, and are taken to be like the rest."
        )
    redshifts, weights = redshifts[known], weights[known] / weights.max()
    steps = np.geomspace(z_lens, redshifts.max(), 400)
    lens, sources = (
        model.angular_diameter_distance(z_lens),
        model.comoving_transverse_distance(steps),
    )
    # In a universe of any curvature, as its transverse distances combine.
    near, far = sources[0].value, sources.value
    bend = model.Ok0 / model.hubble_distance.value**2
    ratios = np.sqrt(1 + bend * near**2) - near / far * np.sqrt(1 + bend * far**2)
    strengths = np.interp(redshifts, steps, ratios)
    mean, square = (float(np.average(strengths**n, weights=weights)) for n in (1, 2))
    critical = float(
        (constants.c**2 / (4 * math.pi * constants.G * lens * mean)).to_value("Msun / Mpc2")
    )
    if ahead := np.count_nonzero(redshifts <= z_lens):
        notes.append(f"{ahead} source(s) are in front of the lens, which is allowed for.")
    name, spread = model.name or type(model).__name__, square / mean**2
    notes.append(
        f"Critical density {critical:.4g} solar masses per Mpc^2 ({name}); "
        f"redshift spread f = {spread:.3f}."
    )
    return Geometry(
        critical, float(lens.to_value("Mpc")) * math.pi / 10800, spread, name, tuple(notes)
    )


def default_aperture(geometry: Geometry, gridded: Gridded) -> float:
    """In arcminutes: wide enough that the window moves little mass across its edge."""
    return float(f"{max(_APERTURE_MPC / geometry.scale, 3 * (gridded.smoothing or 0)):.3g}")


def _disc(peak: Peak, radius: float, gridded: Gridded) -> Array:
    x, y = gridded.wcs.world_to_pixel_values(peak.x, peak.y)
    j, i = np.arange(len(gridded.mask))[:, None], np.arange(gridded.mask.shape[1])
    disc: Array = np.clip(
        radius / gridded.pixel + 0.5 - np.hypot(i - x, (j - y) * gridded.aspect), 0, 1
    )
    return disc


def with_apertures(
    peaks: tuple[Peak, ...], kappa: Array, mask: Mask, gridded: Gridded, geometry: Geometry,
    radius: float, spread: float, noise: Noise | None,
) -> tuple[Peak, ...]:  # fmt: skip
    """``kappa`` is filled in across gaps. ``spread`` is f, or 0 for a map in the weak limit."""
    per_pixel = geometry.critical * (geometry.scale * gridded.pixel) ** 2 * gridded.aspect
    discs = [_disc(peak, radius, gridded) for peak in peaks]
    # To first order, this takes back the mass that the window moved across the edge.
    filters = [per_pixel * (2 * disc - blurred(disc, gridded.widths)) for disc in discs]
    # A change in the weak-limit map moves kappa by this factor.
    remainder = 1 - spread * kappa
    sheets = [float(np.sum(each * remainder) / remainder[mask].mean()) for each in filters]
    errors: Any = [None] * len(peaks)
    if noise is not None and peaks:
        at_fixed_mean = [
            (each - sheet * mask / mask.sum()) * remainder
            for each, sheet in zip(filters, sheets, strict=True)
        ]
        errors = noise.of_sums(at_fixed_mean, _DRAWS, spread).tolist()
    area = math.pi * (radius / gridded.pixel) ** 2 / gridded.aspect
    return tuple(
        replace(
            peak,
            aperture=Aperture(
                float(np.sum(each * kappa)),
                error,
                sheet / 100,
                min(float(disc[mask].sum()) / area, 1),
            ),
        )
        for peak, disc, each, error, sheet in zip(
            peaks, discs, filters, errors, sheets, strict=True
        )
    )
