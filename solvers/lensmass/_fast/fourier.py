"""The complex FFT of `dct`, for lengths 16 m 2^k whose odd part m has factors up to 7.

A row holds its real parts, a `GAP`, and its imaginary parts. FFTW keeps each real part beside its
imaginary one, which costs shuffles in every butterfly and in the loops on either side.

Point 4j + l is lane l of cell j (`butterflies`), so the four lanes are four interleaved rows of a
quarter of the length M. If Z_l is the transform of lane l, then that of the whole is

    z_k = sum over l of exp(-2 pi i k l / M) Z_l(k mod M/4).

1. Find all four Z_l at once, by decimation in frequency, in a scratch row that stays in the first
   cache. A pass of radix r splits each transform into r shorter ones, and turns them by twiddles.
2. That leaves the cells in digit-reversed places. One last pass finds them, and takes the sum.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.compiled import inlined
from .._types import Array
from .butterflies import WIDTH, across_lanes, butterfly, lanes_of, rows_in_a_vector
from .simd import aligned_zeros, row_of, shifted

GAP = 8  # has room for frequency M, and keeps rows of 2^k points in different sets of the cache


def rows_at_once(dtype: np.dtype[Any]) -> int:
    """Return how many rows are transformed together.

    As many as fill the processor's vectors. A buffer must have a whole number of such groups.
    """
    return rows_in_a_vector(8 * dtype.itemsize)


def _radices(cells: int) -> list[int]:
    """Fours, then odd primes. An eight fits the registers only if it is last, untwiddled."""
    radices = []
    for radix in (4, 3, 5, 7):
        while cells % radix == 0:
            radices.append(radix)
            cells //= radix
    if cells == 2 and radices.count(4) > 1:
        return [*radices[1:], 8]
    if cells == 2:
        radices.append(2)
    return radices


def _unit_roots(numerators: Any, denominator: int) -> Any:
    return np.exp(-2j * np.pi / denominator * numerators)


@lru_cache(16)
def _tables(length: int, dtype: np.dtype[Any]) -> tuple[NDArray[np.intp], Array]:
    """Return the steps and the twiddles. There are only two arrays, since each argument costs time.

    The steps are the digit-reversed places that the last pass reads, and then the radices. The
    twiddles are those of the last pass, and then those of the others in their order.
    """
    span = length // WIDTH
    radices = _radices(length // WIDTH)
    frequencies = np.arange(span).reshape(-1, 1, WIDTH)
    turns = _unit_roots(frequencies * np.arange(1, WIDTH)[:, None], length)
    twiddles = [np.stack([turns.real, turns.imag], axis=2).ravel()]
    digits = np.arange(0, span, WIDTH)
    places = np.zeros(len(digits), np.intp)
    cell = 2 * WIDTH * rows_at_once(dtype)  # in the scratch row, where its parts are side by side
    for radix in radices:
        turns = _unit_roots(np.outer(range(span // radix), range(1, radix)), span)
        twiddles.append(turns.ravel().view(float))
        span //= radix
        places += digits % radix * span * cell
        digits = digits // radix
    joined = aligned_zeros((sum(map(len, twiddles)) + WIDTH,), dtype)
    joined[:-WIDTH] = np.concatenate(twiddles)
    return np.concatenate([places, radices]), joined


def workspace(length: int, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """What `transform` takes after the rows and their count. Not for two threads at once."""
    return aligned_zeros((2 * length * rows_at_once(dtype),), dtype), *_tables(length, dtype)


def _pass(radix: int) -> Any:
    step = butterfly(radix, twiddled=True)

    def run(z: Any, size: int, stride: int, twiddles: Any) -> None:
        lanes = lanes_of(z)
        for start in range(0, size, radix * stride):
            turn = twiddles
            for at in range(start, start + stride, 2 * lanes):
                cells = shifted(z, at), stride, lanes
                step(cells, cells, (turn, 2, 1))
                turn = shifted(turn, 2 * radix - 2)

    return inlined(run)


def _end(radix: int) -> Any:
    """A pass over neighbouring cells, whose twiddles are all 1."""
    step = butterfly(radix, twiddled=False)

    def run(z: Any, size: int) -> None:
        lanes = lanes_of(z)
        for at in range(0, size, radix * 2 * lanes):
            cells = shifted(z, at), 2 * lanes, lanes
            step(cells, cells, cells)

    return inlined(run)


_first = butterfly(4, twiddled=True, from_rows=True)
_pass_3, _pass_4, _pass_5, _pass_7 = map(_pass, (3, 4, 5, 7))
_end_2, _end_3, _end_4, _end_5, _end_7, _end_8 = map(_end, (2, 3, 4, 5, 7, 8))


@inlined
def transform(
    rows: Array, count: int, scratch: Array, steps: NDArray[np.intp], twiddles: Array
) -> None:
    """Replace the first ``count`` rows, and the rest of their last group, with their FFTs."""
    # A butterfly takes its source, target and twiddles, each as a pointer, a stride and a gap.
    z = row_of(scratch, 0)
    size = len(scratch)
    lanes = lanes_of(z)
    at_once = lanes // WIDTH
    length = size // (2 * at_once)
    quarter = length // 4
    groups = length // 16
    gap = length + GAP
    for index in range(0, count, at_once):
        row = row_of(rows, index)
        turn = row_of(twiddles, 6 * quarter)
        stride = size // 4
        # The first pass, of radix 4, also moves the rows into the scratch row.
        for j in range(groups):
            source = shifted(row, WIDTH * j)
            target = shifted(z, 2 * lanes * j)
            _first((source, quarter, gap), (target, stride, lanes), (turn, 2, 1))
            turn = shifted(turn, 6)
        # The other passes work in place. Their radices follow the places in ``steps``.
        for level in range(groups + 1, len(steps) - 1):
            stride //= steps[level]
            _middle(steps[level], z, size, stride, turn)
            turn = shifted(turn, stride // lanes * (steps[level] - 1))
        if groups > 1:
            _final(steps[-1], z, size)
        # The last pass combines the lanes, and moves the result back in its natural order.
        for j in range(groups):
            source = shifted(z, steps[j])
            target = shifted(row, WIDTH * j)
            turns = row_of(twiddles, 6 * WIDTH * j), 2 * WIDTH, WIDTH
            across_lanes((source, size // 4, lanes), (target, quarter, gap), turns)


@inlined
def _middle(radix: int, z: Any, size: int, stride: int, twiddles: Any) -> None:
    if radix == 7:
        _pass_7(z, size, stride, twiddles)
    elif radix == 5:
        _pass_5(z, size, stride, twiddles)
    elif radix == 4:
        _pass_4(z, size, stride, twiddles)
    else:
        _pass_3(z, size, stride, twiddles)


@inlined
def _final(radix: int, z: Any, size: int) -> None:
    if radix == 8:
        _end_8(z, size)
    elif radix == 7:
        _end_7(z, size)
    elif radix == 5:
        _end_5(z, size)
    elif radix == 4:
        _end_4(z, size)
    elif radix == 3:
        _end_3(z, size)
    else:
        _end_2(z, size)
