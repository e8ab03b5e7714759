"""Sums of a Gaussian window over galaxies, at a cost that does not depend on its width.

A Gaussian of width s is the convolution of two of width s / sqrt(2). The first spreads each galaxy
over 10 x 10 nodes of a lattice with pitch s / 1.5; the second gathers the nodes at the pixels. The
result is the exact sum to within about 1e-4 of the window's height for each galaxy.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._fast.simd import LANES, load, row_of, shifted, splat, store
from .._problem.grid import Grid
from .._runtime.compiled import compiled, inlined
from .._types import Array

_NODES_PER_WIDTH = 1.5
_DECAY = 1 / _NODES_PER_WIDTH**2  # each half is exp(-_DECAY d^2), with d in nodes
_REACH = 5  # nodes on each side
_SPAN = 2 * _REACH
_MARGIN = 3 * _REACH
_CHANNELS = 4  # at each node: the sums of 1, w, w e1 and w e2
# Each sum, what it takes of those along x, and the power of the offset along y.
_TERMS = np.array(
    [(0, 0, 0), (1, 1, 0), (2, 2, 0), (3, 3, 0), (4, 4, 0), (5, 0, 1), (6, 5, 0), (6, 0, 2)]
)
_CACHE_BYTES = 500_000  # for a larger lattice, galaxies are taken tile by tile
_TILE = 32  # nodes
_CHUNK = 1 << 18  # galaxies
_BAND = 128  # rows of pixels


class GalaxyColumns(NamedTuple):
    """The positions, shapes and weights of the galaxies, as arrays."""

    x: Array
    y: Array
    e1: Array
    e2: Array
    weights: Array


class WindowSums(NamedTuple):
    """Sums over the galaxies under exp(-d^2 / 2 s^2), at each pixel of some ``rows``.

    ``weighted`` has those of w, w e1 and w e2, with the largest weight scaled to 1. The offsets
    from the pixel, and the squared distance, are in units of s.
    """

    rows: slice
    galaxies: Array
    weighted: Array
    x_offset: Array
    y_offset: Array
    squared_distance: Array


class _PixelStencils(NamedTuple):
    """Each pixel's first node, and the factors on its nodes for the offset's powers 0, 1 and 2."""

    first: Any
    factors: Array


@lru_cache(4)
def _gathering(pixels: int, step: float) -> _PixelStencils:
    place = (np.arange(pixels)[:, None] + 0.5) * step + _MARGIN
    nodes = place.astype(np.intp) + np.arange(1 - _REACH, 1 + _REACH)
    height = np.exp(-_DECAY * (nodes - place) ** 2) * math.sqrt(2 * _DECAY / math.pi)
    offset = 2 * (nodes - place) / _NODES_PER_WIDTH  # these follow from the window's derivatives
    factors = np.stack([height, height * offset, height * (offset**2 - 1)], axis=1)
    return _PixelStencils(nodes[:, 0].copy(), factors)


def _by_tiles(galaxies: GalaxyColumns, pitch: float) -> GalaxyColumns:
    """Sort the galaxies by tile, so that neighbours are close in memory.

    Any order gives the same sums, so a tile's number may wrap round.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        column = (galaxies.x * (1 / (pitch * _TILE))).astype(np.int32)
        row = (galaxies.y * (1 / (pitch * _TILE))).astype(np.int32)
    order = np.argsort((256 * row + column).astype(np.uint16), kind="stable")
    return GalaxyColumns(*(column.take(order) for column in galaxies))


def _on_threads(work: Callable[[range], Any], starts: range, threads: int) -> list[Any]:
    """Give each thread every n-th of the starts."""
    threads = min(threads, len(starts))
    if threads <= 1:
        return [work(starts)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, (starts[first::threads] for first in range(threads))))


def _lattice(galaxies: GalaxyColumns, pitch: float, shape: tuple[int, int], threads: int) -> Array:
    heaviest = float(galaxies.weights.max(initial=0))

    def spread(starts: range) -> Array:
        lattice = np.zeros((shape[0], _CHANNELS * shape[1]))
        scratch = np.empty(_SPAN), np.empty(_SPAN), np.empty(_CHANNELS * _SPAN)
        for start in starts:
            chunk = GalaxyColumns(*(column[start : start + _CHUNK] for column in galaxies))
            if lattice.nbytes > _CACHE_BYTES:
                chunk = _by_tiles(chunk, pitch)
            chunk = GalaxyColumns(*(np.require(column, float, ["C", "A", "W"]) for column in chunk))
            _deposit(chunk, heaviest, pitch, scratch, lattice)
        return lattice

    lattices: list[Array] = _on_threads(spread, range(0, len(galaxies.x), _CHUNK), threads)
    total = lattices.pop()
    for other in lattices:
        total += other
    return total


