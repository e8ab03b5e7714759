"""The direct method as published (Lombardi & Bertin 1999, section 3), on FFTW if it is there.

Each component of u is mirrored to length 2N - 1, odd along its own axis and even along the other,
which turns the cosine series into a Fourier series. The paper does not spell the mirroring out;
its good and bad numbers imply it.
"""

import numpy as np

from .._problem.grid import Grid
from .._problem.options import Options
from .._types import Array
from .interface import Progress, Solver
from .real_transforms import real_transforms

_ODD = -1
_EVEN = 1


def _mirror(u: Array, along_x: int, along_y: int, out: Array) -> None:
    ny, nx = u.shape
    out[:ny, :nx] = u
    if along_x == _ODD:  # an odd function is zero at 0
        out[:ny, 0] = 0
    if along_y == _ODD:
        out[0, :nx] = 0
    np.multiply(out[:ny, nx - 1 : 0 : -1], along_x, out=out[:ny, nx:])
    np.multiply(out[ny - 1 : 0 : -1], along_y, out=out[ny:])


class PaperSolver(Solver):
    """For reproducing the paper. Slow where 2N - 1 has a large prime factor; O(h) at the edge."""

    _OPTIONS = Solver._OPTIONS | {"planning", "tol"}

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(18 * options.dtype.itemsize)
        rows = 2 * grid.ny - 1
        columns = 2 * grid.nx - 1
        self._transforms = real_transforms((rows, columns), options)

        # The continuous eigenvalues alpha^2 + beta^2, and the transforms' missing normalisation.
        alpha = 2 * np.pi * np.fft.rfftfreq(columns)
        beta = 2 * np.pi * np.fft.fftfreq(rows, grid.dy / grid.dx)[:, None]
        squared = (alpha**2 + beta**2) * (rows * columns / grid.dx)
        squared[0, 0] = np.inf
        self._filters = [(k / squared).astype(options.dtype) for k in (alpha, beta)]

    def _solve(self, u1: Array, u2: Array, out: Array) -> Progress:
        transforms = self._transforms
        _mirror(u1, along_x=_ODD, along_y=_EVEN, out=transforms.real)
        transforms.forward(0)
        _mirror(u2, along_x=_EVEN, along_y=_ODD, out=transforms.real)
        transforms.forward(1)

        # The transforms of u are imaginary and that of K is real: K^ = -i (k . u^) / k^2.
        first, second = transforms.spectra
        np.multiply(first.imag, self._filters[0], out=first.real)
        np.multiply(second.imag, self._filters[1], out=second.real)
        first.real += second.real
        first.imag = 0
        transforms.backward()
        ny, nx = out.shape
        values = transforms.real[:ny, :nx]
        np.subtract(values, values.mean(), out=out)
        return None
