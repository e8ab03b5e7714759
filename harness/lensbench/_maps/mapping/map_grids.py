"""Smooth a pair of shear maps, which keep their grid."""

import math
import warnings
from typing import Any

import numpy as np

from lensbench._maps.readers.records import ShearMaps
from lensbench._types import Array, Shape

from .doubts import without_heavy
from .gridded import Gridded, Samples, blurred, require_room
from .sky import Frame


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes to the East and to the North, for one pixel along each axis from a place."""
    here, there = wcs.pixel_to_world(x, y), wcs.pixel_to_world([x + 1, x], [y, y + 1])
    angle = here.position_angle(there).rad
    steps: Array = here.separation(there).arcmin * np.array([np.sin(angle), np.cos(angle)])
    return steps


def _sky_scales(wcs: Any, shape: Shape) -> Array:
    """Where the map is: a projection's reference point may be far away."""
    ny, nx = shape
    middle = _steps(wcs, nx / 2 - 1, ny / 2 - 1)
    dx, dy = scales = np.hypot(*middle)
    if not np.all(scales > 0):
        raise ValueError("The maps' WCS puts their centre off the sky. Correct their headers.")
    if not np.allclose(middle, [[-dx, 0], [0, dy]], atol=0.02 * dx):
        warnings.warn(
            "The maps are not North up and East left. The result keeps their orientation, "
            "and g1 and g2 are taken along the arrays' axes.",
            stacklevel=4,
        )
    corners = [np.hypot(*_steps(wcs, x, y)) for x in (0, nx - 2) for y in (0, ny - 2)]
    if not np.allclose(corners, scales, rtol=0.1, atol=0):
        warnings.warn(
            "The pixel scale changes by over 10% across the maps, and that at their centre is "
            "used. Split them, or put them on a tangent plane.",
            stacklevel=4,
        )
    return np.array([dx, dy])


def pixel_scales(maps: ShearMaps) -> tuple[float, float]:
    """Return dx and dy in arcminutes or, if the maps are not angular, in units of dx."""
    if (wcs := maps.wcs) is None:
        return 1.0, 1.0
    if wcs.has_celestial:
        scales = _sky_scales(wcs, maps.mask.shape)
    else:
        with warnings.catch_warnings(action="ignore"):  # about CD and CDELT together
            scales = np.hypot(*wcs.pixel_scale_matrix)
        scales = (
            scales * [u.to("arcmin") for u in wcs.wcs.cunit] if maps.angular else scales / scales[0]
        )
    return float(scales[0]), float(scales[1])


def grid_maps(maps: ShearMaps, signs: tuple[int, int], smoothing: float | None) -> Gridded:
    shape, (dx, dy) = maps.mask.shape, pixel_scales(maps)
    require_room(shape, "Bin the maps first.")
    if smoothing is not None and smoothing > max(shape[0] * dy, shape[1] * dx):
        raise ValueError(
            f"The smoothing, {smoothing:g}, is wider than the maps. Give a smaller one."
        )
    if not maps.mask.any():
        raise ValueError(f"Every pixel is masked. {' '.join(maps.notes[1:])} Check the maps.")
    wcs = maps.wcs or Frame(shape, 1.0, (-0.5, -0.5), None, angular=False).wcs()
    widths, unit = (smoothing or 0) / np.array([dy, dx]), "arcmin" if maps.angular else "pixel"
    area = max(1.0, 2 * math.pi * widths.prod())  # so that the window's height is 1

    def average(rows: Samples) -> Gridded:
        weight = rows.weight / rows.weight.max()
        sums, depth, count = (
            area * blurred(rows.binned(v, shape), widths) for v in (weight * rows.e, weight, 1.0)
        )
        return Gridded(
            sums,
            depth,
            count,
            rows.binned(1.0, shape) > 0,
            rows,
            wcs,
            dx,
            smoothing,
            unit,
            (),
            dy / dx,
        )

    j, i = np.nonzero(maps.mask)
    weights = np.ones(len(j)) if maps.weights is None else maps.weights[j, i]
    return without_heavy(
        Samples(
            i + 0.5, j + 0.5, weights, signs[0] * maps.g1[j, i] + 1j * signs[1] * maps.g2[j, i]
        ),
        average,
    )
