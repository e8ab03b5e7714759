"""Find the peaks of a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .data_checks import highest_by_chance
from .grid import GriddedShear
from .inversion import Convergence
from .records import Peak

_MOST_LISTED = 5
_MOST_CANDIDATES = 20  # more than are fitted, so that it shows when halos are left out
_WORTH_LISTING = 3.0  # in S/N
_FALSE_HALOS = 0.01  # the chance that a field of pure noise gets a mass
_GAP_DEPTH = 0.5  # a gap has less than this share of the depth around it
_RIM = 2  # windows: how far from a gap it can displace a peak
_AROUND_A_GAP = 25  # windows: how far a halo with a hidden core is followed
# How much lower than its peak the S/N at a halo's true centre may be: by noise, and as a share.
_CHANCE_DROP = 1.5
_HARMLESS_DROP = 0.05
_SAME_PEAK = 2.5  # windows: a peak this near to a given centre is taken to be that centre


@dataclass(frozen=True)
class GridPeak:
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
    is_in_gap
        Whether it stands for the peaks on the rim of a gap.
    """

    column: float
    row: float
    significance: float
    is_listed: bool = True
    is_given: bool = False
    core_radius: float = 0.0
    is_in_gap: bool = False

    @property
    def pixel(self) -> tuple[int, int]:
        return round(self.row), round(self.column)

    def position(self, gridded: GriddedShear) -> complex:
        return complex(gridded.on_plane(self.column + 0.5, self.row + 0.5))


def halo_threshold(gridded: GriddedShear, mask: Mask) -> float:
    """The S/N from which a peak is taken for a halo."""
    return highest_by_chance(gridded.windows_in(mask), _FALSE_HALOS)


def _box(grid_peak: GridPeak, reach: float) -> tuple[slice, ...]:
    """The pixels within ``reach`` of a peak, along each axis."""
    return tuple(slice(max(at - int(reach), 0), at + int(reach) + 1) for at in grid_peak.pixel)


def _neighbourhood(gridded: GriddedShear) -> Array:
    """The sides of the box in which a peak is the highest pixel."""
    sides: Array = 2 * np.maximum(gridded.widths.round(), 1).astype(int) + 1
    return sides


def height_of(grid_peak: GridPeak, kappa: Array, gridded: GriddedShear) -> float:
    """Return kappa at a peak or, in a masked core or a gap, the highest value on its rim."""
    if np.isfinite(kappa[grid_peak.pixel]):
        return float(kappa[grid_peak.pixel])
    box = _box(grid_peak, grid_peak.core_radius + _neighbourhood(gridded).max())
    return float(np.fmax.reduce(kappa[box], axis=None))


def _core_summits(cores: Mask, rims: Array, count: int, significance: Array) -> list[GridPeak]:
    """A masked core is one peak, at its centre."""
    grid_peaks = []
    for label in range(1, count + 1):
        pixels = np.argwhere(cores & (rims == label))
        row, column = np.rint(pixels.mean(axis=0))
        radius = np.hypot(pixels[:, 0] - row, pixels[:, 1] - column).max() + 0.5
        highest = np.nanmax(significance[rims == label])
        grid_peaks.append(GridPeak(column, row, float(highest), core_radius=float(radius)))
    return grid_peaks


