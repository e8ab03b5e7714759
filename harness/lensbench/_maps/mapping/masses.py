"""From a map of kappa and its peaks to masses: fit halos, fix the mass sheet, sum apertures."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .grid import GriddedShear, blurred
from .halos import OUTER_MPC, HaloFit, Halos, MeanKappa, find_halos
from .inversion import Convergence
from .noise import Noise, NoiseMap
from .options import MapOptions
from .peaks import GridPeak, as_peak, halo_threshold
from .profiles import PIXEL_SOFTENING, NfwHalo, convergence_of, shear_profile
from .records import Aperture, Cards, MassMap, Peak, ShearProfile
from .sky import Geometry, ShearModel

# --- The projected mass within a circle around a peak, and its error.

_DEFAULT_MPC = 0.5
_LEAST_WINDOWS = 3  # so that the smoothing moves little mass across the aperture's edge
_LEAST_WINDOWS_WITHOUT_FIT = 2  # in a smaller aperture, the map alone misses over 5% of a halo
_MOST_DRAWS = 400  # for an error that is good to 4%
_FEWEST_DRAWS = 50  # in a very wide field
_SHEET_STEP = 0.01  # the change in the mean kappa for which a mass's change is reported


def _aperture_radius(options: MapOptions, geometry: Geometry, gridded: GriddedShear) -> float:
    """Return the radius of the apertures, in arcminutes."""
    pixel = gridded.pixel * max(gridded.spacing)
    given = options.aperture_mpc / geometry.scale if options.aperture_mpc else options.aperture
    if given is None:
        of_windows = _LEAST_WINDOWS * (gridded.smoothing or 0)
        return float(f"{max(_DEFAULT_MPC / geometry.scale, of_windows, pixel):.3g}")
    if given < pixel:
        raise UsageError(
            f"The aperture's radius, {given:.3g} arcmin, is less than a pixel, {pixel:.3g} arcmin, "
            "so the map cannot give its mass. Give a larger --aperture."
        )
    return given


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
    """The linear filter that turns a map of kappa into one aperture mass.

    The mass is the sum of ``weights`` times kappa, plus what the map has ``lost`` of it.

    The loss is worked out from halos. ``covered`` is as for `Aperture`.
    """

    weights: Array
    lost: Callable[[Sequence[NfwHalo]], float]
    covered: float


class Apertures:
    """Measures aperture masses and their errors on one map.

    ``model`` is that by which the map of kappa was made.
    """

    def __init__(
        self, kappa: Array, mask: Mask, gridded: GriddedShear, geometry: Geometry, model: ShearModel
    ) -> None:
        self._kappa = _filled_in(kappa).astype(float, copy=False)
        self._is_cut = np.isnan(kappa)
        self._mask = mask
        self._gridded = gridded
        self._model = model
        pixel_area = (geometry.scale * gridded.pixel) ** 2 * gridded.aspect
        self._mass_per_kappa = geometry.critical * pixel_area
        # A change in the weak-limit map moves kappa by this factor.
        self._remainder = model.remainder(self._kappa)

    def _filter(self, grid_peak: GridPeak, radius: float) -> _Filter:
        gridded = self._gridded
        pixels = radius / gridded.pixel
        # The box holds the disc, and two blurs of it that each reach four widths.
        reaches = pixels / np.array(gridded.spacing) + 8 * gridded.widths + 2
        box = tuple(
            slice(max(int(middle - reach), 0), min(int(middle + reach) + 1, length))
            for middle, reach, length in zip(
                grid_peak.pixel, reaches, self._mask.shape, strict=True
            )
        )
        rows, columns = np.ogrid[box]
        distances = np.hypot(columns - grid_peak.column, (rows - grid_peak.row) * gridded.aspect)
        disc = np.clip(pixels + 0.5 - distances, 0, 1)  # each pixel's share inside the circle
        # To first order, this takes back the mass that the window moved across the edge.
        sharpened = 2 * disc - blurred(disc, gridded.widths)
        weights = np.zeros(self._mask.shape)
        weights[box] = self._mass_per_kappa * sharpened

        positions = gridded.on_plane(columns + 0.5, rows + 0.5)

        def lost(halos: Sequence[NfwHalo]) -> float:
            """The halos show what is still missing: beyond that order, and in a masked core."""
            model = convergence_of(halos, positions, PIXEL_SOFTENING * gridded.pixel)
            seen = blurred(model, gridded.widths)
            seen = np.where(self._is_cut[box], np.minimum(seen, self._kappa[box]), seen)
            return self._mass_per_kappa * float(np.sum(disc * model - sharpened * seen))

        whole_area = math.pi * pixels**2 / gridded.aspect
        covered = min(float(disc[self._mask[box]].sum()) / whole_area, 1)
        return _Filter(weights, lost, covered)

    def _per_mean_kappa(self, mass_filter: _Filter) -> float:
        """How the mass changes with the map's mean."""
        change = np.sum(mass_filter.weights * self._remainder)
        return float(change / self._remainder[self._mask].mean())

    def _errors(
        self, filters: Sequence[_Filter], noise: Noise, fit: HaloFit | None, sheet: MeanKappa | None
    ) -> Array:
        """The same galaxies make the map and the fit, so both errors come from one draw."""
        slopes = np.array([self._per_mean_kappa(aperture_filter) for aperture_filter in filters])
        mean_filter = self._mask / np.count_nonzero(self._mask)
        at_fixed_mean = [
            (aperture_filter.weights - slope * mean_filter) * self._remainder
            for aperture_filter, slope in zip(filters, slopes, strict=True)
        ]
        count = min(noise.draws_for(_FEWEST_DRAWS), _MOST_DRAWS)
        draws = noise.of_sums(at_fixed_mean, count, self._model)
        variance_from_prior = np.zeros(len(filters))
        if fit is not None:
            # The fit reaches a mass in two ways: by what it gives back, and by the sheet.
            gradients = np.array(
                [fit.gradient_of(aperture_filter.lost) for aperture_filter in filters]
            )
            if sheet is not None:
                gradients += np.outer(slopes, fit.gradient_of(sheet))
            influences = [fit.influence_on(gradient) for gradient in gradients]
            draws += noise.of_shear_sums([influence.of_shear_at for influence in influences], count)
            variance_from_prior += [influence.from_prior**2 for influence in influences]
        errors: Array = np.sqrt(np.mean(draws**2, axis=0) + variance_from_prior)
        return errors

    def measure(
        self,
        grid_peaks: Sequence[GridPeak],
        radius: float,
        halos: Halos,
        noise: Noise | None,
        sheet: MeanKappa | None,
    ) -> list[Aperture]:
        """Return the aperture mass of each peak.

        ``sheet`` gives the map's mean kappa from the halos, if that was fitted.
        """
        filters = [self._filter(grid_peak, radius) for grid_peak in grid_peaks]
        errors: list[float | None] = [None] * len(filters)
        if noise is not None and filters:
            errors = self._errors(filters, noise, halos.fit, sheet).tolist()
        return [
            Aperture(
                mass=float(np.sum(aperture_filter.weights * self._kappa))
                + aperture_filter.lost(halos.models),
                error=error,
                sheet=_SHEET_STEP * self._per_mean_kappa(aperture_filter),
                covered=aperture_filter.covered,
            )
            for aperture_filter, error in zip(filters, errors, strict=True)
        ]

    def without_mass(self, grid_peak: GridPeak, radius: float) -> Aperture:
        return Aperture(math.nan, math.nan, math.nan, self._filter(grid_peak, radius).covered)


