"""Say if another sign convention gives a clearly higher peak. Nothing is flipped unasked."""

import math
import warnings

import numpy as np

from lensbench._types import Array, Mask

FLIPS = {None: (1, 1), "g1": (-1, 1), "g2": (1, -1), "both": (-1, -1)}
_FALSE_ALARMS = 0.004  # the chance that noise alone gets advice


def _highest_by_chance(windows: float) -> float:
    """For three Gaussian maps of ``windows`` sigma^2 each, by their Euler characteristic."""
    height = 4.0
    for _ in range(5):
        peaks = windows * height / 2 / (2 * math.pi) ** 1.5 + math.sqrt(2 * windows) / (2 * math.pi)
        height = math.sqrt(2 * math.log(3 * max(peaks, 1) / _FALSE_ALARMS))
    return height


def check_signs(
    maps: tuple[Array, Array, Array],
    noise: Array | None,
    mask: Mask,
    windows: float,
    flip: str | None,
    flat: bool,
) -> None:
    """``maps`` are the E-mode, that with g2 flipped, and the B-mode. The other signs negate them.

    ``flat`` says that the positions look like x and y, though taken for RA and Dec.
    """
    margin = 1.05
    if noise is None:  # the quieter map's own scatter stands in, but the noise may be uneven
        margin = 1.7
        scatter = min(1.48 * np.median(abs(m[mask] - np.median(m[mask]))) for m in maps[:2])
        noise = np.full(mask.shape, max(scatter, 1e-300))
    own, mirrored, turned = (each[mask] / noise[mask] for each in maps)
    peaks = {
        (1, 1): own.max(),
        (-1, -1): -own.min(),
        (1, -1): mirrored.max(),
        (-1, 1): -mirrored.min(),
    }
    best, least = max(peaks, key=peaks.__getitem__), _highest_by_chance(windows)
    if abs(turned).max() > max(least + 0.5, 1.15 * margin * peaks[best]):
        warnings.warn(
            f"The B-mode (S/N {abs(turned).max():.1f}) outweighs the E-mode under every sign. "
            "The shapes may be turned by 45 degrees, or their columns swapped. Check --columns.",
            stacklevel=4,
        )
    elif peaks[best] > max(least, margin * peaks[1, 1]):
        right = tuple(np.multiply(best, FLIPS[flip]))
        name = next(name for name, signs in FLIPS.items() if signs == right)
        remedy = (
            f"The file seems to have another sign convention. Try --flip {name}."
            if name
            else "Leave out --flip."
        )
        if flat and best == (1, -1):
            remedy = "The positions look flat, and RA mirrors them. If so, add --flat."
        warnings.warn(
            f"The highest peak has S/N {peaks[1, 1]:.1f}, and would have {peaks[best]:.1f}. "
            + remedy,
            stacklevel=4,
        )
