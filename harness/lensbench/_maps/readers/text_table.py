"""Find the layout of a text table as people save it. astropy then reads its body."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import ascii

from lensbench._maps.warning_log import libraries_silenced
from lensbench._output.errors import UsageError

from .columns import Column, find
from .known_names import role_of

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
_EMPTY_BETWEEN_TABS = re.compile(rb"(?m)^(?=\t)|(?<=\t)(?=\t|$)")
_NUMBERED = re.compile(r"#\s*(?i:col(?:umn)?\.?\s*)?(\d+)[:.)]?\s+([A-Za-z]\S*)")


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
    if numeric < 3 or fields[0].startswith("#"):
        return 0.0
    return numeric / len(fields)


@dataclass(frozen=True)
class _TextForm:
    """A candidate layout of a text table: its delimiter, and where its rows begin.

    ``width`` is the number of fields, and ``score`` says how much of the text that explains.
    """

    delimiter: str
    width: int
    first_row: int
    score: float


def _layout_with(delimiter: str, lines: list[str]) -> _TextForm | None:
    rows = [_fields(line, delimiter) for line in lines]
    shares = {index: share for index, row in enumerate(rows) if (share := _numeric_share(row))}
    if not shares:
        return None
    width = Counter(len(rows[index]) for index in shares).most_common(1)[0][0]
    data = [index for index in shares if len(rows[index]) == width]
    # Numbers in a title do not make it data, but a first row with values missing is data.
    first = data[0]
    while first and len(rows[first - 1]) == width and _is_partial(rows[first - 1]):
        first -= 1
    return _TextForm(delimiter, width, first, sum(shares[index] for index in data))


def _layout(lines: list[str], path: Path) -> _TextForm:
    best = None
    for delimiter in _DELIMITERS:
        layout = _layout_with(delimiter, lines)
        # A later delimiter must do clearly better, since the earlier ones are less ambiguous.
        if layout is not None and (best is None or layout.score > 1.1 * best.score):
            best = layout
    if best is None:
        raise UsageError(
            f"{path} has no rows of numbers, or too few for positions and shapes. A catalogue has "
            "two positions, g1 and g2 in each row, between spaces, tabs, commas or semicolons."
        )
    return best


def _is_partial(fields: list[str]) -> bool:
    numeric = any(_NUMBER.fullmatch(field) for field in fields)
    return (
        numeric and not _is_units(fields) and not fields[0].startswith("#") and not _names(fields)
    )


def _is_units(fields: list[str]) -> bool:
    return all(_UNITS.fullmatch(field) for field in fields)


def _names(fields: list[str]) -> int:
    return sum(role_of(field) is not None for field in fields)


def _numbered_names(preamble: list[str], width: int) -> list[str] | None:
    """One line for each column, as SExtractor writes them. Other programs count from 0."""
    numbered = {int(match[1]): match[2] for match in map(_NUMBERED.match, preamble) if match}
    if len(numbered) < 4:
        return None
    first = min(1, *numbered)
    return [numbered.get(first + index, "") for index in range(width)]


def _header_fields(line: str, layout: _TextForm) -> list[str]:
    """A header need not use the delimiter of the rows."""
    bare = re.sub(r"^(columns|fields)\s*:\s*", "", line.lstrip(" #"), flags=re.IGNORECASE)
    for delimiter in (layout.delimiter, ",", " "):
        options = [_fields(bare, delimiter)]
        if delimiter == " ":  # 'RA (deg)' may be one name
            options.append(_fields(re.sub(r"(?<=\w) +(?=[(\[][A-Za-z])", "", bare), delimiter))
        fields = min(options, key=lambda each: abs(len(each) - layout.width))
        if len(fields) > 2:
            break
    while len(fields) > layout.width and not fields[-1]:
        fields.pop()
    return fields


def _header(preamble: list[str], layout: _TextForm, path: Path) -> tuple[list[str], list[str]]:
    """Return names and units from the lines above the data; empty strings where there are none."""
    width = layout.width
    blank = [""] * width
    if numbered := _numbered_names(preamble, width):
        return numbered, blank

    headers: list[list[str]] = []
    units = blank
    for line in preamble:
        fields = _header_fields(line, layout)
        is_full = len(fields) == width and all(fields[1:]) and not line.lstrip().startswith("#")
        if len(fields) > 1 and any(fields) and _is_units(fields) and headers:
            is_rule = set("".join(fields)) <= set("-= ")
            if not is_rule:
                units = (fields + blank)[:width]
        elif _names(fields) >= 2 or is_full:
            headers.append(fields)
    if not headers:
        return blank, blank
    names = max(reversed(headers), key=lambda each: (len(each) == width, _names(each)))
    if len(names) != width:
        raise UsageError(
            f"{path} has {len(names)} names in its header and {width} values in a row. Give each "
            "column one name, or give --columns as numbers. With decimal commas, use semicolons."
        )
    return names, units


def _ragged(text: str, layout: _TextForm, path: Path) -> UsageError:
    for index, line in enumerate(io.StringIO(text)):
        fields = _fields(line.rstrip("\n"), layout.delimiter)
        is_row = index >= layout.first_row and any(fields) and not fields[0].startswith("#")
        if is_row and len(fields) != layout.width:
            return UsageError(
                f"{path}, line {index + 1}, has {len(fields)} value(s) where the others have "
                f"{layout.width}. Complete or remove that line."
            )
    return UsageError(f"Cannot split the rows of {path}. Look for a stray quotation mark.")


def _plain_rows(body: str, delimiter: str, has_names: bool) -> bytes:
    body = body.encode("ascii", "replace").decode()
    if delimiter == " ":
        body = body.replace("\t", " ")
    elif delimiter == "\t" and not has_names and body.partition("\n")[0].endswith("\t"):
        body = re.sub(r"(?m)\t+$", "", body)  # tabs that only align columns
    # Drop rows of delimiters alone, and lines of words alone, such as a footer.
    body = re.sub(rf'\n(?:[ \t{delimiter}"]+|[^\d\n{delimiter}]+)(?=\n)', "", body)
    body = re.sub(r'\n"?(?i:total|sum|mean|average)s?\b[^\n]*(?=\n\s*\Z)', "", body)
    return _SPREADSHEET_ERROR.sub("nan", body).encode()


def _row_of_types(rows: bytes, delimiter: str, text_indices: Sequence[int]) -> bytes:
    """Return an extra first row that makes astropy read some columns as text.

    astropy's fast reader takes no types, but one word in a column makes it keep the text.
    """
    first_line = rows[: rows.find(b"\n")].decode().strip()  # as astropy strips it
    width = len(_fields(first_line, delimiter))
    cells = ["text" if index in text_indices else "0" for index in range(width)]
    return f"{delimiter.join(cells)}\n".encode()


def _split(rows: bytes, delimiter: str, text_indices: Sequence[int]) -> list[Any] | None:
    """The values of each column, or None if the rows differ in length."""
    types = _row_of_types(rows, delimiter, text_indices) if text_indices else b""
    with libraries_silenced():
        try:
            table = ascii.read(
                io.BytesIO(types + rows), format="fast_no_header", delimiter=delimiter, guess=False
            )
        except ValueError:
            return None
    first_row = 1 if types else 0
    return [np.ma.asarray(column)[first_row:] for column in table.itercols()]


def text_columns(text: str, path: Path, by_number: bool, as_text: Sequence[str]) -> list[Column]:
    """Read the columns of a text table.

    ``by_number`` says that the columns will be chosen so, and a bad header does no harm.

    The columns that ``as_text`` names are left as they are written, even if they look like numbers.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    lines = text.split("\n", _LINES_SEEN)  # the last of which may be all the rest
    layout = _layout(lines[:_LINES_SEEN], path)
    try:
        names, units = _header(lines[: layout.first_row], layout, path)
    except UsageError:
        if not by_number:
            raise
        names = [""] * layout.width
        units = names

    body = "\n".join([*lines[layout.first_row :], "", ""])
    rows = _plain_rows(body, layout.delimiter, all(names))
    headings = [Column(name, "", None) for name in names]
    text_indices = [find(headings, name) for name in as_text]
    values = _split(rows, layout.delimiter, text_indices)
    if values is None and layout.delimiter == "\t":
        # astropy takes a run of tabs for one, so an empty cell is lost unless it is quoted.
        values = _split(_EMPTY_BETWEEN_TABS.sub(b'""', rows), layout.delimiter, text_indices)
    if values is None:
        raise _ragged(text, layout, path)
    return [Column(*cells) for cells in zip(names, units, values, strict=False)]
