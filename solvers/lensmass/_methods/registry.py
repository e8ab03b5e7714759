"""The methods, by name."""

import warnings
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._problem.grid import Grid, make_grid
from .._problem.inputs import field_pair
from .._problem.options import Options, checked_dtype, make_options
from .._runtime import caches
from .._types import Array, Spacing
from .adapters import Cropped, MakeSolver, Widened, needs_float64
from .interface import Solver, Traits, warn_if_below_float32


class _Registered(NamedTuple):
    """One method's entry in the registry.

    Its module is imported when it is first planned, since numba and pyFFTW are slow to load.
    """

    module: str
    solver: str
    traits: Traits = Traits()


_METHODS = {
    "kernel": _Registered(
        ".kernel", "KernelSolver", Traits(takes_masks=True, order=4, time_power=4, memory_power=4)
    ),
    "sor": _Registered(".sor", "SorSolver", Traits(takes_masks=True, order=4, time_power=3)),
    "dct": _Registered(".dct", "DctSolver", Traits(takes_masks=True, order=4, has_log=True)),
    "dct-paper": _Registered(
        ".dct_paper", "PaperSolver", Traits(on_mirror_field=True, has_log=True)
    ),
    "sor-plain": _Registered(
        ".sor_plain", "PlainSorSolver", Traits(order=2, on_mirror_field=True, time_power=3)
    ),
    "multigrid": _Registered(
        ".multigrid", "MultigridSolver", Traits(takes_masks=True, takes_weights=True, order=4)
    ),
    "capacitance": _Registered(
        ".capacitance", "CapacitanceSolver", Traits(takes_masks=True, order=4, has_log=True)
    ),
}
_MOST_OBLONG = 4  # multigrid slows down with pixels that are further from square


def methods() -> tuple[str, ...]:
    """Return the names that `plan` and `solve` accept.

    Returns
    -------
    tuple of str

    Examples
    --------
    >>> "dct" in lensmass.methods()
    True
    """
    return tuple(_METHODS)


