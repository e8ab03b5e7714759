"""Checks that turn what callers pass into what the solvers can rely on.

An array may say two things of itself that NumPy would drop: which entries are masked, and its unit.
Both are found by their attributes, so that astropy is not imported.
"""

import itertools
import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._errors import LensmassError
from .._types import Array, Mask

_PLAIN = frozenset({float, int, bool, np.float64, np.ndarray})


def _holds_wrappers(value: Any) -> bool:
    return isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value))


def bare(value: Any, hidden_as: float = np.nan) -> Any:
    """Return the numbers alone, with ``hidden_as`` for those that are masked."""
    if _holds_wrappers(value):
        return [bare(element, hidden_as) for element in value]
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray:
        numbers = np.asarray(getattr(value, "unmasked", value))
        hidden = getattr(value, "mask", False)
        if numbers.dtype.kind in "biuf" and np.any(hidden):
            return np.where(hidden, hidden_as, numbers)
        return numbers
    return value


def _units(value: Any) -> list[Any]:
    if _holds_wrappers(value):
        return [unit for element in value for unit in _units(element)]
    unit = getattr(value, "unit", None)
    return [unit] if hasattr(unit, "is_equivalent") else []


def require_one_unit(names: tuple[str, str], first: Any, second: Any, used_by: str) -> None:
    """Plain numbers go with these two, so with two units it is unknown which those are in."""
    found = [(names[0], unit) for unit in _units(first)]
    found += [(names[1], unit) for unit in _units(second)]
    for (name, unit), (next_name, next_unit) in itertools.pairwise(found):
        if next_unit != unit:
            raise LensmassError(
                f"{name} is in {unit or 'no unit'} and {next_name} in "
                f"{next_unit or 'no unit'}. Convert both to match {used_by}."
            )


def pure_number(name: str, value: Any) -> Any:
    """Take out a unit such as percent, and refuse one with a dimension."""
    if not (units := _units(value)):
        return value
    if _holds_wrappers(value):
        return [pure_number(name, element) for element in value]
    if type(units[0]).__name__ == "UnrecognizedUnit":  # a table's note, such as "none"
        return bare(value)
    if not units[0].is_equivalent(""):
        raise LensmassError(f"{name} is in {units[0]}, but must be a pure number. Remove the unit.")
    return bare(value) * units[0].to("")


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


def plain_array(name: str, value: ArrayLike, hidden_as: float = np.nan) -> NDArray[Any]:
    """Return `bare` as an array of any type."""
    try:
        return np.asarray(bare(value, hidden_as))
    except (TypeError, ValueError):
        raise LensmassError(f"{name} must be an array of numbers with equally long rows.") from None


def _converted(name: str, value: ArrayLike, dtype: DTypeLike) -> Array:
    array = plain_array(name, value)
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


def finite_or_masked(array: Array, mask: Mask | None) -> Mask:
    good: Mask = np.isfinite(array)
    if mask is not None:
        good |= ~mask
    return good


def require_finite(name: str, array: Array, mask: Mask | None = None) -> None:
    if not (good := finite_or_masked(array, mask)).all():
        first = np.argwhere(~good)[0].tolist()
        raise LensmassError(
            f"{name} must be finite, but has NaN or infinity in {np.count_nonzero(~good)} "
            f"place(s), the first at {first}. Fill them in, or leave them out with a mask."
        )
