"""Solve a stack of narrow fields, with one field in each lane of a vector.

A row of fewer than 16 pixels cannot fill the vectors of `matrices`. So eight fields are
interleaved, and treated as one field of vectors. The steps are those of `matrices`, unfolded.
A single field takes the same steps, so that it has the same answer as in a stack.
"""

from typing import Any

import numpy as np

from .._runtime.compiled import compiled, inlined
from .._types import Array
from . import modes
from .pixels import Stencils
from .simd import LANES, aligned_zeros, load, row_of, shifted, splat, store

_U1, _U2, _SPECTRUM = range(3)  # the arrays of work


class NarrowPoisson:
    """A Poisson solver for stacks of narrow fields.

    It is for one shape. Not for two callers at once.

    With ``is_turned``, ``shape`` is that of the given fields, transposed.
    """

    @np.errstate(under="ignore")
    def __init__(
        self, shape: tuple[int, int], aspect: float, dtype: np.dtype[Any], is_turned: bool
    ) -> None:
        ny, nx = shape
        self._is_turned = is_turned
        numbers = np.arange(nx)
        cosines = np.cos(np.pi / nx * np.outer(numbers, numbers + 0.5))
        squared_norms = np.where(numbers == 0, nx, nx / 2)[:, None]
        self._matrices = np.array([cosines / squared_norms, cosines.T], dtype)
        self._pivots = modes.all_pivots(ny, modes.decay_rates(numbers, nx, aspect)).astype(dtype)
        self._work = aligned_zeros((3, ny * nx * LANES), dtype)
        # Where each of a given field's pixels goes in the work.
        places = np.arange(0, ny * nx * LANES, LANES).reshape(shape)
        self._places = (places.T if is_turned else places).flatten()

    def solve_fields(self, u1: Array, u2: Array, stencils: Stencils, out: Array) -> None:
        """Fill ``out`` with K for each field, as `Poisson.solve_fields` does."""
        if self._is_turned:
            u1, u2 = u2, u1
        u1, u2, out = (array.reshape(-1, len(self._places)) for array in (u1, u2, out))
        _solve_fields(
            u1, u2, out, *stencils, self._places, self._matrices, self._pivots, self._work
        )


@inlined
def _form_source(work: Array, indices: Any, weights: Array, ny: int, nx: int, f: Any) -> None:
    u1 = row_of(work, _U1)
    u2 = row_of(work, _U2)
    for j in range(ny):
        for i in range(nx):
            total = splat(weights[0, 0] - weights[0, 0])
            for point in range(4):
                across = load(u2, (row_of(indices, j)[point] * nx + i) * LANES)
                along = load(u1, (j * nx + row_of(indices, ny + i)[point]) * LANES)
                total = total + splat(row_of(weights, j)[point]) * across
                total = total + splat(row_of(weights, ny + i)[point]) * along
            store(f, (j * nx + i) * LANES, total)


@inlined
def _transform_rows(source: Any, matrix: Any, ny: int, nx: int, target: Any) -> None:
    for start in range(0, ny * nx * LANES, nx * LANES):
        row = shifted(source, start)
        for k in range(nx):
            total = splat(matrix[k * nx]) * load(row, 0)
            for i in range(1, nx):
                total = total + splat(matrix[k * nx + i]) * load(row, i * LANES)
            store(target, start + k * LANES, total)


@inlined
def _solve_modes(spectrum: Any, pivots: Any, ny: int, nx: int) -> None:
    """Eliminate and substitute along y, in place, and then give mode 0 zero mean."""
    for at in range(ny * nx):
        y = load(spectrum, at * LANES)
        if at >= nx:
            y = y + load(spectrum, (at - nx) * LANES)
        store(spectrum, at * LANES, splat(pivots[at]) * y)
    for at in range((ny - 1) * nx - 1, -1, -1):
        further = splat(pivots[at]) * load(spectrum, (at + nx) * LANES)
        store(spectrum, at * LANES, load(spectrum, at * LANES) + further)
    for lane in range(LANES):
        total = 0.0
        for j in range(ny):
            total += spectrum[j * nx * LANES + lane]
        for j in range(ny):
            spectrum[j * nx * LANES + lane] -= total / ny


@compiled
def _solve_fields(
    u1: Array,
    u2: Array,
    out: Array,
    indices: Any,
    weights: Array,
    places: Any,
    matrices: Array,
    pivots: Array,
    work: Array,
) -> None:
    ny, nx = pivots.shape
    spectrum = row_of(work, _SPECTRUM)
    for first in range(0, len(out), LANES):
        count = min(LANES, len(out) - first)  # the other lanes keep earlier fields, to no harm
        for lane in range(count):
            for pixel in range(len(places)):
                row_of(work, _U1)[places[pixel] + lane] = row_of(u1, first + lane)[pixel]
                row_of(work, _U2)[places[pixel] + lane] = row_of(u2, first + lane)[pixel]
        _form_source(work, indices, weights, ny, nx, spectrum)
        # From here on, the work that held u1 is spare.
        _transform_rows(spectrum, row_of(matrices, 0), ny, nx, row_of(work, _U1))
        _solve_modes(row_of(work, _U1), row_of(pivots, 0), ny, nx)
        _transform_rows(row_of(work, _U1), row_of(matrices, 1), ny, nx, spectrum)
        for lane in range(count):
            for pixel in range(len(places)):
                row_of(out, first + lane)[pixel] = spectrum[places[pixel] + lane]
