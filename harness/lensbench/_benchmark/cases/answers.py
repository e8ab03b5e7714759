"""Judge a solver's answer, by plain NumPy and SciPy that share no code with the library."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from lensbench._types import Array, Mask
from lensmass import Traits

from .methods import Method
from .peers import eigenvalues
from .problems import Problem, centred

# Distances from the discrete solution, as shares of the map's rms. A map of zeros has about 1.
_ROUGH = 0.8  # a nearer answer resembles the solution
_MENDED = 0.4  # undoing a slip must bring the answer this near,
_MENDING_GAIN = 4  # and this many times nearer than it was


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


def _residual(values: Array, u: Array, inside: Mask, order: int, first_edges: float) -> Array:
    """``u`` is per pixel. ``first_edges`` weighs the edges along the first row and column."""
    across = _imbalance(values, u[0], inside, order)
    up = _imbalance(values.T, u[1].T, inside.T, order)
    across[0] *= first_edges
    up[0] *= first_edges
    return across + up.T


def _on_the_rectangle(residual: Array) -> Array:
    """Apply the inverse Laplacian of the whole grid."""
    distance: Array = fft.idctn(fft.dctn(residual) / eigenvalues(residual.shape))
    return distance


def _under_the_mask(residual: Array, mask: Mask) -> Array:
    """Apply the mask's inverse Laplacian, by conjugate gradients from that of the rectangle."""
    from scipy.sparse.linalg import LinearOperator, cg

    def operator(apply: Callable[[Array], Array]) -> LinearOperator:
        square = (mask.size, mask.size)
        return LinearOperator(square, lambda flat: apply(flat.reshape(mask.shape)), dtype=float)

    no_u = np.zeros((2, *mask.shape))
    laplacian = operator(lambda values: _residual(values, no_u, mask, 2, 1.0))
    distance, _ = cg(
        laplacian, residual.ravel(), rtol=1e-3, maxiter=50, M=operator(_on_the_rectangle)
    )
    return centred(distance.reshape(mask.shape), mask)


def defect(
    values: Array, problem: Problem, order: int, first_edges: float = 1.0, *, quick: bool = True
) -> float:
    """The rms distance from the discrete solution for the noisy u, over the true map's rms.

    It is the residual put through an inverse Laplacian. A ``quick`` one ignores any mask in that
    step, and is then an estimate.
    """
    inside = np.isfinite(problem.truth)
    with np.errstate(all="ignore"):
        values = np.where(inside, values, 0).astype(float)
        residual = _residual(values, problem.noisy * problem.spacing, inside, order, first_edges)
        ignores_mask = quick or problem.mask is None
        distance = (
            _on_the_rectangle(residual) if ignores_mask else _under_the_mask(residual, inside)
        )
        return float(distance[inside].std() / problem.truth[inside].std())


def _first_edges(traits: Traits) -> float:
    """The paper's mirror field ends at the centres of the first row and column."""
    return 0.5 if traits.on_mirror_field and traits.order >= 2 else 1.0


def solve_error(values: Array, problem: Problem, traits: Traits) -> float:
    """The `defect` at the order, 2 or 4, whose solution is nearer."""
    weight = _first_edges(traits)
    order = min((2, 4), key=lambda order: defect(values, problem, order, weight))
    return defect(values, problem, order, weight, quick=False)


def _likely_slip(values: Array, problem: Problem) -> str | None:
    """Undo each common slip in turn, and name the one that leaves a right answer."""
    u1, u2 = problem.noisy
    pixel = problem.spacing
    slips = [
        ("The sign is reversed: u is the gradient of K", -values, (u1, u2)),
        ("The sign of u1 is reversed: x rises with the column", values, (-u1, u2)),
        ("The sign of u2 is reversed: y rises with the row", values, (u1, -u2)),
        ("u1 and u2 are swapped: u1 is along x, the last axis", values, (u2, u1)),
    ]
    for power in (1, 2, -1, -2):
        slip = f"The spacing is misapplied: multiply K by spacing**{power}"
        slips.append((slip, values * pixel**power, (u1, u2)))
    if values.shape == values.T.shape:
        slips.append(("The answer is transposed: K is indexed [y, x]", values.T, (u1, u2)))
        slips.append(("u1 and u2 are transposed: they are indexed [y, x]", values, (u1.T, u2.T)))
    near_enough = min(_MENDED, defect(values, problem, 2) / _MENDING_GAIN)
    for slip, mended, u in slips:
        if defect(mended, replace(problem, noisy=np.array(u)), 2) < near_enough:
            return slip
    return None


def _allowed(method: Method, traits: Traits, values: Array) -> float:
    """A method of the known discrete problem must match it.

    Any other may discretise in its own way, so it is allowed a first-order error, four times that
    of the paper's direct method.
    """
    if traits.order < 2:
        return float(2.5 / min(values.shape))
    rounding = 1e-3 if values.dtype == np.float32 else 1e-6
    return max(rounding, 100 * float(method.options.get("tol", 0)))


def fault(
    method: Method,
    values: Array,
    problem: Problem,
    traits: Traits | None = None,
    max_error: float | None = None,
    if_rough: str | None = None,
) -> str | None:
    """Say what is wrong with an answer for the noisy u, if anything is.

    ``traits`` are for a method of another revision, which this one may not have. ``max_error``
    replaces the method's usual limit. ``if_rough`` is the remedy for an answer that is just rough.
    """
    if not method.benchmark_traits.is_solver:
        return None if np.array_equal(values, problem.noisy.sum(axis=0)) else "not u1 + u2"
    if values.shape != problem.truth.shape:
        return f"the answer has shape {values.shape}, not {problem.truth.shape}"
    if not np.isfinite(values[np.isfinite(problem.truth)]).all():
        return "the answer has NaN or infinity"
    traits = traits or method.traits
    allowed = max_error or _allowed(method, traits, values)
    if not method.is_factory:
        with np.errstate(all="ignore"):
            offset = np.nanmax(abs(values - centred(values.astype(float), problem.mask)))
        if offset > allowed * np.nanstd(problem.truth):
            return f"the answer's mean is {offset:.2g}, not zero"
    # A method may have been given either order as an option.
    likelier_first = (2, 4) if traits.order == 2 else (4, 2)
    quick = max_error is None  # a user's own limit deserves the exact figure
    weight = _first_edges(traits)
    if any(
        defect(values, problem, each, weight, quick=quick) <= allowed for each in likelier_first
    ):
        return None

    error = solve_error(values, problem, traits)
    verdict = f"wrong answer: off by {error:.2g} of the map's rms, where {allowed:.2g} is allowed"
    hint = _likely_slip(values, problem) or (if_rough if error < _ROUGH else None)
    return f"{verdict}. {hint}" if hint else verdict


def errors(from_clean: Array, from_exact: Array, problem: Problem) -> Errors:
    inside = np.isfinite(problem.truth)
    figures = []
    for values in (from_clean, from_exact):
        with np.errstate(all="ignore"):
            gap = (centred(values, problem.mask) - problem.truth)[inside]
            figures += [float(abs(gap).max()), float(np.sqrt(np.mean(gap**2)))]
    return Errors(*figures)
