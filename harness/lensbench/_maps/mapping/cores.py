"""Find the cores of strong lenses, where the method does not hold.

Around a critical curve the ellipticities point every way, so their average never reaches 1. Their
sizes do not cancel, and those are what is looked at.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy import ndimage, spatial

import lensmass
from lensbench._types import Array, Mask

from .gridded import Gridded, blurred

_STRONG = 0.3  # the mean of |g|^2 under a window; a smooth lens with kappa < 0.9 stays below 0.2
_COHERENT = 0.25  # what the averaged |g| reaches beside such a core


def _hull(pixels: Mask) -> Mask:
    """A ring of strong shear may be broken, but what it bends around is inside it."""
    j, i = np.nonzero(pixels & ~ndimage.binary_erosion(pixels))
    corners = np.concatenate(
        [np.column_stack([j + a, i + b]) for a in (-0.4, 0.4) for b in (-0.4, 0.4)]
    )
    sides = spatial.ConvexHull(corners).equations
    y, x = np.indices(pixels.shape)
    inside: Mask = np.logical_and.reduce([a * y + b * x + c <= 0 for a, b, c in sides])
    return inside


def _strong(gridded: Gridded, size: Array) -> Mask:
    rows, shape, widths = gridded.samples, gridded.mask.shape, gridded.widths
    squares = np.minimum(abs(rows.e) ** 2, 1)
    total, depth = (
        blurred(rows.binned(v, shape), widths) for v in (rows.weight * squares, rows.weight)
    )
    mean = total / np.maximum(depth, 1e-300)
    usual = float(np.median(mean[gridded.mask]))  # from the sources' own shapes
    chance = 5 * np.std(squares) / np.sqrt(2 * np.maximum(gridded.count, 1))
    strong = gridded.mask & (mean - usual > np.maximum(_STRONG * (1 - usual), chance))
    cores, reach = np.zeros(shape, bool), 2 * math.ceil(widths.max()) + 1
    groups = ndimage.label(ndimage.maximum_filter(strong, 2 * reach - 1))[0]
    for label, box in enumerate(ndimage.find_objects(groups), 1):
        group = groups[box] == label
        if (
            size[box][group].max() >= _COHERENT
            and gridded.count[box][group & strong[box]].max() >= 5
        ):
            cores[box] |= _hull(group & strong[box])
    return cores


def find_cores(gridded: Gridded, g: Any, mask: Mask) -> tuple[Mask, list[str]]:
    """Return the pixels to cut out, and what to say of them."""
    cores, notes, size = ~lensmass.subcritical(g.real, g.imag), [], abs(g) * mask
    if count := np.count_nonzero(cores & mask):
        notes.append(f"Masked {count} pixel(s) where |g| reaches 1, or enclosed by those.")
    if gridded.smoothing and size.max() >= _COHERENT:
        strong = _strong(gridded, size)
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
