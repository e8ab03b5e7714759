"""Shear on a grid, with the measurements behind it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._types import Array, Mask, Shape

_LARGE = 250_000  # pixels
_BLOCK = 1 << 16
_BYTES_PER_PIXEL = 350  # at the peak of a whole reconstruction with weights


@dataclass(frozen=True)
class Samples:
    """Galaxies, or the pixels of a shear map.

    Attributes
    ----------
    x, y
        In pixels from the grid's corner.
    e
        Each one's estimate of the complex reduced shear.
    strength
        Each one's lensing efficiency over the mean source's, or None if they are all alike.
        ``e`` has been divided by it, and ``weight`` multiplied by its square.
    """

    x: Array
    y: Array
    weight: Array
    e: Any
    strength: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Samples":
        strength = self.strength
        if strength is not None:
            strength = strength[rows]
        return Samples(self.x[rows], self.y[rows], self.weight[rows], self.e[rows], strength)

    @property
    def observed(self) -> Any:
        """The ellipticities as they were measured."""
        if self.strength is None:
            return self.e
        return self.e * self.strength

    @property
    def given_weight(self) -> Array:
        if self.strength is None:
            return self.weight
        return self.weight / self.strength**2

    def blocks(self) -> Iterator["Samples"]:
        """So many at a time that the temporary arrays stay small."""
        for start in range(0, len(self), _BLOCK):
            yield self[start : start + _BLOCK]

    def add_to(
        self, totals: Sequence[Array], values: Sequence[Any], pitch: tuple[float, float] = (1, 1)
    ) -> None:
        """Add values to their cells of ``pitch`` pixels, which start at the corner."""
        shape = totals[0].shape
        row, in_rows = _cells(self.y / pitch[0], shape[0])
        column, in_columns = _cells(self.x / pitch[1], shape[1])
        cells = row * shape[1] + column
        on_grid = in_rows & in_columns
        for total, each in zip(totals, values, strict=True):
            np.add.at(total.ravel(), cells, each * on_grid)

    def binned(self, values: Any, shape: Shape) -> Any:
        """Return the sum of the values in each pixel."""
        total = np.zeros(shape, np.result_type(values, float))
        self.add_to([total], [values])
        return total


def _cells(places: Array, count: int) -> tuple[Any, Mask]:
    """Return each place's cell, and whether it is on the grid. One on the very edge is."""
    cells = np.clip(places, 0, count - 1).astype(np.intp)
    return cells, abs(places - cells - 0.5) < 0.501


@dataclass(frozen=True)
class Gridded:
    """The samples' sums under a Gaussian window at each pixel.

    Attributes
    ----------
    sums, depth, count
        The sums of weight times shear, of weight, and of 1. The largest weight counts as 1.
    unit
        That of ``pixel`` and ``smoothing``.
    aspect
        A pixel's height over its width.
    unit_in_doubt
        Whether the positions look to be in another unit than they were taken for.
    """

    sums: Any
    depth: Array
    count: Array
    mask: Mask
    samples: Samples
    wcs: Any
    pixel: float
    smoothing: float | None
    unit: str
    notes: tuple[str, ...] = ()
    aspect: float = 1.0
    unit_in_doubt: bool = False

    @property
    def spacing(self) -> tuple[float, float]:
        return self.aspect, 1.0

    @property
    def widths(self) -> Array:
        """The window's sigma in pixels, along y and along x."""
        return np.array([(self.smoothing or 0) / self.pixel / step for step in self.spacing])

    @property
    def resolution(self) -> float:
        """The window's sigma or, without one, a pixel."""
        return self.smoothing or self.pixel

    def windows_in(self, mask: Mask) -> float:
        """The mask's area over the square of the resolution."""
        return float(np.count_nonzero(mask) / max(self.widths.prod(), 1))

    def on_plane(self, x: Any, y: Any) -> Any:
        """From pixels, counted from the corner, to the complex position in ``unit``."""
        return self.pixel * (np.asarray(x, float) + 1j * self.aspect * np.asarray(y, float))


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether time and memory count for more than the last digits."""
    return shape[0] * shape[1] > _LARGE


def precision_for(shape: tuple[int, ...]) -> Any:
    if is_large(shape):
        return np.float32
    return np.float64


def blurred(values: Any, widths: Array) -> Any:
    """Under the window, with nothing beyond the grid."""
    return ndimage.gaussian_filter(1.0 * values, widths, mode="constant")


def require_room(shape: Shape, remedy: str) -> None:
    needed = _BYTES_PER_PIXEL * shape[0] * shape[1]
    free = lensmass.host().memory
    if needed > free:
        raise lensmass.TooLargeError(
            f"A map of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.2g} GB of memory, and "
            f"{free / 1e9:.2g} GB is available. {remedy}"
        )
