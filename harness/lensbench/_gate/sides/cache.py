"""What the gate keeps between checks: exported revisions, builds, environments and bytecode."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lensbench._timing.machine import cache_folder

_KEPT = 12  # of each kind; any used in the last day are kept as well
_DAY = 86400


def _folder(kind: str) -> Path:
    folder = cache_folder() / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to the cache folder ({error}). Set LENSBENCH_CACHE to a writable one."
        ) from None
    return folder


def bytecode_folder() -> Path:
    """For PYTHONPYCACHEPREFIX: each file is compiled once, and nothing lands beside it."""
    return _folder("bytecode")


def forget_bytecode(source: Path) -> None:
    shutil.rmtree(bytecode_folder() / source.relative_to(source.anchor), ignore_errors=True)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for one check."""
    with tempfile.TemporaryDirectory(prefix="lensbench-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder).resolve()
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
                shutil.rmtree(old)
                forget_bytecode(old)
    return parent / key


def cached(kind: str, key: str, fill: Callable[[Path], None]) -> Path:
    """Return a folder that ``fill`` has filled, now or earlier. It is whole or not there."""
    folder = cache_path(kind, key)
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch) / "draft"
            draft.mkdir()
            fill(draft)
            with suppress(OSError):  # another check got there first
                draft.rename(folder)
    return folder
