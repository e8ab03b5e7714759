"""What the gate keeps between checks: exported revisions, builds, environments and bytecode."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from lensbench._output.errors import UsageError
from lensbench._timing.machine import cache_folder

from .files import digest, entries_of, text_of, walk

_KEPT = 12  # of each kind; any used in the last day are kept as well
_DAY = 86400
_PREFIX = "lensbench-"
_MARK = ".lensbench-locked"  # in a temporary folder that is locked for as long as it is in use


def _folder(kind: str) -> Path:
    folder = cache_folder() / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise UsageError(
            f"Cannot write to the cache folder ({error}). Set LENSBENCH_CACHE to a writable one."
        ) from None
    return folder


def bytecode_folder() -> Path:
    """Return the folder for compiled Python files.

    For PYTHONPYCACHEPREFIX: each file is compiled once, and nothing lands beside it.
    """
    return _folder("bytecode")


def forget_bytecode(source: Path) -> None:
    shutil.rmtree(bytecode_folder() / source.relative_to(source.anchor), ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Say whether the lock was got. The system lets go of it however this process ends."""
    import fcntl  # only now, so that Windows gets as far as being told to use WSL

    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        is_ours = True
    except OSError:  # another process has it, or the file system has no locks
        is_ours = False
    try:
        yield is_ours
    finally:
        os.close(descriptor)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    forget_bytecode(folder)


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A temporary folder. Any that a killed check has left beside it are cleared."""
    parent = (parent or Path(tempfile.gettempdir())).resolve()
    for old in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # it may be another user's
            if (old / _MARK).exists():
                with _locked(old) as is_abandoned:
                    if is_abandoned:
                        _remove(old)
    with tempfile.TemporaryDirectory(None, _PREFIX, parent, ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        with _locked(scratch) as is_locked:
            if is_locked:  # marked only now, so that no other check can take it for abandoned
                (scratch / _MARK).touch()
            try:
                yield scratch
            finally:
                forget_bytecode(scratch)


def cache_path(kind: str, key: str) -> Path:
    """Return the path of an entry, mark it as used, and clear out old ones of its kind."""
    parent = _folder(kind)
    with suppress(OSError):
        os.utime(parent / key)
    with suppress(OSError):
        for old in sorted(parent.iterdir(), key=os.path.getmtime)[:-_KEPT]:
            if old.stat().st_mtime < time.time() - _DAY:
                _remove(old)
    return parent / key


@dataclass(frozen=True)
class Entry:
    """One entry of the gate's cache: its ``folder``, and the ``log`` of how it was filled."""

    folder: Path
    log: str
    is_reused: bool

    def discard(self) -> None:
        _remove(self.folder.parent)


def _seal_of(home: Path) -> str:
    folder = home / "files"
    files = list(walk(folder, with_build_artifacts=True))
    return digest(entries_of(folder, files), text_of(home / "log"))


def uncached(scratch: Path, fill: Callable[[Path], str | None]) -> Entry:
    """Return a folder that ``fill`` has just filled, and that goes with the ``scratch`` folder."""
    files = Path(tempfile.mkdtemp(dir=scratch), "draft/files")
    files.mkdir(parents=True)
    return Entry(files, fill(files) or "", is_reused=False)


def cached(kind: str, key: str, fill: Callable[[Path], str | None]) -> Entry:
    """Return a folder just as ``fill`` left it, now or earlier. ``fill`` may return a log."""
    home = cache_path(kind, key)
    # A cleaner, or a CI service that restores the cache, may have left only part of it.
    if home.exists() and text_of(home / "seal") != _seal_of(home):
        _remove(home)
    is_reused = home.exists()
    if not is_reused:
        with scratch_folder(home.parent) as scratch:
            draft = scratch / "draft"
            (draft / "files").mkdir(parents=True)
            (draft / "log").write_text(fill(draft / "files") or "", "utf-8")
            (draft / "seal").write_text(_seal_of(draft))
            with suppress(OSError):  # another check got there first
                draft.rename(home)
    if not (home / "seal").exists():
        raise UsageError(f"{home} is damaged, and cannot be replaced. Delete it.")
    return Entry(home / "files", text_of(home / "log"), is_reused)