def sum_windows(
    grid: Grid,
    smoothing: float,
    galaxies: GalaxyColumns,
    take: Callable[[WindowSums], None],
    threads: int,
) -> None:
    """Pass the sums to ``take``, band by band."""
    pitch = smoothing / _NODES_PER_WIDTH
    up = _gathering(grid.ny, grid.dy / pitch)
    across = _gathering(grid.nx, grid.dx / pitch)
    beyond = _MARGIN + _REACH + 1
    lattice = _lattice(galaxies, pitch, (up.first[-1] + beyond, across.first[-1] + beyond), threads)

    def gather(starts: range) -> None:
        for start in starts:
            rows = slice(start, start + _BAND)
            first = up.first[rows]
            nodes = lattice[first[0] : first[-1] + _SPAN]
            along_x = np.empty((6, len(nodes), grid.nx))
            _gather_across(nodes, across.first, across.factors, along_x)
            sums = np.zeros((7, len(first), grid.nx))
            _gather_up(along_x, first - first[0], up.factors[rows], _TERMS, sums)
            take(WindowSums(rows, sums[0], sums[1:4], sums[4], sums[5], sums[6]))

    _on_threads(gather, range(0, grid.ny, _BAND), threads)


@compiled
def _gather_across(lattice: Array, first: Any, factors: Array, out: Array) -> None:
    """The second Gaussian along x: from each row of nodes to the columns of pixels."""
    for row in range(len(lattice)):
        for i in range(len(first)):
            nodes = shifted(row_of(lattice, row), _CHANNELS * first[i])
            factor = row_of(factors, i)
            count = weight = e1 = e2 = offset = square = 0.0
            for node in range(_SPAN):
                count += factor[node] * nodes[_CHANNELS * node]
                weight += factor[node] * nodes[_CHANNELS * node + 1]
                e1 += factor[node] * nodes[_CHANNELS * node + 2]
                e2 += factor[node] * nodes[_CHANNELS * node + 3]
                offset += factor[_SPAN + node] * nodes[_CHANNELS * node]
                square += factor[2 * _SPAN + node] * nodes[_CHANNELS * node]
            out[0, row, i] = count
            out[1, row, i] = weight
            out[2, row, i] = e1
            out[3, row, i] = e2
            out[4, row, i] = offset
            out[5, row, i] = square


@compiled
def _gather_up(along_x: Array, first: Any, factors: Array, terms: Any, out: Array) -> None:
    """Sum the nodes' values along y into pixels, for each of the ``terms``."""
    width = out.shape[2]
    for j in range(len(first)):
        for term in range(len(terms)):
            target = shifted(row_of(out, terms[term, 0]), j * width)
            source = shifted(row_of(along_x, terms[term, 1]), first[j] * width)
            factor = shifted(row_of(factors, j), terms[term, 2] * _SPAN)
            for i in range(width):
                total = 0.0
                for node in range(_SPAN):
                    total += factor[node] * source[node * width + i]
                target[i] += total


@inlined
def _heights(place: float, out: Array) -> int:
    """Fill in the window at the nodes around a place, by recurrence, and return the first."""
    first = int(place) + 1 - _REACH
    distance = first - place
    height = math.exp(-_DECAY * distance * distance)
    ratio = math.exp(-_DECAY * (2 * distance + 1))
    for node in range(_SPAN):
        out[node] = height
        height *= ratio
        ratio *= math.exp(-2 * _DECAY)
    return first


@compiled
def _deposit(
    galaxies: GalaxyColumns, heaviest: float, pitch: float, scratch: Any, out: Array
) -> None:
    """The first Gaussian: it is a product, so one line along x is added to each of ten rows."""
    across, up, line = scratch
    last_row = out.shape[0] - _REACH
    last_column = out.shape[1] // _CHANNELS - _REACH
    for galaxy in range(len(galaxies.x)):
        i = galaxies.x[galaxy] / pitch + _MARGIN
        j = galaxies.y[galaxy] / pitch + _MARGIN
        is_on_lattice = _REACH <= i < last_column and _REACH <= j < last_row
        if not (galaxies.weights[galaxy] > 0 and is_on_lattice):
            continue
        column = _heights(i, across)
        row = _heights(j, up)
        weight = galaxies.weights[galaxy] / heaviest
        first = weight * galaxies.e1[galaxy]
        second = weight * galaxies.e2[galaxy]
        for node in range(_SPAN):
            height = across[node]
            line[_CHANNELS * node] = height
            line[_CHANNELS * node + 1] = height * weight
            line[_CHANNELS * node + 2] = height * first
            line[_CHANNELS * node + 3] = height * second
        for node in range(_SPAN):
            target = shifted(row_of(out, row + node), _CHANNELS * column)
            factor = splat(up[node])
            for k in range(0, _CHANNELS * _SPAN, LANES):
                store(target, k, load(target, k) + factor * load(row_of(line, 0), k))
