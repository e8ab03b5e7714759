"""The order in which rows are worked on, and the loops between them and the FFT's buffers.

The top and the bottom half of the grid are each taken in pairs of rows, from the edge to the
middle. If a half has an odd number of rows, its last is paired with itself. A table with one line
for each pair tells the compiled loops what to do, and a *block* is any run of its lines.

Rows a and b of a pair are packed as a + ib in Makhoul's order: even pixels forwards, then odd
pixels backwards. That turns one complex FFT into both their cosine transforms (`modes`).

    pixels  0 1 2 3 4 5 6 7    are packed as    0 2 4 6 7 5 3 1
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.compiled import compiled, inlined
from .._types import Array
from .fourier import GAP
from .simd import LANES, load, load_halves, prefetch, row_of, shuffle, splat, store, store_halves

Pairs = NDArray[np.intp]

TOP = 0
BOTTOM = 1

# The columns: the half (TOP or BOTTOM); the direction towards the middle; the pair's two rows; the
# distance of the first from the edge; and where the pivots of the first and second row start,
# and where they end.
HALF, STEP, ROW_A, ROW_B, DEPTH, PIVOTS_A, PIVOTS_B, PIVOTS_END = range(8)


def half_pairs(half: int, ny: int, rows: int, pivot_starts: NDArray[np.intp]) -> Pairs:
    """The table for one half, which has ``rows`` of the grid's ``ny``."""
    depth = np.arange(0, rows, 2)
    second = np.minimum(depth + 1, rows - 1)
    edge = 0 if half == TOP else ny - 1
    step = 1 if half == TOP else -1
    columns = (half, step, edge + step * depth, edge + step * second, depth)
    pivots = pivot_starts[depth], pivot_starts[depth + 1], pivot_starts[second + 1]
    return np.stack(np.broadcast_arrays(*columns, *pivots), axis=1).astype(np.intp, order="C")


Stencils = tuple[NDArray[np.intp], Array]
"""The divergence's indices and weights: those of the rows, and then those of the columns."""

_to_makhoul = shuffle([0, 2, 4, 6, 8, 10, 12, 14], [7, 5, 3, 1, 15, 13, 11, 9])
_from_makhoul = shuffle([0, 11, 1, 10, 2, 9, 3, 8], [4, 15, 5, 14, 6, 13, 7, 12])


@inlined
def _place(i: int, length: int) -> int:
    """Return the index in the FFT's buffer of pixel i of row a."""
    if i % 2:
        return length - 1 - i // 2
    return i // 2


@inlined
def _pack(z: Any, length: int, i: int, a: Any, b: Any) -> None:
    """Put the eight pixels from i on, of both rows, in their places."""
    even, odd = _to_makhoul(a, b)
    store_halves(z, i >> 1, length + GAP, even)
    store_halves(z, length - ((i + LANES) >> 1), length + GAP, odd)


