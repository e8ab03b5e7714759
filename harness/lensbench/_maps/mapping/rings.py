"""The shear in rings around peaks, each ring cut into sectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensbench._types import Array

from .gridded import Gridded, Samples
from .nfw import NfwHalo, reduced_shear_of, tangential_direction
from .records import ShearProfile

_SECTORS = 16
_PROFILE_RINGS = 10


@dataclass(frozen=True)
class Sectors:
    """The sectors that have data. Each sample belongs to the centre nearest to it.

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
        self, gridded: Gridded, centres: Sequence[complex], reach: float, spread: float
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
        """``edges`` are the radii between the rings."""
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
    """f is the weighted mean strength, apart from a factor that the responses bring."""
    if near.strength is None or everywhere.strength is None:
        return np.full(len(near), spread)
    mean_strength = float(np.average(everywhere.strength, weights=everywhere.weight))
    return near.strength * (spread / mean_strength)


def shear_profile(
    gridded: Gridded, centre: complex, reach: float, spread: float, halos: Sequence[NfwHalo]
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

    profile = ShearProfile(
        radius=mean(abs(sectors.position - centre)),
        tangential=mean(sectors.shear.real),
        cross=mean(sectors.shear.imag),
        error=None,
        model=None,
    )
    if gridded.smoothing:  # the pixels of a shear map that is not smoothed need not be independent
        profile = replace(profile, error=np.sqrt(sectors.unit_variance / total))
    if halos:
        profile = replace(profile, model=mean(sectors.model(halos).real))
    return profile
