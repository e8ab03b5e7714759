"""What `sor` and `sor-plain` share: the optimal omega, and the rule for stopping."""

import math
from collections.abc import Callable

from .._errors import ConvergenceError, not_converged
from .._problem.grid import Grid
from .._problem.options import Options
from .._types import Array

_FEWEST_SWEEPS = 4  # between two tests of the residual
_MOST_UPDATES = 5e8  # of pixels between two tests, so that Ctrl-C is heard
_HOPELESS_UPDATES = 3e10  # about a minute
_HOPELESS_FACTOR = 30  # times the sweeps of a square grid of square pixels
_NARROWEST = 16  # pixels: a shorter row takes as long


def omega_for_gap(gap: float) -> float:
    """Young's optimal omega, for a Jacobi iteration whose spectral radius is 1 - gap."""
    return 2 / (1 + math.sqrt(gap * (2 - gap)))


def optimal_omega(height: float, width: float, aspect: float) -> float:
    """From a rectangle's slowest Neumann mode: a radius of (1 + cos(pi/N)) / 2 on a square."""
    slowest = min(aspect * math.sin(math.pi / 2 / width) ** 2, math.sin(math.pi / 2 / height) ** 2)
    return omega_for_gap(2 * slowest / (1 + aspect))


def _rate(omega: float) -> float:
    """The residual falls by at most a factor of omega - 1 a sweep."""
    return -math.log(max(omega - 1, 0.1))


def require_convergence(method: str, grid: Grid, omega: float, options: Options) -> None:
    """Refuse a thin grid, or oblong pixels, on which relaxation would all but never end."""
    side = math.sqrt(grid.ny * grid.nx)
    usual_rate = _rate(optimal_omega(side, side, 1.0))
    sweeps = -math.log(options.tol) / max(_rate(omega), 1e-300)
    updates = min(sweeps, options.max_iterations or math.inf) * grid.ny * max(grid.nx, _NARROWEST)
    if updates > _HOPELESS_UPDATES and _rate(omega) < usual_rate / _HOPELESS_FACTOR:
        raise ConvergenceError(
            f"{method} would need about {sweeps:.0e} sweeps on this grid, whose length is so many "
            "times its finest step. Use dct."
        )


def converge(
    method: str, relax: Callable[[int], float], source: Array, omega: float, options: Options
) -> tuple[int, float]:
    """Call ``relax(sweeps)``, which returns the residual for a unit source, until that is small.

    The rate at which it can fall says when to test it next.
    """
    tol = options.tol
    rate = _rate(omega)
    expected = 100 + math.ceil(-math.log(tol) / rate)
    limit = options.max_iterations or 10 * expected
    sweeps = 0
    residual = float(source.any())
    mark = (0, math.inf)  # the sweeps and the residual, when that was last seen to halve
    while not residual <= tol:
        if residual < mark[1] / 2:
            mark = (sweeps, residual)
        # Rounding sets a floor, and there is no use in going on long after it is reached.
        has_stalled = not options.max_iterations and sweeps - mark[0] > 1000 + expected
        if sweeps >= limit or has_stalled or not math.isfinite(residual):
            raise not_converged(method, sweeps, residual, tol)
        needed = min(0.8 * math.log(residual / tol) / rate, _MOST_UPDATES / source.size)
        count = min(max(int(needed), _FEWEST_SWEEPS), limit - sweeps)
        sweeps = sweeps + count
        residual = relax(count)
    return sweeps, residual
