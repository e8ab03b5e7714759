"""Find the cores of strong lenses, where the method does not hold.

Around a critical curve the ellipticities point every way, so their average never reaches 1. Their
sizes do not cancel, and those are what is looked at.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._types import Array, Mask

from .gridded import Gridded, blurred

_STRONG = 0.3  # the mean of |g|^2 under a window; a smooth lens with kappa < 0.9 stays below 0.2
_COHERENT = 0.25  # what the averaged |g| reaches beside such a core
_FEWEST_GALAXIES = 5  # under the window, for a core to be believed


def _hull(pixels: Mask) -> Mask:
    """A ring of strong shear may be broken, but what it bends around is inside it."""
    from scipy.spatial import ConvexHull

    outline = np.argwhere(pixels & ~ndimage.binary_erosion(pixels))
    # Each pixel's corners, so that even one row of pixels has an area.
    offsets = [(up, across) for up in (-0.4, 0.4) for across in (-0.4, 0.4)]
    corners = np.concatenate([outline + offset for offset in offsets])
    y, x = np.indices(pixels.shape)
    inside = np.ones(pixels.shape, bool)
    for normal_y, normal_x, distance in ConvexHull(corners).equations:
        inside &= normal_y * y + normal_x * x + distance <= 0
    return inside


def _has_large_shapes(gridded: Gridded) -> Mask:
    """Where the ellipticities are larger than the sources' own shapes can explain."""
    samples = gridded.samples
    shape = gridded.mask.shape
    squares = np.minimum(abs(samples.observed) ** 2, 1)
    total = blurred(samples.binned(samples.weight * squares, shape), gridded.widths)
    depth = blurred(samples.binned(samples.weight, shape), gridded.widths)
    mean = total / np.maximum(depth, 1e-300)
    unlensed = float(np.median(mean[gridded.mask]))
    by_chance = 5 * np.std(squares) / np.sqrt(2 * np.maximum(gridded.count, 1))
    large: Mask = mean - unlensed > np.maximum(_STRONG * (1 - unlensed), by_chance)
    return large & gridded.mask


def _strong_cores(gridded: Gridded, shear_size: Array) -> Mask:
    large = _has_large_shapes(gridded)
    reach = 2 * math.ceil(gridded.widths.max()) + 1
    groups, _ = ndimage.label(ndimage.maximum_filter(large, 2 * reach - 1))
    cores = np.zeros(large.shape, bool)
    for label, box in enumerate(ndimage.find_objects(groups), 1):
        group = groups[box] == label
        core = group & large[box]
        is_coherent = shear_size[box][group].max() >= _COHERENT
        if is_coherent and gridded.count[box][core].max() >= _FEWEST_GALAXIES:
            cores[box] |= _hull(core)
    return cores


def find_cores(gridded: Gridded, g: Any, mask: Mask) -> tuple[Mask, list[str]]:
    """Return the pixels to cut out, and what to say of them."""
    notes = []
    shear_size = abs(g)
    cores = np.zeros(mask.shape, bool)
    if not shear_size.max() < 1:
        cores = ~lensmass.subcritical(g.real, g.imag)
    if count := np.count_nonzero(cores & mask):
        notes.append(f"Masked {count} pixel(s) where |g| reaches 1, or enclosed by those.")
    shear_size *= mask
    if gridded.smoothing and shear_size.max() >= _COHERENT:
        strong = _strong_cores(gridded, shear_size)
        if count := np.count_nonzero(strong & mask & ~cores):
            notes.append(f"Masked {count} pixel(s) in a strong core.")
        cores |= strong
    if notes:
        warnings.warn(
            "The shear is so strong that the lens is critical or nearly so, and the method does "
            "not hold in its core. The core is masked; a peak there has the kappa of its rim, a "
            "lower limit. If the input is shear and not reduced shear, add --linear.",
            stacklevel=4,
        )
    return cores, notes
