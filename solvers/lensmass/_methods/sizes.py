"""Which transform lengths are fast, by rule and with no measurement."""

import math

from .._errors import LensmassError
from .._fast.lengths import is_small, padded_length
from .._problem.inputs import whole_number
from .registry import traits

_LARGEST = 10**6
_AS_GOOD = 1.05  # a size within this factor of the cheapest nearby is kept


def _large_factors(n: int) -> list[int]:
    """The prime factors above 13, for which FFTW has no straight-line code."""
    factors = []
    for prime in range(2, math.isqrt(n) + 1):
        while n % prime == 0:
            factors.append(prime)
            n //= prime
    return [prime for prime in (*factors, n) if prime > 13]


def _factor_cost(prime: int) -> float:
    """What one large factor adds. The constants are fitted to measured plans."""
    if prime < 173:  # FFTW takes a loop over the whole factor
        return 0.12 + 0.033 * prime
    if _large_factors(prime - 1):  # it takes a convolution of this length instead
        return 3.7
    return 2.9


def _paper_cost(length: int) -> float:
    """The time of `dct-paper` for each point, relative to a length with only small factors."""
    return 1 + sum(map(_factor_cost, _large_factors(length)))


def _checked_size(n: int, method: str) -> int:
    traits(method)  # which refuses an unknown one
    n = whole_number("n", n, 2)
    if n > _LARGEST:
        raise LensmassError(f"n is {n}, but no grid above {_LARGEST} pixels a side fits in memory.")
    return n


def _work(n: int, method: str) -> float:
    if method == "dct":
        return n * padded_length(n)[1]
    if method == "dct-paper":
        return (2 * n - 1) ** 2 * _paper_cost(2 * n - 1)
    return float(n ** traits(method).time_power)


def estimated_work(n: int, method: str = "dct") -> float:
    """Return the rule's estimate of a method's time on an n x n grid, in a unit of its own.

    Only ratios between nearby sizes, for one method, have a meaning.

    Parameters
    ----------
    n
        The number of pixels along a side.
    method
        One of `methods`.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If there is no such method, or n is not a whole number from 2 to a million.

    Examples
    --------
    >>> lensmass.estimated_work(121, "dct-paper") > lensmass.estimated_work(122, "dct-paper")
    True
    """
    return _work(_checked_size(n, method), method)


def transform_length(n: int, method: str = "dct") -> int | None:
    """Return the length that a method transforms along an axis of n pixels, if it has one.

    Parameters
    ----------
    n
        The number of pixels along a side.
    method
        One of `methods`.

    Returns
    -------
    int or None

    Raises
    ------
    ValueError
        If there is no such method, or n is not a whole number from 2 to a million.

    Examples
    --------
    >>> lensmass.transform_length(121, "dct-paper")
    241
    """
    n = _checked_size(n, method)
    if method == "dct":
        return n if is_small(n, n) else padded_length(n)[0]
    if method == "dct-paper":
        return 2 * n - 1
    return None


def next_fast_size(n: int, method: str = "dct") -> int:
    """Return the size, from n to 10% above it, that a method should solve fastest.

    This is a rule, and instant; ``lensbench advise`` measures. It keeps n unless a larger size
    is clearly faster, which for a method with no transform is never.

    Parameters
    ----------
    n
        The number of pixels along a side.
    method
        One of `methods`.

    Returns
    -------
    int

    Raises
    ------
    ValueError
        If there is no such method, or n is not a whole number from 2 to a million.

    Examples
    --------
    >>> lensmass.next_fast_size(121, "dct-paper")
    122
    """
    n = _checked_size(n, method)
    best = min(range(n, n + n // 10 + 1), key=lambda size: _work(size, method))
    return n if _work(n, method) <= _AS_GOOD * _work(best, method) else best
