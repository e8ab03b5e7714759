"""Judge a solver's answer, by plain NumPy and SciPy that share no code with the library."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from lensbench._types import Array, Mask
from lensmass import Traits

from .methods import Method
from .peers import eigenvalues
from .problems import Problem, centred


@dataclass(frozen=True)
class Errors:
    """Against the true map, from noise-free u: by three-point differences, and exact."""

    error: float | None = None
    rms_error: float | None = None
    exact_error: float | None = None
    exact_rms_error: float | None = None


def _imbalance(values: Array, u: Array, inside: Mask, order: int) -> Array:
    """Along x: the divergence of each edge's integral of u less its difference in K."""
    edges = values.shape[1] - 1
    padded = np.pad(np.where(inside, u, 0), ((0, 0), (2, 2)))
    integrals = (padded[:, 2:-3] + padded[:, 3:-2]) / 2
    if order == 4:
        # Take off a twelfth of the second difference at the edge, as well as the run gives it.
        has_data = np.pad(inside, ((0, 0), (2, 2)))
        bends = padded[:, :-2] - 2 * padded[:, 1:-1] + padded[:, 2:]
        is_known = has_data[:, :-2] & has_data[:, 1:-1] & has_data[:, 2:]
        far_left, left, right, far_right = (bends[:, i : i + edges] for i in range(4))
        has_far_left, has_left, has_right, has_far_right = (
            is_known[:, i : i + edges] for i in range(4)
        )
        best_first = [
            (has_left & has_right, (left + right) / 2),
            (has_right & has_far_right, (3 * right - far_right) / 2),
            (has_left & has_far_left, (3 * left - far_left) / 2),
            (has_right, right),
            (has_left, left),
        ]
        where, bend = zip(*best_first, strict=True)
        integrals -= np.select(where, bend) / 12
    excess = np.where(inside[:, :-1] & inside[:, 1:], integrals - np.diff(values), 0)
    return np.diff(excess, prepend=0, append=0)


def defect(values: Array, problem: Problem, order: int, first_edges: float = 1.0) -> float:
    """The rms distance from the discrete solution for the noisy u, over the true map's rms.

    It is the residual put through the inverse Laplacian of the rectangle: exact without a mask,
    and a close estimate with one. ``first_edges`` weighs the edges along the first row and column.
    """
    inside = np.isfinite(problem.truth)
    u1, u2 = problem.noisy * problem.spacing
    across = _imbalance(values, u1, inside, order)
    up = _imbalance(values.T, u2.T, inside.T, order)
    across[0] *= first_edges
    up[0] *= first_edges
    residual = across + up.T
    distance = fft.idctn(fft.dctn(residual) / eigenvalues(problem.truth.shape))
    return float(distance[inside].std() / problem.truth[inside].std())


def _allowed(method: Method, traits: Traits, values: Array) -> float:
    """A method of the known discrete problem must match it.

    Any other may discretise in its own way, so it is allowed a first-order error, four times that
    of the paper's direct method.
    """
    if traits.order < 2:
        return float(2.5 / min(values.shape))
    rounding = 1e-6
    if values.dtype == np.float32:
        rounding = 1e-3
    return max(rounding, 100 * float(method.options.get("tol", 0)))


def fault(
    method: Method, values: Array, problem: Problem, traits: Traits | None = None
) -> str | None:
    """Say what is wrong with an answer for the noisy u, if anything is.

    ``traits`` are for a method of another revision, which this one may not have.
    """
    if method.name == "floor":
        if np.array_equal(values, problem.noisy.sum(axis=0)):
            return None
        return "not u1 + u2"
    if values.shape != problem.truth.shape:
        return f"the answer has shape {values.shape}, not {problem.truth.shape}"
    inside = np.isfinite(problem.truth)
    if not np.isfinite(values[inside]).all():
        return "the answer has NaN or infinity"
    traits = traits or method.traits
    allowed = _allowed(method, traits, values)
    first_edges = 1.0
    if traits.on_mirror_field and traits.order >= 2:
        first_edges = 0.5  # that field ends at the centres of the first row and column
    likelier_first = (4, 2)  # a method may have been given either order as an option
    if traits.order == 2:
        likelier_first = (2, 4)
    defects = []
    with np.errstate(all="ignore"):
        values = np.where(inside, values, 0).astype(float)
        if not method.is_factory:
            offset = np.nanmax(abs(values - centred(values, problem.mask)))
            if offset > allowed * np.nanstd(problem.truth):
                return f"the answer's mean is {offset:.2g}, not zero"
        for order in likelier_first:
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
