"""Judge a solver's answer, by plain NumPy and SciPy that share no code with the library."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from lensbench._types import Array, Mask
from lensmass import Traits

from .methods import Method
from .peers import eigenvalues
from .problems import GridProblem, centred

_MOST_STEPS = 50  # of conjugate gradients. Stopping early can only understate a distance
# Distances from the discrete solution, as shares of the map's rms. A map of zeros has about 1.
_ROUGH = 0.8  # a nearer answer resembles the solution
_MENDED = 0.4  # undoing a slip must bring the answer this near,
_MENDING_GAIN = 4  # and this many times nearer than it was


def _imbalance(values: Array, u: Array, inside: Mask, weights: Array | None, order: int) -> Array:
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
    if weights is not None:  # an edge weighs the harmonic mean of its two pixels
        variances = 1 / np.where(inside, weights, 1)
        excess *= 2 / (variances[:, :-1] + variances[:, 1:])
    return np.diff(excess, prepend=0, append=0)


def _aspect(problem: GridProblem) -> float:
    """The weight of an edge along x, if one along y weighs 1."""
    dy, dx = problem.steps
    return (dy / dx) ** 2


def _residual(
    values: Array, u: Array, problem: GridProblem, order: int, first_edges: float
) -> Array:
    """Return the residual of an answer in the discrete problem.

    ``first_edges`` weighs the edges along the first row and column.
    """
    dy, dx = problem.steps
    inside = problem.inside
    weights = problem.weights
    across = _imbalance(values, dx * u[0], inside, weights, order)
    transposed = None if weights is None else weights.T
    up = _imbalance(values.T, dy * u[1].T, inside.T, transposed, order)
    across[0] *= first_edges
    up[0] *= first_edges
    return _aspect(problem) * across + up.T


def _on_the_rectangle(residual: Array, problem: GridProblem) -> Array:
    """Apply the inverse Laplacian of the whole grid, with no weights."""
    modes = fft.dctn(residual) / eigenvalues(residual.shape, _aspect(problem))
    distance: Array = fft.idctn(modes)
    return distance


def _on_the_field(residual: Array, problem: GridProblem) -> Array:
    """Apply the field's own inverse Laplacian, by conjugate gradients from the rectangle's."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape = residual.shape

    def operator(apply: Callable[[Array], Array]) -> LinearOperator:
        square = (residual.size, residual.size)
        return LinearOperator(square, lambda flat: apply(flat.reshape(shape)), dtype=float)

    no_u = np.zeros((2, *shape))
    laplacian = operator(lambda values: _residual(values, no_u, problem, 2, 1.0))
    preconditioner = operator(lambda values: _on_the_rectangle(values, problem))
    distance, _ = cg(laplacian, residual.ravel(), rtol=1e-3, maxiter=_MOST_STEPS, M=preconditioner)
    return centred(distance.reshape(shape), problem.mask)


def defect(
    values: Array, problem: GridProblem, order: int, first_edges: float = 1.0, *, quick: bool = True
) -> float:
    """Return the rms distance from the discrete solution, as a share of the problem's scale.

    It is the residual put through an inverse Laplacian. A ``quick`` one ignores any mask in that
    step, and is then an estimate. Weights are never ignored, since they scale the residual.
    """
    inside = problem.inside
    with np.errstate(all="ignore"):
        values = np.where(inside, values, 0).astype(float)
        u = problem.u.astype(float, copy=False)
        residual = _residual(values, u, problem, order, first_edges)
        if problem.weights is None and (quick or problem.mask is None):
            distance = _on_the_rectangle(residual, problem)
        else:
            distance = _on_the_field(residual, problem)
        return float(distance[inside].std() / problem.scale)


def _first_edges(traits: Traits) -> float:
    """The paper's mirror field ends at the centres of the first row and column."""
    return 0.5 if traits.on_mirror_field and traits.order >= 2 else 1.0


def solve_error(values: Array, problem: GridProblem, traits: Traits) -> float:
    """The `defect` at the order, 2 or 4, whose solution is nearer."""
    weight = _first_edges(traits)
    order = min((2, 4), key=lambda order: defect(values, problem, order, weight))
    return defect(values, problem, order, weight, quick=False)


