"""The whole way from g to kappa on one grid, set up once."""

import math
from functools import partial

import numpy as np

from .._methods.registry import Request
from .._problem.inputs import Array, Mask, real_array
from .._problem.regions import Regions
from .._runtime.compiled import compiled
from .critical import NEARLY_CRITICAL, require_weak
from .exponential import block_to_kappa, scale_remainder, to_kappa
from .kaiser import KaiserField

_WEAK = 0.999 * NEARLY_CRITICAL**2  # below this |g|^2 there is nothing to report


def checked_field(field: KaiserField, g1: Array, g2: Array, mask: Mask | None, depth: int) -> Array:
    """Return u1 and u2 for one field or a stack. ``depth`` is as for `require_weak`."""
    u = np.empty((2, *g1.shape))
    shape = (-1, *g1.shape[-2:])
    stacks = [each.reshape(shape) for each in (g1, g2, *u)]
    inside = np.empty(0, bool) if mask is None else mask.ravel()
    if any(_doubts(a.ravel(), b.ravel(), inside) for a, b in zip(*stacks[:2], strict=True)):
        require_weak(g1, g2, mask, depth + 1)
    for each in zip(*stacks, strict=True):
        field.fill(*each)
    return u


@compiled
def _doubts(g1: Array, g2: Array, mask: Mask) -> int:
    """Count the pixels that are not clearly weak inside the mask, and those critical outside."""
    count = 0
    for i in range(len(g1)):
        squared = g1[i] ** 2 + g2[i] ** 2
        count += squared >= _WEAK if mask.size and not mask[i] else not squared < _WEAK
    return count


class Inversion:
    """Not for two callers at once."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._solver = request.solver()
        self._field = KaiserField(request.grid)
        self._stream = self._solver._stream()
        self._regions = None if request.grid.mask is None else Regions(request.grid)
        self._sums = np.empty(request.grid.ny)
        self._ceiling = math.sqrt(np.finfo(request.options.dtype).max)

    def bytes_held(self) -> float:
        return self._solver._bytes_held() + self._field.nbytes

    def kappa(self, g1: Array, g2: Array, mean: float | None) -> Array:
        _, options, grid = self._request
        shape = (-1, *grid.shape)
        kappa: Array
        if self._stream and (g1.ndim == 2 or options.threads == 1):
            kappa = np.empty(g1.shape)
            doubtful = False
            for a, b, out in zip(*(each.reshape(shape) for each in (g1, g2, kappa)), strict=True):
                poisson, stencils = self._stream
                finish = partial(block_to_kappa, out, self._sums)
                poisson.solve(*self._field.streamed(a, b, stencils), out, finish)
                weak = self._field.largest_streamed() < _WEAK and math.isfinite(out[0, 0])
                if not (weak or doubtful):
                    require_weak(g1, g2, None, 3)
                    doubtful = True
                self._fix_sheet(
                    out, self._sums.sum() if math.isfinite(out[0, 0]) else math.inf, mean
                )
            return kappa
        u = checked_field(self._field, g1, g2, grid.mask, 3)
        kappa = self._solver._solution(*(real_array("u", each, options.dtype) for each in u)).values
        kappa = kappa.astype(float, copy=False)
        for out in kappa.reshape(shape):
            remainder = to_kappa(out)
            self._fix_sheet(
                out, remainder if grid.mask is None else -np.fmin.reduce(out, None), mean
            )
        return kappa.astype(options.dtype, copy=False)

    def _fix_sheet(self, kappa: Array, remainder: float, mean: float | None) -> None:
        """``remainder`` is the sum of 1 - kappa or, with a mask, about its largest."""
        if not remainder < self._ceiling:
            raise ValueError(
                "g1 and g2 give a kappa that overflows. Mask the pixels with |g| near 1."
            )
        if mean is not None and self._regions is None:
            scale_remainder(kappa.ravel(), (1 - mean) * kappa.size / remainder)
        elif mean is not None and self._regions is not None:
            factors = (1 - mean) / (1 - self._regions.means(kappa))
            self._regions.adjust(kappa, 1 / factors - 1, factors, np.nan)
