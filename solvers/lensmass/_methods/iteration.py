"""The rule for stopping that both conjugate-gradient iterations share."""

from collections.abc import Callable

from .._errors import not_converged

_TRUSTED_DROP = 1e-10  # beyond this, the updated residual may have drifted from the true one


def until_converged(
    method: str,
    norm: float,
    iterate: Callable[[float, int], int],
    measure: Callable[[], float],
    tol: float,
    limit: int,
) -> tuple[int, float]:
    """Call ``iterate(target, most_steps)`` until the true residual, ``measure()``, is small."""
    steps = 0
    while norm > tol:
        steps += iterate(max(tol, _TRUSTED_DROP * norm), limit - steps)
        before = norm
        norm = measure()
        if not (norm <= tol or (steps < limit and norm < before / 2)):
            raise not_converged(method, steps, norm, tol)
    return steps, norm