# --- The masses of all the peaks.

_CLEAR_OF_THRESHOLD = 2.0  # in S/N: a lower peak may owe its place in the table to noise
_WELL_COVERED = 0.9
_LEAST_COVERED = 0.5  # of an aperture. With less, its mass would be mostly a guess
_MEANING = (
    "A mass is projected: it is all that lies along the line of sight within the aperture.",
    "M200c is that of a spherical NFW halo, and includes any neighbour that is not resolved.",
    "The concentration has a prior: with no signal at all, it comes out as 4.0 +/- 1.8.",
    "The errors leave out other structures along the line of sight, and errors in the redshifts.",
)


def _with_model_sheet(found: Convergence, halos: list[NfwHalo], gridded: GriddedShear) -> Array:
    """Make the mass-sheet transformation that gives the map the mean of the halos."""
    kappa = found.kappa.astype(float)
    regions, _ = ndimage.label(np.isfinite(kappa))  # each has a zero point of its own
    for label in np.flatnonzero(np.bincount(regions[found.mask])):
        region = regions == label
        wanted = MeanKappa(gridded, region & found.mask)(halos)
        present = kappa[region & found.mask].mean()
        kappa[region] = found.model.move_sheet(kappa[region], present, wanted)
    return kappa


def _profile(
    listed: list[GridPeak], halos: Halos, gridded: GriddedShear, geometry: Geometry, spread: float
) -> ShearProfile | None:
    """Around the first peak that has a halo, or else around the first."""
    if not listed:
        return None
    main = next((grid_peak for grid_peak in listed if grid_peak in halos.members), listed[0])
    reach = OUTER_MPC / geometry.scale
    profile = shear_profile(gridded, main.position(gridded), reach, spread, halos.models)
    fitted = None if halos.fit is None else (halos.fit.inner, halos.fit.outer)
    return replace(profile, peak=listed.index(main), fitted_range=fitted)


