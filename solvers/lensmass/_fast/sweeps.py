"""The compiled loops over cosine modes: twiddles, elimination and substitution.

Pairs and blocks are as in `schedule`; the recurrences and the order of the modes are in `modes`.

A row of M modes is a *split row* ``(head, tail, n)``: its first n entries are at ``head`` and
the rest at ``tail``. The spectrum's heads are the rows of the result itself, which saves a
stream through memory, and its tails hold what padding adds. The pivots' heads are each row's
own, and they share one tail, the limit.
"""

from typing import Any

import numpy as np

from .._problem.inputs import Array
from .._runtime.compiled import compiled, inlined
from .fourier import GAP
from .schedule import DEPTH, HALF, PIVOTS_A, PIVOTS_B, PIVOTS_END, ROW_A, ROW_B, STEP, Pairs
from .simd import LANES, lane_sum, load, prefetch, row_of, shifted, shuffle, splat, store

# The rows of ``tables``. Each half has a CARRY and a SPARE of its own to write to.
LIMIT, TWIDDLES, INVERSE_TWIDDLES, TOP_PIVOTS, BOTTOM_PIVOTS, COUPLING, DIPOLE, WINDOW = range(8)
ZEROS = 8
ONES = 9
CARRY = 10
SPARE = 12
TABLE_ROWS = 14

_reversed = shuffle(range(7, -1, -1), range(15, 7, -1))


@inlined
def _at(row: Any, k: int) -> Any:
    """The pointer through which entry k of a split row is reached."""
    return row[0] if k < row[2] else row[1]


@inlined
def _get(row: Any, k: int) -> Any:
    return load(_at(row, k), k)


@inlined
def _spectrum(out: Array, tails: Array, row: int) -> Any:
    n = out.shape[1] // LANES * LANES
    return row_of(out, row), shifted(row_of(tails, row), -n), n


@inlined
def _whole(tables: Array, name: int) -> Any:
    return row_of(tables, name), row_of(tables, name), np.intp(0)


@inlined
def _rows(out: Array, tails: Array, heads: Array, tables: Array, pair: Any, spare: Any) -> Any:
    """A pair's two spectra and their pivots. A missing row b is ``spare``, with pivots of 1."""
    limit = row_of(tables, LIMIT)
    p_a = row_of(heads, pair[PIVOTS_A]), limit, pair[PIVOTS_B] - pair[PIVOTS_A]
    b = _whole(tables, spare)
    p_b = _whole(tables, ONES)
    if pair[ROW_B] != pair[ROW_A]:
        b = _spectrum(out, tails, pair[ROW_B])
        p_b = row_of(heads, pair[PIVOTS_B]), limit, pair[PIVOTS_END] - pair[PIVOTS_B]
    return _spectrum(out, tails, pair[ROW_A]), b, p_a, p_b


@inlined
def _eliminate(rows: Any, k: int, f_a: Any, f_b: Any) -> None:
    before, a, b, p_a, p_b, ahead = rows
    prefetch(a[0], k + ahead)
    prefetch(b[0], k + ahead)
    y = _get(p_a, k) * (f_a + _get(before, k))
    store(_at(a, k), k, y)
    store(_at(b, k), k, _get(p_b, k) * (f_b + y))


@inlined
def _substitute(rows: Any, k: int) -> Any:
    carry, a, b, p_a, p_b, ahead = rows
    prefetch(a[0], k + ahead)
    prefetch(b[0], k + ahead)
    x_b = _get(b, k) + _get(p_b, k) * load(carry, k)
    x_a = _get(a, k) + _get(p_a, k) * x_b
    store(carry, k, x_a)
    return x_a, x_b


@inlined
def _outward_rows(out: Array, tails: Array, heads: Array, tables: Array, pair: Any) -> Any:
    """What `_substitute` needs. A missing row b passes the carry on unchanged."""
    a, b, p_a, p_b = _rows(out, tails, heads, tables, pair, np.intp(ZEROS))
    return row_of(tables, CARRY + pair[HALF]), a, b, p_a, p_b, -2 * pair[STEP] * out.shape[1]


@inlined
def eliminate(
    out: Array, tails: Array, heads: Array, tables: Array, block: Pairs, transformed: Array
) -> None:
    """Finish a block's cosine transforms, and eliminate inwards."""
    length = tables.shape[1]
    middle = length // 2
    twiddles = row_of(tables, TWIDDLES)
    for index in range(len(block)):
        pair = row_of(block, index)
        before = _whole(tables, ZEROS)
        if pair[DEPTH]:
            before = _spectrum(out, tails, pair[ROW_A] - pair[STEP])
        a, b, p_a, p_b = _rows(out, tails, heads, tables, pair, SPARE + pair[HALF])
        rows = before, a, b, p_a, p_b, 2 * pair[STEP] * out.shape[1]

        z = row_of(transformed, index)
        iz = shifted(z, length + GAP)
        z[length] = z[0]
        iz[length] = iz[0]  # frequency M is frequency 0
        for k in range(0, middle, LANES):
            mirror = length - k - LANES + 1
            re = load(z, k)
            im = load(iz, k)
            mirror_re, mirror_im = _reversed(load(z, mirror), load(iz, mirror))
            sum_re = re + mirror_re
            sum_im = im + mirror_im
            gap_re = re - mirror_re
            gap_im = im - mirror_im
            c = load(twiddles, k)
            s = load(twiddles, middle + k)
            _eliminate(rows, k, c * sum_re + s * gap_im, c * sum_im - s * gap_re)
            _eliminate(rows, middle + k, s * sum_re - c * gap_im, s * sum_im + c * gap_re)

        # Mode M/2 is its own mirror. It takes the place of mode M, which is zero.
        k = middle
        y = _at(p_a, k)[k] * (z[k] * np.sqrt(0.5) + _at(before, k)[k])
        _at(a, k)[k] = y
        _at(b, k)[k] = _at(p_b, k)[k] * (iz[k] * np.sqrt(0.5) + y)


