"""A mass map, and what was measured on it."""

from dataclasses import dataclass
from typing import Any

from lensbench._types import Array, Mask

Cards = dict[str, tuple[Any, str]]
"""By name: a value and a comment."""


@dataclass(frozen=True)
class Aperture:
    """The projected mass around a peak, in solar masses.

    Attributes
    ----------
    mass
        NaN if the data give none. The peak's ``no_mass`` then says why.
    error
        From shape noise, in the map and in the fit that fixed the mass sheet. It is None if there
        is no noise map.
    sheet
        The change in the mass if the mean kappa is 0.01 higher.
    covered
        The share of the aperture's area that has data.
    """

    mass: float
    error: float | None
    sheet: float
    covered: float


@dataclass(frozen=True)
class Halo:
    """A fitted NFW halo: M200c in solar masses, and its concentration.

    The errors are None for shear maps that were not smoothed, whose noise is not known.
    """

    m200: float
    m200_error: float | None
    c200: float
    c200_error: float | None


@dataclass(frozen=True)
class Peak:
    """A peak of a mass map, with its significance and any masses.

    ``x`` and ``y`` are RA and Dec in degrees, or the position in a flat field.
    """

    x: float
    y: float
    kappa: float
    snr: float | None
    aperture: Aperture | None = None
    halo: Halo | None = None
    no_mass: str | None = None


@dataclass(frozen=True)
class ShearProfile:
    """The mean reduced shear in rings around a peak, with that of the fitted halos.

    ``fitted_range`` has the radii between which they were fitted, in the unit of ``radius``.
    """

    radius: Array
    tangential: Array
    cross: Array
    error: Array | None
    model: Array | None
    peak: int = 0
    fitted_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class MassMap:
    """What `reconstruct` returns. The maps are ``[y, x]``, and NaN outside ``mask``.

    Attributes
    ----------
    kappa, b_mode
        The convergence, and the part of the shear that no lens can make, in the same unit.
    snr, b_mode_snr
        Their signal-to-noise ratios, or None if there is no noise map.
    wcs
        The astropy WCS of the maps.
    peaks
        The highest peaks, with their masses if the redshifts were given.
    settings
        The header's cards by name, each a value and a comment.
    notes, warnings
        What was read, dropped and masked, and what is in doubt.
    surface_density
        In solar masses per Mpc^2, if the redshifts were given.
    profile
        The tangential and cross shear around the main peak, and the radii of the fit.
    unit
        Of the smoothing, the pixel and the profile's radii: "arcmin", "pixel" or
        "units of x and y".

    Examples
    --------
    >>> result = lensbench.reconstruct(lensbench.read_catalogue("cluster/catalogue.fits"))
    >>> bool(result.peaks[0].snr > 5)
    True
    """

    kappa: Array
    b_mode: Array
    snr: Array | None
    mask: Mask
    wcs: Any
    peaks: tuple[Peak, ...]
    settings: Cards
    notes: tuple[str, ...]
    surface_density: Array | None = None
    warnings: tuple[str, ...] = ()
    b_mode_snr: Array | None = None
    profile: ShearProfile | None = None
    unit: str = "arcmin"
