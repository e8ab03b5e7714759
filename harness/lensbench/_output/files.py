"""Write files whole or not at all, and replace none unasked."""

import csv
import hashlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from .errors import UsageError

SIGNATURE = "Drawn by lensbench"  # in each figure and report, so that a redraw knows its own
_DIGESTS = ".lensbench-digests"  # of the files that we wrote in a folder, so that an edit shows


def require_free(
    paths: Iterable[Path], overwrite: bool, *, redraw: bool = False, inputs: Sequence[Path] = ()
) -> None:
    """Check, before any work, that the files can be written and that nothing would be lost.

    With ``redraw``, figures and reports that carry our signature may be replaced.
    The command's ``inputs`` never may.
    """
    for path in paths:
        target = Path(os.path.realpath(path))  # what a write would replace, however it is spelt
        if target.is_dir():
            raise UsageError(f"{path} is a folder. Give the name of a file.")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise UsageError(f"{path} is an input. Choose another --out.")
        taken = (os.path.lexists(path) or target.exists()) and not overwrite
        if taken and not (redraw and SIGNATURE.encode() in target.read_bytes()):
            raise UsageError(f"{path} exists. Choose another name, or add --overwrite.")
        _require_writable(path.absolute().parent, path)


def _require_writable(folder: Path, wanted: Path) -> None:
    nearest = next(ancestor for ancestor in (folder, *folder.parents) if ancestor.exists())
    if not nearest.is_dir():
        raise UsageError(f"Cannot write {wanted}: {nearest} is not a folder. Choose another place.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise UsageError(f"Cannot write {wanted}: {nearest} is read-only. Choose another place.")


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Make a folder, and keep other commands from writing there. A new one goes if left empty.

    The system holds the lock, so it ends with this process, even after a kill.
    """
    _require_writable(folder.absolute(), folder)
    made = [ancestor for ancestor in (folder, *folder.parents) if not ancestor.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UsageError(
                    f"Another lensbench is writing to {folder}. Wait for it, or choose another "
                    "--out."
                ) from None
            except OSError:
                pass  # some network file systems have no locks, and must still be usable
        try:
            yield folder
        finally:
            with suppress(OSError):
                for path in made:
                    path.rmdir()


@contextmanager
def starting(record: Path, others: Iterable[Path], save: Callable[[], None]) -> Iterator[None]:
    """Save a new run's record before any work, so that --resume cannot find an older run's.

    The older run's other files go too. If the work is refused before it has saved anything, all
    are put back: a mistyped option loses nothing.
    """
    earlier = {path.resolve(): path.read_bytes() for path in (record, *others) if path.is_file()}
    save()
    blank = record.read_bytes()
    for path in earlier.keys() - {record.resolve()}:
        path.unlink()
    try:
        yield
    except ValueError:
        if record.read_bytes() == blank:
            record.resolve().unlink()
            for path, contents in earlier.items():
                write_bytes(path, contents)
        raise


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def note_as_ours(folder: Path, files: Iterable[Path]) -> None:
    """Let `renewing` replace a file of the folder for as long as it has these contents."""
    with (folder / _DIGESTS).open("a", encoding="utf-8") as digests:
        digests.writelines(f"{_digest(file)}  {file.name}\n" for file in files)


def edited(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return those of the files that are not known to be as we wrote them."""
    digests = folder / _DIGESTS
    ours = digests.read_text(encoding="utf-8", errors="replace") if digests.exists() else ""
    paths = (folder / name for name in names)
    return [path for path in paths if path.is_file() and _digest(path) not in ours]


@contextmanager
def renewing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder for drafts. Each then replaces its namesake, unless that was edited."""
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as drafts:
        yield Path(drafts)
        for draft in sorted(Path(drafts).iterdir()):
            note_as_ours(folder, [draft])  # first, or a kill could make it look like an edit
            if overwrite or not edited(folder, [draft.name]):
                write_bytes(folder / draft.name, draft.read_bytes())


def numbered_folder(stem: Path, *, latest: bool = False) -> Path:
    """Return the first unused of stem, stem-2, stem-3 and so on, or the last used."""
    previous = stem
    folder = stem
    number = 1
    while folder.exists():
        number += 1
        previous = folder
        folder = stem.with_name(f"{stem.name}-{number}")
    return previous if latest else folder


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which takes the path's place once it is complete."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise UsageError(f"{path} is not a regular file. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)


def write_bytes(path: Path, contents: bytes) -> None:
    with atomic(path) as draft:
        draft.write_bytes(contents)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def to_json(value: object) -> str:
    """Strict JSON in ASCII: NaN and infinity become null."""
    return json.dumps(json.loads(msgspec.json.encode(value)), indent=1) + "\n"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
        return cell

    text = io.StringIO()
    csv.writer(text).writerows([header, *([inert(cell) for cell in row] for row in rows)])
    return text.getvalue()
