"""Read text and JSON as people and their editors really save them."""

import codecs
import gzip
import json
import zlib
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from .errors import UsageError

_LARGEST_FILE = 200_000_000
_GZIP_MARK = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Numbers in a saved file are held to ranges in which no later arithmetic can overflow.
Positive = Annotated[float, Meta(gt=1e-15, lt=1e15)]
Amount = Annotated[float, Meta(ge=0, lt=1e300)]
Count = Annotated[int, Meta(ge=0, lt=10**15)]


def _encoding(start: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows by its zeros: every second byte of plain text is one.
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8-sig"


def decoded(data: bytes) -> str:
    """What is not Unicode is taken for Windows' Western code page. Others differ only in names."""
    encoding = _encoding(data[:1024])
    if encoding != "utf-8-sig":
        return data.decode(encoding, "replace")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _contents(path: Path) -> bytes:
    """Read a file of limited size.

    At most one byte more than the limit, so that a huge file takes no memory.
    """
    with path.open("rb") as file:
        if file.read(2) != _GZIP_MARK:
            file.seek(0)
            return file.read(_LARGEST_FILE + 1)
    with gzip.open(path) as file:
        return file.read(_LARGEST_FILE + 1)


def _parsed(data: bytes) -> Any:
    try:
        return json.loads(data)
    except UnicodeDecodeError:  # saved again by an editor in a legacy encoding
        return json.loads(decoded(data))


def read_json(path: Path) -> Any:
    """Read a results file in any Unicode encoding, gzipped or not."""
    if not path.is_file():
        raise UsageError(
            f"There is no results file {path}. Give a sweep's folder or its sweep.json."
        )
    try:
        data = _contents(path)
        if len(data) <= _LARGEST_FILE:
            return _parsed(data)
    except (ValueError, EOFError, RecursionError, gzip.BadGzipFile, zlib.error) as error:
        raise UsageError(
            f"{path} is truncated or is not JSON ({error}). Give the sweep.json that a sweep "
            "wrote, or copy it again."
        ) from None
    raise UsageError(f"{path} is over 200 MB, so it is not a results file. Give a sweep.json.")
