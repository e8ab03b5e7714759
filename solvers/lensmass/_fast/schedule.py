"""The order in which rows are worked on.

The grid is split into a top and a bottom half, each taken in pairs of rows from its edge to the
middle. A table with one line for each pair tells the compiled loops what to do; a *block* is any
run of its lines. If a half has an odd number of rows, its last is paired with itself.
"""

import numpy as np
from numpy.typing import NDArray

Pairs = NDArray[np.intp]

TOP = 0
BOTTOM = 1

# The columns: the half (TOP or BOTTOM); the direction towards the middle; the pair's two rows; the
# distance of the first from the edge; and where the pivots of the first and second row start,
# and where they end.
HALF, STEP, ROW_A, ROW_B, DEPTH, PIVOTS_A, PIVOTS_B, PIVOTS_END = range(8)


def half_pairs(half: int, ny: int, rows: int, pivot_starts: NDArray[np.intp]) -> Pairs:
    depth = np.arange(0, rows, 2)
    second = np.minimum(depth + 1, rows - 1)
    edge = 0
    step = 1
    if half == BOTTOM:
        edge = ny - 1
        step = -1
    columns = (half, step, edge + step * depth, edge + step * second, depth)
    pivots = pivot_starts[depth], pivot_starts[depth + 1], pivot_starts[second + 1]
    return np.stack(np.broadcast_arrays(*columns, *pivots), axis=1).astype(np.intp, order="C")