@compiled
def join(out: Array, tails: Array, tables: Array, top_rows: int, means: Array) -> None:
    """Solve the two middle rows, and give each half the other's as its carry.

    Mode 0 is shifted so that K sums to zero, allowing for the ``means`` that `probe_cut` found.
    """
    a = _spectrum(out, tails, top_rows - 1)
    b = _spectrum(out, tails, top_rows)
    into_top = row_of(tables, CARRY)
    into_bottom = row_of(tables, CARRY + 1)
    for k in range(0, tables.shape[1], LANES):
        x_a = _get(a, k) + load(row_of(tables, TOP_PIVOTS), k) * _get(b, k)
        x_a = x_a * load(row_of(tables, COUPLING), k)
        store(into_bottom, k, x_a)
        store(into_top, k, _get(b, k) + load(row_of(tables, BOTTOM_PIVOTS), k) * x_a)

    rows = out.shape[0]
    total = 0.0  # what mode 0 would sum to if both carries were zero
    for row in range(rows):
        total += (row + 1 if row < top_rows else rows - row) * _at(_spectrum(out, tails, row), 0)[0]
    for row in range(len(means)):
        total += means[row]
    into_top[0] = -(total + (rows - top_rows) * _at(a, 0)[0]) / rows
    into_bottom[0] = into_top[0] + _at(a, 0)[0]


@inlined
def substitute(
    out: Array, tails: Array, heads: Array, tables: Array, block: Pairs, packed: Array
) -> None:
    """Substitute outwards through a block, and pack it for the way back.

    Frequency k is put at M - k, so that the forward FFT does the work of the inverse one.
    """
    length = tables.shape[1]
    middle = length // 2
    twiddles = row_of(tables, INVERSE_TWIDDLES)
    for index in range(len(block) - 1, -1, -1):
        rows = _outward_rows(out, tails, heads, tables, row_of(block, index))
        z = row_of(packed, index)
        iz = shifted(z, length + GAP)
        for k in range(0, middle, LANES):
            a, b = _substitute(rows, k)
            a_high, b_high = _substitute(rows, middle + k)
            c = load(twiddles, k)
            s = load(twiddles, middle + k)
            a_re = c * a + s * a_high
            a_im = s * a - c * a_high
            b_re = c * b + s * b_high
            b_im = s * b - c * b_high
            mirror_re, mirror_im = _reversed(a_re - b_im, b_re + a_im)
            store(z, k, a_re + b_im)
            store(iz, k, b_re - a_im)
            store(z, length - k - LANES + 1, mirror_re)
            store(iz, length - k - LANES + 1, mirror_im)

        # The loop mixed modes 0 and M/2 into frequencies 0 and M. Take them apart again.
        re = z[0]
        im = iz[0]
        mirror_re = z[length]
        mirror_im = iz[length]
        z[0] = (re + mirror_re) / 2
        iz[0] = (im + mirror_im) / 2
        z[middle] = (im - mirror_im) * np.sqrt(0.5)
        iz[middle] = (mirror_re - re) * np.sqrt(0.5)


@compiled
def probe_cut(
    out: Array, tails: Array, heads: Array, tables: Array, pairs: Pairs, jumps: Array, means: Array
) -> None:
    """Substitute outwards, keeping only each row's jump across the cut and mean to its left."""
    dipole = row_of(tables, DIPOLE)
    window = row_of(tables, WINDOW)
    for index in range(len(pairs) - 1, -1, -1):
        pair = row_of(pairs, index)
        rows = _outward_rows(out, tails, heads, tables, pair)
        jump_a = jump_b = mean_a = mean_b = load(row_of(tables, ZEROS), 0)
        for k in range(0, tables.shape[1], LANES):
            a, b = _substitute(rows, k)
            jump_a = jump_a + load(dipole, k) * a
            jump_b = jump_b + load(dipole, k) * b
            mean_a = mean_a + load(window, k) * a
            mean_b = mean_b + load(window, k) * b
        jumps[pair[ROW_B]] = lane_sum(jump_b)
        means[pair[ROW_B]] = lane_sum(mean_b)
        jumps[pair[ROW_A]] = lane_sum(jump_a)
        means[pair[ROW_A]] = lane_sum(mean_a)


@compiled
def add_dipoles(
    out: Array, tails: Array, heads: Array, tables: Array, pairs: Pairs, strengths: Array
) -> None:
    """Eliminate a layer of dipoles on the cut inwards, and add it to the spectrum."""
    for index in range(len(pairs)):
        pair = row_of(pairs, index)
        a, b, p_a, p_b = _rows(out, tails, heads, tables, pair, SPARE + pair[HALF])
        carry = row_of(tables, CARRY + pair[HALF])
        ahead = 2 * pair[STEP] * out.shape[1]
        before = carry if pair[DEPTH] else row_of(tables, ZEROS)
        dipole = row_of(tables, DIPOLE)
        s_a = splat(strengths[pair[ROW_A]])
        s_b = splat(strengths[pair[ROW_B]])
        for k in range(0, tables.shape[1], LANES):
            prefetch(a[0], k + ahead)
            prefetch(b[0], k + ahead)
            added_a = _get(p_a, k) * (s_a * load(dipole, k) + load(before, k))
            added_b = _get(p_b, k) * (s_b * load(dipole, k) + added_a)
            store(carry, k, added_b)
            store(_at(a, k), k, _get(a, k) + added_a)
            store(_at(b, k), k, _get(b, k) + added_b)
