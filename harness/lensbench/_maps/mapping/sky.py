"""The tangent plane, with x towards the West and y towards the North, in arcminutes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._maps.readers.records import Footprint, SkyFrame
from lensbench._types import Array, Mask, Shape

_ARCMINUTES = 10800 / np.pi
_BLOCK = 1 << 16  # rows at a time, so that the temporaries stay in cache


def field_centre(ra: Array, dec: Array) -> tuple[float, float]:
    """The median direction: right across RA = 0 and at a pole, and deaf to stray rows."""
    step = 1 + len(ra) // 20000
    alpha, delta = np.radians(ra[::step]), np.radians(dec[::step])
    vectors = np.cos(delta) * np.cos(alpha), np.cos(delta) * np.sin(alpha), np.sin(delta)
    x, y, z = np.median(vectors, axis=1)
    centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return float(centre[0] % 360), float(centre[1])


def project(ra: Array, dec: Array, centre: tuple[float, float]) -> tuple[Array, Array, Any]:
    """Return x, y, and the factor that turns e1 + i e2 from each galaxy's North to the plane's.

    The far hemisphere has no projection, and comes out at infinity.
    """
    x, y, turn = np.empty(len(ra)), np.empty(len(ra)), np.empty(len(ra), complex)
    sin0, cos0 = np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1]))
    for start in range(0, len(ra), _BLOCK):
        rows = slice(start, start + _BLOCK)
        alpha, delta = np.radians(ra[rows] - centre[0]), np.radians(dec[rows])
        sin_a, cos_a, sin_d, cos_d = np.sin(alpha), np.cos(alpha), np.sin(delta), np.cos(delta)
        depth = sin0 * sin_d + cos0 * cos_d * cos_a
        scale = _ARCMINUTES / np.maximum(depth, 1e-9)
        x[rows] = np.where(depth > 0, -scale * cos_d * sin_a, np.inf)
        y[rows] = scale * (cos0 * sin_d - sin0 * cos_d * cos_a)
        north = cos0 * cos_d + sin0 * sin_d * cos_a - 1j * sin_d * sin_a
        turn[rows] = north**2 / np.maximum(north.real**2 + north.imag**2, 1e-300)
    return x, y, turn


@dataclass(frozen=True)
class Frame:
    """A grid of square pixels. ``corner`` is (x, y); ``centre`` is None off the sky."""

    shape: Shape
    pixel: float
    corner: tuple[float, float]
    centre: tuple[float, float] | None
    angular: bool = True
    sky: SkyFrame = field(default_factory=SkyFrame)

    def wcs(self) -> Any:
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        if self.centre is None:
            wcs.wcs.ctype, wcs.wcs.cdelt = ["X", "Y"], [self.pixel] * 2
            wcs.wcs.crpix, wcs.wcs.crval = [0.5, 0.5], self.corner
            wcs.wcs.cunit = ["arcmin" if self.angular else ""] * 2
        else:
            wcs.wcs.ctype, wcs.wcs.cunit = (
                [f"{axis:-<5}TAN" for axis in self.sky.axes],
                ["deg", "deg"],
            )
            wcs.wcs.radesys, wcs.wcs.equinox = self.sky.system, self.sky.equinox or np.nan
            wcs.wcs.crpix = [0.5 - edge / self.pixel for edge in self.corner]
            wcs.wcs.crval, wcs.wcs.cdelt = self.centre, [-self.pixel / 60, self.pixel / 60]
            wcs.wcs.lonpole = 180  # also when the centre is the pole itself
        return wcs


def in_footprint(footprint: Footprint, sky: SkyFrame, x: Array, y: Array, angular: bool) -> Mask:
    """For a catalogue's positions. What is off the image is outside."""
    wcs = footprint.wcs
    if wcs.has_celestial:
        from astropy.coordinates import SkyCoord
        from astropy.wcs.utils import wcs_to_celestial_frame

        frame = wcs_to_celestial_frame(Frame((1, 1), 1, (0, 0), (0, 0), sky=sky).wcs())
        places = wcs.world_to_pixel(SkyCoord(x, y, unit="deg", frame=frame))
    else:
        scales = [
            u.to("arcmin") if angular and u.is_equivalent("deg") else 1 for u in wcs.wcs.cunit
        ]
        places = wcs.world_to_pixel_values(x / scales[0], y / scales[1])
    i, j = (
        np.clip(np.nan_to_num(v, nan=-9) + 1.5, 0, n + 1).astype(int)
        for v, n in zip(places, footprint.inside.shape[::-1], strict=True)
    )
    inside: Mask = np.pad(footprint.inside, 1)[j, i]
    return inside
