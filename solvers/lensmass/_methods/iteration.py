"""What the iterations share: relaxation's omega, conjugate gradients, and when to stop."""

import math
from collections.abc import Callable
from typing import Protocol

from .._errors import ConvergenceError
from .._problem.grid import Grid
from .._problem.options import Options
from .._types import Array

_TRUSTED_DROP = 1e-10  # beyond this, the updated residual may have drifted from the true one

_FEWEST_SWEEPS = 4  # between two tests of the residual
_MOST_UPDATES = 5e8  # of pixels between two tests, so that Ctrl-C is heard
_HOPELESS_UPDATES = 3e10  # about a minute
_HOPELESS_FACTOR = 30  # times the sweeps of a square grid of square pixels
_NARROWEST = 16  # pixels: a shorter row takes as long


def omega_for_gap(gap: float) -> float:
    """Young's optimal omega, for a Jacobi iteration whose spectral radius is 1 - gap."""
    return 2 / (1 + math.sqrt(gap * (2 - gap)))


def optimal_omega(height: float, width: float, aspect: float) -> float:
    """Return the optimal factor of over-relaxation.

    From a rectangle's slowest Neumann mode: a radius of (1 + cos(pi/N)) / 2 on a square.
    """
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


def relax_until_converged(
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
    halved_to = math.inf  # the residual, when it was last seen to halve
    halved_at = 0
    while not residual <= tol:
        if residual < halved_to / 2:
            halved_to = residual
            halved_at = sweeps
        # Rounding sets a floor, and there is no use in going on long after it is reached.
        has_stalled = not options.max_iterations and sweeps - halved_at > 1000 + expected
        if sweeps >= limit or has_stalled or not math.isfinite(residual):
            raise _not_converged(method, sweeps, residual, tol)
        needed = min(0.8 * math.log(residual / tol) / rate, _MOST_UPDATES / source.size)
        count = min(max(int(needed), _FEWEST_SWEEPS), limit - sweeps)
        sweeps += count
        residual = relax(count)
    return sweeps, residual


class LinearSystem(Protocol):
    """The vectors of A K = f and their operations, as conjugate gradients need them.

    With P for the preconditioner, r for the residual and d for the direction, a step is

        z = P r,    rho = r . z,    d <- z + (rho / the last rho) d,
        s = rho / (d . A d),    K <- K + s d,    r <- r - s A d.
    """

    def measure(self) -> float:
        """Replace the residual with the true one, and return the norm that must become small."""

    def restart(self) -> None:
        """Forget the last direction."""

    def update_direction(self, last_rho: float) -> float:
        """Make z conjugate to the earlier directions, and return rho."""

    def curvature(self) -> float:
        """Find A d, and return d . A d."""

    def advance(self, length: float) -> float:
        """Step along the direction, and return the norm of the updated residual."""


def _steps_towards(system: LinearSystem, target: float, limit: int) -> int:
    """Take steps until the updated residual is within the target, and return their number."""
    system.restart()
    rho = math.inf  # so that the first direction keeps nothing
    for step in range(1, limit + 1):
        rho = system.update_direction(rho)
        curvature = system.curvature()
        if not (rho > 0 and curvature > 0):  # only rounding is left
            return step
        if system.advance(rho / curvature) <= target:
            return step
    return limit


def conjugate_gradients(
    system: LinearSystem, norm: float, tol: float, limit: int
) -> tuple[int, float]:
    """Iterate from a residual of this ``norm``, and restart until the true residual is small.

    Returns the number of steps, and the last norm.
    """
    steps = 0
    while norm > tol:
        steps += _steps_towards(system, max(tol, _TRUSTED_DROP * norm), limit - steps)
        before = norm
        norm = system.measure()
        # A restart that does not halve the residual has reached the floor that rounding sets.
        if not (norm <= tol or (steps < limit and norm < before / 2)):
            raise _not_converged("Conjugate gradients", steps, norm, tol)
    return steps, norm


def _not_converged(method: str, iterations: int, residual: float, tol: float) -> ConvergenceError:
    return ConvergenceError(
        f"{method} did not converge: the relative residual is {residual:.2g} after {iterations} "
        f"iterations, above tol={tol:g}. Raise max_iterations or tol."
    )
