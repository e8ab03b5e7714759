"""The kernel method, K = integral H . u: 2 N^4 numbers, and as many multiplications.

H is the kernel of Seitz & Schneider (1996), computed through the Green function of the Neumann
problem, with which the paper identifies it. In the terms of `quadrature`, that function is the
inverse G of a Lx + Ly among maps of zero mean, and the kernel is the matrix

    H = G [a dx Qx, dy Qy],

which has a row for each pixel, and a column for each pixel of u1 and then of u2.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from .._problem.grid import Grid
from .._problem.options import Options
from .._problem.quadrature import EDGE_RULES, edge_rules
from .._runtime.blas import blas_threads
from .._runtime.host import require_memory
from .._types import Array, Mask
from .interface import Effort, Solver

_COLUMNS = 64  # of a masked kernel, solved for at a time


class KernelSolver(Solver):
    """The Seitz-Schneider kernel method, which takes O(N^4) time and memory.

    One product with a stored matrix. For comparison: it needs 100 MB at N = 50.
    """

    _OPTIONS = Solver._OPTIONS | {"order", "tol"}
    _GAINS_BY_CROPPING = False  # it has rows and columns for the mask's pixels alone
    _CHECKS_FIRST = False
    _MOST_CONTRAST = 1e8  # it is direct, so only rounding is amplified

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        ny, nx = grid.shape
        # ``scratch`` is the bytes that it takes to build.
        if grid.mask is None:
            self._inside: Any = slice(None)
            pixels = ny * nx
            build = _by_images
            scratch = 48 * pixels * max(ny, nx)
        else:
            self._inside = np.flatnonzero(grid.mask)
            pixels = len(self._inside)
            build = _by_factorisation
            scratch = 32 * _COLUMNS * pixels
        entry = 2 * options.dtype.itemsize  # for u1 and for u2
        require_memory(
            f"The kernel for shape {ny} x {nx}",
            entry * pixels**2 + scratch,
            "Use method='dct', which gives the same map.",
            limit=options.max_memory,
            growth=lambda n: entry * n**4 + 48 * n**3,
        )
        self._held = entry * pixels**2
        self._kernel = build(grid, options)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        return self._solve_stack(u1[None], u2[None], out[None])

    def _solve_stack(self, u1: Array, u2: Array, out: Array) -> Effort:
        flat = (len(out), self._grid.ny * self._grid.nx)
        field = np.hstack([u.reshape(flat)[:, self._inside] for u in (u1, u2)])
        out.fill(np.nan)
        with blas_threads(self._options.threads):
            out.reshape(flat)[:, self._inside] = field @ self._kernel.T
        return None


def _edge_matrices(inside: Mask, order: int) -> tuple[Any, Any]:
    """Sparse differences and integrals along the last axis, from pixels to edges."""
    rules = edge_rules(inside, order).ravel()
    starts = np.flatnonzero(rules)
    weights, first, points = (column[rules[starts]] for column in EDGE_RULES)
    edge, point = np.nonzero(np.arange(4) < points[:, None])
    shape = (len(starts), inside.size)
    integrals = sparse.csr_array(
        (weights[edge, point], (edge, starts[edge] + first[edge] + point)), shape
    )
    identity = sparse.eye_array(inside.size, format="csr")
    return identity[starts + 1] - identity[starts], integrals


def _images(periodic: Array, axis: int) -> tuple[Array, Array]:
    """Views of P(i - i') and of its mirror image P(i + i' + 1), with i' as a new last axis."""
    n = periodic.shape[axis] // 2
    direct = periodic.take(np.arange(n - 1, -n, -1), axis)
    mirrored = periodic.take(np.arange(1, 2 * n), axis)
    return (
        np.flip(sliding_window_view(direct, n, axis), axis),
        sliding_window_view(mirrored, n, axis),
    )


def _by_images(grid: Grid, options: Options) -> Array:
    """Return the kernel of a rectangle, by the method of images.

    On a rectangle the Green function is four images of the doubled, periodic grid's.

    The pair of images along one axis is summed and differenced first, in O(N^3). Each of the
    2 N^4 entries is then a single addition.
    """
    ny, nx = grid.shape
    aspect = grid.aspect
    # On the periodic grid, the Green function is the inverse transform of 1 / eigenvalues.
    along_y, along_x = (4 * np.sin(np.pi / 2 / n * np.arange(2 * n)) ** 2 for n in grid.shape)
    eigenvalues = along_y[:, None] + aspect * along_x
    eigenvalues[0, 0] = np.inf
    periodic = np.fft.ifft2(1 / eigenvalues).real

    def differenced(axis: int, step: float) -> Array:
        """The pair of images along one axis, times that axis's Q."""
        n = grid.shape[axis]
        differences, integrals = _edge_matrices(np.ones(n, bool), options.order)
        green = np.add(*_images(periodic, axis))
        result: Array = green.reshape(-1, n) @ (step * differences.T @ integrals)
        return result.reshape(green.shape)

    # Add the pair of images along the other axis: for u1, and then for u2.
    kernel = np.empty((ny, nx, 2, ny, nx), options.dtype)
    direct, mirrored = _images(differenced(1, aspect * grid.dx), 0)  # [y, x, x', y']
    np.add(direct.swapaxes(2, 3), mirrored.swapaxes(2, 3), out=kernel[:, :, 0])
    by_rows = np.ascontiguousarray(differenced(0, grid.dy).swapaxes(1, 2))
    direct, mirrored = _images(by_rows, 2)  # [y, y', x, x']
    np.add(direct.swapaxes(1, 2), mirrored.swapaxes(1, 2), out=kernel[:, :, 1])
    return kernel.reshape(ny * nx, -1)


def _by_factorisation(grid: Grid, options: Options) -> Array:
    """Return the kernel of a masked field, by a sparse factorisation.

    Under a mask, solve for each column, with a Lagrange multiplier for each region's mean.
    """
    from scipy.sparse.linalg import splu

    from .._problem.regions import Regions  # only here, since numba is slow to import

    inside = grid.inside
    aspect = grid.aspect
    y, x = np.nonzero(inside)
    dx, qx = (m[:, y * grid.nx + x] for m in _edge_matrices(inside, options.order))
    dy, qy = (m[:, x * grid.ny + y] for m in _edge_matrices(inside.T, options.order))
    n = len(x)
    # Bordered by the regions' means, the Laplacian is no longer singular.
    means = sparse.csr_array((np.ones(n), (Regions(grid).labels()[inside] - 1, np.arange(n))))
    laplacian = aspect * dx.T @ dx + dy.T @ dy
    factors = splu(sparse.block_array([[laplacian, means.T], [means, None]], format="csc"))
    # Each column is the f that a unit of u at one pixel makes.
    sources = sparse.hstack([aspect * grid.dx * dx.T @ qx, grid.dy * dy.T @ qy], format="csc")
    sources.resize((factors.shape[0], 2 * n))

    kernel = np.empty((n, 2 * n), options.dtype)
    for first in range(0, 2 * n, _COLUMNS):
        block = slice(first, first + _COLUMNS)
        kernel[:, block] = factors.solve(sources[:, block].toarray())[:n]
    return kernel
