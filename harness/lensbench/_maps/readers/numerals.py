"""Turn a column into numbers, as people write them."""

import re
from dataclasses import dataclass

import numpy as np

from lensbench._types import Array

from .columns import TRUTHS, Column

_MISSING = ("", "-", "--", "---", "...", "na", "n/a", "#n/a", "null", "none", "?", ".", "\\n")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)[:hd\s?]+(\d+)[:m\s'?]+([\d.]+)[s\"'?]*")


@dataclass(frozen=True)
class Numbers:
    """``values`` are NaN where the column is empty."""

    values: Array
    is_sexagesimal: bool = False


def _number(text: str) -> float:
    try:
        return float(text.replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return float(TRUTHS.get(text, np.nan))


def _sexagesimal(text: str) -> float:
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return np.nan
    value = int(match[2]) + int(match[3]) / 60 + _number(match[4]) / 3600
    if match[1] == "-":
        return -value
    return value


def _of_text(column: Column, label: str, is_angle: bool) -> Numbers:
    texts = np.strings.lower(np.strings.strip(column.words(), " '="))
    is_given = ~np.isin(texts, _MISSING)
    has_comma = np.strings.find(texts, ",") >= 0
    if has_comma.any() and np.any(np.strings.find(texts, ".") >= 0):
        raise ValueError(
            f"{label} has both commas and points in its numbers, as in "
            f"{str(texts[has_comma][0])!r}. Save it with one decimal mark and no thousands "
            "separator."
        )
    words = [text.replace(",", ".") for text in texts.tolist()]
    found = Numbers(np.array([_number(word) for word in words]))
    if is_angle and np.isnan(found.values[is_given]).all():
        found = Numbers(np.array([_sexagesimal(word) for word in words]), is_sexagesimal=True)

    # A word, such as a repeated header, is a row to drop. A mangled number is worth a message.
    unread = [words[row] for row in np.flatnonzero(np.isnan(found.values) & is_given)]
    mangled = [word for word in unread if re.match(r"[-+(]?[\d.]", word)]
    if mangled or 2 * len(unread) > len(words):
        raise ValueError(
            f"{label} has {(mangled or unread)[0]!r}, which is not a number. Correct it, or choose "
            "another column with --columns."
        )
    return found


def read_numbers(column: Column, label: str, is_angle: bool = False) -> Numbers:
    values = column.values
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return Numbers(np.ma.filled(values.astype(float), np.nan))
    holds_objects = values.dtype.kind == "O"
    if not column.is_text or (holds_objects and not all(isinstance(v, str) for v in values.flat)):
        raise ValueError(f"{label} does not hold real numbers. Choose another with --columns.")
    return _of_text(column, label, is_angle)
