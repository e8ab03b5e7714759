"""The real FFTs of `dct-paper`: FFTW's wherever pyFFTW is installed, and otherwise SciPy's."""

from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._problem.options import Options
from .._types import Array

_PLANNING_SECONDS = 2.0  # for each of the two transforms


class RealTransforms(Protocol):
    """Between the array ``real`` and two ``spectra``. Each may overwrite its input."""

    real: Array
    spectra: list[Any]

    def forward(self, number: int) -> None:
        """Transform ``real`` into one of the spectra."""

    def backward(self) -> None:
        """Transform the first spectrum into ``real``, with no normalisation."""


def _spectrum_layout(shape: tuple[int, int], options: Options) -> tuple[tuple[int, int], Any]:
    return (shape[0], shape[1] // 2 + 1), np.result_type(options.dtype, np.complex64)


class _ByFftw:
    def __init__(self, shape: tuple[int, int], options: Options) -> None:
        from .._runtime.fftw import pyfftw, usable_threads

        self._options = options
        self._usable_threads = partial(usable_threads, options.threads)
        self.real: Array = pyfftw.empty_aligned(shape, options.dtype)
        self.spectra = [pyfftw.empty_aligned(*_spectrum_layout(shape, options)) for _ in range(2)]
        self._make_plans()

    def _make_plans(self) -> None:
        from .._runtime.fftw import Transform
        from .._runtime.wisdom import remembered_plans

        self._threads = self._usable_threads()
        effort = self._options.planning
        plan = partial(
            Transform,
            axes=(0, 1),
            flags=[f"FFTW_{effort.upper()}", "FFTW_DESTROY_INPUT"],
            threads=self._threads,
            planning_timelimit=_PLANNING_SECONDS,
        )
        with ExitStack() as stack:
            if effort == "measure":
                stack.enter_context(remembered_plans())
            self._forward = [plan(self.real, each) for each in self.spectra]
            self._backward = plan(self.spectra[0], self.real, direction="FFTW_BACKWARD")

    def forward(self, number: int) -> None:
        if self._threads != self._usable_threads():  # after a fork
            given = self.real.copy()  # planning overwrites it
            self._make_plans()
            self.real[:] = given
        self._forward[number]()

    def backward(self) -> None:
        self._backward()


class _ByScipy:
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


def real_transforms(shape: tuple[int, int], options: Options) -> RealTransforms:
    try:
        return _ByFftw(shape, options)
    except ImportError:
        return _ByScipy(shape, options)