@inlined
def _pad(z: Any, width: int, length: int) -> None:
    """The padding of both rows lands in the middle of the packed row."""
    for i in range((width + 1) // 2, length - width // 2):
        z[i] = z[length + GAP + i] = 0


@inlined
def _stencil_rows(u1: Array, u2: Array, top: int, stencils: Any, row: int, wrap: int) -> Any:
    """A row of u1, and the four rows of u2 that its divergence needs, with their weights.

    The field begins at row ``top`` of u.
    """
    j = row_of(stencils[0], row)
    w = row_of(stencils[1], row)
    v = (
        row_of(u2, top + (j[0] & wrap)),
        row_of(u2, top + (j[1] & wrap)),
        row_of(u2, top + (j[2] & wrap)),
        row_of(u2, top + (j[3] & wrap)),
    )
    return row_of(u1, top + (row & wrap)), v, (w[0], w[1], w[2], w[3])


@inlined
def _divergence(sources: Any, i: int, far: Any, near: Any) -> Any:
    """Return f at eight pixels, all at least two from the ends of the row."""
    u, v, w = sources
    total = far * (load(u, i - 2) - load(u, i + 2)) + near * (load(u, i - 1) - load(u, i + 1))
    total = total + splat(w[0]) * load(v[0], i) + splat(w[1]) * load(v[1], i)
    return total + splat(w[2]) * load(v[2], i) + splat(w[3]) * load(v[3], i)


@inlined
def _divergence_at(sources: Any, i: int, k: Any, q: Any) -> Any:
    """Return f at any one pixel, whose stencil along x has indices k and weights q."""
    u, v, w = sources
    along = q[0] * u[k[0]] + q[1] * u[k[1]] + q[2] * u[k[2]] + q[3] * u[k[3]]
    return along + w[0] * v[0][i] + w[1] * v[1][i] + w[2] * v[2][i] + w[3] * v[3][i]


@inlined
def load_pair(
    u1: Array, u2: Array, top: int, wrap: int, stencils: Any, pair: Any, length: int, z: Any
) -> None:
    """Form f from u, and pack it. The stencils are those of the rows, then of the columns.

    Row j of the grid is row ``top + (j & wrap)`` of u. Whole arrays, which are fetched ahead, have
    a ``wrap`` of -1.
    """
    indices, weights = stencils
    width = u1.shape[1]
    height = len(indices) - width
    # All inner pixels have the same stencil along x, which is odd: two weights describe it.
    middle = row_of(weights, height + width // 2)
    far = splat(middle[0])
    near = splat(middle[1])
    last = (width - 2 - LANES) // 2 * 2  # the last vector overlaps the one before it
    stop = last + LANES if last >= 2 else 2
    row_a = pair[ROW_A]
    row_b = pair[ROW_B]
    step = pair[STEP]
    a = _stencil_rows(u1, u2, top, stencils, row_a, wrap)
    b = _stencil_rows(u1, u2, top, stencils, row_b, wrap)
    if last >= 2:
        for start in range(0, stop, LANES):
            i = min(max(start, 2), last)
            if wrap < 0:  # fetch the rows that the next pair will be the first to read
                for row in (row_a, row_b):
                    prefetch(row_of(u1, top + row + 2 * step), i)
                    prefetch(row_of(u2, top + row + 4 * step), i)
            _pack(z, length, i, _divergence(a, i, far, near), _divergence(b, i, far, near))
    # The first two pixels, and those that the vectors did not reach, have stencils of their own.
    for count in range(2 + width - stop):
        i = count if count < 2 else stop + count - 2
        k = row_of(indices, height + i)
        q = row_of(weights, height + i)
        z[_place(i, length)] = _divergence_at(a, i, k, q)
        z[_place(i, length) + length + GAP] = _divergence_at(b, i, k, q)
    _pad(z, width, length)


@inlined
def form_row(u1: Array, u2: Array, top: int, stencils: Any, row: int, f: Any) -> None:
    """Form one row of f, of at least 12 pixels, in its natural order."""
    indices, weights = stencils
    width = u1.shape[1]
    height = len(indices) - width
    middle = row_of(weights, height + width // 2)
    sources = _stencil_rows(u1, u2, top, stencils, row, -1)
    for start in range(2, width - 2, LANES):
        i = min(start, width - 2 - LANES)  # the last vector overlaps the one before it
        store(f, i, _divergence(sources, i, splat(middle[0]), splat(middle[1])))
    for count in range(4):
        i = count if count < 2 else width - 4 + count
        f[i] = _divergence_at(sources, i, row_of(indices, height + i), row_of(weights, height + i))


@compiled
def load_source(source: Array, block: Pairs, length: int, packed: Array) -> None:
    """Pack a given f."""
    width = source.shape[1]
    whole = width // LANES * LANES
    for pair in range(len(block)):
        row_a = block[pair, ROW_A]
        row_b = block[pair, ROW_B]
        a = row_of(source, row_a)
        b = row_of(source, row_b)
        z = row_of(packed, pair)
        for i in range(0, whole, LANES):
            _pack(z, length, i, load(a, i), load(b, i))
        for i in range(whole, width):
            z[_place(i, length)] = a[i]
            z[_place(i, length) + length + GAP] = b[i]
        _pad(z, width, length)


@inlined
def unload(transformed: Array, block: Pairs, length: int, out: Array) -> None:
    """Unpack a block into the result."""
    width = out.shape[1]
    whole = width // LANES * LANES
    for pair in range(len(block)):
        row_a = block[pair, ROW_A]
        row_b = block[pair, ROW_B]
        a = row_of(out, row_a)
        b = row_of(out, row_b)
        z = row_of(transformed, pair)
        # Row b goes first: where a row is paired with itself, a is the real one.
        for i in range(0, whole, LANES):
            even = load_halves(z, i >> 1, length + GAP)
            odd = load_halves(z, length - ((i + LANES) >> 1), length + GAP)
            values_a, values_b = _from_makhoul(even, odd)
            store(b, i, values_b)
            store(a, i, values_a)
        for i in range(whole, width):
            b[i] = z[_place(i, length) + length + GAP]
            a[i] = z[_place(i, length)]
