"""Which rows of a catalogue to use: those that are selected, and whose values are data."""

import operator
import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .columns import TRUTHS, Column, describe, find, numbers_among_words, read_numbers
from .known_names import WILD_SHAPE, Kind, is_a, is_sheared

# Selection by simple comparisons. The text is parsed, and never evaluated.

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
class RowTest:
    """One comparison in ``--select``, which a row must pass."""

    column: str
    operator: str
    value: str
    is_quoted: bool = False

    @property
    def is_of_order(self) -> bool:
        return self.operator in _MIRRORED

    @property
    def is_of_text(self) -> bool:
        """Quotes make text of a number, so that '007' is not 7. Text has no order."""
        return self.is_quoted and not self.is_of_order

    @property
    def is_of_long_integer(self) -> bool:
        """Whether the value has more digits than a float can hold."""
        number = _as_number(self.value)
        return isinstance(number, int) and abs(number) >= 2**53


def _as_number(text: str) -> int | float | None:
    """An integer stays one, since an identifier may have more digits than a float."""
    for convert in (int, float):
        try:
            number: int | float = convert(text)
        except ValueError:
            continue
        is_nan = number != number  # which may well be a word in a column of text
        return None if is_nan else number
    return None


def _comparison(left: str, sign: str, right: str) -> RowTest:
    if _as_number(left) is not None and _as_number(right) is None:
        return RowTest(right.strip("\"'"), _MIRRORED.get(sign, sign), left)
    return RowTest(left.strip("\"'"), sign, right.strip("\"'"), is_quoted=right[0] in "\"'")


def parse_selection(given: str | Sequence[str] | None) -> list[RowTest]:
    if isinstance(given, str):
        given = [given]
    comparisons = []
    for text in given or ():
        start = 0
        while start == 0 or start < len(text):
            is_readable = isinstance(text, str) and len(text) <= _LONGEST
            match = _NEXT.match(text, start) if is_readable else None
            if match is None:
                raise UsageError(
                    f"--select is {text!r}. Compare a column with a value, as in 'flags == 0' or "
                    "'0.4 < z <= 1.2'. Join several comparisons with 'and'."
                )
            first, sign, second, next_sign, third = match.groups()
            comparisons.append(_comparison(first, sign, second))
            if next_sign:  # as in 0.4 < z < 1.2
                comparisons.append(_comparison(second, next_sign, third))
            start = match.end()
    return comparisons


def _passing_as_numerals(column: Column, label: str, comparison: RowTest, number: float) -> Mask:
    """Compare a column of text with a number."""
    compare = _OPERATORS[comparison.operator]
    values, is_given = numbers_among_words(column)
    # Among labels, a word such as N4 is just not 12. Otherwise the column must hold numbers.
    if comparison.is_of_order or np.isnan(values).all():
        values = read_numbers(column, label).values
        is_given = ~np.isnan(values)
    passing: Mask = compare(values, number) & is_given
    if comparison.is_of_long_integer:  # where the floats are equal, the last digits decide
        tied = values == number
        exact = [_as_number(word) or number for word in column.words(tied).tolist()]
        passing[tied] = [compare(candidate, number) for candidate in exact]
    return passing


def _passing(column: Column, label: str, comparison: RowTest) -> Mask:
    """A row with no value passes nothing."""
    if column.values.ndim != 1:
        raise UsageError(f"{label} has several values in a row, so --select cannot use it.")
    compare = _OPERATORS[comparison.operator]
    number = _as_number(comparison.value)
    if column.is_boolean:
        number = TRUTHS.get(comparison.value.lower(), number)
    has_words = column.is_text and not column.is_boolean
    if has_words and not comparison.is_of_order and (number is None or comparison.is_of_text):
        words = column.words()
        return np.asarray(compare(words, comparison.value) & (words != ""))
    if number is None:
        raise UsageError(
            f"--select compares {label} with {comparison.value!r}. Give a number there."
        )
    if column.is_text:
        return _passing_as_numerals(column, label, comparison, number)
    # NumPy takes the number in the column's own precision, so that 0.3 equals a float32's 0.3.
    is_given = ~np.isnan(read_numbers(column, label).values)
    with np.errstate(all="ignore"):
        return np.asarray(compare(np.ma.getdata(column.values), number) & is_given)


def selected_rows(columns: Sequence[Column], comparisons: Sequence[RowTest]) -> Mask:
    rows = np.ones(len(columns[0].values), bool)
    for comparison in comparisons:
        index = find(columns, comparison.column)
        rows &= _passing(columns[index], describe(columns, index), comparison)
        if not rows.any():
            raise UsageError(
                f"No row is left after --select {comparison.column} {comparison.operator} "
                f"{comparison.value}. Check that value."
            )
    return rows


# Values that are not data.

_SENTINELS = np.array([99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 99999, 999999])


def _sentinels(values: Array, signed: bool) -> Mask:
    """Sentinels among positions or weights: the usual values, where they lie beyond the rest."""
    usual = np.concatenate([_SENTINELS, -_SENTINELS]) if signed else _SENTINELS
    in_range = (usual >= np.fmin.reduce(values) - 0.1) & (usual <= np.fmax.reduce(values) + 0.1)
    found = np.zeros(len(values), bool)
    for sentinel in usual[in_range].astype(np.float32):
        found |= values.astype(np.float32) == sentinel
    if not found.any():
        return found
    rest = values[~found & np.isfinite(values)]
    if not rest.size:
        return np.zeros(len(values), bool)
    # Positions are signed. Weights are not, and may well span a decade.
    margin = 0.1 * np.ptp(rest) if signed else 10 * rest.max()
    beyond: Mask = (values < rest.min() - margin) | (values > rest.max() + margin)
    return found & beyond