def traits(method: str) -> Traits:
    """Say what a method can do, and how its cost grows.

    Parameters
    ----------
    method
        One of `methods`.

    Returns
    -------
    Traits

    Raises
    ------
    ValueError
        If there is no such method.

    Examples
    --------
    >>> lensmass.traits("dct-paper").takes_masks
    False
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise LensmassError(f"Unknown method {method!r}. Choose one of {', '.join(_METHODS)}.")
    return _METHODS[method].traits


@cache
def _solver_class(method: str) -> type[Solver]:
    entry = _METHODS[method]
    found: type[Solver] = getattr(import_module(entry.module, __package__), entry.solver)
    return found


def _fastest_method(grid: Grid, fields: int, options: dict[str, Any]) -> str:
    if grid.weights is not None:
        return "multigrid"
    if grid.oblong_contrast > _MOST_OBLONG**2 or grid.cropped().mask is None:
        return "dct"
    # A limit on iterations or on memory was meant for the usual method.
    if fields > 1 and not options.keys() & {"max_iterations", "max_memory"}:
        from .capacitance import pays_for

        # Each thread would need a set-up of its own.
        threads = make_options("multigrid", _solver_class("multigrid")._OPTIONS, options).threads
        if pays_for(grid, fields // threads):
            return "capacitance"
    return "multigrid"


class Request(NamedTuple):
    """The checked arguments of `plan`."""

    method: str
    options: Options
    grid: Grid

    def solver(self) -> Solver:
        method = _solver_class(self.method)
        cropped = self.grid.cropped()
        solver: MakeSolver = method._for_grid(cropped)
        if method._GAINS_BY_CROPPING and cropped.shape != self.grid.shape:
            solver = partial(Cropped, method=solver)
        if self.options.dtype.itemsize == 4 and needs_float64(self.grid):
            solver = partial(Widened, method=solver)
        planned = solver(self.grid, self.options)
        planned.method = self.method
        return planned


def _require_able(method: str, own: Traits, grid: Grid) -> None:
    if grid.weights is not None and not own.takes_weights:
        able = ", ".join(name for name, entry in _METHODS.items() if entry.traits.takes_weights)
        raise LensmassError(f"{method} takes no weights. Use {able}, or give a mask instead.")
    if grid.mask is not None and not own.takes_masks:
        able = ", ".join(name for name, entry in _METHODS.items() if entry.traits.takes_masks)
        raise LensmassError(
            f"{method} works on full rectangles only. With a mask, use one of {able}."
        )


def checked_request(
    method: str | None,
    grid: Grid,
    options: dict[str, Any],
    planning: str = "estimate",
    fields: int = 1,
) -> Request:
    """Check the arguments of `plan`. With no method, choose the fastest for so many ``fields``."""
    if method is None:
        method = _fastest_method(grid, fields, options)
    own = traits(method)
    solver = _solver_class(method)
    defaults: dict[str, Any] = {"planning": planning} if "planning" in solver._OPTIONS else {}
    if own.order == 2 and "order" in solver._OPTIONS:
        defaults["order"] = 2  # the usual default, 4, is more than it declares
    chosen = make_options(method, solver._OPTIONS, defaults | options)
    _require_able(method, own, grid)
    if "order" in options and chosen.order > own.order:
        raise LensmassError(f"{method} has no order {chosen.order}. Leave order out, or use dct.")
    if grid.oblong_contrast > solver._MOST_CONTRAST:
        warnings.warn(
            f"With pixels more oblong than 1 : {solver._MOST_CONTRAST**0.5:.0f}, the answer of "
            f"{method} may be far from the solution. Use dct.",
            stacklevel=3,
        )
    return Request(method, chosen, grid)


def plan(
    method: str | None,
    shape: tuple[int, ...],
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Solver:
    """Set a method up for a grid, to solve on it any number of times.

    Parameters
    ----------
    method
        One of `methods`, or None for the fastest that takes this field: ``"dct"`` on a rectangle,
        and ``"multigrid"`` with a mask or weights.
    shape
        ``(ny, nx)``, at least 2 x 2.
    spacing
        The pixel size, or ``(dy, dx)``, in the unit that u is per.
    mask
        True where there is data. Values elsewhere are ignored and may be NaN.
    weights
        For each pixel, such as its inverse variance; 0 masks it. An edge weighs the harmonic mean
        of its two pixels.
    **options
        ``order`` (4 or 2), ``tol`` (1e-8), ``max_iterations``, ``threads`` (1), ``dtype``
        (float64 or float32), ``max_memory`` (bytes) and, for ``dct-paper``, ``planning``
        (``"measure"`` or ``"estimate"``).

    Returns
    -------
    Solver

    Raises
    ------
    ValueError
        For a bad argument; `TooLargeError` if the grid would not fit in memory.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> solver = lensmass.plan(None, x.shape, mask=np.hypot(x - 16, y - 16) < 15)
    >>> bool(np.isnan(solver.solve(y, x).values[0, 0]))
    True
    """
    grid = make_grid(shape, spacing, mask, weights)
    return checked_request(method, grid, options, "measure").solver()


def solve(
    u1: ArrayLike,
    u2: ArrayLike,
    method: str | None = None,
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """Return the K whose gradient is nearest to u, with no long planning.

    The 16 most recent plans are kept for the next call, up to 256 MB in all.

    Parameters
    ----------
    u1, u2
        The components of u along x and y, as ``[y, x]`` or as a stack ``[field, y, x]``.
    method, spacing, mask, weights, **options
        As for `plan`. With no method, a stack under a mask goes to ``"capacitance"`` if it has
        enough fields to repay that method's set-up.

    Returns
    -------
    ndarray
        K, with zero mean in each connected region and NaN outside the mask.

    Raises
    ------
    ValueError
        For a bad argument. `TooLargeError` and `ConvergenceError` are kinds of it.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> K = lensmass.solve(y, x)  # u is the gradient of xy
    >>> bool(np.allclose(K, x * y - np.mean(x * y)))
    True
    """
    a, b = field_pair(("u1", "u2"), u1, u2, checked_dtype(options.get("dtype", float)))
    grid = make_grid(a.shape[-2:], spacing, mask, weights)
    request = checked_request(method, grid, options, fields=len(a) if a.ndim == 3 else 1)
    if a.itemsize == 4:
        warn_if_below_float32(request.grid, (u1, u2), a)
    solver = caches.borrow(request) or request.solver()
    values = solver._solution(a, b).values
    caches.keep(request, solver, solver._bytes_held())
    return values
