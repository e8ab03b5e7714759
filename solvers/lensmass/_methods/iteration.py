"""What the conjugate-gradient methods share: their steps, and the rule for stopping."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import not_converged
from .._runtime.compiled import compiled, inlined
from .._types import Array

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


def conjugate_steps(
    precondition: Callable[[], float],
    turn: Callable[[float], float],
    advance: Callable[[float], float],
    target: float,
    limit: int,
) -> int:
    """Take steps until the updated residual is within ``target``, and return their number.

    Parameters
    ----------
    precondition
        Solves roughly for the residual, and returns the result's product with it.
    turn
        Makes the next direction of that result and a share of the last. Returns its curvature.
    advance
        Moves by a multiple of the direction, and returns the residual's sum of squares.
    """
    previous = math.inf  # so that the first direction keeps nothing
    for step in range(1, limit + 1):
        alignment = precondition()
        curvature = turn(alignment / previous)
        if not (alignment > 0 and curvature > 0):  # only rounding is left
            return step
        if advance(alignment / curvature) <= target**2:
            return step
        previous = alignment
    return limit


@inlined
def row_dot(a: Array, b: Array, j: int) -> Any:
    """One row is short enough to be summed in its own precision."""
    total = a[j, 0] * b[j, 0]
    for i in range(1, a.shape[1]):
        total += a[j, np.uintp(i)] * b[j, np.uintp(i)]
    return total


@compiled
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += row_dot(a, b, j)
    return total
