"""How unequal oblong pixels make the edges. It needs no numba, which `kernel` does without."""

import warnings

from .grid import Grid

# An iteration's error is at most about its tolerance times the contrast across a seam.
HARMLESS_CONTRAST = 1e3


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