def _piled(values: Array) -> Mask:
    """Values of 1 or more in size that repeat far more often than rounding would make them."""
    is_large = (values >= 1) | (values <= -1)
    found, counts = np.unique(values[is_large], return_counts=True)
    beside = np.zeros(len(found))  # the count of each value's most frequent close neighbour
    for step in (1, 2):
        close = found[step:] - found[:-step] < 0.11
        beside[step:] = np.maximum(beside[step:], close * counts[:-step])
        beside[:-step] = np.maximum(beside[:-step], close * counts[step:])
    beside[abs(found) == 1] *= 2  # which has neighbours on one side only
    is_large[is_large] = np.isin(values[is_large], found[(counts >= 3) & (counts > 5 * beside)])
    return is_large


def _zeroed(e1: Array, e2: Array) -> Mask:
    """Exact zeros, where they far outnumber the smallest measured shapes."""
    zero: Mask = (e1 == 0) & (e2 == 0)
    count = np.count_nonzero(zero)
    if 3 <= count < len(zero) - 10:
        sizes = np.hypot(e1, e2)[~zero]
        smallest = np.count_nonzero(sizes <= 1.01 * max(0.01, np.fmin.reduce(sizes)))
        if count > 3 * smallest:
            return zero
    return np.zeros(len(zero), bool)


def _stacked(x: Array, y: Array) -> Mask:
    """A position that very many rows share, such as (-1, -1)."""
    step = 1 + len(x) // 20000
    places, counts = np.unique(x[::step] + 1j * y[::step], return_counts=True)
    if counts.max() < 10 * np.median(counts):
        return np.zeros(len(x), bool)
    most = places[counts.argmax()]
    shared: Mask = (x == most.real) & (y == most.imag)
    return shared


def usable_rows(values: list[Array], path: Path, labels: list[str]) -> tuple[Mask, list[str]]:
    """Return the mask of the usable rows, and notes on the others.

    ``values`` has the positions, g1, g2, the weight, and any columns that calibrate them.
    """
    x, y, e1, e2, weight, *more = values
    wild = (e1 >= WILD_SHAPE) | (e1 <= -WILD_SHAPE) | (e2 >= WILD_SHAPE) | (e2 <= -WILD_SHAPE)
    first = e1[:10000][~wild[:10000]]
    if wild.mean() > 0.9 or (first.size and np.median(np.nan_to_num(abs(first))) > 1.5):
        raise UsageError(
            f"{labels[2]} and {labels[3]} are too large for ellipticities. "
            "Name the right ones with --columns."
        )
    marked = (
        _sentinels(x, signed=True) | _sentinels(y, signed=True) | _sentinels(weight, signed=False)
    )
    reasons: dict[str, Any] = {
        "NaN or an empty value": ~np.logical_and.reduce([np.isfinite(column) for column in values]),
        "a sentinel such as -99": wild | marked,
        "zero or negative weight": weight <= 0,
        "an impossible value that repeats": _piled(e1) | _piled(e2) | _stacked(x, y),
        "an ellipticity of exactly 0": _zeroed(e1, e2),
        "a sentinel in its calibration": np.any([abs(extra) >= 99 for extra in more], axis=0),
    }
    kept = np.ones(len(x), bool)
    notes = []
    for reason, rows in reasons.items():
        if count := np.count_nonzero(rows & kept):
            notes.append(f"Dropped {count} row(s) with {reason}.")
        kept &= ~rows
    if not kept.any():
        raise UsageError(f"{path} has no usable row. {' '.join(notes)} Check --columns.")
    notes.append(f"Kept {np.count_nonzero(kept)} of {len(x)} rows.")
    return kept, notes


# Columns that seem to mark bad rows, and that no selection used.

_MOST_NAMED = 4


@dataclass(frozen=True)
class _Flag:
    """How many rows that are in use a column marks, and the comparison that drops them."""

    name: str
    marked: int
    comparison: str


def _as_flag(column: Column, kept: Mask) -> _Flag | None:
    is_flag = is_a(Kind.FLAG, column.name)
    if not (is_flag or is_a(Kind.VERDICT, column.name)) or is_sheared(column.name):
        return None
    if column.values.ndim != 1 or not (column.is_boolean or column.values.dtype.kind in "iuf"):
        return None
    values = read_numbers(column, column.name).values[kept]
    values = values[np.isfinite(values)]
    if np.any(values % 1):  # a measurement, such as a masked fraction
        return None
    marked = int(np.count_nonzero(values if is_flag else values == 0))
    is_a_code = marked == len(values) and "flag" not in column.name.lower()
    if not marked or is_a_code:
        return None
    name = repr(column.name) if " " in column.name else column.name
    if not is_flag:
        return _Flag(column.name, marked, f"{name} != 0")
    # If every row has some flag, the lowest is taken for the good one.
    good = int(values.min()) if marked == len(values) else 0
    return _Flag(column.name, marked, f"{name} == {good}")


def warn_of_flags(columns: Sequence[Column], used: Collection[int], kept: Mask) -> None:
    unused = [column for index, column in enumerate(columns) if index not in used]
    found = [flag for column in unused if (flag := _as_flag(column, kept))]
    if not found:
        return
    named = found[:_MOST_NAMED]
    counts = ", ".join(f"{candidate.name} marks {candidate.marked} row(s)" for candidate in named)
    if len(found) > len(named):
        counts += f", and {len(found) - len(named)} more column(s) mark some"
    selection = " and ".join(candidate.comparison for candidate in named)
    warn(
        f"The map includes rows that look flagged: {counts}. If those are bad, add: "
        f"--select {shlex.quote(selection)}"
    )
