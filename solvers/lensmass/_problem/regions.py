"""What holds a field together: the regions that edges connect, and the light seams within them.

Each region has a constant of its own in K. Both are found with disjoint sets, which are kept as a
forest: each node holds the number of its parent, and a root its own.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.compiled import compiled, inlined
from .._types import Array
from .grid import HARMLESS_CONTRAST, Grid

Runs = NDArray[np.intp]


class Regions:
    """The connected regions of a mask.

    Kept as runs along the rows, so that sums over them vectorise.
    """

    def __init__(self, grid: Grid) -> None:
        inside = grid.inside.ravel()
        is_start = np.ones(len(inside) + 1, bool)
        np.not_equal(inside[1:], inside[:-1], out=is_start[1:-1])
        is_start[:: grid.nx] = True
        self._shape = grid.shape
        self._starts = np.flatnonzero(is_start)
        self._labels = inside[self._starts[:-1]].astype(np.intp)
        _label_runs(self._starts, grid.nx, np.arange(len(self._labels)), self._labels)
        self._sizes = np.maximum(np.bincount(self._labels, np.diff(self._starts)), 1)

    def labels(self) -> Runs:
        """The number of each pixel's region, from 1. Masked pixels get 0."""
        return np.repeat(self._labels, np.diff(self._starts)).reshape(self._shape)

    def means(self, values: Array) -> Array:
        """Return the mean of the values in each region. That of the masked pixels is 0."""
        sums = np.zeros(len(self._sizes))
        _add_up(values.ravel(), self._starts, self._labels, sums)
        means: Array = sums / self._sizes
        return means

    def adjust(self, values: Array, offsets: Array, factors: Array | float, outside: float) -> None:
        """Add each region's offset and multiply by its factor, in place. Fill the rest."""
        factors = np.full(len(offsets), factors)
        _adjust(values.ravel(), self._starts, self._labels, offsets, factors, outside)

    def centre(self, values: Array, outside: float = 0.0, scale: float = 1.0) -> None:
        """Give each region zero mean."""
        self.adjust(values, -self.means(values), scale, outside)


@inlined
def root_of(parents: Any, node: int) -> int:
    """Return the node that names this one's set, and halve the way to it for the next search."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def _label_runs(starts: Runs, width: int, parents: Runs, labels: Runs) -> None:
    """Join the runs that touch. ``labels`` is 1 for a run with data, and gets its region."""
    below = 0  # the first run of the row before that reaches as far as this run's start
    for run in range(len(labels)):
        while starts[below + 1] + width <= starts[run]:
            below += 1
        other = below
        while labels[run] and starts[other] + width < starts[run + 1]:
            if labels[other]:
                own = root_of(parents, run)
                touched = root_of(parents, other)
                parents[max(own, touched)] = min(own, touched)
            other += 1
    # A parent comes before its children, so one pass numbers them all.
    count = 0
    for run in range(len(labels)):
        if labels[run] and parents[run] == run:
            count += 1
            labels[run] = count
        elif labels[run]:
            labels[run] = labels[parents[run]]


@compiled
def _add_up(values: Array, starts: Runs, labels: Runs, sums: Array) -> None:
    for run in range(len(labels)):
        if labels[run]:
            total = 0.0
            for pixel in range(np.uintp(starts[run]), np.uintp(starts[run + 1])):
                total += values[pixel]
            sums[labels[run]] += total


@compiled
def _adjust(
    values: Array, starts: Runs, labels: Runs, offsets: Array, factors: Array, outside: float
) -> None:
    for run in range(len(labels)):
        region = labels[run]
        offset = offsets[region]
        factor = factors[region]
        for pixel in range(np.uintp(starts[run]), np.uintp(starts[run + 1])):
            if region:
                values[pixel] = (values[pixel] + offset) * factor
            else:
                values[pixel] = outside


def has_light_seams(grid: Grid) -> bool:
    """Say whether light edges are all that joins heavy parts of a field.

    The residual hardly sees the offset between such parts, so an iteration that stops on it can
    stop far from the answer. Weights that only fall away from the heavy parts do no such harm.
    """
    allowed = HARMLESS_CONTRAST / grid.oblong_contrast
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
