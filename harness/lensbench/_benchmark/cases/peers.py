"""What else a Python user could call, each as its own documentation advises, at order 2.

Each function has the form that ``package.module:factory`` takes: it does the set-up and returns
what is timed.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lensbench._types import Array, Mask, Shape, Solve

from .problems import centred


def eigenvalues(shape: Shape, aspect: float = 1.0) -> Array:
    """Return the eigenvalues of minus the five-point Neumann Laplacian, infinite for the constant.

    An edge along x weighs ``aspect``, and one along y weighs 1.
    """
    along_y, along_x = (4 * np.sin(np.pi / 2 / n * np.arange(n)) ** 2 for n in shape)
    values: Array = along_y[:, None] + aspect * along_x
    values[0, 0] = np.inf
    return values


def _source(u1: Array, u2: Array) -> Array:
    """Minus the divergence by the trapezoid rule, in units of half a pixel."""
    source = np.empty(u1.shape, u1.dtype)
    np.subtract(u1[..., :-2], u1[..., 2:], out=source[..., 1:-1])
    source[..., 0] = -(u1[..., 0] + u1[..., 1])
    source[..., -1] = u1[..., -2] + u1[..., -1]
    source[..., 1:-1, :] += u2[..., :-2, :]
    source[..., 1:-1, :] -= u2[..., 2:, :]
    source[..., 0, :] -= u2[..., 0, :] + u2[..., 1, :]
    source[..., -1, :] += u2[..., -2, :] + u2[..., -1, :]
    return source


def scipy_recipe(shape: Shape, spacing: float, threads: int = 1, dtype: DTypeLike = float) -> Solve:
    """Slices, dctn, stored inverse eigenvalues, idctn. In place wherever SciPy allows."""
    from scipy import fft

    inverse = (spacing / 2 / eigenvalues(shape)).astype(dtype)

    def solve(u1: Array, u2: Array) -> Any:
        axes = None if u1.ndim == 2 else (-2, -1)  # for a stack. To name them costs SciPy time
        modes = fft.dctn(_source(u1, u2), axes=axes, overwrite_x=True, workers=threads)
        modes *= inverse
        return fft.idctn(modes, axes=axes, overwrite_x=True, workers=threads)

    return solve


def ducc0_recipe(shape: Shape, spacing: float, threads: int = 1) -> Solve:
    from ducc0 import fft

    inverse = spacing / 2 / eigenvalues(shape) / (4 * shape[0] * shape[1])

    def solve(u1: Array, u2: Array) -> Any:
        modes = _source(u1, u2)
        fft.dct(modes, 2, out=modes, nthreads=threads)
        modes *= inverse
        return fft.dct(modes, 3, out=modes, nthreads=threads)

    return solve


def _sparse_system(shape: Shape, spacing: float, mask: Mask | None) -> tuple[Any, Solve, Any]:
    """The Laplacian on the pixels inside, and the functions to its source and from its answer."""
    from scipy import sparse

    inside = np.ones(shape, bool) if mask is None else mask
    count = int(inside.sum())
    pixels = sparse.eye_array(count, format="csr")
    index = inside.cumsum().reshape(shape) - 1  # of each pixel inside, among those inside
    laplacian = 0
    sources = []
    for has_data, numbers in ((inside, index), (inside.T, index.T)):  # along x, and then along y
        edges = has_data[:, :-1] & has_data[:, 1:]
        # These two matrices pick out the pixel at either end of each edge.
        start = pixels[numbers[:, :-1][edges]]
        end = pixels[numbers[:, 1:][edges]]
        laplacian += (end - start).T @ (end - start)
        sources.append(((end - start).T @ (end + start) * (spacing / 2)).tocsr())

    def source(u1: Array, u2: Array) -> Any:
        if mask is None:
            return _source(u1, u2).ravel() * (spacing / 2)
        return sources[0] @ u1[mask] + sources[1] @ u2[mask]

    def as_map(solution: Array) -> Array:
        if mask is None:
            return centred(solution.reshape(shape), None)
        values = np.zeros(shape)
        values[mask] = solution
        return centred(values, mask)

    matrix = sparse.csr_matrix(laplacian)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix, source, as_map


def pyamg_cg(shape: Shape, spacing: float, mask: Mask | None = None, tol: float = 1e-8) -> Solve:
    """A Ruge-Stuben hierarchy as the preconditioner of conjugate gradients."""
    import pyamg

    matrix, source, as_map = _sparse_system(shape, spacing, mask)
    if mask is not None:  # many regions, each singular, break its iteration down
        matrix = type(matrix)(_tied(matrix))
    # The coarsest matrix may be singular too, but only to rounding: say where to cut it off.
    hierarchy = pyamg.ruge_stuben_solver(matrix, coarse_solver=("pinv", {"rtol": 1e-8}))

    def solve(u1: Array, u2: Array) -> Any:
        history: list[float] = []
        solution = hierarchy.solve(source(u1, u2), tol=tol, accel="cg", residuals=history)
        return SimpleNamespace(values=as_map(solution), iterations=len(history) - 1)

    return solve


def _tied(matrix: Any) -> Any:
    """Tie one pixel of each region to zero, which makes the Laplacian definite."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    _, regions = connected_components(matrix)
    _, first_pixels = np.unique(regions, return_index=True)
    ties = np.zeros(matrix.shape[0])
    ties[first_pixels] = 1
    return sparse.csc_matrix(matrix + sparse.diags_array(ties))


def sparse_lu(shape: Shape, spacing: float, mask: Mask | None = None) -> Solve:
    """SuperLU in its symmetric mode."""
    from scipy.sparse.linalg import splu

    matrix, source, as_map = _sparse_system(shape, spacing, mask)
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = splu(_tied(matrix), "MMD_AT_PLUS_A", **symmetric)
    return lambda u1, u2: as_map(factors.solve(source(u1, u2)))


def cholmod(shape: Shape, spacing: float, mask: Mask | None = None) -> Solve:
    """SuiteSparse's Cholesky factorisation, as cvxopt's wheel has it."""
    import cvxopt.cholmod
    from scipy import sparse

    matrix, source, as_map = _sparse_system(shape, spacing, mask)
    half = sparse.tril(_tied(matrix)).tocsc().tocoo()
    lower = cvxopt.spmatrix(
        *map(cvxopt.matrix, (half.data, half.row.astype(int), half.col.astype(int)))
    )
    cvxopt.cholmod.options["supernodal"] = 1  # CHOLMOD's own choice, which cvxopt overrides
    factor = cvxopt.cholmod.symbolic(lower)
    cvxopt.cholmod.numeric(lower, factor)

    def solve(u1: Array, u2: Array) -> Any:
        values = cvxopt.matrix(source(u1, u2))
        cvxopt.cholmod.solve(factor, values)
        return as_map(np.asarray(values).ravel())

    return solve


def floor(shape: Shape, mask: Mask | None = None) -> Solve:
    """Return a lower bound for any solver: one pass that reads u1 and u2 and writes an array."""
    return np.add
