"""Checks that turn what callers pass into what the solvers can rely on."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._errors import LensmassError
from .._types import Array, Mask
from .wrappers import bare, pure_number, require_one_unit


def whole_number(name: str, value: object, least: int) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise LensmassError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if type(value) is float and 0 < value < math.inf:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0 and not hasattr(value, "unit"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise LensmassError(f"{name} must be a plain positive, finite number, not {value!r}.")
    return float(value)


def real_array(name: str, value: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return a contiguous, native, read-only view of ``value``, copying only if need be.

    Read-only, so that no solver can write to an input and each compiles for one array type.
    Masked entries become NaN.
    """
    if type(value) is np.ndarray and value.dtype == dtype and value.flags.carray:
        array = value.view()
    else:
        array = _converted(name, value, dtype)
    array.setflags(write=False)
    return array


def _converted(name: str, value: ArrayLike, dtype: DTypeLike) -> Array:
    try:
        array = np.asarray(bare(value))
    except (TypeError, ValueError):
        raise LensmassError(f"{name} must be an array of numbers with equally long rows.") from None
    if array.dtype.kind == "c":
        raise LensmassError(f"{name} is complex. Pass the two components as separate real arrays.")
    if array.dtype.kind not in "biuf":
        raise LensmassError(f"{name} must hold real numbers, not {array.dtype}. Convert it first.")
    with np.errstate(over="ignore"):  # the infinities are reported by require_finite
        array = np.require(array, dtype, ["C", "A"])
    return array.view()


def field_pair(
    names: tuple[str, str], first: ArrayLike, second: ArrayLike, dtype: DTypeLike = np.float64
) -> tuple[Array, Array]:
    """Check the two components of u or of g, for one field or a stack of fields."""
    if type(first) is not np.ndarray or type(second) is not np.ndarray:
        if names == ("u1", "u2"):
            require_one_unit(names, first, second, "spacing")
        else:
            first = pure_number(names[0], first)
            second = pure_number(names[1], second)
    a = real_array(names[0], first, dtype)
    b = real_array(names[1], second, dtype)
    if a.shape != b.shape:
        raise LensmassError(
            f"{names[0]} has shape {a.shape} and {names[1]} has shape {b.shape}. "
            "Give both components on the same grid."
        )
    if a.ndim not in (2, 3):
        raise LensmassError(
            f"{names[0]} and {names[1]} have shape {a.shape}. They must be 2-D, [y, x], "
            "or a stack, [field, y, x]."
        )
    return a, b


def _acceptable(array: Array, mask: Mask | None) -> Mask:
    good: Mask = np.isfinite(array)
    if mask is not None:
        good |= ~mask
    return good


def all_finite(array: Array, mask: Mask | None) -> bool:
    return bool(_acceptable(array, mask).all())


def require_finite(name: str, array: Array, mask: Mask | None = None) -> None:
    if not (good := _acceptable(array, mask)).all():
        first = np.argwhere(~good)[0].tolist()
        raise LensmassError(
            f"{name} must be finite, but has NaN or infinity in {np.count_nonzero(~good)} "
            f"place(s), the first at {first}. Fill them in, or leave them out with a mask."
        )
