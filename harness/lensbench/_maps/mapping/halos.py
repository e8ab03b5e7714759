"""Decide which peaks are halos, and whether their fit can fix the mass sheet."""

from dataclasses import dataclass, field

import numpy as np

from lensbench._types import Array, Mask

from .chance import highest_by_chance
from .geometry import Geometry
from .gridded import Gridded
from .halo_fit import HaloFit, fit_halos
from .nfw import PIXEL_SOFTENING, NfwHalo, convergence_of
from .peaks import Summit
from .rings import Surroundings

_FALSE_HALOS = 0.01  # the chance that a field of pure noise gets a mass
# The fit leaves out each core, where the centre's error, strong lensing and the central galaxy
# matter. Far out, other structures outweigh the halo.
_INNER_MPC = 0.25
OUTER_MPC = 3.0
_RINGS = 20
_FEWEST_SECTORS = 12  # for each halo
# The sheet is the halo's outer part, so the data must reach well beyond its scale radius.
_ENOUGH_MPC = 0.7
_ENOUGH_OF_R200 = 0.5
_MOST_PIXELS_A_SIDE = 160  # at which the model is averaged


@dataclass
class Halos:
    """``members`` are the summits of ``fit``'s halos. ``rejected`` says why each other has none."""

    members: list[Summit]
    rejected: dict[Summit, str] = field(default_factory=dict)
    fit: HaloFit | None = None

    @property
    def models(self) -> list[NfwHalo]:
        """The fitted halos, if there is a fit."""
        if self.fit is None:
            return []
        return self.fit.halos

    def reject(self, summit: Summit, reason: str) -> None:
        self.members.remove(summit)
        self.rejected[summit] = reason
        self.fit = None


class MeanKappa:
    """The mean convergence of halos over the pixels of a mask."""

    def __init__(self, gridded: Gridded, mask: Mask) -> None:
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
    number: int, halos: Halos, noise: Array, gridded: Gridded, mean_kappa: MeanKappa
) -> float:
    """A summit's S/N, less what the other halos add there. The map's mean is zero."""
    assert halos.fit is not None
    summit = halos.members[number]
    others = [halo for other, halo in enumerate(halos.fit.halos) if other != number]
    here = convergence_of(others, np.array(summit.position(gridded)), gridded.resolution)
    return summit.significance - (float(here) - mean_kappa(others)) / float(noise[summit.pixel])


def _reach_of_the_data(fit: HaloFit) -> float:
    """In Mpc: the distance from the main halo within which nine tenths of the weight lie."""
    heaviest = max(fit.halos, key=lambda halo: halo.mass)
    distances = abs(fit.sectors.position - heaviest.centre)
    order = np.argsort(distances)
    weight_within = np.cumsum(fit.sectors.weight[order])
    last = order[np.searchsorted(weight_within, 0.9 * weight_within[-1])]
    return float(distances[last]) * fit.geometry.scale


def _why_the_fit_fails(fit: HaloFit) -> str | None:
    if fit.is_off_the_scale:
        return "no halo of a possible mass makes this shear. Check the redshifts and the shapes"
    number = int(np.argmax([halo.mass for halo in fit.halos]))
    result = fit.result(number, with_errors=True)
    assert result.m200_error is not None
    # r200 goes as the cube root of the mass, which is taken two errors high.
    largest_radius = fit.halos[number].radius * (1 + 2 * result.m200_error / result.m200) ** (1 / 3)
    needed = min(_ENOUGH_MPC, _ENOUGH_OF_R200 * largest_radius)
    reach = _reach_of_the_data(fit)
    if reach < needed:
        return (
            f"the field is too small. Its galaxies reach only {reach:.3f} Mpc from the halo, and "
            f"{needed:.3f} Mpc are needed"
        )
    return None


def _fit_members(
    halos: Halos, surroundings: Surroundings, gridded: Gridded, geometry: Geometry, outer: float
) -> HaloFit | None:
    centres = [summit.position(gridded) for summit in halos.members]
    widest_core = max(summit.core_radius for summit in halos.members) * gridded.pixel
    inner = max(_INNER_MPC / geometry.scale, gridded.resolution, widest_core)
    if inner >= outer:
        return None
    sectors = surroundings.sectors(centres, np.geomspace(inner, outer, _RINGS + 1))
    if len(sectors.weight) < _FEWEST_SECTORS * len(centres) or not sectors.unit_variance:
        return None
    return fit_halos(sectors, centres, geometry, inner, outer)


def _reject_those_in_cores(halos: Halos, gridded: Gridded, core_radius: float) -> None:
    """The fit leaves the cores out, so it could not tell two halos within one apart."""
    kept: list[complex] = []
    strongest_first = sorted(
        halos.members, key=lambda each: (not each.is_given, -each.significance)
    )
    for summit in strongest_first:
        position = summit.position(gridded)
        if summit.is_given or all(abs(position - other) > core_radius for other in kept):
            kept.append(position)
        else:
            halos.reject(summit, "it is in the core of a stronger halo")


def find_halos(
    summits: list[Summit],
    noise: Array,
    mask: Mask,
    gridded: Gridded,
    geometry: Geometry,
    spread: float,
) -> tuple[Halos, str | None]:
    """Also return why no halo could be fitted, if the summits themselves are not at fault."""
    threshold = highest_by_chance(gridded.windows_in(mask), _FALSE_HALOS)
    halos = Halos(list(summits))
    for summit in summits:
        if not summit.is_given and not summit.significance >= threshold:
            halos.reject(summit, f"in a field of this size, noise can reach S/N {threshold:.1f}")
    _reject_those_in_cores(halos, gridded, _INNER_MPC / geometry.scale)
    if not halos.members:
        return halos, None

    outer = max(OUTER_MPC / geometry.scale, 4 * gridded.resolution)
    centres = [summit.position(gridded) for summit in halos.members]
    surroundings = Surroundings(gridded, centres, outer, spread)
    mean_kappa = MeanKappa(gridded, mask)
    while halos.members and halos.fit is None:
        halos.fit = _fit_members(halos, surroundings, gridded, geometry, outer)
        if halos.fit is None:
            return halos, "the field is too small. It has too few galaxies outside the halo's core"
        _reject_the_weakest(halos, threshold, noise, gridded, mean_kappa)
    if halos.fit is None:  # every one was rejected
        return halos, None
    failure = _why_the_fit_fails(halos.fit)
    if failure is not None:
        halos.fit = None
    return halos, failure


def _reject_the_weakest(
    halos: Halos, threshold: float, noise: Array, gridded: Gridded, mean_kappa: MeanKappa
) -> None:
    """Drop one halo that the fit does not bear out, if there is one. The rest need a new fit."""
    assert halos.fit is not None
    numbered = list(enumerate(halos.members))
    undetected = [summit for number, summit in numbered if not halos.fit.is_detected(number)]
    if undetected:
        weakest = min(undetected, key=lambda summit: summit.significance)
        halos.reject(weakest, "the shear around it shows no halo")
        return
    # Noise on the flank of a real halo makes a high peak too.
    strongest = max(halos.members, key=lambda summit: summit.significance)
    own = {
        summit: _own_significance(number, halos, noise, gridded, mean_kappa)
        for number, summit in numbered
        if not summit.is_given and summit is not strongest
    }
    if own and min(own.values()) < threshold:
        weakest = min(own, key=own.__getitem__)
        halos.reject(weakest, "noise on the flank of another halo could have made it")
