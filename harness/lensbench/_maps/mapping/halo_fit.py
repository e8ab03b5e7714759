"""Fit NFW halos at given centres, all together, to the reduced shear outside their cores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from lensbench._types import Array

from .geometry import Geometry
from .nfw import NfwHalo, reduced_shear_of
from .records import Halo
from .rings import Sectors, nearest_centre

# The shear in a small field cannot tell mass from concentration, so the concentration has a prior.
_USUAL_CONCENTRATION = 4.0
_CONCENTRATION_SCATTER = 0.2 * math.log(10)  # 0.2 dex
_LIGHTEST = 1e11
_HEAVIEST = 3e16
_FIRST_GUESS = 3e14
_STEP = 1e-5  # in a logarithm, for derivatives


def _halos(parameters: Array, centres: Sequence[complex], geometry: Geometry) -> list[NfwHalo]:
    """The parameters are ln M and ln c of the first halo, then those of the second, and so on."""
    pairs = np.exp(parameters).reshape(-1, 2).tolist()
    return [
        NfwHalo(centre, mass, concentration, geometry)
        for centre, (mass, concentration) in zip(centres, pairs, strict=True)
    ]


@dataclass(frozen=True)
class HaloFit:
    """The best halos, and how noise moves them. ``inner`` and ``outer`` bound the fitted rings."""

    centres: Sequence[complex]
    geometry: Geometry
    sectors: Sectors
    inner: float
    outer: float
    parameters: Array
    covariance: Array

    @property
    def halos(self) -> list[NfwHalo]:
        return _halos(self.parameters, self.centres, self.geometry)

    def is_detected(self, number: int) -> bool:
        """Whether the shear around a centre asks for any halo at all."""
        return self.halos[number].mass > 2 * _LIGHTEST

    @property
    def is_off_the_scale(self) -> bool:
        return any(halo.mass > _HEAVIEST / 2 for halo in self.halos)

    def result(self, number: int, with_errors: bool) -> Halo:
        halo = self.halos[number]
        if not with_errors:
            return Halo(halo.mass, None, halo.concentration, None)
        # The errors of the logarithms are shares of the values.
        log_errors = np.sqrt(np.diag(self.covariance)).reshape(-1, 2)
        of_mass, of_concentration = log_errors[number].tolist()
        return Halo(
            m200=halo.mass,
            m200_error=halo.mass * of_mass,
            c200=halo.concentration,
            c200_error=halo.concentration * of_concentration,
        )

    def _slope(self, quantity: Callable[[list[NfwHalo]], Any], direction: Array) -> Any:
        """The derivative of a quantity along a direction in the parameters."""
        size = float(np.linalg.norm(direction)) or 1.0
        moved = _halos(self.parameters + direction * (_STEP / size), self.centres, self.geometry)
        return (quantity(moved) - quantity(self.halos)) * (size / _STEP)

    def influence_on(self, quantity: Callable[[list[NfwHalo]], float]) -> "Influence":
        unit_steps = np.eye(len(self.parameters))
        gradient = np.array([self._slope(quantity, step) for step in unit_steps])
        direction = self.covariance @ gradient
        spread = np.average(self.sectors.spread, weights=self.sectors.weight)

        def of_shear_at(positions: Any) -> Any:
            distance = abs(nearest_centre(positions, self.centres)[1])
            is_fitted = (distance >= self.inner) & (distance < self.outer)
            fitted = positions[is_fitted]
            slope = self._slope(lambda halos: reduced_shear_of(halos, fitted, spread), direction)
            influence = np.zeros(positions.shape, complex)
            influence[is_fitted] = slope / self.sectors.unit_variance
            return influence

        from_prior = float(np.linalg.norm(direction[1::2])) / _CONCENTRATION_SCATTER
        return Influence(of_shear_at, from_prior)


@dataclass(frozen=True)
class Influence:
    """How errors reach a quantity that is worked out from the fitted halos.

    Attributes
    ----------
    of_shear_at
        Takes positions, and returns complex factors. A change in one sample's shear moves the
        quantity by its weight times the real part of that change times the factor's conjugate.
    from_prior
        The error that comes from not knowing the concentrations beforehand.
    """

    of_shear_at: Callable[[Any], Any]
    from_prior: float


def fit_halos(
    sectors: Sectors, centres: Sequence[complex], geometry: Geometry, inner: float, outer: float
) -> HaloFit:
    precision = np.sqrt(sectors.weight / sectors.unit_variance)
    usual = math.log(_USUAL_CONCENTRATION)

    def residuals(parameters: Array) -> Array:
        misfit = precision * (sectors.model(_halos(parameters, centres, geometry)) - sectors.shear)
        prior = (parameters[1::2] - usual) / _CONCENTRATION_SCATTER
        return np.concatenate([misfit.real, misfit.imag, prior])

    def for_each_halo(mass: float, concentration: float) -> Array:
        return np.tile(np.log([mass, concentration]), len(centres))

    best = least_squares(
        residuals,
        for_each_halo(_FIRST_GUESS, _USUAL_CONCENTRATION),
        bounds=(for_each_halo(_LIGHTEST, 0.3), for_each_halo(_HEAVIEST, 50)),
        ftol=1e-10,
        xtol=1e-6,
    )
    # The small term keeps the matrix invertible when a halo has no effect on the data.
    curvature = best.jac.T @ best.jac + 1e-9 * np.eye(len(best.x))
    return HaloFit(centres, geometry, sectors, inner, outer, best.x, np.linalg.inv(curvature))
