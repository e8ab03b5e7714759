"""The files that make up a project."""

import filecmp
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from lensbench._output.reading import decoded

from .git import listed_files

_LITTER = re.compile(
    r"(^|/)(\.git|__pycache__|\.[^/]*_cache|\.[nt]ox|node_modules|[^/]*\.egg-info"
    r"|\.pixi|build/(lib|(lib|temp|bdist)\.[^/]+-[^/]+))(/|$)"
)
_SOURCE = re.compile(r"\.(py|pyx|pxd|pxi|[ch](c|pp|xx)?|cu|rs|go|zig|f(90|95|03)?)$", re.IGNORECASE)
_BINARY_SUFFIXES = {".so", ".dylib", ".pyd", ".a", ".o", ".jar", ".class", ".wasm"}
# The first bytes of a program for Linux or for macOS.
_BINARY_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba")


def is_source(path: Path) -> bool:
    return bool(_SOURCE.search(path.name))


def needs_compiling(path: Path) -> bool:
    return is_source(path) and path.suffix != ".py"


def is_program(file: Path, *marks: bytes) -> bool:
    """Say whether a file can be run, and starts with one of those marks."""
    if not (file.is_file() and os.access(file, os.X_OK | os.R_OK)):
        return False
    with file.open("rb") as opened:  # on some file systems, every file is marked as a program
        return opened.read(4).startswith(marks)


def is_binary(file: Path) -> bool:
    return not _BINARY_SUFFIXES.isdisjoint(file.suffixes) or is_program(file, *_BINARY_MARKS)


def _is_environment(folder: Path) -> bool:
    return (folder / "pyvenv.cfg").exists() or (folder / "conda-meta").exists()


def is_litter(top: Path, path: Path) -> bool:
    """What tools leave in a project: caches, build folders and environments."""
    folders = (top / folder for folder in (path, *path.parents[:-1]))
    return bool(_LITTER.search(path.as_posix())) or any(map(_is_environment, folders))


def walk(top: Path, start: Path = Path(), *, with_litter: bool = False) -> Iterator[Path]:
    """Every file and link under ``start``, relative to ``top``. Bytecode never counts."""
    for folder, folders, files in os.walk(top / start):
        inner = Path(folder).relative_to(top)
        wanted = (name for name in folders if with_litter or not is_litter(top, inner / name))
        folders[:] = [name for name in wanted if name != "__pycache__"]
        links = [name for name in folders if Path(folder, name).is_symlink()]
        yield from (inner / name for name in (*files, *links) if name != ".git")


def files_of(top: Path) -> list[Path]:
    """The project's files, relative to its top. In a repository, those that git does not ignore."""
    tracked = listed_files(top, "--cached") if (top / ".git").exists() else None
    if tracked is None:
        return sorted(walk(top))
    # What git tracks is never litter, whatever its name.
    new = [path for path in listed_files(top, "--others") or () if not is_litter(top, path)]
    found = set[Path]()
    for path in (*tracked, *new):
        is_submodule = (top / path).is_dir() and not (top / path).is_symlink()
        if is_submodule:
            found.update(path / inner for inner in files_of(top / path))
        elif os.path.lexists(top / path) and "__pycache__" not in path.parts:
            found.add(path)
    return sorted(found)


def differ(one: Path, other: Path) -> bool:
    if one.is_file() and other.is_file():
        filecmp.clear_cache()  # it trusts a size and a time that an edit may have kept
        return not filecmp.cmp(one, other, shallow=False)
    return one.exists() != other.exists()


def text_of(path: Path) -> str:
    """A file's text as editors save it, or nothing if it cannot be read."""
    try:
        data = path.read_bytes()
    except OSError:
        return ""
    return decoded(data)


def digest(top: Path, files: Iterable[Path], *more: object) -> str:
    total = hashlib.sha256(repr(more).encode())
    for path in files:
        total.update(os.fsencode(path) + b"\0")
        if (top / path).is_file():
            with (top / path).open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:24]


def copy_files(top: Path, files: Iterable[Path], target: Path, origin: Path | None = None) -> None:
    """No link in the copy leads back into ``top``, or into the ``origin`` it was exported from."""
    origin = origin or top
    for path in files:
        copy = target / path
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.unlink(missing_ok=True)  # never write through a link
        if (top / path).is_symlink():
            pointed = Path(os.path.normpath(origin / path.parent / (top / path).readlink()))
            if pointed.is_relative_to(origin):
                pointed = Path(os.path.relpath(pointed, origin / path.parent))
            copy.symlink_to(pointed)
        elif (top / path).is_file():
            shutil.copy(top / path, copy)
