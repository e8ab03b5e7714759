"""What `sor` and `sor-plain` share: the optimal omega, and the rule for stopping."""

import math
from collections.abc import Callable

from .._errors import not_converged
from .._problem.options import Options
from .._types import Array

_FEWEST_SWEEPS = 4  # between two tests of the residual
_MOST_UPDATES = 5e8  # of pixels between two tests, so that Ctrl-C is heard


def omega_for_gap(gap: float) -> float:
    """Young's optimal omega, for a Jacobi iteration whose spectral radius is 1 - gap."""
    return 2 / (1 + math.sqrt(gap * (2 - gap)))


def optimal_omega(height: float, width: float, aspect: float) -> float:
    """From a rectangle's slowest Neumann mode: a radius of (1 + cos(pi/N)) / 2 on a square."""
    slowest = min(aspect * math.sin(math.pi / 2 / width) ** 2, math.sin(math.pi / 2 / height) ** 2)
    return omega_for_gap(2 * slowest / (1 + aspect))


def converge(
    method: str, relax: Callable[[int], float], source: Array, omega: float, options: Options
) -> tuple[int, float]:
    """Call ``relax(sweeps)``, which returns the residual for a unit source, until that is small.

    The residual falls by at most a factor of omega - 1 a sweep, which says when to test it next.
    """
    tol = options.tol
    rate = -math.log(max(omega - 1, 0.1))
    limit = options.max_iterations or 1000 + math.ceil(10 * -math.log(tol) / rate)
    sweeps = 0
    residual = float(source.any())
    while not residual <= tol:
        if sweeps >= limit or not math.isfinite(residual):
            raise not_converged(method, sweeps, residual, tol)
        needed = min(0.8 * math.log(residual / tol) / rate, _MOST_UPDATES / source.size)
        count = min(max(int(needed), _FEWEST_SWEEPS), limit - sweeps)
        sweeps = sweeps + count
        residual = relax(count)
    return sweeps, residual
