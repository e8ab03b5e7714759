"""The files that make up a project, and the folders that we keep of them in the cache."""

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import lensmass

_KEPT = 12  # of each kind; any used in the last day are kept as well
_LITTER = re.compile(
    r"(^|/)(\.git|__pycache__|\.[^/]*_cache|\.[nt]ox|node_modules|[^/]*\.egg-info"
    r"|build/(lib|temp|bdist)[^/]*)(/|$)"
)


def git(*arguments: str, index: Path | None = None, place: Path | None = None) -> str | None:
    """Return the output, or None if git fails. With ``index``, a failure is an error."""
    environment = dict(os.environ, GIT_OPTIONAL_LOCKS="0")
    if place is not None:  # a hook's variables would point git at another repository
        for name in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"):
            environment.pop(name, None)
    environment |= {"GIT_INDEX_FILE": str(index)} if index else {}
    settings = ["-c", "core.splitIndex=false", "-c", "core.sparseCheckout=false"]
    try:
        done = subprocess.run(
            ["git", *settings, *arguments], capture_output=True, env=environment, cwd=place
        )
    except FileNotFoundError:
        return None
    if done.returncode and index:
        raise ValueError(f"git {arguments[0]} failed: {os.fsdecode(done.stderr)}. Fetch it again.")
    return None if done.returncode else os.fsdecode(done.stdout).removesuffix("\n")


def git_files(top: Path, *which: str) -> list[Path] | None:
    listed = git("ls-files", "-z", "--exclude-standard", *which, place=top)
    return None if listed is None else [Path(name) for name in listed.split("\0") if name]


def is_litter(top: Path, path: Path) -> bool:
    """What tools leave in a project: caches, build folders and virtual environments."""
    return bool(_LITTER.search(path.as_posix())) or any(
        (top / folder / "pyvenv.cfg").exists() for folder in (path, *path.parents[-3:-1])
    )


def _walk(top: Path) -> Iterator[Path]:
    for folder, folders, files in os.walk(top):
        inner = Path(folder).relative_to(top)
        links = [name for name in folders if Path(folder, name).is_symlink()]
        folders[:] = [name for name in folders if not is_litter(top, inner / name)]
        yield from (inner / name for name in (*files, *links) if name != ".git")


def files_of(top: Path) -> list[Path]:
    """The project's files, relative to its top. In a repository, those that git does not ignore."""
    listed = git_files(top, "--cached", "--others") if (top / ".git").exists() else None
    if listed is None:
        return sorted(_walk(top))
    found = set[Path]()
    for path in listed:
        if (top / path).is_dir() and not (top / path).is_symlink():  # a submodule
            found.update(path / inner for inner in files_of(top / path))
        elif os.path.lexists(top / path) and not is_litter(top, path):
            found.add(path)
    return sorted(found)


def digest(top: Path, files: Iterable[Path], *more: object) -> str:
    total = hashlib.sha256(repr(more).encode())
    for path in files:
        total.update(os.fsencode(path) + b"\0")
        if (top / path).is_file():
            with (top / path).open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:24]


def copy_files(top: Path, files: Iterable[Path], target: Path) -> None:
    for path in files:
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        (target / path).unlink(missing_ok=True)  # never write through a link
        shutil.copy(top / path, target / path, follow_symlinks=False)


def cache_path(kind: str, key: str) -> Path:
    parent = lensmass.host().cache.resolve() / kind
    try:
        parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=parent).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to the cache folder ({error}). Set LENSBENCH_CACHE to a writable one."
        ) from None
    with suppress(OSError):
        os.utime(parent / key)
    with suppress(OSError):
        for old in sorted(parent.iterdir(), key=os.path.getmtime)[:-_KEPT]:
            if old.stat().st_mtime < time.time() - 86400:
                shutil.rmtree(old)
    return parent / key


def cached(kind: str, key: str, fill: Callable[[Path], None]) -> Path:
    """Return a folder that ``fill`` has filled, now or earlier. It is whole or not there."""
    folder = cache_path(kind, key)
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (draft := Path(scratch) / "draft").mkdir()
            fill(draft)
            with suppress(OSError):  # another check got there first
                draft.rename(folder)
    return folder
