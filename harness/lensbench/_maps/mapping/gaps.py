"""Where the shear is missing or cannot be used: gaps are bridged, and strong cores are cut out."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .grid import GriddedShear, blurred
from .sky import ShearModel

# --- Cut a large grid into tiles, each with the margin that a filter needs.

Box = tuple[slice, ...]

_SIDE = 6  # of a tile, in margins


@dataclass(frozen=True)
class Tile:
    """A rectangular part of a large map, with a margin around it.

    ``less_margin`` picks the tile itself out of an array that was cut ``with_margin``.
    """

    box: Box
    with_margin: Box
    less_margin: Box


def _along_axis(length: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    side = _SIDE * margin
    for start in range(0, length, side):
        first = max(start - margin, 0)
        yield (
            slice(start, start + side),
            slice(first, start + side + margin),
            slice(start - first, start - first + side),
        )


def tiles(shape: tuple[int, ...], margins: Any) -> Iterator[Tile]:
    for rows, columns in itertools.product(*map(_along_axis, shape, margins)):
        yield Tile(*zip(rows, columns, strict=True))


# --- Carry the shear across gaps, so that the solver works on the whole rectangle.
#
# Every cut in the field is a new edge, and an edge adds noise. So a gap counts as shallow data of
# zero shear instead. Where there are data, however thin, the shear keeps its size and the solver's
# weights say how little it counts.

# In units of the typical depth:
_GAP_DEPTH = 0.5  # what a gap counts as
_LEAST_WEIGHT = 0.02
_EVEN = 0.4  # a field that is nowhere thinner than this gains nothing from weights
_SMALLEST_REGION = 9  # pixels; a smaller one is too small to differentiate


@dataclass(frozen=True)
class GapFilling:
    """The way in which the gaps of a shear map are bridged or cut out.

    The shear is ``kept`` times its weighted mean. The solver gets ``weights``, 0 for a cut.
    """

    kept: Array
    weights: Array | None
    mask: Mask
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ShearField:
    """All that an inversion needs: the shear, how its gaps are bridged, and what kind it is."""

    gridded: GriddedShear
    filling: GapFilling
    model: ShearModel

    def shear(self) -> Any:
        """Return a new complex array."""
        return shear_of(self.gridded.sums, self.gridded.depth, self.filling.kept)


def _tiny(values: Array) -> float:
    """A depth that counts as none, and can still be divided by."""
    return float(np.finfo(values.dtype).tiny ** (2 / 3))


def shear_of(sums: Any, depth: Array, kept: Array) -> Any:
    return sums * np.divide(kept, depth, out=np.zeros_like(depth), where=depth > _tiny(depth))


def without_specks(mask: Mask) -> tuple[Mask, list[str]]:
    if mask.all():
        return mask, []
    labels, _ = ndimage.label(mask)
    notes = []
    sizes = np.bincount(labels[mask], minlength=1)
    if specks := int(sizes[sizes < _SMALLEST_REGION].sum()):
        notes.append(f"Masked {specks} pixel(s) in specks of fewer than {_SMALLEST_REGION}.")
    if (regions := np.count_nonzero(sizes >= _SMALLEST_REGION)) > 1:
        notes.append(f"The field has {regions} separate regions, each with its own zero point.")
    return mask & (sizes[labels] >= _SMALLEST_REGION), notes


def _require_data(mask: Mask, notes: Sequence[str]) -> None:
    if not mask.any():
        raise UsageError(f"Every pixel is masked. {' '.join(notes)} Smooth more.")


def _cut_at_gaps(gridded: GriddedShear) -> GapFilling:
    """Return the filling of shear that is not smoothed.

    Without smoothing nothing reaches into a gap, so it is cut out, which is exact.
    """
    mask, notes = without_specks(gridded.mask)
    _require_data(mask, [*gridded.notes, *notes])
    return GapFilling(1.0 * mask, np.maximum(gridded.depth, 1e-12) * mask, mask, tuple(notes))


def _typical(depth: Array, mask: Mask) -> float:
    """The depth below which half of all the weight lies."""
    ranked = np.sort(depth[mask][:: 1 + mask.size // 50000].astype(float))
    return float(ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)])


def _least_depth(level: Array, gridded: GriddedShear, box: Box) -> Array:
    """What a gap counts as, within a box. In shallow surroundings it is as much shallower."""
    widths = gridded.widths
    sides = (2 * np.ceil(3 * widths) + 1).astype(int)
    nearby = np.minimum(ndimage.maximum_filter(level[box], sides), 1)
    nearby = blurred(nearby, widths) / _share_on_grid(nearby.shape, widths)
    in_gap = np.minimum(1.5 * blurred(~gridded.mask[box], widths), 1)
    least: Array = _GAP_DEPTH * np.maximum(nearby, _LEAST_WEIGHT) * in_gap
    return least


def _share_on_grid(shape: tuple[int, ...], widths: Array) -> Array:
    """Near the border, part of the window is off the grid. That is no gap."""
    return np.outer(blurred(np.ones(shape[0]), widths[0]), blurred(np.ones(shape[1]), widths[1]))


def fill_gaps(gridded: GriddedShear) -> GapFilling:
    if not gridded.smoothing:
        return _cut_at_gaps(gridded)
    mask = gridded.mask
    _require_data(mask, gridded.notes)
    level = np.maximum(gridded.depth, 0)
    level /= _share_on_grid(mask.shape, gridded.widths)
    level /= _typical(level, mask)
    if mask.all() and level.min() > _EVEN:
        return GapFilling(np.broadcast_to(1.0, mask.shape), None, mask)

    counted = np.maximum(level, _tiny(level))
    # Only the tiles near a gap need the work. The filters reach 3 widths, and then 4.
    for tile in tiles(mask.shape, margins=np.ceil(7 * gridded.widths + 2).astype(int)):
        if not mask[tile.with_margin].all():
            least = _least_depth(level, gridded, tile.with_margin)[tile.less_margin]
            np.maximum(counted[tile.box], least, out=counted[tile.box])
    level /= counted
    return GapFilling(level, np.clip(counted, _LEAST_WEIGHT, 1, out=counted), mask)


# --- Find the cores of strong lenses, where the method does not hold.
#
# Around a critical curve the ellipticities point every way, so their average never reaches 1. Their
# sizes do not cancel, and those are what is looked at.

_STRONG = 0.3  # the mean of |g|^2 under a window; a smooth lens with kappa < 0.9 stays below 0.2
_COHERENT = 0.25  # what the averaged |g| reaches beside such a core
_FEWEST_GALAXIES = 5  # under the window, for a core to be believed


def _hull(pixels: Mask) -> Mask:
    """A ring of strong shear may be broken, but what it bends around is inside it."""
    from scipy.spatial import ConvexHull

    outline = np.argwhere(pixels & ~ndimage.binary_erosion(pixels))
    # Each pixel's corners, so that even one row of pixels has an area.
    offsets = [(up, across) for up in (-0.4, 0.4) for across in (-0.4, 0.4)]
    corners = np.concatenate([outline + offset for offset in offsets])
    y, x = np.indices(pixels.shape)
    inside = np.ones(pixels.shape, bool)
    for normal_y, normal_x, distance in ConvexHull(corners).equations:
        inside &= normal_y * y + normal_x * x + distance <= 0
    return inside


def _has_large_shapes(gridded: GriddedShear) -> Mask:
    """Return the mask of the pixels whose ellipticities suggest strong lensing.

    Where the ellipticities are larger than the sources' own shapes can explain.
    """
    samples = gridded.samples
    squares = np.minimum(abs(samples.observed) ** 2, 1)
    mean = samples.mean_under_window(squares, gridded.mask.shape, gridded.widths)
    unlensed = float(np.median(mean[gridded.mask]))
    by_chance = 5 * np.std(squares) / np.sqrt(2 * np.maximum(gridded.count, 1))
    large: Mask = mean - unlensed > np.maximum(_STRONG * (1 - unlensed), by_chance)
    return large & gridded.mask


def _strong_cores(gridded: GriddedShear, shear_size: Array) -> Mask:
    large = _has_large_shapes(gridded)
    reach = 2 * math.ceil(gridded.widths.max()) + 1
    groups, _ = ndimage.label(ndimage.maximum_filter(large, 2 * reach - 1))
    cores = np.zeros(large.shape, bool)
    for label, box in enumerate(ndimage.find_objects(groups), 1):
        group = groups[box] == label
        core = group & large[box]
        is_coherent = shear_size[box][group].max() >= _COHERENT
        if is_coherent and gridded.count[box][core].max() >= _FEWEST_GALAXIES:
            cores[box] |= _hull(core)
    return cores


def find_cores(gridded: GriddedShear, g: Any, mask: Mask) -> tuple[Mask, list[str]]:
    """Return the pixels to cut out, and what to say of them."""
    notes = []
    shear_size = abs(g)
    is_weak = shear_size.max() < 1
    cores = np.zeros(mask.shape, bool) if is_weak else ~lensmass.subcritical(g.real, g.imag)
    if count := np.count_nonzero(cores & mask):
        notes.append(f"Masked {count} pixel(s) where |g| reaches 1, or enclosed by those.")
    shear_size *= mask
    if gridded.smoothing and shear_size.max() >= _COHERENT:
        strong = _strong_cores(gridded, shear_size)
        if count := np.count_nonzero(strong & mask & ~cores):
            notes.append(f"Masked {count} pixel(s) in a strong core.")
        cores |= strong
    if notes:
        warn(
            "The shear is so strong that the lens is critical or nearly so, and the method does "
            "not hold in its core. The core is masked; a peak there has the kappa of its rim, a "
            "lower limit. If the input is shear and not reduced shear, add --linear."
        )
    return cores, notes
