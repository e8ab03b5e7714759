"""What an array says of itself, and NumPy would drop: its masked entries, and its unit.

Both are found by their attributes, so that astropy is not imported.
"""

import itertools
from typing import Any

import numpy as np

from .._errors import LensmassError

_PLAIN = frozenset({float, int, bool, np.float64, np.ndarray})


def _holds_wrappers(value: Any) -> bool:
    return isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value))


def bare(value: Any, hidden_as: float = np.nan) -> Any:
    """Return the numbers alone, with ``hidden_as`` for those that are masked."""
    if _holds_wrappers(value):
        return [bare(each, hidden_as) for each in value]
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray:
        numbers = np.asarray(getattr(value, "unmasked", value))
        hidden = getattr(value, "mask", False)
        if numbers.dtype.kind in "biuf" and np.any(hidden):
            return np.where(hidden, hidden_as, numbers)
        return numbers
    return value


def _units(value: Any) -> list[Any]:
    if _holds_wrappers(value):
        return [unit for each in value for unit in _units(each)]
    unit = getattr(value, "unit", None)
    if not hasattr(unit, "is_equivalent"):
        return []
    return [unit]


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
        return [pure_number(name, each) for each in value]
    if type(units[0]).__name__ == "UnrecognizedUnit":  # a table's note, such as "none"
        return bare(value)
    if not units[0].is_equivalent(""):
        raise LensmassError(f"{name} is in {units[0]}, but must be a pure number. Remove the unit.")
    return bare(value) * units[0].to("")
