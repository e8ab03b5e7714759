"""Approximate Gaussian elimination of a weighted grid (Kyng & Sachdeva 2016).

Eliminating a node whose edges weigh w_1 ... w_n joins each two of its neighbours by an edge of

    w_i w_j / (w_1 + ... + w_n).

Here a few random edges stand for all those, with the same weights on average, so the graph never
grows. No step subtracts, so the factors are as good for a light edge as for a heavy one. They serve
as a preconditioner.
"""

from typing import Any, NamedTuple

import numpy as np

from .._runtime.compiled import compiled, compiled_as_written, inlined
from .._types import Array

_NONE = -1
_STRANDS = 4  # each edge is split into so many, which are drawn apart (Gao, Kyng & Spielman 2023)
_USUAL_NEIGHBOURS = 10  # of a node when its turn comes. More room is found if it is needed


class Factors(NamedTuple):
    """The approximate Cholesky factors of a graph's Laplacian.

    Nodes are numbered by their turns. Those of node n run from ``starts[n]`` to the next start.

    ``pivots`` has the sum of each node's edges at its turn, and ``shares`` each one's part of that.
    """

    starts: Any
    neighbours: Any
    shares: Array
    pivots: Array


class _Graph(NamedTuple):
    """The weighted graph that remains during elimination.

    Each edge is in a linked list at the end whose turn comes first. ``far`` is its other end.
    """

    first: Any
    following: Any
    far: Any
    weights: Array


class _Scratch(NamedTuple):
    """Work arrays for the node that is being eliminated.

    Attributes
    ----------
    places, strands
        Each neighbour's entry in the factors, and its number of edges.
    onwards
        The weight of each neighbour and of all the heavier ones.
    """

    places: Any
    strands: Any
    onwards: Array


def elimination_order(shape: tuple[int, int]) -> Any:
    """One colour of a chequerboard, then one of what is left, and so on, as in cyclic reduction."""
    rows, columns = np.indices(shape).reshape(2, -1)
    either = rows | columns | 1 << 30
    pitch = either & -either  # of the coarsest lattice that has the pixel
    is_late = ((rows ^ columns) & pitch) == 0
    return np.argsort(2 * pitch + is_late, kind="stable")


def factorise(near: Any, far: Any, weights: Array, nodes: int) -> Factors:
    """Return the approximate Cholesky factors of a graph's Laplacian.

    From the two ends and the weight of each edge. The same graph gives the same factors.
    """
    chances = np.random.default_rng(0).random(1 << 16)
    near = np.repeat(near, _STRANDS)
    room = _USUAL_NEIGHBOURS * nodes
    while True:
        graph = _Graph(
            first=np.full(nodes, _NONE, np.int32),
            following=np.empty(len(near), np.int32),
            far=np.repeat(far, _STRANDS),
            weights=np.repeat(weights / _STRANDS, _STRANDS),
        )
        starts = np.zeros(nodes + 1, np.intp)
        factors = Factors(starts, np.empty(room, np.uint32), np.empty(room), np.zeros(nodes))
        scratch = _Scratch(np.full(nodes, _NONE), np.zeros(nodes, np.intp), np.empty(nodes + 1))
        if _eliminate_all(graph, near, chances, factors, scratch):
            return factors
        room *= 2


@inlined
def _link(graph: _Graph, edge: int, one: int, other: int) -> None:
    near = min(one, other)
    graph.far[edge] = max(one, other)
    graph.following[edge] = graph.first[near]
    graph.first[near] = edge


@inlined
def _gather(graph: _Graph, node: int, factors: Factors, scratch: _Scratch) -> int:
    """List a node's neighbours, lightest first, with their weights. Return where the list ends."""
    places = scratch.places
    start = stop = factors.starts[node]
    edge = graph.first[node]
    while edge != _NONE:
        other = graph.far[edge]
        if places[other] < start:  # or this is a second edge to it
            if stop == len(factors.shares):
                return _NONE
            places[other] = stop
            scratch.strands[other] = 0
            factors.neighbours[stop] = other
            factors.shares[stop] = 0.0
            stop += 1
        factors.shares[places[other]] += graph.weights[edge]
        scratch.strands[other] += 1
        edge = graph.following[edge]

    # An insertion sort, since the neighbours are few.
    for unsorted in range(start + 1, stop):
        neighbour = factors.neighbours[unsorted]
        weight = factors.shares[unsorted]
        place = unsorted
        while place > start and factors.shares[place - 1] > weight:
            factors.neighbours[place] = factors.neighbours[place - 1]
            factors.shares[place] = factors.shares[place - 1]
            place -= 1
        factors.neighbours[place] = neighbour
        factors.shares[place] = weight
    return int(stop)


@compiled
def _eliminate_all(
    graph: _Graph, near: Any, chances: Array, factors: Factors, scratch: _Scratch
) -> bool:
    """Return False if the factors need more room."""
    onwards = scratch.onwards
    for edge in range(len(near)):
        _link(graph, edge, near[edge], graph.far[edge])
    for node in range(len(factors.pivots)):
        start = factors.starts[node]
        stop = _gather(graph, node, factors, scratch)
        if stop == _NONE:
            return False
        factors.starts[node + 1] = stop

        # Sum the weights from the heaviest down. Their total is the pivot.
        count = stop - start
        onwards[count] = 0.0
        for rank in range(count - 1, -1, -1):
            onwards[rank] = onwards[rank + 1] + factors.shares[start + rank]
        factors.pivots[node] = onwards[0]

        # Join each neighbour to heavier ones, drawn by weight. The node's edges are used again.
        spare = graph.first[node]
        for rank in range(count):
            entry = start + rank
            factors.shares[entry] /= onwards[0]
            neighbour = factors.neighbours[entry]
            strands = min(scratch.strands[neighbour], _STRANDS) if rank < count - 1 else 0
            partner = rank + 1
            for strand in range(strands - 1, -1, -1):  # evenly spaced draws vary least
                drawn = (strand + chances[entry % len(chances)]) / strands * onwards[rank + 1]
                while onwards[partner + 1] > drawn:
                    partner += 1
                edge = spare
                spare = graph.following[edge]
                graph.weights[edge] = factors.shares[entry] * onwards[rank + 1] / strands
                _link(graph, edge, neighbour, factors.neighbours[start + partner])
    return True


@compiled_as_written
def apply_inverse(factors: Factors, values: Array) -> None:
    """Turn a source into its approximate solution, in place. Each region's last node gets 0."""
    # Forwards, each node hands its source on to its neighbours, by their shares.
    for node in range(len(values)):
        for entry in range(factors.starts[node], factors.starts[node + 1]):
            values[factors.neighbours[entry]] += factors.shares[entry] * values[node]
    # Backwards, it takes the weighted mean of their values, and adds its source over its pivot.
    for node in range(len(values) - 1, -1, -1):
        total = values[node] / factors.pivots[node] if factors.pivots[node] > 0 else 0.0
        for entry in range(factors.starts[node], factors.starts[node + 1]):
            total += factors.shares[entry] * values[factors.neighbours[entry]]
        values[node] = total
