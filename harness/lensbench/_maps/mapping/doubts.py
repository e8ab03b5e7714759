"""What is implausible in the data themselves: a weight, or the density of the galaxies."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensbench._maps.readers.records import Catalogue
from lensbench._types import Array

from .gridded import Gridded, Samples

# Galaxies with shapes, per square arcminute. The deepest fields have some hundreds.
_SPARSEST, _DENSEST = 0.02, 1000.0


def without_heavy(samples: Samples, average: Callable[[Samples], Gridded]) -> Gridded:
    """Grid the samples, less any that outweighs all the others under its window."""
    gridded, count, typical = (
        average(samples),
        len(samples.x),
        np.median(samples.weight[:: 1 + len(samples.x) // 10000]),
    )
    while gridded.smoothing and len(rows := np.flatnonzero(samples.weight > 10 * typical)):
        ny, nx = gridded.mask.shape
        at = (
            np.clip(samples.y[rows], 0, ny - 1).astype(int),
            np.clip(samples.x[rows], 0, nx - 1).astype(int),
        )
        own = samples.weight[rows] / samples.weight.max()
        heavy = rows[(2 * own > gridded.depth[at]) & (gridded.count[at] >= 10)]
        if not len(heavy):
            break
        gridded = average(samples := samples[np.delete(np.arange(len(samples.x)), heavy)])
    if not (dropped := count - len(samples.x)):
        return gridded
    note = f"Dropped {dropped} value(s) whose weight outweighs all the rest of its window."
    warnings.warn(f"{note} Check the weights.", stacklevel=4)
    return replace(gridded, notes=(note,))


def warn_of_density(catalogue: Catalogue, x: Array, y: Array, area: float) -> bool:
    """Return whether the positions look to be in another unit. The area is in arcmin^2."""
    density = len(x) / area
    if len(x) < 100 or _SPARSEST <= density <= _DENSEST:
        return False
    remedy = "Check the positions' unit"
    if not catalogue.flat and density < _SPARSEST:
        remedy = "If the positions are x and y on a plane, add --flat"
    elif not catalogue.flat and abs(catalogue.x).max() < 6.3 and abs(catalogue.y).max() < 1.6:
        remedy = "If the positions are in radians, add --ra-unit rad"
    warnings.warn(
        f"The field is {np.ptp(x):.3g} by {np.ptp(y):.3g} arcmin, with {density:.3g} galaxies "
        f"per square arcmin, which no survey has. {remedy}.",
        stacklevel=4,
    )
    return True


def looks_flat(catalogue: Catalogue) -> bool:
    """x and y taken for RA and Dec are mirrored. Their origin tends to be in the field."""
    near = (v.min() - 0.02 * np.ptp(v) <= 0 <= v.max() for v in (catalogue.x, catalogue.y))
    return not catalogue.flat and all(near) and bool(np.ptp(catalogue.x) < 180)
