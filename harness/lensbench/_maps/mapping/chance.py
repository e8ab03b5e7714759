"""How high a peak noise alone can make."""

import math

import numpy as np

from lensbench._types import Array

_SIGMA_PER_MAD = 1.48  # for Gaussian noise


def highest_by_chance(windows: float, chance: float) -> float:
    """Return the S/N that a map of pure noise exceeds somewhere with the given chance.

    ``windows`` is the map's area over the square of the smoothing's sigma. The expected number of
    high peaks is the Euler characteristic of a Gaussian field: one term for its area, and one for
    its edge.
    """
    height = 4.0
    for _ in range(5):  # the height enters its own formula only weakly
        inside = windows * height / 2 / (2 * math.pi) ** 1.5
        on_the_edge = math.sqrt(2 * windows) / (2 * math.pi)
        height = math.sqrt(2 * math.log(max(inside + on_the_edge, 1) / chance))
    return height


def robust_scatter(values: Array) -> float:
    """The standard deviation, from the median absolute deviation, which a lens hardly moves."""
    return _SIGMA_PER_MAD * float(np.median(abs(values - np.median(values))))
