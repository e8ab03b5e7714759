"""What a user's problem function returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask


class Problem:
    """The inputs of any function at one size, and optionally the right answer.

    A function that takes the size and returns one of these is given to `Settings` or `advise` as
    ``problem``. Each method is then called with the arguments. A method whose first parameter is
    named ``shape`` is a factory: it is given the first argument's shape, and returns the function
    to time.

    Parameters
    ----------
    *arguments
        What each method is called with. Calls get copies, so a method may change them.
    truth
        The right answer. Without it, the methods' answers are compared with each other.
    error
        A function of ``(answer, truth)`` that returns a number, which ``max_error`` bounds. For
        numbers, the default is the rms difference over the truth's rms. Anything else must be
        equal.

    Examples
    --------
    >>> def shuffled(n):
    ...     values = np.random.default_rng(0).permutation(n)
    ...     return lensbench.Problem(values, truth=np.arange(n))
    >>> lensbench.sweep(lensbench.Settings(np.sort, [1000], rounds=1, problem=shuffled))
    <Run of sort at n = 1000 to 1000: 1 ok>
    """

    def __init__(
        self, *arguments: Any, truth: Any = None, error: Callable[[Any, Any], float] | None = None
    ) -> None:
        if error is not None and not callable(error):
            raise UsageError(f"error is {error!r}. Give a function of (answer, truth).")
        self.arguments = arguments
        self.truth = truth
        self.error = error


class NeumannProblem:
    """A Neumann problem of your own at one size, for any solver.

    Each answer is checked against the discrete equations, so no truth is needed.

    Parameters
    ----------
    u1, u2
        The components of u along x and y, as ``[y, x]``.
    truth
        The exact solution, up to a constant in each region. The largest error against it is saved
        as ``exact_error``.
    spacing, mask, weights
        As for `lensmass.plan`. A method that does not take one of them is skipped.

    Raises
    ------
    ValueError
        If the arrays differ in shape, or are not finite where there is data.

    Examples
    --------
    >>> def saddle(n):
    ...     y, x = np.indices((n, 2 * n)) / n
    ...     return lensbench.NeumannProblem(y, x, truth=x * y, spacing=1 / n)
    >>> run = lensbench.sweep(lensbench.Settings("scipy", [32], rounds=1, problem=saddle))
    >>> run.measurements[0].exact_error < 1e-12
    True
    """

    def __init__(
        self,
        u1: ArrayLike,
        u2: ArrayLike,
        *,
        truth: ArrayLike | None = None,
        spacing: float | tuple[float, float] = 1.0,
        mask: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        shape = np.shape(u1)
        if len(shape) != 2 or min(shape) < 2:
            raise UsageError(f"u1 has shape {shape}. Give one field of at least 2 x 2 pixels.")
        self.u1 = _real_map("u1", u1, shape)
        self.u2 = _real_map("u2", u2, shape)
        self.truth = None if truth is None else _real_map("truth", truth, shape)
        self.spacing = _checked_spacing(spacing)
        self.weights = None if weights is None else _real_map("weights", weights, shape)

        inside = np.ones(shape, bool) if mask is None else _checked_mask(mask, shape)
        if self.weights is not None:
            _require_finite("weights", self.weights, inside)
            if (self.weights[inside] < 0).any():
                raise UsageError("weights is negative. Give 0 where there is no data.")
            inside &= self.weights > 0
        if not inside.any():
            raise UsageError("No pixel has data. The mask must be true where there is data.")
        for name, values in (("u1", self.u1), ("u2", self.u2), ("truth", self.truth)):
            if values is not None:
                _require_finite(name, values, inside)
        self.mask = None if inside.all() else inside


def _real_map(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return an array of floats. Single precision is kept, and masked values become NaN."""
    values: Any = np.ma.asarray(given)
    if values.dtype.kind not in "biuf":
        raise UsageError(f"{name} holds {values.dtype}. Give real numbers.")
    if values.shape != shape:
        raise UsageError(f"{name} has shape {values.shape}. Give it the shape of u1, {shape}.")
    is_single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    return np.asarray(values.astype(np.float32 if is_single else np.float64).filled(np.nan))


def _checked_mask(given: ArrayLike, shape: tuple[int, ...]) -> Mask:
    values = _real_map("mask", given, shape)
    if not np.isin(values, (0, 1)).all():
        raise UsageError("mask must hold only True and False, or 1 and 0. Try mask=weights > 0.")
    inside: Mask = values == 1
    return inside


def _require_finite(name: str, values: Array, inside: Mask) -> None:
    if not np.isfinite(values[inside]).all():
        raise UsageError(f"{name} has NaN or infinity. Leave such pixels out with mask.")


def _checked_spacing(given: Any) -> float | tuple[float, float]:
    """Return one number for square pixels, and otherwise (dy, dx)."""
    try:
        dy, dx = np.broadcast_to(np.asarray(given, float), 2).tolist()
    except (TypeError, ValueError):
        dy = dx = np.nan
    if not (0 < dy < np.inf and 0 < dx < np.inf):
        raise UsageError(f"spacing is {given!r}. Give a positive number, or (dy, dx).")
    return float(dy) if dy == dx else (dy, dx)
