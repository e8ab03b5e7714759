"""Where the samples are, and how much each counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._types import Array, Mask, Spacing
from .inputs import (
    bare,
    field_pair,
    plain_array,
    positive_number,
    real_array,
    require_finite,
    whole_number,
)

_LIGHTEST = 1e-15  # of the heaviest weight; rounding would hide a lighter pixel's equation
# An iteration's error is at most about its tolerance times the contrast between its edges' weights.
HARMLESS_CONTRAST = 1e3


@dataclass(frozen=True, eq=False)
class Grid:
    """The shape, the spacing, the mask and the weights of a field.

    ``mask`` is None for a full rectangle. Any ``weights`` are 0 outside it and at most 1.
    """

    ny: int
    nx: int
    dy: float
    dx: float
    mask: Mask | None = None
    weights: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def aspect(self) -> float:
        """The a of `quadrature`: the weight of an edge along x, if one along y weighs 1."""
        return (self.dy / self.dx) ** 2

    @property
    def oblong_contrast(self) -> float:
        """The ratio of the edge weights along the two axes.

        With oblong pixels, the edges along one axis are this much heavier than the others.
        """
        return max(self.dy / self.dx, self.dx / self.dy) ** 2

    @property
    def inside(self) -> Mask:
        """The mask, also for a full rectangle."""
        return np.ones(self.shape, bool) if self.mask is None else self.mask

    def lightest_weight(self) -> float:
        """Return the smallest weight inside the mask."""
        if self.weights is None:
            return 1.0
        return float(self.weights.min(where=self.inside, initial=1))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.mask, self.weights) if array is not None)

    def __eq__(self, other: Any) -> bool:
        return (
            (self.ny, self.nx, self.dy, self.dx) == (other.ny, other.nx, other.dy, other.dx)
            and (self.mask is other.mask or np.array_equal(self.mask, other.mask))  # type: ignore[arg-type]
            and (self.weights is other.weights or np.array_equal(self.weights, other.weights))  # type: ignore[arg-type]
        )

    def box(self) -> tuple[slice, slice]:
        """The mask's bounding box, at least two pixels each way."""
        if self.mask is None:
            return slice(0, self.ny), slice(0, self.nx)
        return _span(self.mask.any(axis=1)), _span(self.mask.any(axis=0))

    def cropped(self) -> "Grid":
        if self.mask is None:
            return self
        box = self.box()
        mask = np.ascontiguousarray(self.mask[box])
        ny, nx = mask.shape
        weights = None if self.weights is None else np.ascontiguousarray(self.weights[box])
        return Grid(ny, nx, self.dy, self.dx, None if mask.all() else mask, weights)


def _span(used: Any) -> slice:
    first, last = np.flatnonzero(used)[[0, -1]].tolist()
    return slice(min(first, len(used) - 2), min(max(last + 1, first + 2), len(used)))


def make_grid(
    shape: Any, spacing: Any, mask: ArrayLike | None, weights: ArrayLike | None = None
) -> Grid:
    try:
        ny, nx = (whole_number("shape", n, 0) for n in shape)
    except (TypeError, ValueError):
        raise LensmassError(f"shape must be two whole numbers (ny, nx), not {shape!r}.") from None
    if min(ny, nx) < 2:
        raise LensmassError(f"shape {ny} x {nx} is too small: a grid needs at least 2 x 2 pixels.")
    dy, dx = _checked_spacing(spacing)
    inside = _checked_mask(mask, (ny, nx))
    if weights is None:
        return Grid(ny, nx, dy, dx, inside)
    scaled = _checked_weights(weights, (ny, nx), inside)
    return Grid(ny, nx, dy, dx, _checked_mask(scaled > 0, (ny, nx)), scaled)


def _checked_spacing(spacing: Any) -> tuple[float, float]:
    # A plain float is told first, since np.ndim is slow beside a small solve.
    if type(spacing) is float or not (isinstance(spacing, tuple | list) or np.ndim(spacing) == 1):
        step = positive_number("spacing", spacing)
        return step, step
    steps = [positive_number("spacing", step) for step in spacing]
    if len(steps) != 2:
        raise LensmassError(f"spacing must be one number or (dy, dx), not {spacing!r}.")
    dy, dx = steps
    if not 1e-6 <= dy / dx <= 1e6:
        raise LensmassError(
            f"spacing {spacing!r} is over 1e6 : 1. Give dy and dx in the same unit."
        )
    return dy, dx


def _checked_mask(mask: ArrayLike | None, shape: tuple[int, int]) -> Mask | None:
    if mask is None:
        return None
    given = plain_array("mask", mask, hidden_as=False)
    if given.shape != shape:
        raise LensmassError(f"mask has shape {given.shape}; give it the grid's shape, {shape}.")
    if given.dtype != bool and (given.dtype.kind not in "iuf" or not np.isin(given, (0, 1)).all()):
        raise LensmassError("mask must hold only True and False, or 1 and 0. Try mask=weights > 0.")
    if not given.any():
        raise LensmassError("mask is false everywhere. It must be true where there is data.")
    return None if given.all() else np.array(given, dtype=bool, order="C")


def _checked_weights(weights: ArrayLike, shape: tuple[int, int], mask: Mask | None) -> Array:
    given = real_array("weights", bare(weights, hidden_as=0))
    if given.shape != shape:
        raise LensmassError(f"weights has shape {given.shape}; give it the grid's shape, {shape}.")
    if mask is not None:
        given = np.where(mask, given, 0)
    require_finite("weights", given)
    if given.min() < 0:
        first = np.argwhere(given < 0)[0].tolist()
        raise LensmassError(
            f"weights is negative, first at {first}. Give 0 where there is no data."
        )
    if not (heaviest := given.max()):
        raise LensmassError("weights is zero everywhere. It must be positive where there is data.")
    if np.any((given > 0) & (given < _LIGHTEST * heaviest)):
        raise LensmassError(
            f"weights has values under {_LIGHTEST:g} of its largest, which rounding would hide. "
            "Set those to 0, or raise them."
        )
    scaled: Array = given / heaviest
    return scaled


def single_field(
    names: tuple[str, str],
    first: ArrayLike,
    second: ArrayLike,
    spacing: Spacing,
    mask: ArrayLike | None,
) -> tuple[Array, Array, Grid]:
    """Check one field and its grid. Values outside the mask come back as zero."""
    a, b = field_pair(names, first, second)
    if a.ndim != 2:
        raise LensmassError(f"{names[0]} has shape {a.shape}. Pass one 2-D field at a time.")
    grid = make_grid(a.shape, spacing, mask)
    require_finite(names[0], a, grid.mask)
    require_finite(names[1], b, grid.mask)
    if grid.mask is not None:
        a = np.where(grid.mask, a, 0.0)
        b = np.where(grid.mask, b, 0.0)
    return real_array(names[0], a), real_array(names[1], b), grid
