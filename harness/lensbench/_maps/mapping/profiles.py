"""The shear around a centre: that of an NFW halo, and that of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array

from .grid import GriddedShear, Samples
from .records import ShearProfile
from .sky import Geometry

# --- The convergence and shear of NFW halos (Bartelmann 1996; Wright & Brainerd 2000).

PIXEL_SOFTENING = 0.35  # the mean of ln r over a square is its value at this share of the side
_OVERDENSITY = 200
_NEAR_ONE = 1e-4  # within this of the scale radius the closed forms are 0 / 0, so a series serves
_LEAST_REMAINDER = 0.2  # of 1 - kappa: a trial halo may be critical where the real one is not


@dataclass(frozen=True)
class NfwHalo:
    """A halo with a Navarro-Frenk-White density profile.

    ``centre`` is x + iy in arcminutes, and ``mass`` is M200c in solar masses.
    """

    centre: complex
    mass: float
    concentration: float
    geometry: Geometry

    @property
    def radius(self) -> float:
        """Return r200c, in Mpc."""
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
    """Return the kappa of some halos at some positions.

    No position counts as nearer to a centre than ``softening``, where kappa diverges.
    """
    kappa = np.zeros(np.shape(positions))
    for halo in halos:
        kappa += halo.profile(np.maximum(abs(positions - halo.centre), softening))[0]
    return kappa


def reduced_shear_of(halos: Sequence[NfwHalo], positions: Any, spread: Any) -> Any:
    """Return the halos' gamma / (1 - f kappa), where ``spread`` is f."""
    kappa = np.zeros(np.shape(positions))
    gamma = np.zeros(np.shape(positions), complex)
    for halo in halos:
        offsets = positions - halo.centre
        own_kappa, tangential = halo.profile(abs(offsets))
        kappa += own_kappa
        gamma += tangential * tangential_direction(offsets)
    return gamma / np.maximum(1 - spread * kappa, _LEAST_REMAINDER)


# --- The shear in rings around peaks, each ring cut into sectors.

_SECTORS = 16
_PROFILE_RINGS = 10


@dataclass(frozen=True)
class Sectors:
    """The mean shear in sectors of rings around some centres.

    Only sectors with data are kept. Each sample belongs to the centre nearest to it.

    Attributes
    ----------
    position
        x + iy, at the weighted mean radius and angle.
    direction
        The unit shear that is tangential there.
    shear
        The weighted mean of the tangential component, plus i times that of the cross component.
    weight
        The sum of the weights, with the largest sample of the whole field counting as 1.
    unit_variance
        A component of ``shear`` has the variance ``unit_variance / weight``.
    spread
        f in gamma / (1 - f kappa), which follows the sources' depth from place to place.
    """

    position: Any
    direction: Any
    ring: Any
    shear: Any
    weight: Array
    unit_variance: float
    spread: Array

    def model(self, halos: Sequence[NfwHalo]) -> Any:
        """What ``shear`` would be for these halos."""
        return reduced_shear_of(halos, self.position, self.spread) * self.direction.conj()


def nearest_centre(positions: Any, centres: Sequence[complex]) -> tuple[Any, Any]:
    """Return the number of each position's nearest centre, and its offset from that."""
    numbers = np.zeros(np.shape(positions), np.intp)
    offsets = positions - centres[0]
    for number, centre in enumerate(centres[1:], 1):
        is_nearer = abs(positions - centre) < abs(offsets)
        numbers[is_nearer] = number
        offsets[is_nearer] = positions[is_nearer] - centre
    return numbers, offsets


