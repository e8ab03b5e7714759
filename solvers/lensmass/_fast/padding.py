"""Solve rows of any length N with transforms of a fast length M > N.

The source is padded with zeros. That grid has links across the cut between columns N - 1 and N
which the real one lacks; a layer of dipoles on the cut cancels the flux through them. For the
cosine along y with eigenvalue mu, the strength is the uncorrected jump across the cut times

    1 + G(N) + G(M - N),    G(n) = cosh((n - 1/2) t) / (2 sinh(t/2) sinh(n t)),

where G(n) is the response at the end of a chain of n pixels, and mu / a = 4 sinh^2(t/2).
Multiplying each cosine by a gain is a convolution of the jumps and their mirror image.
"""

from typing import Any

import numpy as np

from .._runtime.compiled import inlined
from .._types import Array
from .modes import mode_order
from .simd import shifted

_MOST_DIRECT_ROWS = 600  # up to here, a plain sum is quicker than two calls of an FFT


def _end_response(n: int, t: Array) -> Array:
    response: Array = (1 + np.exp(-(2 * n - 1) * t)) / (np.expm1(t) * -np.expm1(-2 * n * t))
    return response


def cut_vectors(width: int, length: int) -> tuple[Array, Array]:
    """The transform of a unit dipole, and the weights that average a row's first N pixels.

    The average is in the units of mode 0.
    """
    angle = np.pi / length * mode_order(length)[1:]
    edge = np.sin(width * angle)
    half_step = np.sin(angle / 2)
    return np.append(0, -2 * edge * half_step), np.append(1, edge / half_step / width)


JUMPS, MEANS, STRENGTHS = range(3)  # the rows of `DipoleLayer.layer`


class DipoleLayer:
    """The dipole layer that corrects for padding rows to a fast length.

    The solver finds its jumps and means, and then needs its strengths.

    ``kernel`` turns the one into the other in `convolve`. It is empty where `by_fft` is quicker.
    """

    def __init__(self, rows: int, width: int, length: int, aspect: float, dtype: np.dtype) -> None:
        t = 2 * np.arcsinh(np.sin(np.pi / 2 / rows * np.arange(1, rows)) / np.sqrt(aspect))
        gain = 1 + _end_response(width, t) + _end_response(length - width, t)
        # The mean along y carries no flux across the cut, so it needs no dipole.
        self._gain = np.concatenate([[0], gain * (2 * aspect / length), [0]])
        is_direct = rows <= _MOST_DIRECT_ROWS
        self.kernel = np.tile(np.fft.irfft(self._gain), 2) if is_direct else np.empty(0)
        self.layer = np.zeros((3, rows), dtype)

    def by_fft(self) -> None:
        jumps = self.layer[JUMPS]
        with np.errstate(all="ignore"):  # the caller reports any overflow
            mirrored = np.concatenate([jumps, jumps[::-1]], dtype=float)
            self.layer[STRENGTHS] = np.fft.irfft(np.fft.rfft(mirrored) * self._gain)[: len(jumps)]


@inlined
def convolve(jumps: Any, rows: int, kernel: Any, strengths: Any) -> None:
    """Convolve the jumps across the cut into the strengths of the dipoles.

    ``kernel`` is even, and holds two periods. A row and its mirror image share their factors.
    """
    for row in range((rows + 1) // 2):
        direct = shifted(kernel, 2 * rows - row)
        mirrored = shifted(kernel, row + 1)
        own = 0.0
        opposite = 0.0
        for other in range(rows):
            factor = direct[other] + mirrored[other]
            own += factor * jumps[other]
            opposite += factor * jumps[rows - 1 - other]
        strengths[row] = own
        strengths[rows - 1 - row] = opposite
