"""Open a user's file, whatever it is compressed with or encoded in."""

import bz2
import codecs
import gzip
import lzma
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

LARGEST_SIDE = 8192
MOST_ROWS = 50_000_000
MOST_TEXT_BYTES = 1_000_000_000

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def stream(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the name.")
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((way for magic, way in _COMPRESSED.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as file:
            yield file
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Other people's parsers can fail in any way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if str(path) in str(error) and isinstance(error, ValueError):  # one of our own
            raise
        raise ValueError(
            f"{path} is not valid {kind}: it may be cut short ({error}). Save it again."
        ) from None


def first_bytes(path: Path) -> bytes:
    with stream(path) as file:
        return bytes(file.read(1024))


def is_fits(path: Path) -> bool:
    return first_bytes(path).startswith(b"SIMPLE  =")


def require_whole_fits(path: Path) -> None:
    """astropy takes a file that ends inside a header to end before it."""
    with stream(path) as file:
        if file.seek(0, 2) % 2880:
            raise ValueError(f"{path} is cut short. Copy it again.")


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows by its zeros: every second byte of plain text is one.
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Return the text with plain line ends. Only names can differ between legacy code pages."""
    start = first_bytes(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is a spreadsheet. Save it as CSV.")
    size = path.stat().st_size
    with stream(path) as file:  # counted before it is kept, since a small archive can be huge
        if size <= MOST_TEXT_BYTES:
            size = 0
            while size <= MOST_TEXT_BYTES and (block := file.read(1 << 24)):
                size += len(block)
        if size > MOST_TEXT_BYTES:
            raise ValueError(f"{path} has over 1 GB of text, the limit. Save it as a FITS table.")
        file.seek(0)
        data: bytes = file.read()
    encoding = _encoding(start)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8-sig":
            encoding = "cp1252"
        text = data.decode(encoding, "replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(
            f"{path} is neither text nor FITS. Save the catalogue as FITS, ECSV or CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def require_rows(path: Path, rows: int) -> None:
    if rows > MOST_ROWS:
        raise ValueError(f"{path} has {rows:,} rows; the limit is {MOST_ROWS:,}. Split it by area.")


def require_side(side: float, remedy: str) -> None:
    if not side <= LARGEST_SIDE:
        raise ValueError(
            f"The grid would be {side:.0f} pixels a side; the limit is {LARGEST_SIDE}. {remedy}"
        )
