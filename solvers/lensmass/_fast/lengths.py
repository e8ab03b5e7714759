"""The length that rows are padded to, and the axis that they run along."""

import math
from functools import lru_cache

_PADDING_COST = 1.2
_ROW_COST = 10.0  # in points, for each row
_LONG_ROW_COST = 0.3  # for each doubling of a row past 2048
_TRANSPOSE_COST = 0.6  # u1, u2 and K together
_NARROWEST_MATRIX = 16  # half a row must fill a vector
_WIDEST_MATRIX = 48
_WIDEST_PADDED_MATRIX = 96
_TALLEST_MATRIX = 256  # beyond this, the work leaves the cache
_MOST_NARROW_PIXELS = 1536  # a single field leaves seven lanes idle, which must cost it little


def _is_smooth(number: int) -> bool:
    """Say whether it has no prime factor above 7, and so divides a high power of their product."""
    return pow(2 * 3 * 5 * 7, number.bit_length(), number) == 0


@lru_cache(4096)
def padded_length(n: int) -> tuple[int, float]:
    """Return the length that `dct` transforms for rows of n pixels, and its relative cost.

    It is a multiple of 16, so that each half of a row is a whole number of vectors, and has no
    prime factor above 7. All such lengths cost about the same for each point.
    """
    groups = math.ceil(n / 16)
    while not _is_smooth(groups):
        groups += 1
    length = 16 * groups
    return length, (length if length == n else length * _PADDING_COST)


def is_small(ny: int, nx: int) -> bool:
    """Say whether a product with the cosine matrix is quicker than the FFT."""
    is_padded = padded_length(nx)[0] > nx
    widest = _WIDEST_PADDED_MATRIX if is_padded else _WIDEST_MATRIX
    return _NARROWEST_MATRIX <= nx <= widest and ny <= _TALLEST_MATRIX


def is_narrow(ny: int, nx: int) -> bool:
    """Say whether fields are best solved with one in each lane of a vector."""
    return min(ny, nx) < _NARROWEST_MATRIX and ny * nx <= _MOST_NARROW_PIXELS


def cheaper_transposed(ny: int, nx: int) -> bool:
    """Say whether `dct` gains more by transforming along y than transposing costs it."""

    def cost(rows: int, n: int) -> float:
        beyond_cache = 1 + _LONG_ROW_COST * max(0, math.log2(n / 2048))
        return rows * (padded_length(n)[1] * beyond_cache + _ROW_COST)

    return cost(nx, ny) + _TRANSPOSE_COST * ny * nx < cost(ny, nx)
