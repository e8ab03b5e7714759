"""Find out whether light edges are all that joins heavy parts of a field.

The residual hardly sees the offset between such parts, so an iteration that stops on it can stop
far from the answer. Weights that only fall away from the heavy parts, however far, do no such harm.
"""

from typing import Any

import numpy as np

from .._runtime.compiled import compiled
from .._types import Array
from .contrast import HARMLESS_CONTRAST, oblong_contrast
from .forest import root_of
from .grid import Grid


def has_light_seams(grid: Grid) -> bool:
    allowed = HARMLESS_CONTRAST / oblong_contrast(grid)
    if allowed < 1 or grid.weights is None:
        return allowed < 1
    if grid.lightest_weight() * allowed >= 1:
        return False
    weights = np.pad(grid.weights, 1).ravel()
    heaviest_first = np.argsort(-weights)[: np.count_nonzero(weights)]
    return _deepest_seam(weights, heaviest_first, grid.nx + 2, np.full(len(weights), -1)) > allowed


@compiled
def _deepest_seam(weights: Array, heaviest_first: Any, width: int, parents: Any) -> float:
    """Lower a water level over the weights, and note how high each island is when it joins another.

    The root of each island is its heaviest pixel. Pixels under water have the parent -1.
    """
    deepest = 1.0
    for pixel in heaviest_first:
        parents[pixel] = pixel
        own = pixel
        for other in (pixel - 1, pixel + 1, pixel - width, pixel + width):
            if parents[other] < 0:
                continue
            other = root_of(parents, other)
            if other == own:
                continue
            if weights[other] >= weights[own]:
                own, other = other, own
            parents[other] = own
            deepest = max(deepest, weights[other] / weights[pixel])
    return deepest
