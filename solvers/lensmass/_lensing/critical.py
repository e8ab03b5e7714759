"""The method holds outside the critical curves only. Find them, and say so."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._problem.inputs import field_pair, require_finite
from .._types import Array, Mask

Warn = Callable[[str], object]

NEARLY_CRITICAL = 0.9
_REMEDY = "Pass mask=lensmass.subcritical(g1, g2) to leave out the critical curves' insides"


def subcritical(g1: ArrayLike, g2: ArrayLike) -> Mask:
    """Return the mask of pixels where `kappa_from_shear` holds.

    It leaves out pixels that are not finite, those with |g| >= 1, and whatever the latter
    enclose: deep inside a critical curve |g| falls below 1 again, but kappa is above 1.

    Parameters
    ----------
    g1, g2
        The reduced shear, as ``[y, x]``.

    Returns
    -------
    ndarray of bool

    Raises
    ------
    ValueError
        If they are not two maps of one shape.

    Examples
    --------
    >>> g = np.zeros((8, 8))
    >>> g[4, 4] = 1.5
    >>> int(lensmass.subcritical(g, g).sum())
    63
    """
    a, b = field_pair(("g1", "g2"), g1, g2)
    if a.ndim != 2:
        raise LensmassError(f"g1 has shape {a.shape}. Pass one 2-D field at a time.")
    finite = np.isfinite(a) & np.isfinite(b)
    with np.errstate(all="ignore"):
        is_critical = finite & (a * a + b * b >= 1)
    usable: Mask = finite & ~_filled(is_critical)
    return usable


def _filled(rings: Mask) -> Mask:
    if not rings.any():
        return rings
    from scipy.ndimage import binary_fill_holes

    filled: Mask = binary_fill_holes(rings)
    return filled


def _where(pixels: Mask) -> str:
    y, x = np.nonzero(pixels)
    return f"{len(x)} pixel(s), in rows {y.min()} to {y.max()} and columns {x.min()} to {x.max()}"


def python_warning(depth: int) -> Warn:
    """Return what raises a warning at the user's line, ``depth`` calls above `require_weak`."""
    return lambda text: warnings.warn(text, stacklevel=depth + 2)


def require_weak(g1: Array, g2: Array, mask: Mask | None, warn: Warn) -> None:
    """Raise an error where the shear is critical, and warn where it nearly is."""
    require_finite("g1", g1, mask)
    require_finite("g2", g2, mask)
    with np.errstate(over="ignore"):
        sizes = np.hypot(g1, g2).reshape(-1, *g1.shape[-2:])
    worst = sizes.max(axis=0, initial=0)  # over a stack
    if mask is not None:
        worst[~mask] = 0
    if (largest := float(worst.max())) >= 1:
        raise LensmassError(
            f"|g| reaches 1 in {_where(worst >= 1)} (largest {largest:.3g}). The method holds "
            f"outside the critical curves only. {_REMEDY}, or smooth g more."
        )
    if largest >= NEARLY_CRITICAL:
        warn(
            f"|g| is above {NEARLY_CRITICAL} in {_where(worst >= NEARLY_CRITICAL)}. The map "
            "is unreliable there, and wrong inside any critical curve. Mask those pixels and "
            "what they enclose, or smooth g more."
        )
    if mask is not None:
        filler = sizes == np.roll(sizes, 1, axis=2)  # a sentinel such as -99 is no critical curve
        enclosed = np.any([_filled(rings) for rings in (sizes >= 1) & ~filler], axis=0) & mask
        if enclosed.any() and (mask & ~enclosed).any():
            warn(
                f"Pixels with |g| >= 1 enclose {_where(enclosed)}. kappa is probably above 1 "
                f"there, and the map wrong. {_REMEDY}."
            )
