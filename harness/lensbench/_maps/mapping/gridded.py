"""Shear on a grid, with the measurements behind it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._types import Array, Mask, Shape

_BYTES_PER_PIXEL = 520  # at the peak of a whole reconstruction with weights


@dataclass(frozen=True)
class Samples:
    """Galaxies or a map's pixels: places in pixels from the grid's corner, and complex shears."""

    x: Array
    y: Array
    weight: Array
    e: Any

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(self.x[rows], self.y[rows], self.weight[rows], self.e[rows])

    def binned(self, values: Any, shape: Shape, pitch: tuple[float, float] = (1, 1)) -> Any:
        """Sum values in cells of ``pitch`` pixels, which start at the corner."""
        if np.iscomplexobj(values):
            return self.binned(values.real, shape, pitch) + 1j * self.binned(
                values.imag, shape, pitch
            )
        j, i = (
            np.clip(v / p, 0, n - 1).astype(np.intp)
            for v, p, n in zip((self.y, self.x), pitch, shape, strict=True)
        )
        inside = (abs(self.y / pitch[0] - j - 0.5) < 0.501) & (
            abs(self.x / pitch[1] - i - 0.5) < 0.501
        )
        return np.bincount(j * shape[1] + i, values * inside, shape[0] * shape[1]).reshape(shape)


@dataclass(frozen=True)
class Gridded:
    """``depth`` is the weight under each pixel's window, and ``sums`` the weighted shear there.

    ``count`` is the number of samples there. ``unit`` is that of ``pixel`` and ``smoothing``, and
    ``aspect`` is dy / dx.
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

    @property
    def spacing(self) -> tuple[float, float]:
        return self.aspect, 1.0

    @property
    def widths(self) -> Array:
        """The window's sigma in pixels, along y and along x."""
        return np.array([(self.smoothing or 0) / self.pixel / step for step in self.spacing])


def blurred(values: Any, widths: Array) -> Any:
    """Under the window, with nothing beyond the grid."""
    return ndimage.gaussian_filter(1.0 * values, widths, mode="constant")


def require_room(shape: Shape, remedy: str) -> None:
    needed, free = _BYTES_PER_PIXEL * shape[0] * shape[1], lensmass.host().memory
    if needed > free:
        raise lensmass.TooLargeError(
            f"A map of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.2g} GB of memory, and "
            f"{free / 1e9:.2g} GB is available. {remedy}"
        )
