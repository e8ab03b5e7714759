"""Shear on a grid, averaged under the window. `catalogue_grid` makes it from galaxies."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._maps.fits import sky_at
from lensbench._maps.readers.records import ShearMaps
from lensbench._maps.warning_log import libraries_silenced, warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

from .options import Signs
from .sky import Frame

# --- Shear on a grid, with the measurements behind it.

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
        strength = None if self.strength is None else self.strength[rows]
        return Samples(self.x[rows], self.y[rows], self.weight[rows], self.e[rows], strength)

    @property
    def observed(self) -> Any:
        """The ellipticities as they were measured."""
        return self.e if self.strength is None else self.e * self.strength

    @property
    def given_weight(self) -> Array:
        return self.weight if self.strength is None else self.weight / self.strength**2

    def mean_under_window(self, values: Array, shape: Shape, widths: Array) -> Array:
        """Return the weighted mean of one value for each sample, around each pixel."""
        total = blurred(self.binned(self.weight * values, shape), widths)
        depth = blurred(self.binned(self.weight, shape), widths)
        mean: Array = total / np.maximum(depth, 1e-300)
        return mean

    def blocks(self) -> Iterator["Samples"]:
        """Yield the samples in blocks that keep the temporary arrays small."""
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
        for total, term in zip(totals, values, strict=True):
            np.add.at(total.ravel(), cells, term * on_grid)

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
class GriddedShear:
    """Shear on a grid: the samples' sums under a Gaussian window at each pixel.

    Attributes
    ----------
    sums, depth, count
        The sums of weight times shear, of weight, and of 1. The largest weight counts as 1.
    unit
        That of ``pixel`` and ``smoothing``.
    aspect
        A pixel's height over its width.
    looks_flat, unit_is_uncertain
        Whether the positions look to be on a plane, or in another unit than they were taken for.
    true_mean_kappa
        That of a simulation, if the map covers its whole field and no more.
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
    name: str = ""
    is_catalogue: bool = False
    looks_flat: bool = False
    unit_is_uncertain: bool = False
    true_mean_kappa: float | None = None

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
        """Convert pixels, counted from the corner, to complex positions in ``unit``."""
        return self.pixel * (np.asarray(x, float) + 1j * self.aspect * np.asarray(y, float))


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether time and memory count for more than the last digits."""
    return shape[0] * shape[1] > _LARGE


def blurred(values: Any, widths: Array) -> Any:
    """Return a map smoothed by the window, with zeros beyond the grid."""
    return ndimage.gaussian_filter(1.0 * values, widths, mode="constant")


def require_room(shape: Shape, remedy: str) -> None:
    needed = _BYTES_PER_PIXEL * shape[0] * shape[1]
    free = lensmass.host().memory
    if needed > free:
        raise lensmass.TooLargeError(
            f"A map of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.2g} GB of memory, and "
            f"{free / 1e9:.2g} GB is available. {remedy}"
        )


# --- Leave out a weight that outweighs its whole window.

_SUSPECT_WEIGHT = 10  # times the median
_FEWEST_NEIGHBOURS = 10  # among fewer, any galaxy may outweigh the rest


def _outweighs_its_window(gridded: GriddedShear, typical_weight: float) -> Mask:
    samples = gridded.samples
    heavy = samples.given_weight > _SUSPECT_WEIGHT * typical_weight
    suspects = samples[heavy]
    ny, nx = gridded.mask.shape
    row = np.clip(suspects.y, 0, ny - 1).astype(int)
    column = np.clip(suspects.x, 0, nx - 1).astype(int)
    own = suspects.weight / samples.weight.max()
    has_neighbours = gridded.count[row, column] >= _FEWEST_NEIGHBOURS
    heavy[heavy] = (2 * own > gridded.depth[row, column]) & has_neighbours
    return heavy


def without_heavy(samples: Samples, average: Callable[[Samples], GriddedShear]) -> GriddedShear:
    """Grid the samples, less any that outweighs all the others under its window."""
    gridded = average(samples)
    if not gridded.smoothing:
        return gridded
    typical_weight = float(np.median(samples[:: 1 + len(samples) // 10000].given_weight))
    while (heavy := _outweighs_its_window(gridded, typical_weight)).any():
        gridded = average(gridded.samples[~heavy])
    dropped = len(samples) - len(gridded.samples)
    if not dropped:
        return gridded
    note = f"Dropped {dropped} value(s) whose weight outweighs all the rest of its window."
    warn(f"{note} Check the weights.")
    return replace(gridded, notes=(note,))


# --- Smooth a pair of shear maps, which keep their grid.


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes to the East and to the North, for one pixel along each axis from a place."""
    from astropy.coordinates import SkyCoord

    # Angles between places are the same in any frame, so the axes' own need not be known.
    here = SkyCoord(*sky_at(wcs, x, y), unit="deg")
    neighbours = SkyCoord(*sky_at(wcs, [x + 1, x], [y, y + 1]), unit="deg")
    angle = here.position_angle(neighbours).rad
    steps: Array = here.separation(neighbours).arcmin * np.array([np.sin(angle), np.cos(angle)])
    return steps


