"""One V-cycle, which solves the weighted Laplacian roughly, in O(N^2).

A *sweep* solves each equation of one colour for its own node, from the weights w of its edges:

    x_p = (f_p + sum of w_pq x_q) / (sum of w_pq).

Sweeps soon remove the error that changes from node to node. What is left is smooth, and so can be
found on the next coarser level (`levels`), where the same is done again.

1. Down: on each level, start from zero and sweep both colours twice. Sum the residual over each
   coarse node, as the source of the next level.
2. Up: add each coarse node's value to its own nodes, and sweep twice more. The colours go in
   reverse order, which makes the cycle symmetric, as conjugate gradients need.

A sweep of one colour leaves no residual on it and does not read its old values. So only the even
nodes' residual is passed down, and only they are corrected.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._fast.simd import LANES, aligned_zeros, load, row_of, shifted, store
from .._runtime.compiled import compiled, inlined
from .._types import Array
from .levels import Level, Nodes

EVEN = 0
ODD = 1
# The rows of ``cells``. Each quantity has two: one for even nodes, and the next for odd ones.
EAST = 0  # the weight of the edge to the next node
NORTH = 2  # and of that to the next row
GAIN = 4  # 1 / DIAGONAL, or 0 at a node with no edge
DIAGONAL = 6
SOURCE = 8
VALUE = 10
SPARE = 12
ZERO = 14  # never written
WORK = 16
ROWS = 18
# The columns of ``table``, which has a line for each level.
START, STOP, HALF_WIDTH, FIRST_LINK, END_OF_LINKS = range(5)
_LINE = 16  # entries; a whole number of vectors and of cache lines


class Storage(NamedTuple):
    """The arrays of all the multigrid levels.

    They are laid out for vector loops. They follow each other, with zeros between.

    Node p of a level is entry START + p // 2 of a row of ``cells``: the row of its quantity for an
    even node, and the next row for an odd one. All of a node's neighbours on the grid are then at
    fixed offsets in the other colour's row. ``links`` has entries of the two rows. ``parents``, for
    even nodes, counts through both.
    """

    cells: Array
    table: NDArray[np.intp]
    links: Nodes
    strengths: Array
    parents: NDArray[np.uint32]


def _whole_lines(entries: int) -> int:
    return math.ceil(entries / _LINE) * _LINE


def lay_out(levels: Sequence[tuple[Level, Nodes]], dtype: DTypeLike) -> Storage:
    # Find each level's place. Its margins are so wide that no neighbour is in another level.
    table = np.empty((len(levels), 5), np.intp)
    stop = 0
    links = 0
    margins = [_whole_lines(level.width // 2 + 2) for level, _ in levels]
    for index, (level, parents) in enumerate(levels):
        start = stop + margins[max(index - 1, 0)]
        stop = start + _whole_lines(len(parents) // 2 + 1)
        table[index] = start, stop, level.width // 2, links, links + len(level.links)
        links += len(level.links)
    length = (stop + margins[-1]) | _LINE  # an odd number of lines keeps rows in different sets

    # Write each level's matrix, and the place of each even node's parent.
    cells = aligned_zeros((ROWS, length), dtype)
    above = np.zeros(length if len(levels) > 1 else 0, np.uint32)
    for index, (level, parents) in enumerate(levels):
        start = table[index, START]
        _fill(level.edges, level.width, level.links, level.strengths, len(parents), start, cells)
        if index + 1 < len(levels):
            even = parents[::2].view(np.uint32)
            entries = table[index + 1, START] + (even >> 1)
            above[start : start + len(even)] = entries + (even & 1) * length  # odd: the next row
    ends = [
        level.links // 2 + int(line[START]) for (level, _), line in zip(levels, table, strict=True)
    ]
    strengths = np.concatenate([level.strengths for level, _ in levels], dtype=dtype)
    return Storage(cells, table, np.concatenate(ends), strengths, above)


@compiled
def _fill(
    edges: Array, width: int, links: Nodes, strengths: Array, nodes: int, start: int, cells: Any
) -> None:
    diagonal = np.zeros(nodes + width)
    for node in range(edges.shape[1]):
        east = edges[0, node]
        north = edges[1, node]
        colour = node & 1
        k = start + (node >> 1)
        cells[EAST + colour, k] = east
        cells[NORTH + colour, k] = north
        diagonal[node] += east + north
        diagonal[node + 1] += east
        diagonal[node + width] += north
    for link in range(len(links)):
        diagonal[links[link, EVEN]] += strengths[link]
        diagonal[links[link, ODD]] += strengths[link]
    for node in range(nodes):
        if diagonal[node] > 0:
            colour = node & 1
            k = start + (node >> 1)
            cells[DIAGONAL + colour, k] = diagonal[node]
            cells[GAIN + colour, k] = 1 / diagonal[node]


@compiled
def copy_pixels(pixels: Array, cells: Array, row: int, start: int, inwards: bool) -> None:
    """Between an image and the finest level of two rows of ``cells``."""
    width = pixels.shape[1] | 1
    for j in range(pixels.shape[0]):
        for first in range(2):
            node = j * width + first
            line = pixels[j, first:]
            entries = cells[row + (node & 1), start + (node >> 1) :]
            for k in range((len(line) + 1) // 2):
                if inwards:
                    entries[k] = line[2 * k]
                else:
                    line[2 * k] = entries[k]


@compiled
def relax(storage: Storage, level: int, colour: int, source: Any, around: Any, out: Any) -> None:
    """Solve each equation of one colour for its own node.

    ``source``, ``around`` and ``out`` name rows of ``cells``: the right-hand side, the other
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
    # Then the edges that are not on the grid.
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
    """Run one multigrid V-cycle.

    From the finest level's odd SOURCE to its odd VALUE. Its even SOURCE is zero.
    """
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
