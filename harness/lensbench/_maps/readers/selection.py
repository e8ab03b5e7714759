"""Keep the rows that pass simple comparisons. The text is parsed, and never evaluated."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Mask

from .columns import TRUTHS, Column, describe, find
from .numerals import read_numbers

_OPERATORS = {
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_OPERAND = r"""\s*("[^"]*"|'[^']*'|[^\s<>=!&|()"']+)\s*"""
_OPERATOR = r"(==|!=|<=|>=|<|>|=)"
_COMPARISON = rf"\s*\(?{_OPERAND}{_OPERATOR}{_OPERAND}(?:{_OPERATOR}{_OPERAND})?\)?\s*"
_NEXT = re.compile(rf"{_COMPARISON}(?:$|(?:&&?|(?<=[\s)])and\b)(?=\s*\S))", re.IGNORECASE)
_LONGEST = 2000  # characters


@dataclass(frozen=True)
class Comparison:
    column: str
    operator: str
    value: str


def _as_number(text: str) -> int | float | None:
    """An integer stays one, since an identifier may have more digits than a float."""
    for convert in (int, float):
        try:
            number: int | float = convert(text)
        except ValueError:
            continue
        if number != number:  # NaN, which may well be a word in a column of text
            return None
        return number
    return None


def _comparison(left: str, sign: str, right: str) -> Comparison:
    if _as_number(left) is not None and _as_number(right) is None:
        return Comparison(right.strip("\"'"), _MIRRORED.get(sign, sign), left)
    return Comparison(left.strip("\"'"), sign, right.strip("\"'"))


def parse_selection(given: str | Sequence[str] | None) -> list[Comparison]:
    if isinstance(given, str):
        given = [given]
    comparisons = []
    for text in given or ():
        start = 0
        while start == 0 or start < len(text):
            match = None
            if isinstance(text, str) and len(text) <= _LONGEST:
                match = _NEXT.match(text, start)
            if match is None:
                raise ValueError(
                    f"--select is {text!r}. Compare a column with a value, as in 'flags == 0' or "
                    "'0.4 < z <= 1.2'. Join several comparisons with 'and'."
                )
            first, sign, second, next_sign, third = match.groups()
            comparisons.append(_comparison(first, sign, second))
            if next_sign:  # as in 0.4 < z < 1.2
                comparisons.append(_comparison(second, next_sign, third))
            start = match.end()
    return comparisons


def _passing(column: Column, label: str, comparison: Comparison) -> Mask:
    """A row with no value passes nothing."""
    compare = _OPERATORS[comparison.operator]
    number = _as_number(comparison.value)
    if column.is_boolean:
        number = TRUTHS.get(comparison.value.lower(), number)
    values = column.values
    if values.ndim != 1:
        raise ValueError(f"{label} has several values in a row, so --select cannot use it.")
    passing: Any
    if number is None:
        if not column.is_text or column.is_boolean or comparison.operator in _MIRRORED:
            raise ValueError(
                f"--select compares {label} with {comparison.value!r}. Give a number there."
            )
        words = column.words()
        passing = compare(words, comparison.value) & (words != "")
    elif values.dtype.kind in "iuf":
        # NumPy takes the number in the column's own precision, so that 0.3 equals a float32's 0.3.
        plain = np.ma.getdata(values)
        with np.errstate(all="ignore"):
            passing = compare(plain, number) & ~np.isnan(plain) & ~np.ma.getmaskarray(values)
    else:
        values = read_numbers(column, label).values
        passing = compare(values, number) & ~np.isnan(values)
    return np.asarray(passing)


def selected_rows(columns: Sequence[Column], comparisons: Sequence[Comparison]) -> Mask:
    rows = np.ones(len(columns[0].values), bool)
    for comparison in comparisons:
        index = find(columns, comparison.column)
        rows &= _passing(columns[index], describe(columns, index), comparison)
        if not rows.any():
            raise ValueError(
                f"No row is left after --select {comparison.column} {comparison.operator} "
                f"{comparison.value}. Check that value."
            )
    return rows
