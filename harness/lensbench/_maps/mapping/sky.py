"""Where the galaxies are: on the tangent plane, and along the line of sight."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._maps.fits import pixels_at
from lensbench._maps.readers.records import Catalogue, SkyFrame
from lensbench._maps.threads import on_two_cores
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

# --- The tangent plane, with x towards the West and y towards the North, in arcminutes.

_ARCMINUTES = 10800 / np.pi
_BLOCK = 1 << 15  # rows at a time, so that the temporaries stay in cache


def field_centre(ra: Array, dec: Array) -> tuple[float, float]:
    """The median direction: right across RA = 0 and at a pole, and deaf to stray rows."""
    few = np.s_[:: 1 + len(ra) // 20000]
    alpha = np.radians(ra[few])
    delta = np.radians(dec[few])
    x = np.median(np.cos(delta) * np.cos(alpha))
    y = np.median(np.cos(delta) * np.sin(alpha))
    z = np.median(np.sin(delta))
    return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))


def project(ra: Array, dec: Array, centre: tuple[float, float], shapes: Any) -> tuple[Array, Array]:
    """Return x and y. Turn the complex ``shapes``, in place, from each one's North to the plane's.

    The far hemisphere has no projection, and comes out at infinity.
    """
    x = np.empty(len(ra))
    y = np.empty(len(ra))
    sin_centre = math.sin(math.radians(centre[1]))
    cos_centre = math.cos(math.radians(centre[1]))

    def project_block(start: int) -> None:
        rows = slice(start, start + _BLOCK)
        alpha = np.radians(ra[rows] - centre[0])
        delta = np.radians(dec[rows])
        sin_alpha = np.sin(alpha)
        cos_alpha = np.cos(alpha)
        sin_delta = np.sin(delta)
        cos_delta = np.cos(delta)
        depth = sin_centre * sin_delta + cos_centre * cos_delta * cos_alpha
        scale = _ARCMINUTES / np.maximum(depth, 1e-9)
        x[rows] = np.where(depth > 0, -scale * cos_delta * sin_alpha, np.inf)
        y[rows] = scale * (cos_centre * sin_delta - sin_centre * cos_delta * cos_alpha)
        # A shape turns by twice the angle between the two Norths.
        north = np.empty(len(alpha), complex)
        north.real = cos_centre * cos_delta + sin_centre * sin_delta * cos_alpha
        north.imag = -sin_delta * sin_alpha
        shapes[rows] *= north * north * (1 / np.maximum(north.real**2 + north.imag**2, 1e-300))

    list(on_two_cores(project_block, range(0, len(ra), _BLOCK)))
    return x, y


@dataclass(frozen=True)
class Frame:
    """The position and the pixel size of a grid, on the sky or on a plane.

    The pixels are square. ``corner`` is (x, y); ``centre`` is None off the sky.
    """

    shape: Shape
    pixel: float
    corner: tuple[float, float]
    centre: tuple[float, float] | None
    angular: bool = True
    sky: SkyFrame = field(default_factory=SkyFrame)

    @property
    def unit(self) -> str:
        """The unit of ``pixel`` and ``corner``."""
        return "arcmin" if self.angular else ""

    def wcs(self) -> Any:
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        cards = wcs.wcs
        if self.centre is None:
            cards.ctype = ["X", "Y"]
            cards.cunit = [self.unit] * 2
            cards.crpix = [0.5, 0.5]
            cards.crval = self.corner
            cards.cdelt = [self.pixel] * 2
            return wcs
        cards.ctype = [f"{axis:-<5}TAN" for axis in self.sky.axes]
        cards.cunit = ["deg", "deg"]
        cards.radesys = self.sky.system
        cards.equinox = self.sky.equinox or np.nan
        cards.crpix = [0.5 - edge / self.pixel for edge in self.corner]
        cards.crval = self.centre
        cards.cdelt = [-self.pixel / 60, self.pixel / 60]
        cards.lonpole = 180  # also when the centre is the pole itself
        return wcs


def _pixels_of(catalogue: Catalogue, wcs: Any, x: Array, y: Array) -> Any:
    if wcs.has_celestial:
        own = Frame((1, 1), 1, (0, 0), (0, 0), sky=catalogue.frame).wcs()
        return pixels_at(wcs, x, y, source=own)

    def arcminutes_in(unit: Any) -> float:
        if catalogue.angular and unit.is_equivalent("deg"):
            return float(unit.to("arcmin"))
        return 1

    x_unit, y_unit = wcs.wcs.cunit
    return wcs.world_to_pixel_values(x / arcminutes_in(x_unit), y / arcminutes_in(y_unit))


def in_footprint(catalogue: Catalogue, x: Array, y: Array) -> Mask:
    """Say which galaxies are inside the catalogue's mask.

    For positions in the catalogue's own frame. What is off the mask's image is outside.
    """
    assert catalogue.footprint is not None
    bordered = np.pad(catalogue.footprint.inside, 1)  # what is off the image lands on this border
    column, row = _pixels_of(catalogue, catalogue.footprint.wcs, x, y)

    def index(places: Array, length: int) -> Any:
        return np.clip(np.nan_to_num(places, nan=-9) + 1.5, 0, length - 1).astype(int)

    inside: Mask = bordered[index(row, bordered.shape[0]), index(column, bordered.shape[1])]
    return inside


# --- What the redshifts give: physical scales, and how strongly each source is lensed.
#
# kappa is that of the weighted mean source. A source whose lensing efficiency is Z times that one's
# has the reduced shear Z gamma / (1 - Z kappa). The best estimate of the shear therefore divides
# its ellipticity by Z, and multiplies its weight by Z^2. The mean of those estimates is close to
# gamma / (1 - f kappa), with f = <Z^3> / <Z^2> (after Seitz & Schneider 1997). So f times that mean
# is the reduced shear of f kappa.

_HIGHEST_REDSHIFT = 20.0  # of a galaxy in a catalogue; 99 marks a failed fit
_LAST_SCATTERING = 1100.0
_ARCMINUTE = math.pi / 10800


@dataclass(frozen=True)
class ShearModel:
    """The relation between the measured ellipticity, the shear and kappa.

    The input is gamma / (1 - f kappa), where ``spread`` is f.
    """

    spread: float

    @property
    def is_linear(self) -> bool:
        return self == LINEAR

    def remainder(self, kappa: Any) -> Any:
        """1 - f kappa, which shear alone fixes only up to a factor."""
        return 1 - self.spread * kappa

    def move_sheet(self, kappa: Array, present: Any, wanted: float) -> Array:
        """Make, in place, the mass-sheet transformation that takes ``present`` to ``wanted``.

        The remainder changes by one factor everywhere. With f = 0 that adds a constant.
        """
        kappa -= present
        kappa *= self.remainder(wanted) / self.remainder(present)
        kappa += wanted
        return kappa


LINEAR = ShearModel(spread=0.0)
"""The input is the shear itself, and not reduced shear."""


@dataclass(frozen=True)
class Sources:
    """The lensing strength and the weight of each of a catalogue's galaxies.

    Attributes
    ----------
    strength
        Each one's Z, or None if they share one redshift.
    response
        The mean response of the galaxies as they now count, over that of the whole catalogue.
    spread
        f in gamma / (1 - f kappa).
    mean_square
        <Z^2> by the catalogue's own weights.
    """

    strength: Array | None = None
    response: float = 1.0
    spread: float = 1.0
    mean_square: float = 1.0


@dataclass(frozen=True)
class Geometry:
    """The distances and the critical density of a lens and its sources.

    Masses are in solar masses, and lengths in proper Mpc.

    Attributes
    ----------
    critical
        The surface density at which the mean source has kappa = 1.
    scale
        Mpc per arcminute at the lens.
    universe_density
        The critical density of the universe at the lens, to which M200c refers.
    z_kappa
        The redshift of a source that is lensed as the mean source is.
    """

    critical: float
    scale: float
    universe_density: float
    z_kappa: float
    sources: Sources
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
        hubble = math.nan
        matter = math.nan
    if not (10 <= hubble <= 200 and 0 < matter <= 1):
        raise UsageError(
            f"--cosmology is {given!r}. Choose from {', '.join(named.values())}, or give H0 and "
            "Omega_m of a flat universe, such as 70,0.3."
        )
    return cosmology.FlatLambdaCDM(hubble, matter, name=f"flat, H0 {hubble:g}, Omega_m {matter:g}")


class _Efficiency:
    """The distance from lens to source over that from us to the source, as a table."""

    def __init__(self, model: Any, z_lens: float, z_highest: float) -> None:
        if not z_lens < z_highest <= _LAST_SCATTERING:
            raise UsageError(
                f"No source is behind the lens at z = {z_lens:g}. Check --z-lens and --z-source."
            )
        self._redshifts = np.geomspace(z_lens, z_highest, 400)
        far = model.comoving_transverse_distance(self._redshifts).value
        near = far[0]
        # In a universe of any curvature, as its transverse distances combine.
        bend = model.Ok0 / model.hubble_distance.value**2
        self._ratios = np.sqrt(1 + bend * near**2) - near / far * np.sqrt(1 + bend * far**2)

    def at(self, redshifts: Any) -> Any:
        return np.interp(redshifts, self._redshifts, self._ratios, left=0)

    def redshift_of(self, efficiency: float) -> float:
        return float(np.interp(efficiency, self._ratios, self._redshifts))


def _sources(catalogue: Catalogue, strength: Array) -> Sources:
    weight = catalogue.weight / catalogue.weight.max()
    counted = weight * strength**2
    # A galaxy that responds less to shear says less of the mean, though its weight is the same.
    responding = counted if catalogue.response is None else counted * catalogue.response
    if not responding.sum() > 0:
        raise UsageError("The sources behind the lens have no positive response. Check --response.")
    return Sources(
        strength=strength,
        response=float(responding.sum() / counted.sum()),
        spread=float(np.sum(responding * strength) / responding.sum()),
        mean_square=float(counted.sum() / weight.sum()),
    )


def _geometry(
    model: Any, z_lens: float, efficiency: float, z_kappa: float, sources: Sources, notes: list[str]
) -> Geometry:
    from astropy import constants

    distance = model.angular_diameter_distance(z_lens)
    critical = constants.c**2 / (4 * math.pi * constants.G * distance * efficiency)
    critical = float(critical.to_value("Msun / Mpc2"))
    name = model.name or type(model).__name__
    summary = (
        f"kappa is for a source at z = {z_kappa:.3g}, whose critical density is {critical:.4g} "
        f"solar masses per Mpc^2 ({name})."
    )
    return Geometry(
        critical=critical,
        scale=float(distance.to_value("Mpc")) * _ARCMINUTE,
        universe_density=float(model.critical_density(z_lens).to_value("Msun / Mpc3")),
        z_kappa=z_kappa,
        sources=sources,
        cosmology=name,
        notes=(*notes, summary),
    )


def for_one_plane(z_lens: float, z_source: float, cosmology: Any) -> Geometry:
    model = _cosmology(cosmology)
    efficiency = float(_Efficiency(model, z_lens, z_source).at(z_source))
    return _geometry(model, z_lens, efficiency, z_source, Sources(), [])


def for_each_galaxy(z_lens: float, catalogue: Catalogue, cosmology: Any) -> Geometry:
    assert catalogue.redshift is not None
    model = _cosmology(cosmology)
    known = (catalogue.redshift >= 0) & (catalogue.redshift <= _HIGHEST_REDSHIFT)
    redshifts = catalogue.redshift[known]
    weights = catalogue.weight[known] / catalogue.weight.max()
    table = _Efficiency(model, z_lens, redshifts[weights > 0].max(initial=0))
    efficiencies = table.at(redshifts)
    mean = float(np.average(efficiencies, weights=weights))
    strength = np.ones(len(known))
    strength[known] = efficiencies / mean

    notes = ["Each source is weighted by its lensing efficiency."]
    if unknown := np.count_nonzero(~known):
        notes.append(f"{unknown} source(s) have no redshift, and are taken to be like the rest.")
    if ahead := np.count_nonzero(redshifts <= z_lens):
        notes.append(f"{ahead} source(s) are not behind the lens, and get no weight.")
    sources = _sources(catalogue, strength)
    return _geometry(model, z_lens, mean, table.redshift_of(mean), sources, notes)
