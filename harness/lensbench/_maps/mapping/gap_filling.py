"""Carry the shear across gaps, so that the solver works on the whole rectangle.

Every cut in the field is a new edge, and an edge adds noise. So a gap counts as shallow data of
zero shear instead. Where there are data, however thin, the shear keeps its size and the solver's
weights say how little it counts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .gridded import Gridded, blurred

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


def shear_of(sums: Any, depth: Array, kept: Array) -> Any:
    return sums * np.divide(kept, depth, out=np.zeros(depth.shape), where=depth > 1e-200)


def without_specks(mask: Mask) -> tuple[Mask, list[str]]:
    if mask.all():
        return mask, []
    labels, notes = ndimage.label(mask)[0], []
    sizes = np.bincount(labels[mask], minlength=1)
    if specks := int(sizes[sizes < _SMALLEST_REGION].sum()):
        notes.append(f"Masked {specks} pixel(s) in specks of fewer than {_SMALLEST_REGION}.")
    if (regions := np.count_nonzero(sizes >= _SMALLEST_REGION)) > 1:
        notes.append(f"The field has {regions} separate regions, each with its own zero point.")
    return mask & (sizes[labels] >= _SMALLEST_REGION), notes


def fill_gaps(gridded: Gridded) -> Filling:
    mask, depth, widths = gridded.mask, gridded.depth, gridded.widths
    if not gridded.smoothing:  # nothing reaches into a gap, so it is cut out, which is exact
        mask, notes = without_specks(mask)
        return Filling(1.0 * mask, np.maximum(depth, 1e-12) * mask, mask, tuple(notes))
    # Near the border, part of the window is off the grid. That is no gap.
    up, across = (blurred(np.ones(n), width) for n, width in zip(mask.shape, widths, strict=True))
    level = np.maximum(depth, 0) / up[:, None] / across
    ranked = np.sort(level[mask][:: 1 + mask.size // 50000])
    level /= ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)]  # where half the weight is
    if mask.all() and level.min() > _EVEN:
        return Filling(np.ones(mask.shape), None, mask)
    # In shallow surroundings, a gap is as much shallower.
    nearby = np.minimum(ndimage.maximum_filter(level, (2 * np.ceil(3 * widths) + 1).astype(int)), 1)
    nearby = np.maximum(blurred(nearby, widths) / up[:, None] / across, _LEAST_WEIGHT)
    floor = _GAP_DEPTH * nearby * np.minimum(1.5 * blurred(~mask, widths), 1)
    counted = np.maximum(np.maximum(level, floor), 1e-300)
    return Filling(level / counted, np.clip(counted, _LEAST_WEIGHT, 1), mask)
