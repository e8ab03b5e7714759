"""The projected mass within a circle around a peak, and its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .geometry import Geometry, ShearModel
from .gridded import Gridded, blurred
from .halo_fit import Influence
from .nfw import PIXEL_SOFTENING, NfwHalo, convergence_of
from .noise import Noise
from .peaks import Summit
from .records import Aperture

_DEFAULT_MPC = 0.5
_LEAST_WINDOWS = 3  # so that the smoothing moves little mass across the aperture's edge
_MOST_DRAWS = 400  # for an error that is good to 4%
_FEWEST_DRAWS = 50  # in a very wide field
_SHEET_STEP = 0.01  # the change in the mean kappa for which a mass's change is reported


def default_radius(geometry: Geometry, gridded: Gridded) -> float:
    """In arcminutes."""
    radius = max(_DEFAULT_MPC / geometry.scale, _LEAST_WINDOWS * (gridded.smoothing or 0))
    return float(f"{radius:.3g}")


def _filled_in(kappa: Array) -> Array:
    """Give each pixel that was cut out the nearest value."""
    is_missing = np.isnan(kappa)
    if not is_missing.any():
        return kappa
    nearest = ndimage.distance_transform_edt(
        is_missing, return_distances=False, return_indices=True
    )
    filled: Array = kappa[tuple(nearest)]
    return filled


@dataclass(frozen=True)
class _Filter:
    """The mass is the sum of ``weights`` times kappa, plus what the map has ``lost`` of it.

    ``covered`` is as for `Aperture`.
    """

    weights: Array
    lost: float
    covered: float


class Apertures:
    """``model`` is that by which the map of kappa was made."""

    def __init__(
        self, kappa: Array, mask: Mask, gridded: Gridded, geometry: Geometry, model: ShearModel
    ) -> None:
        self._kappa = _filled_in(kappa).astype(float, copy=False)
        self._is_cut = np.isnan(kappa)
        self._mask = mask
        self._gridded = gridded
        self._model = model
        pixel_area = (geometry.scale * gridded.pixel) ** 2 * gridded.aspect
        self._mass_per_kappa = geometry.critical * pixel_area
        # A change in the weak-limit map moves kappa by this factor.
        self._remainder = 1 - model.spread * self._kappa

    def _filter(self, summit: Summit, radius: float, halos: Sequence[NfwHalo] = ()) -> _Filter:
        gridded = self._gridded
        pixels = radius / gridded.pixel
        # The box holds the disc, and two blurs of it that each reach four widths.
        reaches = pixels / np.array(gridded.spacing) + 8 * gridded.widths + 2
        box = tuple(
            slice(max(int(middle - reach), 0), min(int(middle + reach) + 1, length))
            for middle, reach, length in zip(summit.pixel, reaches, self._mask.shape, strict=True)
        )
        rows, columns = np.ogrid[box]
        distances = np.hypot(columns - summit.column, (rows - summit.row) * gridded.aspect)
        disc = np.clip(pixels + 0.5 - distances, 0, 1)  # each pixel's share inside the circle
        # To first order, this takes back the mass that the window moved across the edge.
        sharpened = 2 * disc - blurred(disc, gridded.widths)
        weights = np.zeros(self._mask.shape)
        weights[box] = self._mass_per_kappa * sharpened

        # The halos show what is still missing: beyond that order, and in a masked core.
        positions = gridded.on_plane(columns + 0.5, rows + 0.5)
        model = convergence_of(halos, positions, PIXEL_SOFTENING * gridded.pixel)
        seen = blurred(model, gridded.widths)
        seen = np.where(self._is_cut[box], np.minimum(seen, self._kappa[box]), seen)
        lost = self._mass_per_kappa * float(np.sum(disc * model - sharpened * seen))

        whole_area = math.pi * pixels**2 / gridded.aspect
        covered = min(float(disc[self._mask[box]].sum()) / whole_area, 1)
        return _Filter(weights, lost, covered)

    def _per_mean_kappa(self, mass_filter: _Filter) -> float:
        """How the mass changes with the map's mean."""
        change = np.sum(mass_filter.weights * self._remainder)
        return float(change / self._remainder[self._mask].mean())

    def _errors(self, filters: Sequence[_Filter], noise: Noise, sheet: Influence | None) -> Array:
        """The same galaxies make the map and fix its sheet, so both errors come from one draw."""
        slopes = np.array([self._per_mean_kappa(each) for each in filters])
        mean_filter = self._mask / np.count_nonzero(self._mask)
        at_fixed_mean = [
            (each.weights - slope * mean_filter) * self._remainder
            for each, slope in zip(filters, slopes, strict=True)
        ]
        count = min(noise.draws_for(_FEWEST_DRAWS), _MOST_DRAWS)
        draws = noise.of_sums(at_fixed_mean, count, self._model)
        variance_from_prior = np.zeros(len(filters))
        if sheet is not None:
            draws += np.outer(noise.of_shear_sum(sheet.of_shear_at, count), slopes)
            variance_from_prior = (slopes * sheet.from_prior) ** 2
        errors: Array = np.sqrt(np.mean(draws**2, axis=0) + variance_from_prior)
        return errors

    def measure(
        self,
        summits: Sequence[Summit],
        radius: float,
        halos: Sequence[NfwHalo],
        noise: Noise | None,
        sheet: Influence | None,
    ) -> list[Aperture]:
        """``sheet`` says how noise moves the mean kappa, if that was fitted."""
        filters = [self._filter(summit, radius, halos) for summit in summits]
        errors: list[float | None] = [None] * len(filters)
        if noise is not None and filters:
            errors = self._errors(filters, noise, sheet).tolist()
        return [
            Aperture(
                mass=float(np.sum(each.weights * self._kappa)) + each.lost,
                error=error,
                sheet=_SHEET_STEP * self._per_mean_kappa(each),
                covered=each.covered,
            )
            for each, error in zip(filters, errors, strict=True)
        ]

    def without_mass(self, summit: Summit, radius: float) -> Aperture:
        return Aperture(math.nan, math.nan, math.nan, self._filter(summit, radius).covered)
