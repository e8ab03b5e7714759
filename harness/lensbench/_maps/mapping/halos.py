"""Fit NFW halos at the peaks, and keep those that the shear bears out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

from .grid import GriddedShear
from .peaks import GridPeak, halo_threshold
from .profiles import (
    PIXEL_SOFTENING,
    NfwHalo,
    Sectors,
    Surroundings,
    convergence_of,
    nearest_centre,
    reduced_shear_of,
)
from .records import Halo
from .sky import Geometry

# --- Fit NFW halos at given centres, all together, to the reduced shear outside their cores.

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

    def _slope(
        self, quantity: Callable[[list[NfwHalo]], Any], direction: Array, which: slice = slice(None)
    ) -> Any:
        """The derivative of a quantity along a direction in the parameters, for some halos."""
        size = float(np.linalg.norm(direction)) or 1.0
        moved = _halos(self.parameters + direction * (_STEP / size), self.centres, self.geometry)
        return (quantity(moved[which]) - quantity(self.halos[which])) * (size / _STEP)

    def gradient_of(self, quantity: Callable[[list[NfwHalo]], float]) -> Array:
        """Return the gradient of a quantity that depends on the fitted halos.

        By the parameters. The quantity is a sum over the halos, so each is moved alone.
        """
        unit_steps = enumerate(np.eye(len(self.parameters)))
        return np.array(
            [self._slope(quantity, step, slice(n // 2, n // 2 + 1)) for n, step in unit_steps]
        )

    def influence_on(self, gradient: Array) -> "Influence":
        """Return how errors in the data reach the quantity that has this gradient."""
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
    """The sensitivity to noise of a quantity that is derived from the fitted halos.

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
    from scipy.optimize import least_squares  # only now, since it is slow to import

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


# --- Decide which peaks are halos, and whether their fit can fix the mass sheet.

_MOST_FITTED = 12  # of the map's own peaks. The fit's cost grows as the cube of their number
# The fit leaves out each core, where the centre's error, strong lensing and the central galaxy
# matter. Far out, other structures outweigh the halo.
_INNER_MPC = 0.25
OUTER_MPC = 3.0
_RINGS = 20
_FEWEST_SECTORS = 12  # for each halo
# The sheet is the halo's outer part, so the data must reach well beyond its scale radius. This
# must not follow the fitted mass, or a small field would pass only when its fit is too light.
_ENOUGH_MPC = 0.7
_MOST_PIXELS_A_SIDE = 160  # at which the model is averaged


@dataclass
class Halos:
    """The NFW halos that were fitted at a map's peaks, and the peaks that have none.

    ``members`` are the peaks of ``fit``'s halos. ``rejected`` says why each other has none.

    ``is_incomplete`` says that there are more halos than could be fitted.
    """

    members: list[GridPeak]
    rejected: dict[GridPeak, str] = field(default_factory=dict)
    fit: HaloFit | None = None
    is_incomplete: bool = False

    @property
    def models(self) -> list[NfwHalo]:
        """The fitted halos, if there is a fit."""
        return [] if self.fit is None else self.fit.halos

    def reject(self, grid_peak: GridPeak, reason: str) -> None:
        self.members.remove(grid_peak)
        self.rejected[grid_peak] = reason
        self.fit = None


