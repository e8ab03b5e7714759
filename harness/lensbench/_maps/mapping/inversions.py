"""The two ways from shear to kappa, in the weak limit, where signal and noise just add."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

import lensmass
from lensbench._types import Array, Shape

Invert = Callable[[Any], Array]
"""From complex shear to kappa, up to a constant."""

FAINT = 1e-9  # shear scaled by this is in the weak limit


def finite_field(
    shape: Shape,
    spacing: tuple[float, float],
    weights: Array | None,
    lens: Any = None,
    **options: Any,
) -> Invert:
    """For smoothed shear. With the reduced shear of a ``lens``, it gives the change in -K."""
    solver, mask = (
        lensmass.plan(None, shape, spacing, weights=weights, **options),
        None if weights is None else weights > 0,
    )

    def field(g: Any) -> tuple[Array, Array]:
        return lensmass.u_from_shear(g.real, g.imag, spacing, mask)

    own = None if lens is None else np.array(field(lens))

    def invert(g: Any) -> Array:
        u = field(FAINT * g) if own is None else field(lens + FAINT * g) - own
        return solver.solve(*u).values / -FAINT

    return invert


def kaiser_squires(shape: Shape, spacing: tuple[float, float], widths: Array) -> Invert:
    """For binned shear, which is padded with zeros to twice its size. The result is smoothed."""
    padded = [fft.next_fast_len(2 * n, real=True) for n in shape]
    fy, fx = fft.fftfreq(padded[0])[:, None], fft.rfftfreq(padded[1])
    ky, kx = fy / spacing[0], fx / spacing[1]
    squared = kx**2 + ky**2
    squared[0, 0] = np.inf
    window = np.exp(-2 * np.pi**2 * ((widths[0] * fy) ** 2 + (widths[1] * fx) ** 2)) / squared
    plus, cross = (kx**2 - ky**2) * window, 2 * kx * ky * window

    def invert(g: Any) -> Array:
        modes = fft.rfft2(g.real, padded) * plus + fft.rfft2(g.imag, padded) * cross
        kappa: Array = fft.irfft2(modes, padded, overwrite_x=True)[: shape[0], : shape[1]].copy()
        return kappa

    return invert
