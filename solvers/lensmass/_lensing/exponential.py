"""From K to kappa = 1 - exp(K), in place.

NumPy's exponential has vector code for AVX-512 only. Elsewhere it takes longer than the solve.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._fast.schedule import ROW_A, ROW_B, Pairs
from .._fast.simd import LANES, lane_sum, load, maximum, row_of, splat, store
from .._runtime.compiled import compiled, inlined
from .._types import Array

# Taylor's series, economised to degree 11: within 3e-16 of exp from -1/2 to 1/2.
_SERIES = chebyshev.poly2cheb([0.5**n / math.factorial(n) for n in range(20)])
_TERMS = tuple((chebyshev.cheb2poly(_SERIES[:12]) * 2.0 ** np.arange(12)).tolist())
_MOST_SQUARINGS = 4  # each doubles the rounding error


@inlined
def _near_zero(x: Any) -> Any:
    square = x * x
    even = splat(_TERMS[10])
    odd = splat(_TERMS[11])
    for n in (8, 6, 4, 2, 0):
        even = even * square + splat(_TERMS[n])
        odd = odd * square + splat(_TERMS[n + 1])
    return even + x * odd


@compiled
def _row_to_kappa(k: Any, width: int) -> float:
    """exp(K) is exp(K / 2^n), squared n times. NaN stays NaN, and makes the sum NaN."""
    whole = width // LANES * LANES
    zero = splat(0.0)
    one = splat(1.0)
    largest = sums = zero
    for i in range(0, whole, LANES):
        largest = maximum(load(k, i) * load(k, i), largest)
    bound = lane_sum(largest)
    squarings = 0
    scale = 1.0
    while 4 * scale**2 * bound > 1 and squarings <= _MOST_SQUARINGS:
        squarings = squarings + 1
        scale = scale / 2
    if squarings > _MOST_SQUARINGS:  # K is so large that the plain loop below takes it all
        whole = 0
    for i in range(0, whole, LANES):
        remainder = _near_zero(load(k, i) * splat(scale))
        for _ in range(squarings):
            remainder = remainder * remainder
        store(k, i, one - remainder)
        sums = sums + remainder
    total: float = lane_sum(sums)
    for i in range(whole, width):
        total += math.exp(k[i])
        k[i] = 1 - math.exp(k[i])
    return total


@compiled
def to_kappa(values: Array) -> float:
    """For one field in float64. Returns the sum of 1 - kappa."""
    total = 0.0
    for row in range(len(values)):
        total += _row_to_kappa(row_of(values, row), values.shape[1])
    return total


@compiled
def block_to_kappa(values: Array, sums: Array, block: Pairs) -> None:
    for index in range(len(block)):
        a = block[index, ROW_A]
        b = block[index, ROW_B]
        for row in range(min(a, b), max(a, b) + 1):
            sums[row] = _row_to_kappa(row_of(values, row), values.shape[1])


@compiled
def scale_remainder(kappa: Array, factor: float) -> None:
    """Multiply 1 - kappa by a factor, in a flat array: the mass-sheet transformation."""
    for i in range(len(kappa)):
        kappa[i] = 1 - factor * (1 - kappa[i])