class MeanKappa:
    """The mean convergence of halos over the pixels of a mask."""

    def __init__(self, gridded: GriddedShear, mask: Mask) -> None:
        step = 1 + int(np.sqrt(np.count_nonzero(mask))) // _MOST_PIXELS_A_SIDE
        if not mask[step // 2 :: step, step // 2 :: step].any():
            step = 1
        rows, columns = np.nonzero(mask[step // 2 :: step, step // 2 :: step])
        first = step // 2 + 0.5
        self._positions = gridded.on_plane(first + step * columns, first + step * rows)
        self._softening = PIXEL_SOFTENING * step * gridded.pixel

    def __call__(self, halos: list[NfwHalo]) -> float:
        return float(convergence_of(halos, self._positions, self._softening).mean())


def _own_significance(
    grid_peak: GridPeak, halos: Halos, noise: Array, gridded: GriddedShear, mean_kappa: MeanKappa
) -> float:
    """A peak's S/N, less what the other halos add there. The map's mean is zero."""
    fitted = zip(halos.members, halos.models, strict=True)
    others = [halo for member, halo in fitted if member != grid_peak]
    here = convergence_of(others, np.array(grid_peak.position(gridded)), gridded.resolution)
    return grid_peak.significance - (float(here) - mean_kappa(others)) / float(
        noise[grid_peak.pixel]
    )


def _reach_of_the_data(fit: HaloFit) -> float:
    """Return how far the data reach from the main halo.

    In Mpc: the distance from the main halo within which nine tenths of the weight lie.
    """
    heaviest = max(fit.halos, key=lambda halo: halo.mass)
    distances = abs(fit.sectors.position - heaviest.centre)
    order = np.argsort(distances)
    weight_within = np.cumsum(fit.sectors.weight[order])
    last = order[np.searchsorted(weight_within, 0.9 * weight_within[-1])]
    return float(distances[last]) * fit.geometry.scale


def _why_the_fit_fails(fit: HaloFit) -> str | None:
    if fit.is_off_the_scale:
        return "no halo of a possible mass makes this shear. Check the redshifts and the shapes"
    reach = _reach_of_the_data(fit)
    if reach < _ENOUGH_MPC:
        return (
            f"the field is too small. Its galaxies reach only {reach:.3f} Mpc from the halo, and "
            f"{_ENOUGH_MPC} Mpc are needed"
        )
    return None


def _fit_members(
    halos: Halos,
    surroundings: Surroundings,
    gridded: GriddedShear,
    geometry: Geometry,
    outer: float,
) -> HaloFit | None:
    centres = [grid_peak.position(gridded) for grid_peak in halos.members]
    widest_core = max(grid_peak.core_radius for grid_peak in halos.members) * gridded.pixel
    inner = max(_INNER_MPC / geometry.scale, gridded.resolution, widest_core)
    if inner >= outer:
        return None
    sectors = surroundings.sectors(centres, np.geomspace(inner, outer, _RINGS + 1))
    if len(sectors.weight) < _FEWEST_SECTORS * len(centres) or not sectors.unit_variance:
        return None
    return fit_halos(sectors, centres, geometry, inner, outer)


def _reject_those_in_cores(halos: Halos, gridded: GriddedShear, core_radius: float) -> None:
    """The fit leaves the cores out, so it could not tell two halos within one apart."""
    kept: list[complex] = []
    strongest_first = sorted(
        halos.members, key=lambda each: (not each.is_given, -each.significance)
    )
    for grid_peak in strongest_first:
        position = grid_peak.position(gridded)
        if grid_peak.is_given or all(abs(position - other) > core_radius for other in kept):
            kept.append(position)
        else:
            halos.reject(grid_peak, "it is in the core of a stronger halo")


def find_halos(
    grid_peaks: list[GridPeak],
    noise: Array,
    mask: Mask,
    gridded: GriddedShear,
    geometry: Geometry,
    spread: float,
) -> tuple[Halos, str | None]:
    """Fit halos at the peaks, and return those that the shear supports.

    Also return why no halo could be fitted, if the peaks themselves are not at fault.
    """
    threshold = halo_threshold(gridded, mask)
    halos = Halos(list(grid_peaks))
    for grid_peak in grid_peaks:
        if not grid_peak.is_given and not grid_peak.significance >= threshold:
            halos.reject(grid_peak, f"in a field of this size, noise can reach S/N {threshold:.1f}")
    _reject_those_in_cores(halos, gridded, _INNER_MPC / geometry.scale)
    if not halos.members:
        return halos, None
    peaks = [grid_peak for grid_peak in halos.members if not grid_peak.is_given]
    peaks.sort(key=lambda grid_peak: (not grid_peak.is_listed, -grid_peak.significance))
    left_out = peaks[_MOST_FITTED:]
    for grid_peak in left_out:
        halos.reject(grid_peak, f"only {_MOST_FITTED} peaks are fitted")

    outer = max(OUTER_MPC / geometry.scale, 4 * gridded.resolution)
    centres = [grid_peak.position(gridded) for grid_peak in halos.members]
    surroundings = Surroundings(gridded, centres, outer, spread)
    mean_kappa = MeanKappa(gridded, mask)
    while halos.members and halos.fit is None:
        halos.fit = _fit_members(halos, surroundings, gridded, geometry, outer)
        if halos.fit is None:
            return halos, "the field is too small. It has too few galaxies outside the halo's core"
        _reject_the_weakest(halos, threshold, noise, gridded, mean_kappa)
    if halos.fit is None:  # every one was rejected
        return halos, None
    halos.is_incomplete = any(
        _own_significance(grid_peak, halos, noise, gridded, mean_kappa) >= threshold
        for grid_peak in left_out
    )
    failure = _why_the_fit_fails(halos.fit)
    if failure is not None:
        halos.fit = None
    return halos, failure


def _reject_the_weakest(
    halos: Halos, threshold: float, noise: Array, gridded: GriddedShear, mean_kappa: MeanKappa
) -> None:
    """Drop one halo that the fit does not bear out, if there is one. The rest need a new fit."""
    assert halos.fit is not None
    numbered = list(enumerate(halos.members))
    undetected = [grid_peak for number, grid_peak in numbered if not halos.fit.is_detected(number)]
    if undetected:
        weakest = min(undetected, key=lambda grid_peak: grid_peak.significance)
        halos.reject(weakest, "the shear around it shows no halo")
        return
    # Noise on the flank of a real halo makes a high peak too.
    strongest = max(halos.members, key=lambda grid_peak: grid_peak.significance)
    own = {
        grid_peak: _own_significance(grid_peak, halos, noise, gridded, mean_kappa)
        for grid_peak in halos.members
        if not grid_peak.is_given and grid_peak is not strongest
    }
    if own and min(own.values()) < threshold:
        weakest = min(own, key=own.__getitem__)
        halos.reject(weakest, "noise on the flank of another halo could have made it")
