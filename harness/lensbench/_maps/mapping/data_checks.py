"""What looks wrong in the data: their positions, repeated rows, and the signs of the shapes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._maps.readers.records import Catalogue
from lensbench._maps.warning_log import warn
from lensbench._types import Array, Mask

from .options import FLIPS, Signs

# --- How high a peak noise alone can make.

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


# --- Positions that look to be in another unit, or on a plane.

# Galaxies with shapes, per square arcminute. The deepest fields have some hundreds.
_SPARSEST = 0.02
_DENSEST = 1000.0


def warn_of_density(catalogue: Catalogue, x: Array, y: Array, area: float) -> bool:
    """Return whether the positions look to be in another unit. The area is in arcmin^2."""
    density = len(x) / area
    if len(x) < 100 or _SPARSEST <= density <= _DENSEST:
        return False
    may_be_radians = abs(catalogue.x).max() < 6.3 and abs(catalogue.y).max() < 1.6  # 2 pi, pi / 2
    remedy = "Check the positions' unit"
    if not catalogue.flat and density < _SPARSEST:
        remedy = "If the positions are x and y on a plane, add --flat"
    elif not catalogue.flat and may_be_radians:
        remedy = "If the positions are in radians, add --ra-unit rad"
    warn(
        f"The field is {np.ptp(x):.3g} by {np.ptp(y):.3g} arcmin, with {density:.3g} galaxies "
        f"per square arcmin, which no survey has. {remedy}."
    )
    return True


def _reaches_zero(values: Array) -> bool:
    return bool(values.min() - 0.02 * np.ptp(values) <= 0 <= values.max())


def looks_flat(catalogue: Catalogue) -> bool:
    """Say whether positions that were taken for RA and Dec look like x and y.

    x and y taken for RA and Dec are mirrored. Their origin tends to be in the field.
    """
    if catalogue.flat:
        return False
    holds_the_origin = _reaches_zero(catalogue.x) and _reaches_zero(catalogue.y)
    return holds_the_origin and bool(np.ptp(catalogue.x) < 180)


# --- Find galaxies that are listed more than once, as where the tiles of a survey overlap.
#
# A copy brings no new shape, so it would make the noise look lower than it is. Copies need not be
# exact: a galaxy that was measured twice has nearly the same position and shape. Close pairs count
# as copies if there are far more than chance allows, and if their shapes agree.

_CLOSE = 0.04  # of the mean distance between galaxies: half an arcsecond in a usual survey
_RING = 3  # pairs out to this many times as far show how many are close by chance
_PROBED_ROWS = 100_000
_AGREEMENT = 0.5  # the least correlation between the shapes of copies


@dataclass(frozen=True)
class _Neighbours:
    """Pairs of a catalogue's rows that are at nearly the same position.

    Along a chain of copies, each row but the first is a ``second``.
    """

    first: Any
    second: Any
    distance: Array


def _neighbours(x: Array, y: Array, reach: float, shift: float) -> _Neighbours:
    """Cut the field into bands, and pair each row with the next along its band.

    Two rows within ``reach`` of each other share a band for one of the shifts 0 and 1/2.
    """
    band = np.floor(y / (2 * reach) + shift)
    order = np.argsort(band * (2 * np.ptp(x) + reach) + (x - x.min()), kind="stable")
    distance = np.hypot(np.diff(x[order]), np.diff(y[order]))
    close = np.flatnonzero(distance < reach)
    return _Neighbours(order[close], order[close + 1], distance[close])


def _tolerance(x: Array, y: Array, e: Any, close: float) -> float | None:
    """Return how far the shapes of two copies may differ, or None if there are no copies."""
    if not len(x):
        return None
    pairs = _neighbours(x, y, _RING * close, shift=0)
    is_close = pairs.distance < close
    first = e[pairs.first[is_close]]
    second = e[pairs.second[is_close]]
    by_chance = np.count_nonzero(~is_close) / (_RING**2 - 1)
    # Twice what chance gives, and five standard deviations more.
    if len(first) > 2 * by_chance + 5 * math.sqrt(by_chance) + 5:
        power = np.sum(abs(first) ** 2 + abs(second) ** 2) / 2
        if np.vdot(first, second).real > _AGREEMENT * power:
            return 4 * float(np.median(abs(first - second)))
    is_exact = (first == second) & (pairs.distance[is_close] == 0)
    return 0.0 if is_exact.any() else None


def repeated_rows(x: Array, y: Array, e: Any, area: float) -> Mask | None:
    """Return the rows that repeat another, or None if there are none."""
    spacing = math.sqrt(area / len(x))
    close = _CLOSE * spacing
    probe: Any = np.s_[:]
    if (step := len(x) // _PROBED_ROWS) > 1:
        # Narrow diagonal stripes keep neighbours together, and cross every overlap.
        probe = np.flatnonzero(((x + y) / spacing).astype(np.int32) % step == 0)
    tolerance = _tolerance(x[probe], y[probe], e[probe], close)
    if tolerance is None:
        return None

    repeated = np.zeros(len(x), bool)
    for shift in (0, 0.5):
        rows = np.flatnonzero(~repeated)
        pairs = _neighbours(x[rows], y[rows], close, shift)
        agree = abs(e[rows[pairs.first]] - e[rows[pairs.second]]) <= tolerance
        repeated[rows[pairs.second[agree]]] = True
    return repeated if repeated.any() else None


# --- Say if another sign convention gives a clearly higher peak. Nothing is flipped unasked.

_FALSE_ALARMS = 0.004  # the chance that noise alone gets advice
# How many times higher another convention's peak must be. Without a noise map it must be much
# higher, since the noise may be uneven.
_MARGIN = 1.05
_MARGIN_WITHOUT_NOISE = 1.7


@dataclass(frozen=True)
class WeakMaps:
    """Maps in the weak limit, with zero mean. Flipping both components would negate each.

    They have every ``step``-th pixel along each axis.
    """

    e_mode: Array
    g2_flipped: Array
    b_mode: Array
    step: int = 1


def _remedy(better: Signs, flip: str | None, looks_flat: bool) -> str:
    if looks_flat and better == FLIPS["g2"]:
        return "The positions look flat, and RA mirrors them. If so, add --flat."
    in_the_file = tuple(np.multiply(better, FLIPS[flip]))
    name = next(name for name, signs in FLIPS.items() if signs == in_the_file)
    if name is None:
        return "Leave out --flip."
    return f"The file seems to have another sign convention. Try --flip {name}."


def check_signs(
    maps: WeakMaps,
    noise: Array | None,
    mask: Mask,
    windows: float,
    flip: str | None,
    looks_flat: bool,
) -> None:
    """Warn if the map suggests that a component of the shear has the wrong sign.

    ``looks_flat`` says that the positions look like x and y, though taken for RA and Dec.
    """
    mask = mask[:: maps.step, :: maps.step]
    margin = _MARGIN_WITHOUT_NOISE if noise is None else _MARGIN
    if noise is None:  # the quieter map's own scatter stands in
        scatter = min(robust_scatter(maps.e_mode[mask]), robust_scatter(maps.g2_flipped[mask]))
        noise = np.full(mask.shape, max(scatter, 1e-300))
    else:
        noise = noise[:: maps.step, :: maps.step]

    heights = {}
    for g2_sign, values in ((1, maps.e_mode), (-1, maps.g2_flipped)):
        snr = values[mask] / noise[mask]
        heights[1, g2_sign] = snr.max()
        heights[-1, -g2_sign] = -snr.min()
    best = max(heights, key=heights.__getitem__)
    own_height = heights[FLIPS[None]]
    b_mode_height = abs(maps.b_mode[mask] / noise[mask]).max()
    by_chance = highest_by_chance(windows, _FALSE_ALARMS / 3)  # there are three other conventions

    if b_mode_height > max(by_chance + 0.5, 1.15 * margin * heights[best]):
        warn(
            f"The B-mode (S/N {b_mode_height:.1f}) outweighs the E-mode under every sign. "
            "The shapes may be turned by 45 degrees, or their columns swapped. Check --columns."
        )
    elif heights[best] > max(by_chance, margin * own_height):
        warn(
            f"The highest peak has S/N {own_height:.1f}, and would have {heights[best]:.1f}. "
            + _remedy(best, flip, looks_flat)
        )
