"""Judge a solver's answer, by plain NumPy and SciPy that share no code with the library."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from lensbench._types import Array, Mask

from .methods import PEERS, Method
from .peers import eigenvalues
from .problems import Problem, centred

_SAME_PROBLEM = ("kernel", "sor", "dct", "multigrid", "sor-plain", *PEERS)


@dataclass(frozen=True)
class Errors:
    """Against the true map, from noise-free u: by three-point differences, and exact."""

    error: float | None = None
    rms_error: float | None = None
    exact_error: float | None = None
    exact_rms_error: float | None = None


def _imbalance(values: Array, u: Array, inside: Mask, order: int) -> Array:
    """Along x: the divergence of each edge's integral of u less its difference in K."""
    u = np.pad(np.where(inside, u, 0), ((0, 0), (2, 2)))
    ok = np.pad(inside, ((0, 0), (2, 2)))
    n = values.shape[1] - 1
    integrals = (u[:, 2:-3] + u[:, 3:-2]) / 2
    if order == 4:
        # Take off a twelfth of the second difference at the edge, as well as the run gives it.
        bends = u[:, :-2] - 2 * u[:, 1:-1] + u[:, 2:]
        known = ok[:, :-2] & ok[:, 1:-1] & ok[:, 2:]
        far_left, left, right, far_right = (bends[:, i : i + n] for i in range(4))
        has = [known[:, i : i + n] for i in range(4)]
        integrals -= np.select(
            [has[1] & has[2], has[2] & has[3], has[0] & has[1], has[2], has[1]],
            [left + right, 3 * right - far_right, 3 * left - far_left, 2 * right, 2 * left],
        ) / 24  # fmt: skip
    excess = np.where(inside[:, :-1] & inside[:, 1:], integrals - np.diff(values), 0)
    return np.diff(excess, prepend=0, append=0)


def defect(values: Array, problem: Problem, order: int, first_edges: float = 1.0) -> float:
    """The rms distance from the discrete solution for the noisy u, over the true map's rms.

    It is the residual put through the inverse Laplacian of the rectangle: exact without a mask,
    and a close estimate with one. ``first_edges`` weighs the edges along the first row and column.
    """
    inside = np.ones(values.shape, bool) if problem.mask is None else problem.mask
    u1, u2 = problem.noisy * problem.spacing
    across = _imbalance(values, u1, inside, order)
    up = _imbalance(values.T, u2.T, inside.T, order)
    across[0] *= first_edges
    up[0] *= first_edges
    residual = across + up.T
    distance = fft.idctn(fft.dctn(residual) / eigenvalues(problem.truth.shape))
    return float(distance[inside].std() / problem.truth[inside].std())


def fault(method: Method, values: Array, problem: Problem) -> str | None:
    """Say what is wrong with an answer for the noisy u, if anything is.

    Methods that solve the known discrete problem must match it. Any other may discretise in its
    own way, so it is allowed a first-order error, four times that of `dct-paper`.
    """
    if method.name == "floor":
        return None if np.array_equal(values, problem.noisy.sum(axis=0)) else "not u1 + u2"
    if values.shape != problem.truth.shape:
        return f"the answer has shape {values.shape}, not {problem.truth.shape}"
    inside = np.isfinite(problem.truth)
    if not np.isfinite(values[inside]).all():
        return "the answer has NaN or infinity"
    options = method.options
    if method.name in _SAME_PROBLEM:
        allowed = max(1e-3 if values.dtype == np.float32 else 1e-6, 100 * options.get("tol", 0))
    else:
        allowed = 2.5 / min(values.shape)
    with np.errstate(all="ignore"):
        values = np.where(inside, values, 0).astype(float)
        if not method.is_factory:
            offset = np.nanmax(abs(values - centred(values, problem.mask)))
            if offset > allowed * np.nanstd(problem.truth):
                return f"the answer's mean is {offset:.2g}, not zero"
        defects = []
        first_edges = 0.5 if method.name == "sor-plain" else 1.0
        for order in (2, 4) if method.name in (*PEERS, "sor-plain") else (4, 2):
            defects.append(defect(values, problem, order, first_edges))
            if defects[-1] <= allowed:
                return None
    return (
        f"wrong answer: off by {min(defects):.2g} of the map's rms, where {allowed:.2g} is allowed"
    )


def errors(from_clean: Array, from_exact: Array, problem: Problem) -> Errors:
    inside = np.isfinite(problem.truth)
    figures = []
    for values in (from_clean, from_exact):
        with np.errstate(all="ignore"):
            gap = (centred(values, problem.mask) - problem.truth)[inside]
            figures += [float(abs(gap).max()), float(np.sqrt(np.mean(gap**2)))]
    return Errors(*figures)