def _maxima(
    kappa: Array, significance: Array, cores: Mask, gridded: GriddedShear
) -> list[GridPeak]:
    sides = _neighbourhood(gridded)
    heights = np.where(np.isfinite(kappa), kappa, -np.inf)
    is_peak = (heights == ndimage.maximum_filter(heights, sides)) & np.isfinite(kappa)
    grid_peaks = []
    if cores.any():
        rims, count = ndimage.label(ndimage.maximum_filter(cores, 2 * sides - 1))
        is_peak &= rims == 0
        grid_peaks = _core_summits(cores, rims, count, significance)
    # A wide field has very many maxima. Only the highest, by either measure, can be chosen.
    rows, columns = np.nonzero(is_peak)
    snr = significance[rows, columns]
    height = kappa[rows, columns]
    rankings = (snr, height, np.where(snr >= _WORTH_LISTING, height, -np.inf))
    best = {
        n for ranking in rankings for n in np.argsort(-ranking, kind="stable")[:_MOST_CANDIDATES]
    }
    for number in sorted(best):
        grid_peak = GridPeak(float(columns[number]), float(rows[number]), float(snr[number]))
        # A symmetric peak may have several equal pixels at its top.
        distances = [abs(np.subtract(grid_peak.pixel, other.pixel)) for other in grid_peaks]
        if not any(np.all(distance <= sides // 2) for distance in distances):
            grid_peaks.append(grid_peak)
    return grid_peaks


def _joined_across_gap(
    grid_peak: GridPeak, lower: list[GridPeak], found: Convergence
) -> tuple[GridPeak, list[GridPeak]]:
    """Return the peak that a peak on a gap's rim stands for, and the lower peaks that it joins.

    A gap over a halo's core leaves a ring of peaks. The halo's outline at half its height still
    goes around them all, and its middle is the halo's centre.
    """
    filling = found.field.filling
    e_mode = found.e_mode
    assert filling.weights is not None
    window = max(found.field.gridded.widths.max(), 1)
    box = _box(grid_peak, _AROUND_A_GAP * window)
    corner = np.array([side.start for side in box])
    depth = filling.kept[box] * filling.weights[box]
    depth_around = ndimage.maximum_filter(depth, 2 * round(3 * window) + 1)
    gaps = (depth < _GAP_DEPTH * depth_around) | ~filling.mask[box]
    if not gaps.any():
        return grid_peak, []
    own_pixel = tuple(grid_peak.pixel - corner)
    rims, _ = ndimage.label(ndimage.distance_transform_edt(~gaps) <= _RIM * window)
    outlines, _ = ndimage.label(
        ndimage.binary_fill_holes(e_mode[box] > e_mode[grid_peak.pixel] / 2)
    )
    if not rims[own_pixel] or not outlines[own_pixel]:
        return grid_peak, []

    halo = outlines == outlines[own_pixel]
    on_the_rim = np.argwhere(halo & (rims == rims[own_pixel])) + corner
    joined = [grid_peak for grid_peak in lower if (on_the_rim == grid_peak.pixel).all(axis=1).any()]
    middle = np.rint(ndimage.center_of_mass(halo)).astype(int)
    gap_radius = float(ndimage.distance_transform_edt(gaps)[tuple(middle)])
    if not gap_radius:  # the gap is beside the halo, and hides no core
        return grid_peak, []
    row, column = map(float, middle + corner)
    return GridPeak(
        column, row, grid_peak.significance, core_radius=gap_radius, is_in_gap=True
    ), joined


def _one_for_each_gap(
    maxima: list[GridPeak], threshold: float, found: Convergence
) -> list[GridPeak]:
    if found.field.filling.weights is None:  # the field has no gaps
        return maxima
    waiting = sorted(maxima, key=lambda each: each.significance, reverse=True)
    grid_peaks = []
    while waiting:
        grid_peak = waiting.pop(0)
        if grid_peak.significance >= threshold and not grid_peak.core_radius:
            grid_peak, joined = _joined_across_gap(grid_peak, waiting, found)
            waiting = [grid_peak for grid_peak in waiting if grid_peak not in joined]
        grid_peaks.append(grid_peak)
    return grid_peaks


def _warn_if_missed(peak: GridPeak, given: list[GridPeak], gridded: GriddedShear) -> None:
    """A centre takes the place of the peak beside it, which is right only if it is as high."""
    near = [position for position in given if _are_one_peak(peak, position, gridded)]
    best = max(near, key=lambda each: each.significance)
    offset = abs(best.position(gridded) - peak.position(gridded))
    is_in_its_core = offset < peak.core_radius * gridded.pixel
    drop = peak.significance - best.significance
    if is_in_its_core or drop < max(_CHANCE_DROP, _HARMLESS_DROP * peak.significance):
        return
    x, y = gridded.wcs.pixel_to_world_values(peak.column, peak.row)
    warn(
        f"Centre {given.index(best) + 1} has S/N {best.significance:.1f}, and takes the place of a "
        f"peak of S/N {peak.significance:.1f} that is {offset:.2g} {gridded.unit} away, "
        f"at {x:.4f},{y:.4f}. A mass around the wrong centre is too low. Check --centre, or leave "
        "it out."
    )


def _given_summit(
    centre: tuple[float, float], significance: Array, gridded: GriddedShear
) -> GridPeak:
    ny, nx = gridded.mask.shape
    column, row = map(float, gridded.wcs.world_to_pixel_values(*centre))
    if not (-0.5 < column < nx - 0.5 and -0.5 < row < ny - 0.5):
        x, y = gridded.wcs.pixel_to_world_values((nx - 1) / 2, (ny - 1) / 2)
        raise UsageError(
            f"--centre {centre[0]:g},{centre[1]:g} is outside the map, whose middle is at "
            f"{x:.4f},{y:.4f}. Give a position inside it, in the same unit."
        )
    return GridPeak(column, row, float(significance[round(row), round(column)]), is_given=True)


def find_peaks(
    found: Convergence,
    significance: Array,
    has_noise_map: bool,
    centres: Sequence[tuple[float, float]],
) -> list[GridPeak]:
    """Return the given centres, the highest maxima of kappa, and then those that are not listed.

    With a noise map, a listed peak reaches S/N 3, or else is the best that there is.
    """
    gridded = found.field.gridded
    kappa = found.masked(found.kappa)
    threshold = halo_threshold(gridded, found.mask)
    maxima = _maxima(kappa, significance, found.cores, gridded)
    maxima = _one_for_each_gap(maxima, threshold, found)
    maxima = [maximum for maximum in maxima if np.isfinite(height_of(maximum, kappa, gridded))]
    maxima.sort(key=lambda each: height_of(each, kappa, gridded), reverse=True)
    least = min(_WORTH_LISTING, max((maximum.significance for maximum in maxima), default=0))

    real_peaks = [maximum for maximum in maxima if maximum.significance >= threshold]
    given = []
    for centre in centres:
        grid_peak = _given_summit(centre, significance, gridded)
        replaced = [maximum for maximum in maxima if _are_one_peak(maximum, grid_peak, gridded)]
        maxima = [maximum for maximum in maxima if maximum not in replaced]
        core_radius = max((grid_peak.core_radius for grid_peak in replaced), default=0)
        given.append(replace(grid_peak, core_radius=core_radius))
    if len({position.pixel for position in given}) < len(given):
        raise UsageError("Two values of --centre are in one pixel. Leave one out.")
    for peak in real_peaks:
        if peak not in maxima:
            _warn_if_missed(peak, given, gridded)

    worthy = [maximum for maximum in maxima if maximum.significance >= least or not has_noise_map]
    listed = worthy[: max(_MOST_LISTED - len(given), 0)]
    lesser = [replace(maximum, is_listed=False) for maximum in maxima if maximum not in listed]
    lesser.sort(key=lambda each: each.significance, reverse=True)
    return [*given, *listed, *lesser]


def _are_one_peak(found: GridPeak, given: GridPeak, gridded: GriddedShear) -> bool:
    distance = abs(found.position(gridded) - given.position(gridded))
    return distance < _SAME_PEAK * gridded.resolution + found.core_radius * gridded.pixel


def as_peak(grid_peak: GridPeak, kappa: Array, has_noise_map: bool, gridded: GriddedShear) -> Peak:
    x, y = gridded.wcs.pixel_to_world_values(grid_peak.column, grid_peak.row)
    snr = grid_peak.significance if has_noise_map else None
    return Peak(float(x), float(y), height_of(grid_peak, kappa, gridded), snr)
