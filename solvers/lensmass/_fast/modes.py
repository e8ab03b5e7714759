"""Tables for the tridiagonal system that each cosine mode along x leaves along y.

Mode k obeys (lambda_k + Ly) x = f. With lambda = 4 sinh^2(t/2), eliminating from either end gives

    y_j = p_j (f_j + y_{j-1}),    x_j = y_j + p_j x_{j+1},
    p_j = cosh((j + 1/2) t) / cosh((j + 3/2) t),

where j counts rows from that end. The pivots reach their limit exp(-t) within 19 / t rows, so
only the low modes of a row need an entry of their own: O(N log N) numbers instead of N^2.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from . import sweeps


def mode_order(length: int) -> NDArray[np.intp]:
    """The mode at each place of a transformed row.

    Modes k and M - k come out of the transform together. They are stored at k and M/2 + k, so
    that both are written forwards.
    """
    half = length // 2
    return np.concatenate([np.arange(half + 1), length - np.arange(1, half)])


def decay_rates(numbers: NDArray[np.intp], length: int, aspect: float) -> Array:
    """t for those modes of a row."""
    rates: Array = 2 * np.arcsinh(np.sqrt(aspect) * np.sin(np.pi / 2 / length * numbers))
    return rates


def _excess(row: int | NDArray[np.intp], t: Array) -> Array:
    """1 / p - 1, in a form that loses nothing when t is small."""
    excess: Array = np.expm1(t) * -np.expm1(-(2 * row + 2) * t) / (1 + np.exp(-(2 * row + 1) * t))
    return excess


def all_pivots(rows: int, t: Array) -> Array:
    """For elimination from one end to the other, as ``[row, mode]``."""
    excess = _excess(np.arange(rows)[:, None], t)
    pivots: Array = 1 / (1 + excess)
    # The last row has a neighbour on one side only. Mode 0 is singular, and is fixed by the mean.
    pivots[-1] = 1 / np.where(t > 0, excess[-1], np.inf)
    return pivots


def pivot_heads(rows: int, t: Array, dtype: np.dtype[Any]) -> tuple[Array, NDArray[np.intp]]:
    """Return the unsettled pivots of all rows, end to end, and where each row's start."""
    slowest_from_here = np.minimum.accumulate(t[::-1])[::-1]
    lengths = np.searchsorted(slowest_from_here, 19 / (np.arange(rows) + 0.5))
    lengths += -lengths % sweeps.SPLIT_STEP
    starts = np.concatenate([[0], np.cumsum(lengths)])
    row = np.repeat(np.arange(rows), lengths)
    place = np.arange(starts[-1]) - starts[row]
    return (1 / (1 + _excess(row, t[place]))).astype(dtype), starts


def fill_tables(tables: Array, top_rows: int, bottom_rows: int, t: Array) -> None:
    """Write the limit of the pivots, the twiddles and what solves the two middle rows."""
    length = len(t)
    tables[sweeps.LIMIT] = np.exp(-t)
    tables[sweeps.ONES] = 1

    angle = np.pi / 2 / length * np.arange(length // 2)
    turn = np.concatenate([np.cos(angle), np.sin(angle)])
    tables[sweeps.TWIDDLES] = turn / 2
    tables[sweeps.INVERSE_TWIDDLES] = turn / length

    top = _excess(top_rows - 1, t)
    bottom = _excess(bottom_rows - 1, t)
    tables[sweeps.TOP_PIVOTS] = 1 / (1 + top)
    tables[sweeps.BOTTOM_PIVOTS] = 1 / (1 + bottom)
    # 1 / (1 - p p'). Mode 0 is singular, and is fixed by the mean instead.
    determinant = top + bottom + top * bottom
    determinant[0] = np.inf
    tables[sweeps.COUPLING] = (1 + top) * (1 + bottom) / determinant
