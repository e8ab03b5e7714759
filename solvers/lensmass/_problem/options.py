"""The keyword options of `plan`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import LensmassError
from .inputs import positive_number, whole_number


@dataclass(frozen=True)
class Options:
    """The checked keyword options of `plan`."""

    order: int = 4
    tol: float = 1e-8
    max_iterations: int | None = None
    threads: int = 1
    dtype: np.dtype[Any] = np.dtype(np.float64)  # noqa: RUF009 (a dtype is immutable)
    planning: str = "measure"
    max_memory: float | None = None


_DEFAULTS = Options()


def checked_order(value: Any) -> int:
    if not isinstance(value, int | np.integer) or value not in (2, 4):
        raise LensmassError(f"order must be 2 or 4, not {value!r}.")
    return int(value)


def checked_dtype(value: Any) -> np.dtype[Any]:
    if value is float:
        return _DEFAULTS.dtype
    try:
        dtype: np.dtype[Any] = np.dtype(value).newbyteorder("=")
        if dtype in (np.float32, np.float64):
            return np.dtype(dtype.type)
    except (TypeError, ValueError):
        pass
    raise LensmassError(f"dtype must be float64 or float32, not {value!r}.")


def _checked_planning(value: Any) -> str:
    if not isinstance(value, str) or value not in ("measure", "estimate"):
        raise LensmassError(f"planning must be 'measure' or 'estimate', not {value!r}.")
    return value


def _checked_tol(value: Any) -> float:
    tol = positive_number("tol", value)
    if tol >= 1:
        raise LensmassError(f"tol is a relative residual and must be below 1, not {value!r}.")
    return tol


_CHECKS: Mapping[str, Any] = {
    "order": checked_order,
    "tol": _checked_tol,
    "max_iterations": lambda value: whole_number("max_iterations", value, 1),
    "threads": lambda value: whole_number("threads", value, 1),
    "dtype": checked_dtype,
    "planning": _checked_planning,
    "max_memory": lambda value: positive_number("max_memory", value),
}


def make_options(method: str, accepted: Collection[str], given: Mapping[str, Any]) -> Options:
    if not given:
        return _DEFAULTS
    for name in given:
        if name not in accepted:
            raise LensmassError(
                f"Unknown option {name!r} for method {method!r}. "
                f"Its options are {', '.join(sorted(accepted))}."
            )
    return Options(**{name: _CHECKS[name](value) for name, value in given.items()})
