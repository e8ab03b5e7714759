"""Carry the shear across gaps, so that the solver works on the whole rectangle.

Every cut in the field is a new edge, and an edge adds noise. So a gap counts as shallow data of
zero shear instead. Where there are data, however thin, the shear keeps its size and the solver's
weights say how little it counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .gridded import Gridded, blurred
from .tiles import Box, tiles

# In units of the typical depth:
_GAP_DEPTH = 0.5  # what a gap counts as
_LEAST_WEIGHT = 0.02
_EVEN = 0.4  # a field that is nowhere thinner than this gains nothing from weights
_SMALLEST_REGION = 9  # pixels; a smaller one is too small to differentiate


@dataclass(frozen=True)
class Filling:
    """The shear is ``kept`` times its weighted mean. The solver gets ``weights``, 0 for a cut."""

    kept: Array
    weights: Array | None
    mask: Mask
    notes: tuple[str, ...] = ()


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
        raise ValueError(f"Every pixel is masked. {' '.join(notes)} Smooth more.")


def _cut_at_gaps(gridded: Gridded) -> Filling:
    """Without smoothing nothing reaches into a gap, so it is cut out, which is exact."""
    mask, notes = without_specks(gridded.mask)
    _require_data(mask, [*gridded.notes, *notes])
    return Filling(1.0 * mask, np.maximum(gridded.depth, 1e-12) * mask, mask, tuple(notes))


def _typical(depth: Array, mask: Mask) -> float:
    """The depth below which half of all the weight lies."""
    ranked = np.sort(depth[mask][:: 1 + mask.size // 50000].astype(float))
    return float(ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)])


def _least_depth(level: Array, gridded: Gridded, box: Box) -> Array:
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


def fill_gaps(gridded: Gridded) -> Filling:
    if not gridded.smoothing:
        return _cut_at_gaps(gridded)
    mask = gridded.mask
    _require_data(mask, gridded.notes)
    level = np.maximum(gridded.depth, 0)
    level /= _share_on_grid(mask.shape, gridded.widths)
    level /= _typical(level, mask)
    if mask.all() and level.min() > _EVEN:
        return Filling(np.broadcast_to(1.0, mask.shape), None, mask)

    counted = np.maximum(level, _tiny(level))
    # Only the tiles near a gap need the work. The filters reach 3 widths, and then 4.
    for tile in tiles(mask.shape, margins=np.ceil(7 * gridded.widths + 2).astype(int)):
        if not mask[tile.with_margin].all():
            least = _least_depth(level, gridded, tile.with_margin)[tile.less_margin]
            np.maximum(counted[tile.box], least, out=counted[tile.box])
    level /= counted
    return Filling(level, np.clip(counted, _LEAST_WEIGHT, 1, out=counted), mask)
