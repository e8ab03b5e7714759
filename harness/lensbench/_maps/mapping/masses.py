"""From a map of kappa and its peaks to masses: fit halos, fix the mass sheet, sum apertures."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensbench._types import Array

from .apertures import Apertures, default_radius
from .convergence import Convergence
from .geometry import Geometry
from .gridded import Gridded
from .halos import OUTER_MPC, Halos, MeanKappa, find_halos
from .nfw import NfwHalo
from .noise import NoiseMap
from .options import Options
from .peaks import Summit, as_peak
from .records import Peak, ShearProfile
from .rings import shear_profile

_WELL_COVERED = 0.9
_LEAST_COVERED = 0.5  # of an aperture. With less, its mass would be mostly a guess


@dataclass(frozen=True)
class Masses:
    """``kappa`` has the fitted sheet, if ``fitted_mean`` is not None. ``radius`` is in arcmin."""

    kappa: Array
    peaks: tuple[Peak, ...]
    profile: ShearProfile | None
    halo_count: int
    fitted_mean: float | None
    radius: float
    notes: tuple[str, ...]


def _with_model_sheet(found: Convergence, halos: list[NfwHalo], gridded: Gridded) -> Array:
    """Make the mass-sheet transformation that gives the map the mean of the halos."""
    kappa = found.kappa.astype(float)
    regions, _ = ndimage.label(np.isfinite(kappa))  # each has a zero point of its own
    for label in np.flatnonzero(np.bincount(regions[found.mask])):
        region = regions == label
        wanted = MeanKappa(gridded, region & found.mask)(halos)
        present = kappa[region & found.mask].mean()
        # 1 - f kappa changes by one factor everywhere. With f = 0 that adds a constant.
        spread = found.model.spread
        remainder = (1 - spread * kappa[region]) / (1 - spread * present)
        kappa[region] += (wanted - present) * remainder
    return kappa


def _profile(
    listed: list[Summit], halos: Halos, gridded: Gridded, geometry: Geometry, spread: float
) -> ShearProfile | None:
    """Around the first peak that has a halo, or else around the first."""
    if not listed:
        return None
    main = next((summit for summit in listed if summit in halos.members), listed[0])
    reach = OUTER_MPC / geometry.scale
    profile = shear_profile(gridded, main.position(gridded), reach, spread, halos.models)
    return replace(profile, peak=listed.index(main))


def _reasons_for_no_mass(halos: Halos, failure: str | None, options: Options) -> dict[Summit, str]:
    reasons = dict(halos.rejected)
    if failure is not None and options.mean_kappa is None:
        reasons |= dict.fromkeys(halos.members, "the data cannot fix the mass sheet")
    return reasons


def _sheet_note(halos: Halos, failure: str | None, mean: float | None, options: Options) -> str:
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
    remedy = "If you know the mean kappa, give --mean-kappa."
    if failure is None:
        remedy = "If you know where the halo is, give --centre."
    warnings.warn(f"{note} {remedy}", stacklevel=4)
    return "The mass sheet is not fixed."


def _aperture_notes(
    peaks: list[Peak], listed: list[Summit], radius: float, gridded: Gridded
) -> Iterator[str]:
    centres = {}
    for rank, (peak, summit) in enumerate(zip(peaks, listed, strict=True), 1):
        if peak.aperture is None or peak.no_mass is not None:
            continue
        centres[rank] = summit.position(gridded)
        if peak.aperture.covered < _WELL_COVERED:
            yield (
                f"Part of the aperture of peak {rank} has no data. Gaps are bridged, but any mass "
                "beyond the map's edge is left out."
            )
    for first, second in itertools.combinations(centres, 2):
        if abs(centres[first] - centres[second]) < 2 * radius:
            yield f"The apertures of peaks {first} and {second} overlap, so they share some mass."


def measure_masses(
    found: Convergence,
    summits: list[Summit],
    noise: NoiseMap,
    gridded: Gridded,
    geometry: Geometry,
    options: Options,
) -> Masses:
    spread = options.shear_model(geometry).spread
    halos, failure = find_halos(summits, noise.rms, found.mask, gridded, geometry, spread)
    fit = halos.fit

    kappa = found.kappa
    fitted_mean = None
    sheet = None
    if fit is not None and options.mean_kappa is None:
        mean_kappa = MeanKappa(gridded, found.mask)
        kappa = _with_model_sheet(found, fit.halos, gridded)
        fitted_mean = float(kappa[found.mask].mean())
        sheet = fit.influence_on(mean_kappa)

    radius = options.aperture_radius(geometry) or default_radius(geometry, gridded)
    apertures = Apertures(kappa, found.mask, gridded, geometry, found.model)
    reasons = _reasons_for_no_mass(halos, failure, options)
    listed = [summit for summit in summits if summit.is_listed]
    with_mass = [summit for summit in listed if summit not in reasons]
    measured = apertures.measure(with_mass, radius, halos.models, noise.source, sheet)

    peaks = []
    shown = np.where(found.mask, kappa, np.nan)
    for summit in listed:
        peak = as_peak(summit, shown, noise.is_reported, gridded)
        if fit is not None and summit in halos.members:
            halo = fit.result(halos.members.index(summit), with_errors=bool(gridded.smoothing))
            peak = replace(peak, halo=halo)
        reason = reasons.get(summit)
        if reason is None:
            aperture = measured[with_mass.index(summit)]
            if aperture.covered < _LEAST_COVERED:
                reason = "most of its aperture has no data. Give a smaller --aperture"
        if reason is not None:
            aperture = apertures.without_mass(summit, radius)
        peaks.append(replace(peak, aperture=aperture, no_mass=reason))

    notes = (
        *geometry.notes,
        _sheet_note(halos, failure, fitted_mean, options),
        f"Masses are within {radius:.3g} arcmin, or {radius * geometry.scale:.3g} Mpc, of a peak.",
        *_aperture_notes(peaks, listed, radius, gridded),
    )
    return Masses(
        kappa=kappa,
        peaks=tuple(peaks),
        profile=_profile(listed, halos, gridded, geometry, spread),
        halo_count=len(halos.models),
        fitted_mean=fitted_mean,
        radius=radius,
        notes=notes,
    )
