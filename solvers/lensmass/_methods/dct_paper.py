"""The direct method as published (Lombardi & Bertin 1999, section 3), on FFTW if it is there.

K is expanded in cosines, whose gradients are orthogonal. So the misfit is least where each
coefficient is the projection of u on its own gradient, and FFTs give all of those at once.

Each component of u is mirrored to length 2N - 1, odd along its own axis and even along the other,
which turns the cosine series into a Fourier series. The paper does not spell the mirroring out;
its good and bad numbers imply it.
"""

from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from .._problem.grid import Grid
from .._problem.options import Options
from .._types import Array
from .interface import Effort, Solver

_ODD = -1
_EVEN = 1
_PLANNING_SECONDS = 2.0  # for each of the two transforms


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
    """The direct cosine method exactly as the paper gives it.

    For reproducing the paper. Slow where 2N - 1 has a large prime factor; O(h) at the edge.
    """

    _OPTIONS = Solver._OPTIONS | {"planning", "tol"}

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(18 * options.dtype.itemsize)
        rows = 2 * grid.ny - 1
        columns = 2 * grid.nx - 1
        try:
            self._transforms: _ByFftw | _ByScipy = _ByFftw((rows, columns), options)
        except ImportError:
            self._transforms = _ByScipy((rows, columns), options)

        # The continuous eigenvalues alpha^2 + beta^2, and the transforms' missing normalisation.
        alpha = 2 * np.pi * np.fft.rfftfreq(columns)
        beta = 2 * np.pi * np.fft.fftfreq(rows, grid.dy / grid.dx)[:, None]
        squared = (alpha**2 + beta**2) * (rows * columns / grid.dx)
        squared[0, 0] = np.inf
        self._filters = [(k / squared).astype(options.dtype) for k in (alpha, beta)]

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        transforms = self._transforms
        # Mirror and transform each component.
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

        # Transform back, and keep the quarter that is the field.
        transforms.backward()
        ny, nx = out.shape
        values = transforms.real[:ny, :nx]
        np.subtract(values, values.mean(), out=out)
        return None


class _ByFftw:
    """Real FFTs between the array ``real`` and two ``spectra``. Each may overwrite its input."""

    def __init__(self, shape: tuple[int, int], options: Options) -> None:
        from .._runtime.fftw import pyfftw, usable_threads

        self._options = options
        self._usable_threads = partial(usable_threads, options.threads)
        self.real: Array = pyfftw.empty_aligned(shape, options.dtype)
        half = (shape[0], shape[1] // 2 + 1)
        complex_type = np.result_type(options.dtype, np.complex64)
        self.spectra: list[Any] = [pyfftw.empty_aligned(half, complex_type) for _ in range(2)]
        self._make_plans()

    def _make_plans(self) -> None:
        from .._runtime.fftw import Transform, remembered_plans

        self._threads = self._usable_threads()
        effort = self._options.planning
        plan = partial(
            Transform,
            axes=(0, 1),
            flags=[f"FFTW_{effort.upper()}", "FFTW_DESTROY_INPUT"],
            threads=self._threads,
            planning_timelimit=_PLANNING_SECONDS,
        )
        with remembered_plans() if effort == "measure" else nullcontext():
            self._forward = [plan(self.real, spectrum) for spectrum in self.spectra]
            self._backward = plan(self.spectra[0], self.real, direction="FFTW_BACKWARD")

    def forward(self, number: int) -> None:
        """Transform ``real`` into one of the spectra."""
        if self._threads != self._usable_threads():  # after a fork
            given = self.real.copy()  # planning overwrites it
            self._make_plans()
            self.real[:] = given
        self._forward[number]()

    def backward(self) -> None:
        """Transform the first spectrum into ``real``, with no normalisation."""
        self._backward()


class _ByScipy:
    """Real FFTs by SciPy, for use where pyFFTW is not installed."""

    def __init__(self, shape: tuple[int, int], options: Options) -> None:
        from scipy import fft

        self._forward = partial(fft.rfft2, workers=options.threads)
        self._backward = partial(fft.irfft2, s=shape, norm="forward", workers=options.threads)
        self.real: Array = np.empty(shape, options.dtype)
        self.spectra: list[Any] = [None, None]

    def forward(self, number: int) -> None:
        self.spectra[number] = self._forward(self.real)

    def backward(self) -> None:
        self.real = self._backward(self.spectra[0], overwrite_x=True)
