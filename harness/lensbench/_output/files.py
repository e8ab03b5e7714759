"""Write files whole or not at all, and replace none unasked."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

SIGNATURE = "Drawn by lensbench"  # in each figure and report, so that a redraw knows its own


def require_free(paths: Iterable[Path], overwrite: bool, *, redraw: bool = False) -> None:
    """Check, before any work, that the files can be written and that nothing would be lost.

    With ``redraw``, figures and reports that carry our signature may be replaced.
    """
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Give the name of a file.")
        taken = os.path.lexists(path) and not overwrite
        if taken and not (redraw and SIGNATURE.encode() in path.read_bytes()):
            raise ValueError(f"{path} exists. Choose another name, or add --overwrite.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise ValueError(
                f"Cannot write {path}: {folder} is not a folder. Choose another place."
            )
        if not os.access(folder, os.W_OK | os.X_OK):
            raise ValueError(f"Cannot write {path}: {folder} is read-only. Choose another place.")


def numbered_folder(stem: Path, *, latest: bool = False) -> Path:
    """Return the first unused of stem, stem-2, stem-3 and so on, or the last used."""
    previous = stem
    folder = stem
    number = 1
    while folder.exists():
        number += 1
        previous = folder
        folder = stem.with_name(f"{stem.name}-{number}")
    if latest:
        return previous
    return folder


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which takes the path's place once it is complete."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")


def to_json(value: object) -> str:
    """Strict JSON in ASCII: NaN and infinity become null."""
    return json.dumps(json.loads(msgspec.json.encode(value)), indent=1) + "\n"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
        return cell

    text = io.StringIO()
    csv.writer(text).writerows([header, *([inert(cell) for cell in row] for row in rows)])
    write_text(path, text.getvalue())
