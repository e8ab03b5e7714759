"""The files that make up a project."""

import filecmp
import hashlib
import os
import re
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from lensbench._output.reading import decoded

from .git import LINK, SUBMODULE, TreeEntry, git, hashed, indexed, listed_files, possibly_edited

_BUILD_ARTIFACT = re.compile(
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


def is_build_artifact(top: Path, path: Path) -> bool:
    """What tools leave in a project: caches, build folders and environments."""
    folders = (top / folder for folder in (path, *path.parents[:-1]))
    return bool(_BUILD_ARTIFACT.search(path.as_posix())) or any(map(_is_environment, folders))


def walk(top: Path, start: Path = Path(), *, with_build_artifacts: bool = False) -> Iterator[Path]:
    """Every file and link under ``start``, relative to ``top``. Bytecode never counts."""
    for folder, folders, files in os.walk(top / start):
        inner = Path(folder).relative_to(top)
        wanted = (
            name
            for name in folders
            if with_build_artifacts or not is_build_artifact(top, inner / name)
        )
        folders[:] = [name for name in wanted if name != "__pycache__"]
        links = [name for name in folders if Path(folder, name).is_symlink()]
        yield from (inner / name for name in (*files, *links) if name != ".git")


def files_of(top: Path) -> list[Path]:
    """The project's files, relative to its top. In a repository, those that git does not ignore."""
    tracked = listed_files(top, "--cached") if (top / ".git").exists() else None
    if tracked is None:
        return sorted(walk(top))
    # What git tracks is never a build artifact, whatever its name.
    new = [path for path in listed_files(top, "--others") or () if not is_build_artifact(top, path)]
    found = set[Path]()
    for path in (*tracked, *new):
        is_submodule = (top / path).is_dir() and not (top / path).is_symlink()
        if is_submodule:
            found.update(path / inner for inner in files_of(top / path))
        elif os.path.lexists(top / path) and "__pycache__" not in path.parts:
            found.add(path)
    return sorted(found)


def _mode(file: Path) -> str:
    if file.is_symlink():
        return LINK
    return "100755" if file.stat().st_mode & stat.S_IXUSR else "100644"


def _blob(file: Path, algorithm: str = "sha1") -> str:
    """Hash a file or a link as git does, with none of its filters."""
    if file.is_symlink():
        target = os.fsencode(os.readlink(file))  # noqa: PTH115 (pathlib would tidy it)
        return hashlib.new(algorithm, b"blob %d\0%s" % (len(target), target)).hexdigest()
    if not file.is_file():  # a pipe, say, which must not be read
        return ""
    header = hashlib.new(algorithm, b"blob %d\0" % file.stat().st_size)
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, lambda: header).hexdigest()


def entries_of(top: Path, files: Collection[Path]) -> dict[Path, TreeEntry]:
    """Return the mode and the object that git would record for each of a folder's files."""
    if not (top / ".git").exists() or listed_files(top, "--cached") is None:
        return {path: TreeEntry(_mode(top / path), _blob(top / path)) for path in files}
    index = indexed(top)
    entries = {}
    own = set(files)
    for path in (path for path, entry in index.items() if entry.mode == SUBMODULE):
        entries[path] = index[path]
        if (top / path / ".git").exists():
            entries[path] = TreeEntry(SUBMODULE, git("rev-parse", "HEAD", place=top / path) or "")
            inner = [file.relative_to(path) for file in files if path in file.parents]
            entries |= {path / name: entry for name, entry in entries_of(top / path, inner).items()}
    own -= entries.keys()

    edited = (possibly_edited(top) | (own - index.keys())) & own
    entries |= {path: index[path] for path in own - edited}
    regular = [path for path in edited if not (top / path).is_symlink() and (top / path).is_file()]
    objects = dict(zip(regular, hashed(top, regular), strict=True))
    algorithm = git("rev-parse", "--show-object-format", place=top) or "sha1"
    trusts_modes = git("config", "--type=bool", "core.fileMode", place=top) != "false"
    for path in edited:
        mode = _mode(top / path)
        if mode != LINK and not trusts_modes:
            mode = index[path].mode if path in index else "100644"
        entries[path] = TreeEntry(mode, objects.get(path) or _blob(top / path, algorithm))
    return entries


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


def digest(entries: Mapping[Path, TreeEntry], *more: object) -> str:
    """Return a key for the cache that changes with any of these entries and values."""
    text = repr([sorted((str(path), *entry) for path, entry in entries.items()), more])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:24]


def copy_files(top: Path, files: Iterable[Path], target: Path, origin: Path | None = None) -> None:
    """Copy a project's files to another folder.

    No link in the copy leads back into ``top``, or into the ``origin`` it was exported from.
    """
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
