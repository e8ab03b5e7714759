"""The convergence and shear of NFW halos (Bartelmann 1996; Wright & Brainerd 2000)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array

from .geometry import Geometry

PIXEL_SOFTENING = 0.35  # the mean of ln r over a square is its value at this share of the side
_OVERDENSITY = 200
_NEAR_ONE = 1e-4  # within this of the scale radius the closed forms are 0 / 0, so a series serves
_LEAST_REMAINDER = 0.2  # of 1 - kappa: a trial halo may be critical where the real one is not


@dataclass(frozen=True)
class NfwHalo:
    """``centre`` is x + iy in arcminutes, and ``mass`` is M200c in solar masses."""

    centre: complex
    mass: float
    concentration: float
    geometry: Geometry

    @property
    def radius(self) -> float:
        """r200c, in Mpc."""
        density = _OVERDENSITY * self.geometry.universe_density
        return float((3 * self.mass / (4 * math.pi * density)) ** (1 / 3))

    def profile(self, arcminutes: Array) -> tuple[Array, Array]:
        """Return kappa and the tangential shear at distances from the centre."""
        c = self.concentration
        scale_radius = self.radius / c
        enclosed = math.log1p(c) - c / (1 + c)
        amplitude = self.mass / (2 * math.pi * scale_radius**2 * enclosed) / self.geometry.critical

        x = np.maximum(arcminutes * self.geometry.scale / scale_radius, 1e-4)  # in scale radii
        is_near_one = abs(x - 1) < _NEAR_ONE
        gap = np.where(is_near_one, 1, x**2 - 1)
        # Each term is zero on the other side of x = 1.
        angle = np.arccosh(np.maximum(1 / x, 1)) + np.arccos(np.minimum(1 / x, 1))
        arc = np.where(is_near_one, 1 - 2 / 3 * (x - 1), angle / np.sqrt(abs(gap)))
        local = np.where(is_near_one, 1 / 3 - 0.4 * (x - 1), (1 - arc) / gap)
        mean_inside = 2 * (np.log(x / 2) + arc) / x**2
        return amplitude * local, amplitude * (mean_inside - local)


def tangential_direction(offsets: Any) -> Any:
    """The complex shear, of size 1, that is tangential at these offsets from a centre."""
    return -(offsets**2) / np.maximum(abs(offsets) ** 2, 1e-300)


def convergence_of(halos: Sequence[NfwHalo], positions: Any, softening: float) -> Array:
    """No position counts as nearer to a centre than ``softening``, where kappa diverges."""
    kappa = np.zeros(np.shape(positions))
    for halo in halos:
        kappa += halo.profile(np.maximum(abs(positions - halo.centre), softening))[0]
    return kappa


def reduced_shear_of(halos: Sequence[NfwHalo], positions: Any, spread: Any) -> Any:
    """gamma / (1 - f kappa), where ``spread`` is f."""
    kappa = np.zeros(np.shape(positions))
    gamma = np.zeros(np.shape(positions), complex)
    for halo in halos:
        offsets = positions - halo.centre
        own_kappa, tangential = halo.profile(abs(offsets))
        kappa += own_kappa
        gamma += tangential * tangential_direction(offsets)
    return gamma / np.maximum(1 - spread * kappa, _LEAST_REMAINDER)
