"""When rounding threatens an answer: with oblong pixels, and in float32.

It needs no numba, which `kernel` does without.
"""

import warnings
from typing import Any

import numpy as np

from .._types import Array
from .grid import Grid
from .wrappers import bare

# An iteration's error is at most about its tolerance times the contrast across a seam.
HARMLESS_CONTRAST = 1e3

# For float32. Within these, its error stays well under 1e-3 of the answer.
_MOST_STIFFNESS = 2e4
_USUAL_SPACINGS = (1e-9, 1e4)
_TINY = 1e-30  # the second differences of a smaller field would underflow


def oblong_contrast(grid: Grid) -> float:
    """With oblong pixels, the edges along one axis are this much heavier than the others."""
    return max(grid.dy / grid.dx, grid.dx / grid.dy) ** 2


def warn_if_too_oblong(grid: Grid, method: str, most_contrast: float = HARMLESS_CONTRAST) -> None:
    if oblong_contrast(grid) > most_contrast:
        warnings.warn(
            f"With pixels more oblong than 1 : {most_contrast**0.5:.0f}, the answer of {method} "
            "may be far from the solution. Use dct.",
            stacklevel=5,
        )


def needs_float64(grid: Grid) -> bool:
    """Say whether rounding in float32 could move the answer by a thousandth.

    The slowest mode magnifies it by the square of the field's length in its finest steps. Errors
    average out across the field, so a thin one is the worst.
    """
    finest = min(grid.dy, grid.dx)
    steps = max(grid.ny * grid.dy, grid.nx * grid.dx) / finest
    stiffness = steps**2 / min(grid.shape)
    least, most = _USUAL_SPACINGS
    return stiffness > _MOST_STIFFNESS or finest < least or max(grid.dy, grid.dx) > most


def warn_if_below_float32(grid: Grid, given: tuple[Any, Any], u1: Array) -> None:
    """``given`` is u as the caller had it, and ``u1`` is as it was rounded, perhaps to zero."""
    least = _TINY / min(grid.dy, grid.dx, 1)  # of u, for it and K to be in range
    if grid.mask is None:  # one pixel of each field then nearly always shows that all is well
        corner = u1.item(0) if u1.ndim == 2 else abs(u1[:, 0, 0]).min(initial=least)
        if abs(corner) >= least:
            return
    sizes = (np.abs(bare(each), dtype=float) for each in given)
    peaks = np.maximum(*(size.max((-2, -1), where=grid.inside, initial=0) for size in sizes))
    if np.any((peaks > 0) & (peaks < least)):
        warnings.warn(
            f"u or K is under {_TINY:g}, where float32 loses its digits. Rescale, or use float64.",
            stacklevel=3,
        )
