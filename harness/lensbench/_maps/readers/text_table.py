"""Find the layout of a text table as people save it. astropy then reads its body."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import ascii

from .columns import Column, role_of

_DELIMITERS = ";\t|, "  # a comma comes late, since it may be a decimal mark
_LINES_SEEN = 2000
_NUMBER = re.compile(
    r"[-+]?(\d[\d.,:hdms]*( \d\d \d[\d.]*)?|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE
)
_UNITS = re.compile(
    r"[(\[]?(deg\w*|°|h|hr|hours?|hourangle|rad\w*|arc\w+|pix\w*|px|mag|none|n/a|unitless|"
    r"dimensionless|units?:?|double|float\d*|int\d*|char|real|h:m:s|d:m:s|[-=]*|1)[)\]]?",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_SEXTRACTOR = re.compile(r"#\s*(\d+)\s+([A-Za-z]\S*)")


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _numeric_share(fields: list[str]) -> float:
    """Zero for a line that is not data."""
    numeric = sum(bool(_NUMBER.fullmatch(field.strip("'="))) for field in fields)
    return numeric / len(fields) if numeric >= 3 and not fields[0].startswith("#") else 0.0


def _layout(lines: list[str], path: Path) -> tuple[str, int, int]:
    """Return the delimiter, the number of fields, and the first line of data."""
    best: tuple[float, str, int, int] | None = None
    for delimiter in _DELIMITERS:
        rows = [_fields(line, delimiter) for line in lines]
        data = {index: share for index, row in enumerate(rows) if (share := _numeric_share(row))}
        if not data:
            continue
        width = Counter(len(rows[index]) for index in data).most_common(1)[0][0]
        score = sum(share for index, share in data.items() if len(rows[index]) == width)
        # Numbers in a title do not make it data, but a first row with values missing is data.
        first = next(index for index in data if len(rows[index]) == width)
        while first and len(rows[first - 1]) == width and _is_partial(rows[first - 1]):
            first -= 1
        if best is None or score > 1.1 * best[0]:
            best = score, delimiter, width, first
    if best is None:
        raise ValueError(
            f"{path} has no rows of numbers. A catalogue has two positions, g1 and g2 in each row, "
            "between spaces, tabs, commas or semicolons."
        )
    return best[1:]


def _is_partial(fields: list[str]) -> bool:
    numeric = any(_NUMBER.fullmatch(field) for field in fields)
    return (
        numeric and not _is_units(fields) and not fields[0].startswith("#") and not _names(fields)
    )


def _is_units(fields: list[str]) -> bool:
    return all(_UNITS.fullmatch(field) for field in fields)


def _names(fields: list[str]) -> int:
    return sum(role_of(field) is not None for field in fields)


def _header(
    preamble: list[str], delimiter: str, width: int, path: Path
) -> tuple[list[str], list[str]]:
    """Return names and units from the lines above the data; empty strings where there are none."""
    blank = [""] * width
    numbered = {int(m[1]): m[2] for m in map(_SEXTRACTOR.match, preamble) if m}
    if len(numbered) >= 4:
        return [numbered.get(index + 1, "") for index in range(width)], blank

    headers: list[list[str]] = []
    units = blank
    for line in preamble:
        comment, bare = line.lstrip().startswith("#"), line.lstrip(" #")
        bare = re.sub(r"^(columns|fields)\s*:\s*", "", bare, flags=re.IGNORECASE)
        for mark in (delimiter, ",", " "):
            joined = re.sub(r"(?<=\w) +(?=[(\[][A-Za-z])", "", bare) if mark == " " else bare
            options = [_fields(text, mark) for text in (bare, joined)]
            fields = min(options, key=lambda each: abs(len(each) - width))
            if len(fields) > 2:
                break
        while len(fields) > width and not fields[-1]:
            fields.pop()
        if len(fields) > 1 and any(fields) and _is_units(fields) and headers:
            if not set("".join(fields)) <= set("-= "):
                units = (fields + blank)[:width]
        elif _names(fields) >= 2 or (len(fields) == width and not comment and all(fields[1:])):
            headers.append(fields)
    if not headers:
        return blank, blank
    names = max(reversed(headers), key=lambda each: (len(each) == width, _names(each)))
    if len(names) != width:
        raise ValueError(
            f"{path} has {len(names)} names in its header and {width} values in a row. Give each "
            "column one name, or give --columns as numbers. With decimal commas, use semicolons."
        )
    return names, units


def _ragged(text: str, first: int, delimiter: str, width: int, path: Path) -> ValueError:
    for index, line in enumerate(io.StringIO(text)):
        fields = _fields(line.rstrip("\n"), delimiter)
        if index >= first and any(fields) and fields[0][:1] != "#" and len(fields) != width:
            return ValueError(
                f"{path}, line {index + 1}, has {len(fields)} value(s) where the others have "
                f"{width}. Complete or remove that line."
            )
    return ValueError(f"Cannot split the rows of {path}. Look for a stray quotation mark.")


def text_columns(text: str, path: Path, by_number: bool) -> list[Column]:
    """``by_number`` says that the columns will be chosen so, and a bad header does no harm."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    *lines, rest = [*text.split("\n", _LINES_SEEN), ""][: _LINES_SEEN + 1]
    delimiter, width, first = _layout(lines, path)
    try:
        names, units = _header(lines[:first], delimiter, width, path)
    except ValueError:
        if not by_number:
            raise
        names = units = [""] * width

    body = "\n".join([*lines[first:], rest, ""]).encode("ascii", "replace").decode()
    if delimiter == " ":
        body = body.replace("\t", " ")
    elif delimiter == "\t" and not all(names):  # tabs that only align columns
        body = re.sub(r"(?m)\t+$", "", body) if lines[first].endswith("\t") else body
        width = len(_fields(body[: body.index("\n")], delimiter))
    # Drop rows of delimiters alone, and lines of words alone, such as a footer.
    body = re.sub(rf'\n(?:[ \t{delimiter}"]+|[^\d\n{delimiter}]+)(?=\n)', "", body)
    body = re.sub(r'\n"?(?i:total|sum|mean|average)s?\b[^\n]*(?=\n\s*\Z)', "", body)
    body = _SPREADSHEET_ERROR.sub("nan", body)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            table = ascii.read(
                io.BytesIO(body.encode()), format="fast_no_header", delimiter=delimiter, guess=False
            )
        except ValueError:
            raise _ragged(text, first, delimiter, width, path) from None
    values = [np.ma.asarray(column) for column in table.itercols()]
    return [Column(*each) for each in zip(names, units, values, strict=False)]
