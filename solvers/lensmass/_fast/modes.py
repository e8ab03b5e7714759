"""Solve the tridiagonal system along y that each cosine mode along x leaves.

In a row of length M, mode k has the eigenvalue lambda = 4 a sin^2(pi k / 2M) of a Lx. So its
amplitudes x_j in the rows obey (lambda + Ly) x = f, or, away from the edges,

    -x_{j-1} + (2 + lambda) x_j - x_{j+1} = f_j.

Gaussian elimination from either edge turns f into y, and substitution turns y into x:

    y_j = p_j (f_j + y_{j-1}),    x_j = y_j + p_j x_{j+1},

where j counts rows from that edge. With lambda = 4 sinh^2(t/2), the pivots have a closed form:

    p_j = cosh((j + 1/2) t) / cosh((j + 3/2) t).

They reach their limit exp(-t) within 19 / t rows, so only the low modes of a row need an entry of
their own: O(N log N) numbers instead of N^2.

The tables come first here, and then the compiled loops, which take eight modes at once and work on
the pairs and blocks of `pixels`. They keep y in the rows of the result itself, which saves a stream
through memory.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.compiled import inlined
from .._types import Array
from .fourier import GAP
from .pixels import DEPTH, HALF, PIVOTS_A, PIVOTS_B, PIVOTS_END, ROW_A, ROW_B, STEP, Pairs
from .simd import LANES, lane_sum, load, prefetch, reverse, row_of, shifted, splat, store

# The rows of ``tables``, each with one entry for each mode.
LIMIT = 0  # of the pivots, far from the edge
TWIDDLES = 1  # cosines and then sines, from a complex FFT to two cosine transforms
INVERSE_TWIDDLES = 2
TOP_PIVOTS = 3  # this and the next two solve the middle rows
BOTTOM_PIVOTS = 4
COUPLING = 5
DIPOLE = 6  # this and the next are from `padding.cut_vectors`
WINDOW = 7
ZEROS = 8
ONES = 9
CARRY = 10  # the row that was last substituted. Each half has one
SPARE = 12  # where a missing row b is written. Each half has one
TABLE_ROWS = 14

SPLIT_STEP = 2 * LANES  # rows are split at a multiple of this, so that two vectors share a test
_LONG_ROW = 512


def mode_order(length: int) -> NDArray[np.intp]:
    """The mode at each place of a transformed row.

    Modes k and M - k come out of the transform together. They are stored at k and M/2 + k, so
    that both are written forwards.
    """
    half = length // 2
    return np.concatenate([np.arange(half + 1), length - np.arange(1, half)])


def decay_rates(numbers: NDArray[np.intp], length: int, aspect: float) -> Array:
    """Return t, the rate at which each of those modes decays from row to row."""
    rates: Array = 2 * np.arcsinh(np.sqrt(aspect) * np.sin(np.pi / 2 / length * numbers))
    return rates


def _pivot_excess(row: int | NDArray[np.intp], t: Array) -> Array:
    """1 / p - 1, in a form that loses nothing when t is small."""
    excess: Array = np.expm1(t) * -np.expm1(-(2 * row + 2) * t) / (1 + np.exp(-(2 * row + 1) * t))
    return excess


def all_pivots(rows: int, t: Array) -> Array:
    """Return the pivots for elimination from one end to the other, as ``[row, mode]``."""
    excess = _pivot_excess(np.arange(rows)[:, None], t)
    pivots: Array = 1 / (1 + excess)
    # The last row has a neighbour on one side only. Mode 0 is singular, and is fixed by the mean.
    pivots[-1] = 1 / np.where(t > 0, excess[-1], np.inf)
    return pivots


def pivot_heads(rows: int, t: Array, dtype: np.dtype[Any]) -> tuple[Array, NDArray[np.intp]]:
    """Return the unsettled pivots of all rows, end to end, and where each row's start."""
    # A row's head runs up to the last place whose pivot is not yet exp(-t) to 16 digits.
    slowest_from_here = np.minimum.accumulate(t[::-1])[::-1]
    lengths = np.searchsorted(slowest_from_here, 19 / (np.arange(rows) + 0.5))
    lengths += -lengths % SPLIT_STEP
    starts = np.concatenate([[0], np.cumsum(lengths)])
    row = np.repeat(np.arange(rows), lengths)
    place = np.arange(starts[-1]) - starts[row]
    return (1 / (1 + _pivot_excess(row, t[place]))).astype(dtype), starts


