"""The highest peaks of a map."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .gridded import Gridded

_MOST = 5
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Aperture:
    """In solar masses. ``sheet`` is the mass's change if the mean kappa is 0.01 higher.

    ``error`` is None with no noise map. ``covered`` is the share of the area that has data.
    """

    mass: float
    error: float | None
    sheet: float
    covered: float


@dataclass(frozen=True)
class Peak:
    """``x`` and ``y`` are RA and Dec in degrees, or the positions of a flat field."""

    x: float
    y: float
    kappa: float
    snr: float | None
    aperture: Aperture | None = None


def find_peaks(kappa: Array, snr: Array | None, cores: Mask, gridded: Gridded) -> tuple[Peak, ...]:
    """The highest local maxima of kappa. With a noise map, those at 3 sigma, or else the best.

    A masked core is one peak, at its centre, with the highest kappa of its rim.
    """
    filled, size = (
        np.nan_to_num(kappa, nan=-np.inf),
        2 * np.maximum(gridded.widths.round(), 1).astype(int) + 1,
    )
    found = (filled == ndimage.maximum_filter(filled, size)) & np.isfinite(kappa)
    if cores.any():
        rims, count = ndimage.label(ndimage.maximum_filter(cores, 2 * size - 1))
        found &= rims == 0
        labels = np.arange(1, count + 1)
        centres = tuple(np.rint(ndimage.center_of_mass(cores, rims, labels)).astype(int).T)
        filled[centres] = ndimage.maximum(filled, rims, labels)
        found[centres] = np.isfinite(filled[centres])
    if snr is not None:
        found &= snr >= min(_SIGNIFICANT, float(snr[found].max(initial=-np.inf)))
    rows, columns = np.nonzero(found)
    order = np.argsort(-filled[rows, columns], kind="stable")[:_MOST]
    rows, columns = rows[order], columns[order]
    world = gridded.wcs.pixel_to_world_values(columns, rows)
    return tuple(
        Peak(float(x), float(y), float(filled[j, i]), None if snr is None else float(snr[j, i]))
        for x, y, j, i in zip(*world, rows, columns, strict=True)
    )
