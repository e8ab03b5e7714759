"""Find the peaks of a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .grid import Gridded
from .records import Peak

_MOST_LISTED = 5
_MOST_FITTED = 12
_WORTH_LISTING = 3.0  # in S/N
_SAME_PEAK = 2.5  # windows: a peak this near to a given centre is taken to be that centre


@dataclass(frozen=True)
class Summit:
    """A peak on the grid, or a centre that the user gave.

    Attributes
    ----------
    column, row
        In pixels, with 0 at the centre of the first.
    significance
        The S/N. Without a noise map it is a rough one, which is not reported.
    is_listed
        False for a lesser peak, which only takes part in the fit.
    core_radius
        Of the masked core around it, in pixels.
    """

    column: float
    row: float
    significance: float
    is_listed: bool = True
    is_given: bool = False
    core_radius: float = 0.0

    @property
    def pixel(self) -> tuple[int, int]:
        return round(self.row), round(self.column)

    def position(self, gridded: Gridded) -> complex:
        return complex(gridded.on_plane(self.column + 0.5, self.row + 0.5))


def _neighbourhood(gridded: Gridded) -> Array:
    """The sides of the box in which a peak is the highest pixel."""
    sides: Array = 2 * np.maximum(gridded.widths.round(), 1).astype(int) + 1
    return sides


def height_of(summit: Summit, kappa: Array, gridded: Gridded) -> float:
    """kappa at a summit or, in a masked core or a gap, the highest on its rim."""
    if np.isfinite(kappa[summit.pixel]):
        return float(kappa[summit.pixel])
    reach = int(summit.core_radius + _neighbourhood(gridded).max())
    box = tuple(slice(max(at - reach, 0), at + reach + 1) for at in summit.pixel)
    return float(np.fmax.reduce(kappa[box], axis=None))


def _core_summits(cores: Mask, rims: Array, count: int, significance: Array) -> list[Summit]:
    """A masked core is one peak, at its centre."""
    summits = []
    for label in range(1, count + 1):
        pixels = np.argwhere(cores & (rims == label))
        row, column = np.rint(pixels.mean(axis=0))
        radius = np.hypot(pixels[:, 0] - row, pixels[:, 1] - column).max() + 0.5
        highest = np.nanmax(significance[rims == label])
        summits.append(Summit(column, row, float(highest), core_radius=float(radius)))
    return summits


def _maxima(kappa: Array, significance: Array, cores: Mask, gridded: Gridded) -> list[Summit]:
    sides = _neighbourhood(gridded)
    heights = np.where(np.isfinite(kappa), kappa, -np.inf)
    is_peak = (heights == ndimage.maximum_filter(heights, sides)) & np.isfinite(kappa)
    summits = []
    if cores.any():
        rims, count = ndimage.label(ndimage.maximum_filter(cores, 2 * sides - 1))
        is_peak &= rims == 0
        summits = _core_summits(cores, rims, count, significance)
    # A wide field has very many maxima. Only the highest, by either measure, can be chosen.
    rows, columns = np.nonzero(is_peak)
    snr = significance[rows, columns]
    height = kappa[rows, columns]
    rankings = (snr, height, np.where(snr >= _WORTH_LISTING, height, -np.inf))
    best = {n for each in rankings for n in np.argsort(-each, kind="stable")[:_MOST_FITTED]}
    for number in sorted(best):
        summit = Summit(float(columns[number]), float(rows[number]), float(snr[number]))
        # A symmetric peak may have several equal pixels at its top.
        distances = [abs(np.subtract(summit.pixel, other.pixel)) for other in summits]
        if not any(np.all(distance <= sides // 2) for distance in distances):
            summits.append(summit)
    return summits


def _given_summit(centre: tuple[float, float], significance: Array, gridded: Gridded) -> Summit:
    ny, nx = gridded.mask.shape
    column, row = map(float, gridded.wcs.world_to_pixel_values(*centre))
    if not (-0.5 < column < nx - 0.5 and -0.5 < row < ny - 0.5):
        x, y = gridded.wcs.pixel_to_world_values((nx - 1) / 2, (ny - 1) / 2)
        raise ValueError(
            f"--centre {centre[0]:g},{centre[1]:g} is outside the map, whose middle is at "
            f"{x:.4f},{y:.4f}. Give a position inside it, in the same unit."
        )
    return Summit(column, row, float(significance[round(row), round(column)]), is_given=True)


def find_summits(
    kappa: Array,
    significance: Array,
    has_noise_map: bool,
    cores: Mask,
    gridded: Gridded,
    centres: Sequence[tuple[float, float]],
) -> list[Summit]:
    """Return the given centres, the highest maxima of kappa, and then those that are not listed.

    With a noise map, a listed peak reaches S/N 3, or else is the best that there is.
    """
    maxima = _maxima(kappa, significance, cores, gridded)
    maxima = [each for each in maxima if np.isfinite(height_of(each, kappa, gridded))]
    maxima.sort(key=lambda each: height_of(each, kappa, gridded), reverse=True)
    least = min(_WORTH_LISTING, max((each.significance for each in maxima), default=0))

    given = []
    for centre in centres:
        summit = _given_summit(centre, significance, gridded)
        replaced = [each for each in maxima if _are_one_peak(each, summit, gridded)]
        maxima = [each for each in maxima if each not in replaced]
        core_radius = max((each.core_radius for each in replaced), default=0)
        given.append(replace(summit, core_radius=core_radius))
    if len({each.pixel for each in given}) < len(given):
        raise ValueError("Two values of --centre are in one pixel. Leave one out.")

    worthy = [each for each in maxima if each.significance >= least or not has_noise_map]
    listed = worthy[: max(_MOST_LISTED - len(given), 0)]
    lesser = [replace(each, is_listed=False) for each in maxima if each not in listed]
    lesser.sort(key=lambda each: each.significance, reverse=True)
    return [*given, *listed, *lesser[: _MOST_FITTED - _MOST_LISTED]]


def _are_one_peak(found: Summit, given: Summit, gridded: Gridded) -> bool:
    distance = abs(found.position(gridded) - given.position(gridded))
    return distance < _SAME_PEAK * gridded.resolution + found.core_radius * gridded.pixel


def as_peak(summit: Summit, kappa: Array, has_noise_map: bool, gridded: Gridded) -> Peak:
    x, y = gridded.wcs.pixel_to_world_values(summit.column, summit.row)
    snr = summit.significance if has_noise_map else None
    return Peak(float(x), float(y), height_of(summit, kappa, gridded), snr)
