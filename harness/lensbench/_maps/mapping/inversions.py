"""The two ways from shear to kappa: the finite-field method, and that of Kaiser and Squires."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

import lensmass
from lensbench._types import Array, Shape

Invert = Callable[[Any], Array]
"""From complex shear to kappa, up to a constant."""

FAINT = 1e-9  # shear scaled by this is in the weak limit, where signal and noise just add
_BAND = 128  # rows, in which a large field is differentiated
_STENCIL = 4  # rows that a derivative may reach


class FiniteField:
    """One solver, set up once for all the maps of a field. ``weights`` are 0 where it is cut.

    It takes one field or a stack. A result is NaN in a cut, and has zero mean in each region.
    """

    def __init__(
        self,
        shape: Shape,
        spacing: tuple[float, float],
        weights: Array | None,
        tolerance: float,
        dtype: Any,
    ) -> None:
        self._spacing = spacing
        self._mask = None
        if weights is not None and not weights.all():
            self._mask = weights > 0
        options: dict[str, Any] = {"mask": self._mask}
        if weights is not None and weights.max() > weights.min(where=weights > 0, initial=np.inf):
            options = {"weights": weights}  # equal ones are only a mask, which is quicker
        self.method = "multigrid"
        if all(each is None for each in options.values()):
            self.method = "dct"
        self._dtype = dtype
        self._solver = lensmass.plan(
            None, shape, spacing, tol=tolerance, dtype=self._dtype, **options
        )

    def field(self, g: Any, scale: float = 1.0) -> tuple[Array, Array]:
        """Return u, the gradient of K = ln(1 - kappa), for a multiple of the reduced shear."""

        def of_rows(rows: slice) -> tuple[Array, Array]:
            g1 = np.multiply(g.real[..., rows, :], scale, dtype=float)
            g2 = np.multiply(g[..., rows, :].imag, scale, dtype=float)
            return lensmass.u_from_shear(g1, g2, self._spacing, self._mask)

        if self._mask is not None or self._dtype == np.float64:
            return of_rows(slice(None))
        # Differences need double precision. Taking them in bands saves holding it for all.
        u1, u2 = np.empty((2, *g.shape), self._dtype)
        for start in range(0, g.shape[-2], _BAND):
            first = max(start - _STENCIL, 0)
            with_margin = of_rows(slice(first, start + _BAND + _STENCIL))
            less_margin = slice(start - first, start - first + _BAND)
            for whole, band in zip((u1, u2), with_margin, strict=True):
                whole[..., start : start + _BAND, :] = band[..., less_margin, :]
        return u1, u2

    def potential(self, u1: Array, u2: Array) -> Array:
        values: Array = self._solver.solve(u1, u2).values
        return values

    def weak(self, g: Any) -> Array:
        """Return kappa, taking g for the shear itself."""
        kappa = self.potential(*self.field(g, FAINT))
        kappa /= -FAINT
        return kappa

    def beside(self, lens: Any) -> Invert:
        """Return the way from a small change in the reduced shear of a lens to that in -K."""

        def exact_field(g: Any) -> tuple[Array, Array]:
            return lensmass.u_from_shear(g.real, g.imag, self._spacing, self._mask)

        lens = lens.astype(complex)
        own1, own2 = exact_field(lens)

        def change(g: Any) -> Array:
            u1, u2 = exact_field(lens + FAINT * g)
            return self.potential(u1 - own1, u2 - own2) / -FAINT

        return change

    def b_mode(self, u1: Array, u2: Array, potential: Array) -> Array:
        """As `lensmass.b_mode_from_shear`, from a potential that is known. u is overwritten."""
        # The field of a faint shear (K, 0) is (-dK/dx, dK/dy), by the solver's own differences.
        along_x, along_y = self.field(potential, FAINT)
        along_x /= -FAINT
        along_y /= FAINT
        u1 -= along_x
        np.subtract(along_y, u2, out=u2)
        del along_x, along_y
        return self.potential(u2, u1)


def kaiser_squires(shape: Shape, spacing: tuple[float, float], widths: Array) -> Invert:
    """For binned shear, which is padded with zeros to twice its size. The result is smoothed."""
    padded = [fft.next_fast_len(2 * n, real=True) for n in shape]
    per_row = fft.fftfreq(padded[0])[:, None]
    per_column = fft.rfftfreq(padded[1])
    window = np.exp(-2 * np.pi**2 * ((widths[0] * per_row) ** 2 + (widths[1] * per_column) ** 2))
    ky = per_row / spacing[0]
    kx = per_column / spacing[1]
    k_squared = kx**2 + ky**2
    k_squared[0, 0] = np.inf  # the mean is not known
    from_g1 = (kx**2 - ky**2) / k_squared * window
    from_g2 = 2 * kx * ky / k_squared * window

    def invert(g: Any) -> Array:
        modes = fft.rfft2(g.real, padded) * from_g1 + fft.rfft2(g.imag, padded) * from_g2
        kappa: Array = fft.irfft2(modes, padded, overwrite_x=True)
        return kappa[..., : shape[0], : shape[1]].copy()

    return invert
