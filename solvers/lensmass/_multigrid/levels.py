"""Coarsen a weighted grid by joining each 2 x 2 block, but only where edges connect it.

A coarse node is a connected piece of a block, so nothing is joined across a slit. A coarse edge is
the sum of the edges that it replaces, scaled down. Most blocks have one piece, and so most of a
level is again a grid. Further pieces are numbered after it, and their edges are listed as *links*.

Nodes are numbered along rows of an odd width. A node's colour on the chequerboard is then its
number's parity, and every edge joins an even node to an odd one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._problem.regions import root_of
from .._runtime.compiled import compiled, inlined
from .._types import Array

Nodes = NDArray[np.int32]

# A function that is constant on each block has twice the energy of the smooth one that it stands
# for. A little under 2 is safer where a block is not full.
_SOFTENING = 1.85


@dataclass(frozen=True)
class Level:
    """One level of the multigrid hierarchy.

    ``edges`` has the weights from each node to the next, and to the one in the next row.

    ``links`` has the even and the odd end of each other edge, whose weight is in ``strengths``.
    ``homes`` has the place on the grid of each node that is numbered after it.
    """

    rows: int
    width: int
    edges: Array
    links: Nodes
    strengths: Array
    homes: Nodes


def finest(along_x: Array, along_y: Array) -> Level:
    rows, columns = along_x.shape
    edges = np.zeros((2, rows, columns | 1))
    edges[0, :, :columns] = along_x
    edges[1, :, :columns] = along_y
    none = np.empty((0, 2), np.int32)
    return Level(rows, columns | 1, edges.reshape(2, -1), none, np.empty(0), none.ravel())


def hierarchy(level: Level) -> Iterator[tuple[Level, Nodes]]:
    """Yield each level with its nodes' parents in the next, down to the last that has an edge."""
    while True:
        coarse, parents = _coarsened(level)
        yield level, parents
        if not (len(coarse.links) or coarse.edges.any()):
            return
        level = coarse


def _coarsened(level: Level) -> tuple[Level, Nodes]:
    """Return the next level, and the node there that each of this level's belongs to."""
    # Give each node its 2 x 2 block. One that is off the grid has the block of its home.
    rows = (level.rows + 1) // 2
    width = (level.width + 1) // 2 | 1
    y, x = (np.arange(n, dtype=np.int32) // 2 for n in (level.rows, level.width))
    blocks = (y[:, None] * np.int32(width) + x).ravel()
    blocks = np.concatenate([blocks, blocks[level.homes]])
    graph = level.edges, level.width, level.links, level.strengths

    # Split the blocks into connected pieces, and number those.
    pieces = np.arange(len(blocks), dtype=np.int32)
    live = np.zeros(len(blocks), bool)
    crossing = _join(graph, blocks, pieces, live)
    parents = blocks.copy()
    homes = np.zeros(2 * np.count_nonzero(live) + 2, np.int32)
    further = _number_pieces(pieces, live, np.zeros(rows * width, bool), parents, homes)

    # Sum the edges between pieces. The links that have the same two ends become one.
    edges = np.zeros((2, rows * width))
    ends = np.empty(crossing, np.int64)
    strengths = np.empty(crossing)
    count = _sum_edges(graph, blocks, parents, width, edges, ends, strengths)
    ends, which = np.unique(ends[:count], return_inverse=True)
    links = np.column_stack([ends >> 32, ends & 0xFFFFFFFF]).astype(np.int32)
    strengths = np.bincount(which, strengths[:count]).astype(float)
    return Level(rows, width, edges, links, strengths, homes[:further].copy()), parents


@inlined
def _edge(graph: Any, index: int) -> tuple[int, int, float]:
    """The two ends and the weight of any edge: along x, then along y, then the links."""
    edges, width, links, strengths = graph
    size = edges.shape[1]
    if index < size:
        return index, index + 1, edges[0, index]
    if index < 2 * size:
        return index - size, index - size + width, edges[1, index - size]
    return links[index - 2 * size, 0], links[index - 2 * size, 1], strengths[index - 2 * size]


@compiled
def _join(graph: Any, blocks: Nodes, pieces: Nodes, live: Any) -> int:
    """Name each node's piece by its first node, mark those that an edge leaves, and count these."""
    crossing = 0
    for index in range(graph[0].size + len(graph[3])):
        a, b, weight = _edge(graph, index)
        if weight > 0 and blocks[a] == blocks[b]:
            a = root_of(pieces, a)
            b = root_of(pieces, b)
            pieces[max(a, b)] = min(a, b)
        elif weight > 0:
            live[a] = True
            live[b] = True
            crossing += 1
    for node in range(len(pieces)):
        pieces[node] = pieces[pieces[node]]
        live[pieces[node]] |= live[node]
    return crossing


@compiled
def _number_pieces(pieces: Nodes, live: Any, taken: Any, parents: Nodes, homes: Nodes) -> int:
    """Give a block's first piece its place on the grid, and the others the next of its colour.

    A piece that no edge leaves keeps its block's number: its residual sums to zero, and a constant
    added to it changes nothing. ``parents`` comes in with each node's block, and leaves with its
    coarse node. Return how many numbers were used after the grid's.
    """
    size = len(taken)
    last = np.empty(2, np.intp)  # the highest even number in use, and the highest odd one
    last[(size - 1) % 2] = size - 1
    last[size % 2] = size - 2
    for node in range(len(pieces)):
        block = parents[node]
        if pieces[node] != node:  # its piece's first node has had its turn
            parents[node] = parents[pieces[node]]
        elif live[node] and taken[block]:
            last[block % 2] += 2
            parents[node] = last[block % 2]
            homes[last[block % 2] - size] = block
        elif live[node]:
            taken[block] = True
    return int(max(last[0], last[1]) + 1 - size)


@compiled
def _sum_edges(
    graph: Any, blocks: Nodes, parents: Nodes, width: int, edges: Array, ends: Any, strengths: Array
) -> int:
    """Add each edge between blocks to the coarse grid, or list it as a link. Count the links."""
    count = 0
    for index in range(graph[0].size + len(graph[3])):
        a, b, weight = _edge(graph, index)
        if weight > 0 and blocks[a] != blocks[b]:
            a = parents[a]
            b = parents[b]
            if max(a, b) < edges.shape[1]:
                edges[int(abs(a - b) == width), min(a, b)] += weight / _SOFTENING
            else:
                if a % 2:
                    a, b = b, a
                ends[count] = (a << 32) + b  # the even end and the odd one, as one sortable key
                strengths[count] = weight / _SOFTENING
                count += 1
    return count
