"""How far any function's answer is from the truth, and how far rounding alone may take it."""

import math
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .tasks import as_array

# The error that rounding may leave, by the bytes in a real number.
_ROUNDING = {2: 3e-2, 4: 1e-3}
USUAL_ROUNDING = 1e-6


def _numbers(value: Any) -> Any:
    """Return a value as an array of numbers, or None if it is something else."""
    if isinstance(value, str | bytes | Mapping):
        return None
    if isinstance(value, tuple) and any(hasattr(part, "__len__") for part in value):
        return None  # several results, each with a scale of its own
    with suppress(TypeError, ValueError, RuntimeError):  # its parts may differ in shape
        array = as_array(value)
        if array.dtype.kind in "biufc":
            return array
    return None


def _parts(value: Any) -> list[Any] | None:
    """Return what a collection holds, or None for anything else."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    return None


def _arrays_in(value: Any) -> Iterator[Any]:
    numbers = _numbers(value.data if _is_sparse(value) else value)
    if numbers is not None:
        yield numbers
        return
    for part in _parts(value) or ():
        yield from _arrays_in(part)


def rounding_of(*values: Any) -> float:
    """Return the error that the coarsest real numbers among some values may leave.

    It is 0 if they hold no real numbers.
    """
    real = [array for value in values for array in _arrays_in(value) if array.dtype.kind in "fc"]
    sizes = {array.real.dtype.itemsize for array in real}
    return max((_ROUNDING.get(size, USUAL_ROUNDING) for size in sizes), default=0.0)


def _is_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse")


def _norm(values: Any) -> float:
    """The Euclidean norm, with no overflow in the squares."""
    sizes = abs(values)
    largest = float(sizes.max(initial=0))
    return largest * float(np.linalg.norm(sizes.ravel() / largest)) if largest else 0.0


def _relative_error(answer: Any, truth: Any) -> float:
    if answer.shape != truth.shape:
        return math.inf
    if np.array_equal(answer, truth):
        return 0.0
    # NaN and infinity are right only where the truth has the same.
    is_finite = np.isfinite(truth)
    if not np.array_equal(answer[~is_finite], truth[~is_finite], equal_nan=True):
        return math.inf
    wide = np.result_type(answer, truth, np.longdouble)  # which holds any 64-bit integer
    answer = answer[is_finite].astype(wide)
    truth = truth[is_finite].astype(wide)
    if not np.isfinite(answer).all():
        return math.inf
    # Against a truth of zeros, the error is the plain rms.
    return _norm(answer - truth) / (_norm(truth) or math.sqrt(max(truth.size, 1)))


def _sparse_error(answer: Any, truth: Any) -> float:
    from scipy.sparse import csr_array

    answer = csr_array(answer, dtype=complex)
    truth = csr_array(truth, dtype=complex)
    if answer.shape != truth.shape:
        return math.inf
    return _norm((answer - truth).data) / (_norm(truth.data) or 1.0)


def _are_equal(answer: Any, truth: Any) -> bool:
    with suppress(TypeError, ValueError):
        if np.all(answer == truth):
            return True
    # An object with no equality of its own differs from any copy of itself.
    with suppress(Exception):
        return pickle.dumps(answer) == pickle.dumps(truth)
    return False


def default_error(answer: Any, truth: Any) -> float:
    """Return the rms difference over the truth's rms. What is not numbers gives 0 or infinity.

    A collection of other things has the largest error of its parts.
    """
    if _is_sparse(answer) or _is_sparse(truth):
        return _sparse_error(answer, truth)
    answer_numbers = _numbers(answer)
    truth_numbers = _numbers(truth)
    if answer_numbers is not None and truth_numbers is not None:
        return _relative_error(answer_numbers, truth_numbers)
    if isinstance(answer, Mapping) and isinstance(truth, Mapping):
        if answer.keys() != truth.keys():
            return math.inf
        return max((default_error(answer[key], truth[key]) for key in truth), default=0.0)
    if isinstance(answer, list | tuple) and isinstance(truth, list | tuple):
        if len(answer) != len(truth):
            return math.inf
        return max(map(default_error, answer, truth), default=0.0)
    return 0.0 if _are_equal(answer, truth) else math.inf