def _sheet_note(halos: Halos, failure: str | None, mean: float | None, options: MapOptions) -> str:
    if options.mean_kappa is not None:
        note = f"The mass sheet is fixed by the given mean kappa, {options.mean_kappa:.4g}."
        if failure is not None:
            note += f" No halo was fitted, since {failure}."
        return note
    if mean is not None:
        return (
            f"The mass sheet is fixed by a fit of {len(halos.members)} NFW halo(s), whose mean "
            f"kappa over the map is {mean:.4g}."
        )
    note = (
        f"The data cannot fix the mass sheet, since {failure or 'no peak is clearly a halo'}. So "
        "there is no mass, and the map's zero is arbitrary."
    )
    remedy = "the mean kappa, give --mean-kappa" if failure else "where the halo is, give --centre"
    warn(f"{note} If you know {remedy}.")
    return "The mass sheet is not fixed."


def _aperture_notes(
    peaks: list[Peak], with_mass: dict[int, GridPeak], radius: float, gridded: GriddedShear
) -> Iterator[str]:
    centres = {rank: grid_peak.position(gridded) for rank, grid_peak in with_mass.items()}
    for rank, peak in enumerate(peaks, 1):
        if rank in with_mass and peak.aperture and peak.aperture.covered < _WELL_COVERED:
            yield (
                f"Part of the aperture of peak {rank} has no data. Gaps are bridged, but any mass "
                "beyond the map's edge is left out."
            )
    for first, second in itertools.combinations(centres, 2):
        if abs(centres[first] - centres[second]) < 2 * radius:
            yield f"The apertures of peaks {first} and {second} overlap, so they share some mass."


def _warnings_about_peaks(with_mass: dict[int, GridPeak], threshold: float) -> Iterator[str]:
    """What may bias the mass of a peak whose centre came from the map. The keys are the ranks."""
    for rank, grid_peak in with_mass.items():
        if grid_peak.is_in_gap:
            yield (
                f"A gap in the data hides the core of peak {rank}, so the peaks on its rim are "
                "taken for one halo, at their middle. If you know its place, or that there are "
                "several, give each a --centre."
            )
        if not grid_peak.is_given and grid_peak.significance < threshold + _CLEAR_OF_THRESHOLD:
            yield (
                f"Peak {rank} has S/N {grid_peak.significance:.1f}, just over the {threshold:.1f} "
                "that a mass needs. Noise has raised most such peaks, and their masses can be "
                "twice too high. Give a --centre from other data, which avoids that."
            )


def _warnings_about_all_masses(
    halos: Halos, radius: float, gridded: GriddedShear, options: MapOptions
) -> Iterator[str]:
    if halos.is_incomplete and options.mean_kappa is None:
        yield (
            f"The field has more halos than the {len(halos.members)} that were fitted, so the mass "
            "sheet and every mass are too low. Give a --centre for each halo, or --mean-kappa, or "
            "map a smaller field."
        )
    if halos.fit is None and radius < _LEAST_WINDOWS_WITHOUT_FIT * gridded.resolution:
        yield (
            "The map is too blurred for so small an aperture, and no fitted halo gives back what "
            "it loses, so the masses are too low. Give a larger --aperture."
        )