def _sky_scales(wcs: Any, shape: Shape) -> Array:
    """Return the size of a pixel on the sky, at the map's own centre.

    Where the map is: a projection's reference point may be far away.
    """
    ny, nx = shape
    in_the_middle = _steps(wcs, nx / 2 - 1, ny / 2 - 1)
    scales: Array = np.hypot(*in_the_middle)
    if not np.all(scales > 0):
        raise UsageError("The maps' WCS puts their centre off the sky. Correct their headers.")
    dx, dy = scales
    if not np.allclose(in_the_middle, [[-dx, 0], [0, dy]], atol=0.02 * dx):
        warn(
            "The maps are not North up and East left. The result keeps their orientation, "
            "and g1 and g2 are taken along the arrays' axes."
        )
    at_the_corners = [np.hypot(*_steps(wcs, x, y)) for x in (0, nx - 2) for y in (0, ny - 2)]
    if not np.allclose(at_the_corners, scales, rtol=0.1, atol=0):
        warn(
            "The pixel scale changes by over 10% across the maps, and that at their centre is "
            "used. Split them, or put them on a tangent plane."
        )
    return scales


def _linear_scales(wcs: Any, angular: bool) -> Array:
    with libraries_silenced():  # about CD and CDELT together
        scales: Array = np.hypot(*wcs.pixel_scale_matrix)
    if angular:
        scales *= [unit.to("arcmin") for unit in wcs.wcs.cunit]
        return scales
    return np.array([1.0, scales[1] / scales[0]])


def pixel_scales(maps: ShearMaps) -> tuple[float, float]:
    """Return dx and dy in arcminutes or, if the maps are not angular, in units of dx."""
    if maps.wcs is None:
        return 1.0, 1.0
    if maps.wcs.has_celestial:
        dx, dy = _sky_scales(maps.wcs, maps.mask.shape)
    else:
        dx, dy = _linear_scales(maps.wcs, maps.angular)
    return float(dx), float(dy)


def _pixels_as_samples(maps: ShearMaps, signs: Signs) -> Samples:
    row, column = np.nonzero(maps.mask)
    weights = np.ones(len(row)) if maps.weights is None else maps.weights[row, column]
    shear = signs[0] * maps.g1[row, column] + 1j * signs[1] * maps.g2[row, column]
    return Samples(column + 0.5, row + 0.5, weights, shear)


def grid_maps(maps: ShearMaps, signs: Signs, smoothing: float | None) -> GriddedShear:
    shape = maps.mask.shape
    dx, dy = pixel_scales(maps)
    require_room(shape, "Bin the maps first.")
    if smoothing is not None and smoothing > max(shape[0] * dy, shape[1] * dx):
        raise UsageError(
            f"The smoothing, {smoothing:g}, is wider than the maps. Give a smaller one."
        )
    if not maps.mask.any():
        raise UsageError(f"Every pixel is masked. {' '.join(maps.notes[1:])} Check the maps.")
    wcs = maps.wcs or Frame(shape, 1.0, (-0.5, -0.5), None, angular=False).wcs()
    widths = (smoothing or 0) / np.array([dy, dx])
    window_area = max(1.0, 2 * math.pi * widths.prod())  # so that the window's height is 1
    unit = "arcmin" if maps.angular else "pixel"

    def average(samples: Samples) -> GriddedShear:
        def under_window(values: Any) -> Any:
            return window_area * blurred(samples.binned(values, shape), widths)

        weight = samples.weight / samples.weight.max()
        return GriddedShear(
            sums=under_window(weight * samples.e),
            depth=under_window(weight),
            count=under_window(1.0),
            mask=samples.binned(1.0, shape) > 0,
            samples=samples,
            wcs=wcs,
            pixel=dx,
            smoothing=smoothing,
            unit=unit,
            aspect=dy / dx,
        )

    return without_heavy(_pixels_as_samples(maps, signs), average)