def fill_tables(tables: Array, top_rows: int, bottom_rows: int, t: Array) -> None:
    """Write the limit of the pivots, the twiddles and what solves the two middle rows."""
    length = len(t)
    tables[LIMIT] = np.exp(-t)
    tables[ONES] = 1

    # The twiddles also hold the 1/2 that parts a from b, and the inverse transform's 1 / M.
    angle = np.pi / 2 / length * np.arange(length // 2)
    turn = np.concatenate([np.cos(angle), np.sin(angle)])
    tables[TWIDDLES] = turn / 2
    tables[INVERSE_TWIDDLES] = turn / length

    top = _pivot_excess(top_rows - 1, t)
    bottom = _pivot_excess(bottom_rows - 1, t)
    tables[TOP_PIVOTS] = 1 / (1 + top)
    tables[BOTTOM_PIVOTS] = 1 / (1 + bottom)
    # 1 / (1 - p p'). Mode 0 is singular, and is fixed by the mean instead.
    determinant = top + bottom + top * bottom
    determinant[0] = np.inf
    tables[COUPLING] = (1 + top) * (1 + bottom) / determinant


class _SplitRow(NamedTuple):
    """A row of modes that is stored in two pieces.

    Two pointers. Entries before ``split`` are reached through ``head``, the rest by ``tail``.

    A spectrum's tail holds what padding adds. The pivots of all rows share one tail, their limit.
    """

    head: Any
    tail: Any
    split: Any


class _PairRows(NamedTuple):
    """The spectra of rows a and b, and their pivots. Row a is the nearer to the edge."""

    a: _SplitRow
    b: _SplitRow
    pivots_a: _SplitRow
    pivots_b: _SplitRow
    inwards: int  # from an entry to the same one of the next pair


@inlined
def _at(row: _SplitRow, k: int) -> Any:
    """The pointer through which entry k is reached."""
    if k < row.split:
        return row.head
    return row.tail


@inlined
def _get(row: _SplitRow, k: int) -> Any:
    return load(_at(row, k), k)


@inlined
def _spectrum(out: Array, tails: Array, row: int) -> _SplitRow:
    split = out.shape[1] // SPLIT_STEP * SPLIT_STEP
    return _SplitRow(row_of(out, row), shifted(row_of(tails, row), -split), split)


@inlined
def _whole(tables: Array, name: int) -> _SplitRow:
    return _SplitRow(row_of(tables, name), row_of(tables, name), np.intp(0))


@inlined
def _rows(
    out: Array, tails: Array, heads: Array, tables: Array, pair: Any, spare: Any
) -> _PairRows:
    """Return pointers to the spectra and the pivots of a pair of rows.

    If the pair has no row b, the table ``spare`` stands in for it, with pivots of 1.
    """
    limit = row_of(tables, LIMIT)
    a = _spectrum(out, tails, pair[ROW_A])
    pivots_a = _SplitRow(row_of(heads, pair[PIVOTS_A]), limit, pair[PIVOTS_B] - pair[PIVOTS_A])
    b = _whole(tables, spare)
    pivots_b = _whole(tables, ONES)
    if pair[ROW_B] != pair[ROW_A]:
        b = _spectrum(out, tails, pair[ROW_B])
        pivots_b = _SplitRow(
            row_of(heads, pair[PIVOTS_B]), limit, pair[PIVOTS_END] - pair[PIVOTS_B]
        )
    return _PairRows(a, b, pivots_a, pivots_b, 2 * pair[STEP] * out.shape[1])


@inlined
def _eliminate(rows: _PairRows, before: _SplitRow, k: int, f_a: Any, f_b: Any) -> None:
    prefetch(rows.a.head, k + rows.inwards)
    prefetch(rows.b.head, k + rows.inwards)
    y_a = _get(rows.pivots_a, k) * (f_a + _get(before, k))
    store(_at(rows.a, k), k, y_a)
    store(_at(rows.b, k), k, _get(rows.pivots_b, k) * (f_b + y_a))


@inlined
def _substitute(rows: _PairRows, carry: Any, k: int) -> Any:
    """Do one step of back-substitution for a pair of rows.

    If ZEROS stands in for row b, it passes the carry on unchanged.
    """
    prefetch(rows.a.head, k - rows.inwards)
    prefetch(rows.b.head, k - rows.inwards)
    x_b = _get(rows.b, k) + _get(rows.pivots_b, k) * load(carry, k)
    x_a = _get(rows.a, k) + _get(rows.pivots_a, k) * x_b
    store(carry, k, x_a)
    return x_a, x_b


@inlined
def eliminate(
    out: Array, tails: Array, heads: Array, tables: Array, block: Pairs, transformed: Array
) -> None:
    """Finish a block's cosine transforms, and eliminate inwards.

    With z the FFT of a + ib, those of a and b alone are

        A_k = (z_k + conj z_{M-k}) / 2,    B_k = (z_k - conj z_{M-k}) / 2i.

    Turned by exp(-i pi k / 2M), each has mode k as its real part, and minus mode M - k as its
    imaginary part.
    """
    length = tables.shape[1]
    middle = length // 2
    twiddles = row_of(tables, TWIDDLES)
    for index in range(len(block)):
        pair = row_of(block, index)
        # y_{j-1}, which is zero beyond the edge.
        before = _whole(tables, ZEROS)
        if pair[DEPTH]:
            before = _spectrum(out, tails, pair[ROW_A] - pair[STEP])
        rows = _rows(out, tails, heads, tables, pair, SPARE + pair[HALF])

        z = row_of(transformed, index)
        iz = shifted(z, length + GAP)
        z[length] = z[0]  # frequency M is frequency 0
        iz[length] = iz[0]
        for k in range(0, middle, LANES):
            mirror = length - k - LANES + 1
            re = load(z, k)
            im = load(iz, k)
            mirror_re = reverse(load(z, mirror))
            mirror_im = reverse(load(iz, mirror))
            # 2A is sum_re + i gap_im, and 2B is sum_im - i gap_re.
            sum_re = re + mirror_re
            sum_im = im + mirror_im
            gap_re = re - mirror_re
            gap_im = im - mirror_im
            # Turn both, and eliminate modes k and then modes M - k.
            c = load(twiddles, k)
            s = load(twiddles, middle + k)
            _eliminate(rows, before, k, c * sum_re + s * gap_im, c * sum_im - s * gap_re)
            _eliminate(rows, before, middle + k, s * sum_re - c * gap_im, s * sum_im + c * gap_re)

        # Mode M/2 is its own mirror. It takes the place of mode M, which is zero.
        k = middle
        y_a = _at(rows.pivots_a, k)[k] * (z[k] * np.sqrt(0.5) + _at(before, k)[k])
        _at(rows.a, k)[k] = y_a
        _at(rows.b, k)[k] = _at(rows.pivots_b, k)[k] * (iz[k] * np.sqrt(0.5) + y_a)


@inlined
def join(out: Array, tails: Array, tables: Array, means: float) -> None:
    """Solve the two middle rows, and give each half the other's as its carry.

    Each is the other's next row: x_a = y_a + p x_b and x_b = y_b + p' x_a. So

        x_a = (y_a + p y_b) / (1 - p p').

    Mode 0 has p = p' = 1, since K is free up to a constant. It is shifted so that K sums to zero,
    allowing for the sum of `probe_cut`'s ``means``.
    """
    rows = out.shape[0]
    top_rows = (rows + 1) // 2
    a = _spectrum(out, tails, top_rows - 1)
    b = _spectrum(out, tails, top_rows)
    into_top = row_of(tables, CARRY)
    into_bottom = row_of(tables, CARRY + 1)
    for k in range(0, tables.shape[1], LANES):
        x_a = _get(a, k) + load(row_of(tables, TOP_PIVOTS), k) * _get(b, k)
        x_a = x_a * load(row_of(tables, COUPLING), k)
        store(into_bottom, k, x_a)
        store(into_top, k, _get(b, k) + load(row_of(tables, BOTTOM_PIVOTS), k) * x_a)

    total = means  # what mode 0 would sum to if both carries were zero
    for row in range(rows):
        rows_outwards = row + 1 if row < top_rows else rows - row  # which each get this one's y
        total += rows_outwards * _at(_spectrum(out, tails, row), 0)[0]
    into_top[0] = -(total + (rows - top_rows) * _at(a, 0)[0]) / rows
    into_bottom[0] = into_top[0] + _at(a, 0)[0]


@inlined
def substitute(
    out: Array, tails: Array, heads: Array, tables: Array, block: Pairs, packed: Array
) -> None:
    """Substitute outwards through a block, and pack it for the way back.

    This undoes the steps of `eliminate`, last first. Frequency k is put at M - k, so that the
    forward FFT does the work of the inverse one.
    """
    length = tables.shape[1]
    middle = length // 2
    twiddles = row_of(tables, INVERSE_TWIDDLES)
    for index in range(len(block) - 1, -1, -1):
        pair = row_of(block, index)
        rows = _rows(out, tails, heads, tables, pair, np.intp(ZEROS))
        carry = row_of(tables, CARRY + pair[HALF])
        z = row_of(packed, index)
        iz = shifted(z, length + GAP)
        for k in range(0, middle, LANES):
            # x for modes k, and for modes M - k.
            a, b = _substitute(rows, carry, k)
            a_high, b_high = _substitute(rows, carry, middle + k)
            # Turn them back into A and B.
            c = load(twiddles, k)
            s = load(twiddles, middle + k)
            a_re = c * a + s * a_high
            a_im = s * a - c * a_high
            b_re = c * b + s * b_high
            b_im = s * b - c * b_high
            # Frequency M - k is conj A + i conj B, and frequency k is A + iB.
            store(z, k, a_re + b_im)
            store(iz, k, b_re - a_im)
            store(z, length - k - LANES + 1, reverse(a_re - b_im))
            store(iz, length - k - LANES + 1, reverse(b_re + a_im))

        # The loop mixed modes 0 and M/2 into frequencies 0 and M. Take them apart again.
        re = z[0]
        im = iz[0]
        mirror_re = z[length]
        mirror_im = iz[length]
        z[0] = (re + mirror_re) / 2
        iz[0] = (im + mirror_im) / 2
        z[middle] = (im - mirror_im) * np.sqrt(0.5)
        iz[middle] = (mirror_re - re) * np.sqrt(0.5)


@inlined
def _resolved(rows: _PairRows, k: int, ahead: int) -> Any:
    """The pointers for the two vectors from entry k on: the spectra, and then the pivots.

    The entries so far ``ahead`` are fetched too, unless the rows are so short as to be in cache.
    """
    if rows.a.split >= _LONG_ROW:
        for entry in (k + ahead, k + ahead + LANES):
            prefetch(rows.a.head, entry)
            prefetch(rows.b.head, entry)
    return _at(rows.a, k), _at(rows.b, k), _at(rows.pivots_a, k), _at(rows.pivots_b, k)


@inlined
def probe_cut(
    out: Array, tails: Array, heads: Array, tables: Array, pairs: Pairs, jumps: Any, means: Any
) -> None:
    """Substitute outwards, keeping only each row's jump across the cut and mean to its left."""
    dipole = row_of(tables, DIPOLE)
    window = row_of(tables, WINDOW)
    for index in range(len(pairs) - 1, -1, -1):
        pair = row_of(pairs, index)
        rows = _rows(out, tails, heads, tables, pair, np.intp(ZEROS))
        carry = row_of(tables, CARRY + pair[HALF])
        jump_a = jump_b = mean_a = mean_b = load(row_of(tables, ZEROS), 0)
        for start in range(0, tables.shape[1], SPLIT_STEP):
            y_a, y_b, pivots_a, pivots_b = _resolved(rows, start, -rows.inwards)
            for vector in range(2):
                k = start + vector * LANES
                b = load(y_b, k) + load(pivots_b, k) * load(carry, k)
                a = load(y_a, k) + load(pivots_a, k) * b
                store(carry, k, a)
                # A jump and a mean are linear in x, so they need no transform back.
                jump_a = jump_a + load(dipole, k) * a
                jump_b = jump_b + load(dipole, k) * b
                mean_a = mean_a + load(window, k) * a
                mean_b = mean_b + load(window, k) * b
        jumps[pair[ROW_B]] = lane_sum(jump_b)
        means[pair[ROW_B]] = lane_sum(mean_b)
        jumps[pair[ROW_A]] = lane_sum(jump_a)
        means[pair[ROW_A]] = lane_sum(mean_a)


@inlined
def add_dipoles(
    out: Array, tails: Array, heads: Array, tables: Array, pairs: Pairs, strengths: Any
) -> None:
    """Eliminate a layer of dipoles on the cut inwards, and add it to y, which is linear in f."""
    dipole = row_of(tables, DIPOLE)
    for index in range(len(pairs)):
        pair = row_of(pairs, index)
        rows = _rows(out, tails, heads, tables, pair, SPARE + pair[HALF])
        carry = row_of(tables, CARRY + pair[HALF])
        before = carry if pair[DEPTH] else row_of(tables, ZEROS)
        strength_a = splat(strengths[pair[ROW_A]])
        strength_b = splat(strengths[pair[ROW_B]])
        for start in range(0, tables.shape[1], SPLIT_STEP):
            y_a, y_b, pivots_a, pivots_b = _resolved(rows, start, rows.inwards)
            for vector in range(2):
                k = start + vector * LANES
                unit = load(dipole, k)
                added_a = load(pivots_a, k) * (strength_a * unit + load(before, k))
                added_b = load(pivots_b, k) * (strength_b * unit + added_a)
                store(carry, k, added_b)
                store(y_a, k, load(y_a, k) + added_a)
                store(y_b, k, load(y_b, k) + added_b)
