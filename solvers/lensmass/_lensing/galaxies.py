"""From galaxies to a map of reduced shear: a weighted Gaussian average of their ellipticities."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._problem.grid import make_grid
from .._problem.inputs import (
    positive_number,
    pure_number,
    real_array,
    require_one_unit,
    whole_number,
)
from .._runtime.host import require_memory
from .._types import Array, Mask, Spacing

_MAX_OFFSET = 1.5  # of the galaxies' centroid from a pixel, in window widths
_MAX_DISTANCE = 2.0  # their rms distance from it, which also sees a gap with galaxies on both sides


@dataclass(frozen=True)
class ShearMap:
    """A map of reduced shear that was averaged from galaxies by `shear_from_galaxies`.

    Attributes
    ----------
    g1, g2, mask
        The smoothed reduced shear, which is NaN outside the mask.
    galaxies
        The number under each pixel's window, each counted by the window's height. That is
        2 pi smoothing^2 times their density.
    sums
        The window's sums of w, w g1 and w g2 at every pixel, masked or not, with the largest
        weight scaled to 1.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).uniform(0, 16, (2, 2000))
    >>> lensmass.shear_from_galaxies(x, y, 0 * x, 0 * x, (16, 16), smoothing=2).sums.shape
    (3, 16, 16)
    """

    g1: Array
    g2: Array
    mask: Mask
    galaxies: Array
    sums: Array | None = None


def _column(name: str, value: ArrayLike, count: int | None) -> Array:
    # Floats are converted a chunk at a time, which saves a copy of a large catalogue.
    holds_floats = type(value) is np.ndarray and value.dtype in (np.float32, np.float64)
    column = cast(Array, value) if holds_floats else real_array(name, value)
    if column.ndim != 1 or count not in (None, len(column)):
        raise LensmassError(
            f"{name} has shape {column.shape}. Give one number for each galaxy in x."
        )
    if not np.isfinite(column).all():
        row = int(np.argmin(np.isfinite(column)))
        raise LensmassError(f"{name} has NaN or infinity, first in row {row}. Drop those galaxies.")
    return column


def shear_from_galaxies(
    x: ArrayLike,
    y: ArrayLike,
    e1: ArrayLike,
    e2: ArrayLike,
    shape: tuple[int, int],
    *,
    smoothing: float,
    spacing: Spacing = 1.0,
    weights: ArrayLike | None = None,
    min_galaxies: float = 3.0,
    threads: int = 1,
) -> ShearMap:
    """Average ellipticities on a grid, in time linear in the number of galaxies.

    Parameters
    ----------
    x, y
        Positions from the grid's corner, in the unit of ``spacing``: pixel [j, i] is centred on
        x = (i + 1/2) dx, y = (j + 1/2) dy. Galaxies just outside the grid count too.
    e1, e2, weights
        The ellipticities, and their weights. By default those are equal.
    shape, spacing
        The grid, as for `plan`.
    smoothing
        The standard deviation of the Gaussian window, in the same unit.
    min_galaxies
        Pixels with fewer under their window are masked. So are those more than about one window
        width beyond the catalogue's edge or into a gap, where the average would extrapolate.
    threads
        How many to use on a large catalogue.

    Returns
    -------
    ShearMap

    Raises
    ------
    ValueError
        If a value is not finite, a weight is negative, or the window is under a quarter of a pixel.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).uniform(0, 16, (2, 2000))
    >>> e = np.full(2000, 0.1)
    >>> shear = lensmass.shear_from_galaxies(x, y, e, -e, (16, 16), smoothing=2)
    >>> bool(np.allclose(shear.g1, 0.1))
    True
    """
    from .window import GalaxyColumns, WindowSums, sum_windows

    grid = make_grid(shape, spacing, None)
    smoothing = positive_number("smoothing", smoothing)
    min_galaxies = positive_number("min_galaxies", min_galaxies)
    if smoothing < min(grid.dx, grid.dy) / 4:
        raise LensmassError(
            f"smoothing ({smoothing:g}) is below a quarter of a pixel, so most galaxies would "
            "count for none. Raise it, or use smaller pixels."
        )
    require_one_unit(("x", "y"), x, y, "spacing and smoothing")
    x = _column("x", x, None)
    if weights is None:
        weights = np.ones(len(x))
    galaxies = GalaxyColumns(
        x=x,
        y=_column("y", y, len(x)),
        e1=_column("e1", pure_number("e1", e1), len(x)),
        e2=_column("e2", pure_number("e2", e2), len(x)),
        weights=_column("weights", weights, len(x)),
    )
    if galaxies.weights.min(initial=0) < 0:
        raise LensmassError("weights must not be negative. Drop those galaxies.")
    nodes_per_pixel = grid.dx * grid.dy / smoothing**2
    needed = grid.ny * grid.nx * (50 + 130 * nodes_per_pixel)
    require_memory(f"A shear map of shape {grid.ny} x {grid.nx}", needed, "Use fewer pixels.")

    shear = np.empty((2, *grid.shape))
    sums = np.empty((3, *grid.shape))
    count = np.empty(grid.shape)
    mask = np.empty(grid.shape, bool)

    def take(band: WindowSums) -> None:
        total = band.weighted[0]
        is_covered = (band.galaxies >= min_galaxies) & (total > 0)
        is_covered &= band.squared_distance <= _MAX_DISTANCE**2 * band.galaxies
        is_covered &= band.x_offset**2 + band.y_offset**2 <= (_MAX_OFFSET * band.galaxies) ** 2
        np.divide(band.weighted[1:], np.where(is_covered, total, np.nan), out=shear[:, band.rows])
        sums[:, band.rows] = band.weighted
        count[band.rows] = band.galaxies
        mask[band.rows] = is_covered

    sum_windows(grid, smoothing, galaxies, take, whole_number("threads", threads, 1))
    return ShearMap(shear[0], shear[1], mask, count, sums)