def _mass_cards(options: MapOptions, geometry: Geometry, radius: float, halos: Halos) -> Cards:
    return {
        "ZLENS": (options.z_lens, "redshift of the lens"),
        "ZSOURCE": (options.z_source or "column", "redshift of the sources"),
        "ZKAPPA": (geometry.z_kappa, "kappa is for a source at this redshift"),
        "COSMO": (geometry.cosmology, "cosmology"),
        "SIGCRIT": (geometry.critical, "for the mean source [solMass / Mpc2]"),
        "ZSPREAD": (geometry.sources.mean_square, "<Z^2> / <Z>^2 of the sources"),
        "APERTURE": (radius, "radius for the peaks' masses [arcmin]"),
        "ARCMIN": (geometry.scale, "one arcmin at the lens [Mpc]"),
        "NHALOS": (len(halos.models), "NFW halos that were fitted together"),
    }


def with_masses(
    result: MassMap,
    found: Convergence,
    grid_peaks: list[GridPeak],
    noise: NoiseMap,
    geometry: Geometry,
    options: MapOptions,
) -> MassMap:
    gridded = found.field.gridded
    spread = found.field.model.spread
    radius = _aperture_radius(options, geometry, gridded)
    halos, failure = find_halos(grid_peaks, noise.rms, found.mask, gridded, geometry, spread)
    fit = halos.fit
    settings = result.settings | _mass_cards(options, geometry, radius, halos)

    kappa = found.kappa
    fitted_mean = None
    sheet = None
    if fit is not None and options.mean_kappa is None:
        kappa = _with_model_sheet(found, fit.halos, gridded)
        fitted_mean = float(kappa[found.mask].mean())
        sheet = MeanKappa(gridded, found.mask)
        settings["MEANKAPP"] = (fitted_mean, "that of the fitted halos")
        settings["SHEETFIX"] = ("NFW fit", "how the mass sheet was fixed")

    apertures = Apertures(kappa, found.mask, gridded, geometry, found.model)
    reasons = dict(halos.rejected)
    if failure is not None and options.mean_kappa is None:
        reasons |= dict.fromkeys(halos.members, "the data cannot fix the mass sheet")
    listed = [grid_peak for grid_peak in grid_peaks if grid_peak.is_listed]
    with_mass = [grid_peak for grid_peak in listed if grid_peak not in reasons]
    measured = apertures.measure(with_mass, radius, halos, noise.source, sheet)

    peaks = []
    shown = found.masked(kappa)
    for grid_peak in listed:
        peak = as_peak(grid_peak, shown, noise.is_reported, gridded)
        if fit is not None and grid_peak in halos.members:
            halo = fit.result(halos.members.index(grid_peak), with_errors=bool(gridded.smoothing))
            peak = replace(peak, halo=halo)
        reason = reasons.get(grid_peak)
        if reason is None:
            aperture = measured[with_mass.index(grid_peak)]
            if aperture.covered < _LEAST_COVERED:
                reason = "most of its aperture has no data. Give a smaller one"
        if reason is not None:
            aperture = apertures.without_mass(grid_peak, radius)
        peaks.append(replace(peak, aperture=aperture, no_mass=reason))

    ranked = {rank: listed[rank - 1] for rank, peak in enumerate(peaks, 1) if peak.no_mass is None}
    warnings = [*_warnings_about_peaks(ranked, halo_threshold(gridded, found.mask))]
    if ranked:
        warnings += _warnings_about_all_masses(halos, radius, gridded, options)
    for warning in warnings:
        warn(warning)

    notes = (
        *result.notes,
        *geometry.notes,
        _sheet_note(halos, failure, fitted_mean, options),
        f"Masses are within {radius:.3g} arcmin, or {radius * geometry.scale:.3g} Mpc, of a peak.",
        *(_MEANING if ranked else ()),
        *_aperture_notes(peaks, ranked, radius, gridded),
    )
    return replace(
        result,
        kappa=shown,
        surface_density=shown * geometry.critical,
        peaks=tuple(peaks),
        profile=_profile(listed, halos, gridded, geometry, spread),
        settings=settings,
        notes=notes,
    )
