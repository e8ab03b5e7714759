"""One V-cycle: two red-black sweeps on the way down, and two in reverse on the way up.

A sweep of one colour leaves no residual on it and does not read its old values. So only the even
nodes' residual is passed down, and only they are corrected.
"""

from typing import Any

import numpy as np

from .._fast.simd import LANES, load, row_of, shifted, store
from .._runtime.compiled import compiled, inlined
from .storage import (
    DIAGONAL,
    EAST,
    END_OF_LINKS,
    EVEN,
    FIRST_LINK,
    GAIN,
    HALF_WIDTH,
    NORTH,
    ODD,
    SOURCE,
    SPARE,
    START,
    STOP,
    VALUE,
    Storage,
)


@compiled
def relax(storage: Storage, level: int, colour: int, source: Any, around: Any, out: Any) -> None:
    """Solve each equation of one colour for its own node.

    ``source``, ``around`` and ``out`` name quantities in `storage`: the right-hand side, the other
    colour's values, and where the result goes.
    """
    cells = storage.cells
    line = row_of(storage.table, level)
    other = 1 - colour
    f = row_of(cells, source + colour)
    gain = row_of(cells, GAIN + colour)
    x = row_of(cells, around + other)
    result = row_of(cells, out + colour)
    east = row_of(cells, EAST + colour)
    north = row_of(cells, NORTH + colour)
    # The neighbours' places in the other colour's row, from a node's own.
    left = colour - 1
    up = colour + line[HALF_WIDTH]
    down = colour - line[HALF_WIDTH] - 1
    west = shifted(row_of(cells, EAST + other), left)
    south = shifted(row_of(cells, NORTH + other), down)
    for k in range(line[START], line[STOP], LANES):
        along = load(east, k) * load(x, k + colour) + load(west, k) * load(x, k + left)
        across = load(f, k) + load(north, k) * load(x, k + up) + load(south, k) * load(x, k + down)
        store(result, k, load(gain, k) * (along + across))
    for link in range(line[FIRST_LINK], line[END_OF_LINKS]):
        ends = row_of(storage.links, link)
        result[ends[colour]] += gain[ends[colour]] * storage.strengths[link] * x[ends[other]]


@inlined
def _start_from_zero(cells: Any, line: Any, colour: int) -> None:
    f = row_of(cells, SOURCE + colour)
    gain = row_of(cells, GAIN + colour)
    for k in range(line[START], line[STOP], LANES):
        store(row_of(cells, VALUE + colour), k, load(gain, k) * load(f, k))


@inlined
def _restrict(storage: Storage, line: Any, coarse: Any) -> None:
    """SPARE has the next sweep's values, and the step to them is the residual over the diagonal."""
    cells = storage.cells
    parents = row_of(storage.parents, 0)
    f = row_of(cells, SOURCE)
    diagonal = row_of(cells, DIAGONAL)
    after = row_of(cells, SPARE)
    before = row_of(cells, VALUE)
    for k in range(coarse[START], coarse[STOP]):
        f[k] = f[k + cells.shape[1]] = 0
    for k in range(line[START], line[STOP]):
        f[parents[k]] += diagonal[k] * (after[k] - before[k])


@compiled
def v_cycle(storage: Storage) -> None:
    """From the finest level's odd SOURCE to its odd VALUE. Its even SOURCE is zero."""
    cells = storage.cells
    table = storage.table
    last = len(table) - 1
    # As literals, these would compile `relax` once for each value.
    source = np.intp(SOURCE)
    value = np.intp(VALUE)

    # Down. Sweeps 0 to 3 alternate the colours, and sweep 4 only measures the residual.
    for level in range(last + 1):
        line = row_of(table, level)
        first = int(level == 0)  # with no source, the finest even sweep would give 0
        _start_from_zero(cells, line, first)
        for sweep in range(first + 1, 5):
            relax(storage, level, sweep % 2, source, value, SPARE if sweep == 4 else value)
        if level < last:
            _restrict(storage, line, row_of(table, level + 1))

    # Up. Add each coarse correction, and sweep in the reverse order of colours.
    x = row_of(cells, VALUE + EVEN)
    parents = row_of(storage.parents, 0)
    for level in range(last, -1, -1):
        if level < last:
            for k in range(table[level, START], table[level, STOP]):
                x[k] += x[parents[k]]
        sweeps = 4 if level else 3  # the finest even values are not wanted
        for sweep in range(ODD, ODD + sweeps):
            relax(storage, level, sweep % 2, source, value, value)
