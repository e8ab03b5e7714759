"""Say if another sign convention gives a clearly higher peak. Nothing is flipped unasked."""

import warnings
from dataclasses import dataclass

import numpy as np

from lensbench._types import Array, Mask

from .chance import highest_by_chance, robust_scatter

Signs = tuple[int, int]
"""The factors of g1 and of g2."""

FLIPS: dict[str | None, Signs] = {None: (1, 1), "g1": (-1, 1), "g2": (1, -1), "both": (-1, -1)}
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
    """``looks_flat`` says that the positions look like x and y, though taken for RA and Dec."""
    mask = mask[:: maps.step, :: maps.step]
    margin = _MARGIN
    if noise is None:  # the quieter map's own scatter stands in
        margin = _MARGIN_WITHOUT_NOISE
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
        warnings.warn(
            f"The B-mode (S/N {b_mode_height:.1f}) outweighs the E-mode under every sign. "
            "The shapes may be turned by 45 degrees, or their columns swapped. Check --columns.",
            stacklevel=4,
        )
    elif heights[best] > max(by_chance, margin * own_height):
        warnings.warn(
            f"The highest peak has S/N {own_height:.1f}, and would have {heights[best]:.1f}. "
            + _remedy(best, flip, looks_flat),
            stacklevel=4,
        )