class Surroundings:
    """The samples within ``reach`` of some centres. In a wide survey they are few of the whole.

    ``spread`` is f for the whole field, or 0 if the input is shear and not reduced shear.
    """

    def __init__(
        self, gridded: GriddedShear, centres: Sequence[complex], reach: float, spread: float
    ) -> None:
        samples = gridded.samples
        half_width = reach / gridded.pixel
        is_near = np.zeros(len(samples), bool)
        for centre in centres:
            x = centre.real / gridded.pixel
            y = centre.imag / gridded.pixel / gridded.aspect
            rows = np.flatnonzero((samples.x > x - half_width) & (samples.x < x + half_width))
            is_near[rows[abs(samples.y[rows] - y) * gridded.aspect < half_width]] = True
        near = samples[is_near]
        self._positions = gridded.on_plane(near.x, near.y)
        self._weight = near.weight / samples.weight.max()
        self._shear = near.e
        self._spread = _spread_of_each(near, samples, spread)

    def sectors(self, centres: Sequence[complex], edges: Array) -> Sectors:
        """Average the shear in sectors of rings. ``edges`` are the radii between the rings."""
        numbers, offsets = nearest_centre(self._positions, centres)
        rings = np.searchsorted(edges, abs(offsets), side="right") - 1
        ring_count = len(edges) - 1
        inside = (rings >= 0) & (rings < ring_count)
        offsets = offsets[inside]
        weight = self._weight[inside]
        shear = self._shear[inside] * tangential_direction(offsets).conj()

        angle = np.angle(offsets) % (2 * np.pi)
        sector = np.minimum(angle * _SECTORS / (2 * np.pi), _SECTORS - 1).astype(np.intp)
        labels = (numbers[inside] * ring_count + rings[inside]) * _SECTORS + sector
        used, cell = np.unique(labels, return_inverse=True)
        total: Any = np.bincount(cell, weight)

        def mean(values: Array) -> Any:
            return np.bincount(cell, weight * values) / total

        mean_offset = mean(abs(offsets)) * np.exp(1j * mean(angle))
        centre, ring = np.divmod(used // _SECTORS, ring_count)
        return Sectors(
            position=np.array(centres)[centre] + mean_offset,
            direction=tangential_direction(mean_offset),
            ring=ring,
            shear=mean(shear.real) + 1j * mean(shear.imag),
            weight=total,
            unit_variance=float(np.sum(abs(weight * shear) ** 2) / 2 / max(weight.sum(), 1e-300)),
            spread=mean(self._spread[inside]),
        )


def _spread_of_each(near: Samples, everywhere: Samples, spread: float) -> Array:
    """Return each sample's factor f in gamma / (1 - f kappa).

    f is the weighted mean strength, apart from a factor that the responses bring.
    """
    if near.strength is None or everywhere.strength is None:
        return np.full(len(near), spread)
    mean_strength = float(np.average(everywhere.strength, weights=everywhere.weight))
    return near.strength * (spread / mean_strength)


def shear_profile(
    gridded: GriddedShear, centre: complex, reach: float, spread: float, halos: Sequence[NfwHalo]
) -> ShearProfile:
    """The mean shear in rings, out to ``reach`` or to the field's farthest corner."""
    ny, nx = gridded.mask.shape
    corners = gridded.on_plane(np.array([0, nx, 0, nx]), np.array([0, 0, ny, ny]))
    outer = min(reach, float(abs(corners - centre).max()))
    inner = min(max(gridded.resolution / 2, outer / 50), outer / 4)
    edges = np.geomspace(inner, outer, _PROFILE_RINGS + 1)
    sectors = Surroundings(gridded, [centre], outer, spread).sectors([centre], edges)
    _, ring = np.unique(sectors.ring, return_inverse=True)
    total = np.bincount(ring, sectors.weight)

    def mean(values: Array) -> Any:
        return np.bincount(ring, sectors.weight * values) / total

    # The pixels of a shear map that is not smoothed need not be independent.
    error = np.sqrt(sectors.unit_variance / total) if gridded.smoothing else None
    return ShearProfile(
        radius=mean(abs(sectors.position - centre)),
        tangential=mean(sectors.shear.real),
        cross=mean(sectors.shear.imag),
        error=error,
        model=mean(sectors.model(halos).real) if halos else None,
    )
