"""Smooth a pair of shear maps, which keep their grid."""

import math
import warnings
from typing import Any

import numpy as np

from lensbench._maps.readers.records import ShearMaps
from lensbench._types import Array, Shape

from .data_checks import without_heavy
from .gridded import Gridded, Samples, blurred, require_room
from .signs import Signs
from .sky import Frame


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes to the East and to the North, for one pixel along each axis from a place."""
    here = wcs.pixel_to_world(x, y)
    neighbours = wcs.pixel_to_world([x + 1, x], [y, y + 1])
    angle = here.position_angle(neighbours).rad
    steps: Array = here.separation(neighbours).arcmin * np.array([np.sin(angle), np.cos(angle)])
    return steps


def _sky_scales(wcs: Any, shape: Shape) -> Array:
    """Where the map is: a projection's reference point may be far away."""
    ny, nx = shape
    in_the_middle = _steps(wcs, nx / 2 - 1, ny / 2 - 1)
    scales: Array = np.hypot(*in_the_middle)
    if not np.all(scales > 0):
        raise ValueError("The maps' WCS puts their centre off the sky. Correct their headers.")
    dx, dy = scales
    if not np.allclose(in_the_middle, [[-dx, 0], [0, dy]], atol=0.02 * dx):
        warnings.warn(
            "The maps are not North up and East left. The result keeps their orientation, "
            "and g1 and g2 are taken along the arrays' axes.",
            stacklevel=4,
        )
    at_the_corners = [np.hypot(*_steps(wcs, x, y)) for x in (0, nx - 2) for y in (0, ny - 2)]
    if not np.allclose(at_the_corners, scales, rtol=0.1, atol=0):
        warnings.warn(
            "The pixel scale changes by over 10% across the maps, and that at their centre is "
            "used. Split them, or put them on a tangent plane.",
            stacklevel=4,
        )
    return scales


def _linear_scales(wcs: Any, angular: bool) -> Array:
    with warnings.catch_warnings(action="ignore"):  # about CD and CDELT together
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
    weights: Array = np.ones(len(row))
    if maps.weights is not None:
        weights = maps.weights[row, column]
    shear = signs[0] * maps.g1[row, column] + 1j * signs[1] * maps.g2[row, column]
    return Samples(column + 0.5, row + 0.5, weights, shear)


def grid_maps(maps: ShearMaps, signs: Signs, smoothing: float | None) -> Gridded:
    shape = maps.mask.shape
    dx, dy = pixel_scales(maps)
    require_room(shape, "Bin the maps first.")
    if smoothing is not None and smoothing > max(shape[0] * dy, shape[1] * dx):
        raise ValueError(
            f"The smoothing, {smoothing:g}, is wider than the maps. Give a smaller one."
        )
    if not maps.mask.any():
        raise ValueError(f"Every pixel is masked. {' '.join(maps.notes[1:])} Check the maps.")
    wcs = maps.wcs or Frame(shape, 1.0, (-0.5, -0.5), None, angular=False).wcs()
    widths = (smoothing or 0) / np.array([dy, dx])
    window_area = max(1.0, 2 * math.pi * widths.prod())  # so that the window's height is 1
    unit = "pixel"
    if maps.angular:
        unit = "arcmin"

    def average(samples: Samples) -> Gridded:
        def under_window(values: Any) -> Any:
            return window_area * blurred(samples.binned(values, shape), widths)

        weight = samples.weight / samples.weight.max()
        return Gridded(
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
