"""The whole way from g to kappa on one grid, set up once: check g, form u, solve, and exponentiate.

Shear fixes 1 - kappa only up to a factor, so the last step sets that from the mean of kappa.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._errors import LensmassError
from .._fast.pixels import ROW_A, ROW_B, Pairs
from .._fast.simd import LANES, lane_sum, load, maximum, row_of, splat, store
from .._methods.registry import Request
from .._problem.inputs import real_array
from .._problem.regions import Regions
from .._runtime.compiled import compiled, inlined
from .._types import Array, Mask
from .critical import NEARLY_CRITICAL, Warn, python_warning, require_weak
from .kaiser import KaiserField

_WEAK = 0.999 * NEARLY_CRITICAL**2  # below this |g|^2 there is nothing to report
_LEAST_BLOCK = 4  # fields: larger ones are quicker streamed, one at a time
_PIXELS_IN_CACHE = 30_000  # of a stack, which goes through each step in blocks of about this size

# Taylor's series, economised to degree 11: within 3e-16 of exp from -1/2 to 1/2.
_SERIES = chebyshev.poly2cheb([0.5**n / math.factorial(n) for n in range(20)])
_TERMS = tuple((chebyshev.cheb2poly(_SERIES[:12]) * 2.0 ** np.arange(12)).tolist())
_MOST_SQUARINGS = 4  # each doubles the rounding error


def checked_field(field: KaiserField, g1: Array, g2: Array, mask: Mask | None, warn: Warn) -> Array:
    """Return u1 and u2 for one field or a stack."""
    _check(g1, g2, mask, warn)
    return _formed(field, g1, g2)


def _check(g1: Array, g2: Array, mask: Mask | None, warn: Warn) -> None:
    if mask is None:  # which an empty one stands for in the compiled loop
        has_suspects = _count_suspects(g1.ravel(), g2.ravel(), np.empty(0, bool)) > 0
    else:
        fields = zip(_as_stack(g1), _as_stack(g2), strict=True)
        has_suspects = any(_count_suspects(a.ravel(), b.ravel(), mask.ravel()) for a, b in fields)
    if has_suspects:
        require_weak(g1, g2, mask, warn)  # which is slower, and says what is wrong


def _formed(field: KaiserField, g1: Array, g2: Array) -> Array:
    u = np.empty((2, *g1.shape))
    for arrays in zip(*map(_as_stack, (g1, g2, u[0], u[1])), strict=True):
        field.fill(*arrays)
    return u


def _as_stack(values: Array) -> Array:
    return values.reshape(-1, *values.shape[-2:])


@compiled
def _count_suspects(g1: Array, g2: Array, mask: Mask) -> int:
    """Count the pixels that are not clearly weak inside the mask, and those critical outside."""
    count = 0
    for i in range(len(g1)):
        squared = g1[i] ** 2 + g2[i] ** 2
        if mask.size and not mask[i]:
            count += squared >= _WEAK
        else:
            count += not squared < _WEAK  # NaN counts here
    return count


class Inversion:
    """The whole reconstruction of kappa from reduced shear, set up for one grid.

    Not for two callers at once.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._solver = request.solver()
        self._field = KaiserField(request.grid)
        self._stream = self._solver._stream()
        self._regions = None if request.grid.mask is None else Regions(request.grid)
        self._sums = np.empty(request.grid.ny)
        self._ceiling = math.sqrt(np.finfo(request.options.dtype).max)

    def bytes_held(self) -> float:
        return self._solver._bytes_held() + self._field.nbytes

    def kappa(self, g1: Array, g2: Array, mean: float | None) -> Array:
        fields_in_cache = _PIXELS_IN_CACHE // math.prod(g1.shape[-2:])
        is_stack = g1.ndim == 3
        is_threaded_stack = is_stack and self._request.options.threads > 1
        saves_calls = is_stack and fields_in_cache >= _LEAST_BLOCK
        if self._stream and not is_threaded_stack and not saves_calls:
            return self._streamed(g1, g2, mean)
        _check(g1, g2, self._request.grid.mask, python_warning(depth=4))
        if is_threaded_stack or not is_stack:
            return self._in_steps(g1, g2, mean)
        kappa = np.empty(g1.shape, self._request.options.dtype)
        step = max(fields_in_cache, 1)
        for first in range(0, len(kappa), step):
            block = slice(first, first + step)
            kappa[block] = self._in_steps(g1[block], g2[block], mean)
        return kappa

    def _streamed(self, g1: Array, g2: Array, mean: float | None) -> Array:
        """Form u, solve and take the exponential in blocks of rows that stay in cache."""
        poisson, stencils = self._stream
        kappa = np.empty(g1.shape)
        is_checked = False
        for first, second, out in zip(*map(_as_stack, (g1, g2, kappa)), strict=True):
            finish = partial(_block_to_kappa, out, self._sums)
            poisson.solve_streamed(self._field.loader(first, second, stencils), out, finish)
            is_finite = math.isfinite(out[0, 0])  # any NaN reaches every pixel
            if not is_checked and not (is_finite and self._field.largest_streamed() < _WEAK):
                require_weak(g1, g2, None, python_warning(depth=4))
                is_checked = True
            remainder = self._sums.sum() if is_finite else math.inf
            self._fix_sheet(out, remainder, mean)
        return kappa

    def _in_steps(self, g1: Array, g2: Array, mean: float | None) -> Array:
        mask = self._request.grid.mask
        dtype = self._request.options.dtype
        u1, u2 = _formed(self._field, g1, g2)
        solution = self._solver._solution(real_array("u", u1, dtype), real_array("u", u2, dtype))
        kappa = solution.values.astype(float, copy=False)
        for out in _as_stack(kappa):
            remainder = to_kappa(out)
            if mask is not None:  # the sum is NaN
                remainder = -np.fmin.reduce(out, None)
            self._fix_sheet(out, remainder, mean)
        return kappa.astype(dtype, copy=False)

    def _fix_sheet(self, kappa: Array, remainder: float, mean: float | None) -> None:
        """Rescale 1 - kappa so that kappa has the given mean.

        ``remainder`` is the sum of 1 - kappa or, with a mask, about its largest.
        """
        if not remainder < self._ceiling:
            raise LensmassError(
                "g1 and g2 give a kappa that overflows. Mask the pixels with |g| near 1."
            )
        if mean is None:
            return
        if self._regions is None:
            _scale_remainder(kappa.ravel(), (1 - mean) * kappa.size / remainder)
            return
        # 1 - factor (1 - kappa) is (kappa + 1 / factor - 1) factor.
        factors = (1 - mean) / (1 - self._regions.means(kappa))
        self._regions.adjust(kappa, 1 / factors - 1, factors, np.nan)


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
    """Turn K into kappa = 1 - exp(K) in place, and return the sum of 1 - kappa.

    NumPy's exponential has vector code for AVX-512 only. Elsewhere it takes longer than the solve.
    Here exp(K) is exp(K / 2^n), squared n times. NaN stays NaN, and makes the sum NaN.
    """
    whole = width // LANES * LANES
    zero = splat(0.0)
    one = splat(1.0)
    largest = sums = zero
    for i in range(0, whole, LANES):
        largest = maximum(load(k, i) * load(k, i), largest)
    # Halve K until it is within the series' range.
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
    """Turn one float64 field of shear into kappa, and return the sum of 1 - kappa."""
    total = 0.0
    for row in range(len(values)):
        total += _row_to_kappa(row_of(values, row), values.shape[1])
    return total


@compiled
def _block_to_kappa(values: Array, sums: Array, block: Pairs) -> None:
    for index in range(len(block)):
        a = block[index, ROW_A]
        b = block[index, ROW_B]
        for row in range(min(a, b), max(a, b) + 1):
            sums[row] = _row_to_kappa(row_of(values, row), values.shape[1])


@compiled
def _scale_remainder(kappa: Array, factor: float) -> None:
    """Multiply 1 - kappa by a factor, in a flat array: the mass-sheet transformation."""
    for i in range(len(kappa)):
        kappa[i] = 1 - factor * (1 - kappa[i])
