"""The tangent plane, with x towards the West and y towards the North, in arcminutes."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._maps.readers.records import Catalogue, SkyFrame
from lensbench._maps.threads import on_two_cores
from lensbench._types import Array, Mask, Shape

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
    """A grid of square pixels. ``corner`` is (x, y); ``centre`` is None off the sky."""

    shape: Shape
    pixel: float
    corner: tuple[float, float]
    centre: tuple[float, float] | None
    angular: bool = True
    sky: SkyFrame = field(default_factory=SkyFrame)

    @property
    def unit(self) -> str:
        """Of ``pixel`` and ``corner``."""
        if self.angular:
            return "arcmin"
        return ""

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
        from astropy.coordinates import SkyCoord
        from astropy.wcs.utils import wcs_to_celestial_frame

        own = Frame((1, 1), 1, (0, 0), (0, 0), sky=catalogue.frame).wcs()
        return wcs.world_to_pixel(SkyCoord(x, y, unit="deg", frame=wcs_to_celestial_frame(own)))

    def arcminutes_in(unit: Any) -> float:
        if catalogue.angular and unit.is_equivalent("deg"):
            return float(unit.to("arcmin"))
        return 1

    x_unit, y_unit = wcs.wcs.cunit
    return wcs.world_to_pixel_values(x / arcminutes_in(x_unit), y / arcminutes_in(y_unit))


def in_footprint(catalogue: Catalogue, x: Array, y: Array) -> Mask:
    """For positions in the catalogue's own frame. What is off the mask's image is outside."""
    assert catalogue.footprint is not None
    bordered = np.pad(catalogue.footprint.inside, 1)  # what is off the image lands on this border
    column, row = _pixels_of(catalogue, catalogue.footprint.wcs, x, y)

    def index(places: Array, length: int) -> Any:
        return np.clip(np.nan_to_num(places, nan=-9) + 1.5, 0, length - 1).astype(int)

    inside: Mask = bordered[index(row, bordered.shape[0]), index(column, bordered.shape[1])]
    return inside