def _likely_slip(values: Array, problem: GridProblem) -> str | None:
    """Undo each common slip in turn, and name the one that leaves a right answer."""
    u1, u2 = problem.u
    pixel, _ = problem.steps
    unknown = problem.unknown
    slips = [
        (f"The sign is reversed: u is the gradient of {unknown}", -values, (u1, u2)),
        ("The sign of u1 is reversed: x rises with the column", values, (-u1, u2)),
        ("The sign of u2 is reversed: y rises with the row", values, (u1, -u2)),
        ("u1 and u2 are swapped: u1 is along x, the last axis", values, (u2, u1)),
    ]
    for power in (1, 2, -1, -2):
        slip = f"The spacing is misapplied: multiply {unknown} by spacing**{power}"
        slips.append((slip, values * pixel**power, (u1, u2)))
    if values.shape == values.T.shape:
        slips.append(("The answer is transposed: it is indexed [y, x]", values.T, (u1, u2)))
        slips.append(("u1 and u2 are transposed: they are indexed [y, x]", values, (u1.T, u2.T)))
    near_enough = min(_MENDED, defect(values, problem, 2) / _MENDING_GAIN)
    for slip, mended, u in slips:
        if defect(mended, replace(problem, u=np.array(u)), 2) < near_enough:
            return slip
    return None


def allowed_error(method: Method, traits: Traits, values: Array, problem: GridProblem) -> float:
    """Return the usual limit of a method's `defect`.

    A method of the known discrete problem must match it. Any other may discretise in its own way.
    """
    if traits.order < 2:
        return problem.first_order_error
    rounding = 1e-3 if values.dtype == np.float32 else 1e-6
    return max(rounding, 100 * float(method.options.get("tol", 0)))


def fault(
    method: Method,
    values: Array,
    problem: GridProblem,
    traits: Traits | None = None,
    max_error: float | None = None,
    if_rough: str | None = None,
) -> str | None:
    """Say what is wrong with an answer for the problem's u, if anything is.

    ``traits`` are for a method of another revision, which this one may not have. ``max_error``
    replaces the method's usual limit. ``if_rough`` is the remedy for an answer that is just rough.
    """
    if not method.benchmark_traits.is_solver:
        return None if np.array_equal(values, problem.u.sum(axis=0)) else "not u1 + u2"
    if values.shape != problem.u.shape[1:]:
        return f"the answer has shape {values.shape}, not {problem.u.shape[1:]}"
    if not np.isfinite(values[problem.inside]).all():
        return "the answer has NaN or infinity"
    traits = traits or method.traits
    allowed = max_error or allowed_error(method, traits, values, problem)
    if not method.is_factory:
        with np.errstate(all="ignore"):
            offset = np.nanmax(abs(values - centred(values.astype(float), problem.mask)))
        if offset > allowed * problem.scale:
            return f"the answer's mean is {offset:.2g}, not zero"
    # A method may have been given either order as an option.
    likelier_first = (2, 4) if traits.order == 2 else (4, 2)
    quick = max_error is None  # a user's own limit deserves the exact figure
    weight = _first_edges(traits)
    if any(
        defect(values, problem, candidate, weight, quick=quick) <= allowed
        for candidate in likelier_first
    ):
        return None

    error = solve_error(values, problem, traits)
    verdict = f"wrong answer: off by {error:.2g} of the map's rms, where {allowed:.2g} is allowed"
    hint = _likely_slip(values, problem) or (if_rough if error < _ROUGH else None)
    return f"{verdict}. {hint}" if hint else verdict


def error_against(truth: Array, values: Array, problem: GridProblem) -> tuple[float, float]:
    """Return the largest and the rms error of a map, up to a constant in each region."""
    with np.errstate(all="ignore"):
        gap = centred(values - truth, problem.mask)[problem.inside]
        return float(abs(gap).max()), float(np.sqrt(np.mean(gap**2)))
