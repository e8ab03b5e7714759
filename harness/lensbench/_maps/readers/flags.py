"""Warn of columns that seem to mark bad rows, and that no selection used."""

import shlex
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from lensbench._types import Mask

from .columns import Column
from .known_names import Kind, is_a, is_sheared
from .numerals import read_numbers

_MOST_NAMED = 4


@dataclass(frozen=True)
class _Advice:
    """How many rows that are in use a column marks, and the comparison that drops them."""

    name: str
    marked: int
    comparison: str


def _advice(column: Column, kept: Mask) -> _Advice | None:
    is_flag = is_a(Kind.FLAG, column.name)
    if not (is_flag or is_a(Kind.VERDICT, column.name)) or is_sheared(column.name):
        return None
    if column.values.ndim != 1 or not (column.is_boolean or column.values.dtype.kind in "iuf"):
        return None
    values = read_numbers(column, column.name).values[kept]
    values = values[np.isfinite(values)]
    if np.any(values % 1):  # a measurement, such as a masked fraction
        return None
    if is_flag:
        marked = int(np.count_nonzero(values))
    else:
        marked = int(np.count_nonzero(values == 0))
    is_a_code = marked == len(values) and "flag" not in column.name.lower()
    if not marked or is_a_code:
        return None
    name = column.name
    if " " in name:
        name = repr(name)
    if not is_flag:
        return _Advice(column.name, marked, f"{name} != 0")
    good = 0
    if marked == len(values):  # every row has some flag, so the lowest is taken for the good one
        good = int(values.min())
    return _Advice(column.name, marked, f"{name} == {good}")


def warn_of_flags(columns: Sequence[Column], used: Collection[int], kept: Mask) -> None:
    found = []
    for index, column in enumerate(columns):
        if index not in used and (advice := _advice(column, kept)):
            found.append(advice)
    if not found:
        return
    named = found[:_MOST_NAMED]
    counts = ", ".join(f"{each.name} marks {each.marked} row(s)" for each in named)
    if len(found) > len(named):
        counts += f", and {len(found) - len(named)} more column(s) mark some"
    selection = " and ".join(each.comparison for each in named)
    warnings.warn(
        f"The map includes rows that look flagged: {counts}. If those are bad, add: "
        f"--select {shlex.quote(selection)}",
        stacklevel=3,
    )
