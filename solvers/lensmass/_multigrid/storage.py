"""Lay the levels out for vector loops.

Node p of a level is entry START + p // 2 of a row of ``cells``: the row of its quantity for an even
node, and the next row for an odd one. All of a node's neighbours on the grid are then at fixed
offsets in the other colour's row. The levels follow each other, with zeros between.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._fast.simd import aligned_zeros
from .._runtime.compiled import compiled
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
    """``links`` has entries of the two rows. ``parents``, for even nodes, counts through both."""

    cells: Array
    table: NDArray[np.intp]
    links: Nodes
    strengths: Array
    parents: NDArray[np.uint32]


def _whole_lines(entries: int) -> int:
    return math.ceil(entries / _LINE) * _LINE


def lay_out(levels: Sequence[tuple[Level, Nodes]], dtype: DTypeLike) -> Storage:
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

    cells = aligned_zeros((ROWS, length), dtype)
    above = np.zeros(0, np.uint32)
    if len(levels) > 1:
        above = np.zeros(length, np.uint32)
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
