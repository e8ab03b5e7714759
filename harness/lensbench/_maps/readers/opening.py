"""Open a user's file, however it is compressed or encoded, and choose among its tables."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lensbench._maps.warning_log import libraries_silenced
from lensbench._output.errors import UsageError
from lensbench._output.reading import decoded
from lensbench._output.tables import some_of

from .columns import Column, RawTable

# Bytes and text.

LARGEST_SIDE = 8192
MOST_ROWS = 50_000_000
MOST_TEXT_BYTES = 1_000_000_000

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


@contextmanager
def stream(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise UsageError(f"There is no file {path}. Check the name.")
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((way for magic, way in _COMPRESSED.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as file:
            yield file
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise UsageError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure of another library's parser into an error that names the file."""
    try:
        with libraries_silenced():
            yield
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(
            f"{path} is not valid {kind}: it may be cut short ({error}). Save it again."
        ) from None


def first_bytes(path: Path) -> bytes:
    with stream(path) as file:
        return bytes(file.read(1024))


def is_fits(path: Path) -> bool:
    return first_bytes(path).startswith(b"SIMPLE  =")


def require_whole_fits(path: Path) -> None:
    """Raise an error if a FITS file is cut short.

    astropy takes a file that ends inside a header to end before it.
    """
    with stream(path) as file:
        if file.seek(0, 2) % 2880:
            raise UsageError(f"{path} is cut short. Copy it again.")


def read_text(path: Path) -> str:
    """Return the text with plain line ends."""
    if first_bytes(path).startswith(b"\xd0\xcf\x11\xe0"):
        raise UsageError(f"{path} is a spreadsheet. Save it as CSV.")
    size = path.stat().st_size
    with stream(path) as file:  # counted before it is kept, since a small archive can be huge
        if size <= MOST_TEXT_BYTES:
            size = 0
            while size <= MOST_TEXT_BYTES and (block := file.read(1 << 24)):
                size += len(block)
        if size > MOST_TEXT_BYTES:
            raise UsageError(f"{path} has over 1 GB of text, the limit. Save it as a FITS table.")
        file.seek(0)
        data: bytes = file.read()
    text = decoded(data).rstrip("\0\x1a")
    if "\0" in text:
        raise UsageError(
            f"{path} is neither text nor FITS. Save the catalogue as FITS, ECSV or CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def require_rows(path: Path, rows: int) -> None:
    if rows > MOST_ROWS:
        raise UsageError(f"{path} has {rows:,} rows; the limit is {MOST_ROWS:,}. Split it by area.")


def require_side(side: float, remedy: str) -> None:
    if not side <= LARGEST_SIDE:
        raise UsageError(
            f"The grid would be {side:.0f} pixels a side; the limit is {LARGEST_SIDE}. {remedy}"
        )


# Several tables in one file.

Wanted = str | int | Sequence[str | int] | None
"""Names or numbers of tables, as --hdu gives them."""


@dataclass(frozen=True)
class UnreadTable:
    """A table that has not been read yet. In a FITS file, ``number`` is that of its HDU."""

    number: int
    name: str
    rows: int
    read: Callable[[], RawTable]


def _listing(candidates: Sequence[UnreadTable]) -> str:
    return some_of(
        [f"{candidate.number} {candidate.name or 'unnamed'}" for candidate in candidates], 12
    )


def _named(path: Path, candidates: Sequence[UnreadTable], wanted: Wanted) -> list[UnreadTable]:
    items = wanted if isinstance(wanted, list | tuple) else str(wanted).split(",")
    numbers = set()
    for item in items:
        key = str(item).strip(" /").casefold()
        found = [
            candidate for candidate in candidates if key == candidate.name.strip("/").casefold()
        ]
        found = found or [candidate for candidate in candidates if key == str(candidate.number)]
        if not found:
            raise UsageError(
                f"{path} has no table {item!r}. Give --hdu one of these: {_listing(candidates)}."
            )
        numbers |= {match.number for match in found}
    return [candidate for candidate in candidates if candidate.number in numbers]


def _by_default(path: Path, candidates: Sequence[UnreadTable]) -> Sequence[UnreadTable]:
    """Tables of one name are the chips of a camera, or the like. SExtractor's are OBJECTS."""
    likely = [
        candidate for candidate in candidates if candidate.name.endswith("OBJECTS")
    ] or candidates
    if len(likely) > 1 and (
        len({candidate.name for candidate in likely}) > 1 or not likely[0].name
    ):
        raise UsageError(
            f"{path} has several tables ({_listing(likely)}). Choose one with --hdu, or several "
            "to join, between commas."
        )
    return likely


def _joined_column(path: Path, parts: Sequence[Column]) -> Column:
    kinds = {(part.unit, part.is_text, part.values.shape[1:]) for part in parts}
    if len(kinds) > 1:
        raise UsageError(
            f"The tables of {path} differ in the unit or the type of {parts[0].name}. "
            "Choose one with --hdu."
        )
    values = np.concatenate([np.ma.getdata(part.values) for part in parts])
    hidden = np.concatenate([np.ma.getmaskarray(part.values) for part in parts])
    return replace(parts[0], values=np.ma.array(values, mask=hidden))


def _joined(path: Path, tables: Sequence[RawTable]) -> RawTable:
    by_name = [
        {column.name.casefold() or str(index): column for index, column in enumerate(table.columns)}
        for table in tables
    ]
    if any(candidate.keys() != by_name[0].keys() for candidate in by_name):
        raise UsageError(f"The tables of {path} have different columns. Choose one with --hdu.")
    columns = [
        _joined_column(path, [candidate[name] for candidate in by_name]) for name in by_name[0]
    ]
    return RawTable(columns, tables[0].cards, joined=len(tables))


def read_chosen(path: Path, candidates: Sequence[UnreadTable], wanted: Wanted) -> RawTable:
    if not candidates:
        raise UsageError(f"{path} has no catalogue. For shear maps, give two: G1 G2.")
    chosen = _by_default(path, candidates) if wanted is None else _named(path, candidates, wanted)
    if not chosen:
        raise UsageError(f"--hdu is empty. Give one of these: {_listing(candidates)}.")
    require_rows(path, sum(selection.rows for selection in chosen))
    filled = [selection for selection in chosen if selection.rows] or chosen[:1]
    tables = [cell.read() for cell in filled]
    return tables[0] if len(tables) == 1 else _joined(path, tables)
