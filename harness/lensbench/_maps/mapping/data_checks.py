"""What is implausible in the data themselves: a weight, or the density of the galaxies."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensbench._maps.readers.records import Catalogue
from lensbench._types import Array, Mask

from .gridded import Gridded, Samples

# Galaxies with shapes, per square arcminute. The deepest fields have some hundreds.
_SPARSEST = 0.02
_DENSEST = 1000.0
_SUSPECT_WEIGHT = 10  # times the median
_FEWEST_NEIGHBOURS = 10  # among fewer, any galaxy may outweigh the rest


def _outweighs_its_window(gridded: Gridded, typical_weight: float) -> Mask:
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


def without_heavy(samples: Samples, average: Callable[[Samples], Gridded]) -> Gridded:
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
    warnings.warn(f"{note} Check the weights.", stacklevel=4)
    return replace(gridded, notes=(note,))


def warn_of_density(catalogue: Catalogue, x: Array, y: Array, area: float) -> bool:
    """Return whether the positions look to be in another unit. The area is in arcmin^2."""
    density = len(x) / area
    if len(x) < 100 or _SPARSEST <= density <= _DENSEST:
        return False
    may_be_radians = abs(catalogue.x).max() < 6.3 and abs(catalogue.y).max() < 1.6  # 2 pi, pi / 2
    remedy = "Check the positions' unit"
    if not catalogue.flat and density < _SPARSEST:
        remedy = "If the positions are x and y on a plane, add --flat"
    elif not catalogue.flat and may_be_radians:
        remedy = "If the positions are in radians, add --ra-unit rad"
    warnings.warn(
        f"The field is {np.ptp(x):.3g} by {np.ptp(y):.3g} arcmin, with {density:.3g} galaxies "
        f"per square arcmin, which no survey has. {remedy}.",
        stacklevel=4,
    )
    return True


def _reaches_zero(values: Array) -> bool:
    return bool(values.min() - 0.02 * np.ptp(values) <= 0 <= values.max())


def looks_flat(catalogue: Catalogue) -> bool:
    """x and y taken for RA and Dec are mirrored. Their origin tends to be in the field."""
    if catalogue.flat:
        return False
    holds_the_origin = _reaches_zero(catalogue.x) and _reaches_zero(catalogue.y)
    return holds_the_origin and bool(np.ptp(catalogue.x) < 180)
