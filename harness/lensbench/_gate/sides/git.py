"""Ask git, and make repositories of our own. The user's repository is only ever read."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lensbench._output.errors import UsageError

# In a git hook, these would point every command at the user's repository.
REPOSITORY_VARIABLES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR")
LINK = "120000"
SUBMODULE = "160000"
_PATHS_IN_A_COMMAND = 200
_LFS_POINTER = b"version https://git-lfs"
_SETTINGS = ("core.splitIndex=false", "core.sparseCheckout=false", "core.hooksPath=/dev/null")


class GitError(UsageError):
    """A git command failed. The message is git's own, which often has the remedy."""


class TreeEntry(NamedTuple):
    """What git records of one path: its mode, and the hash of its contents or its commit."""

    mode: str
    object: str

    @property
    def is_file(self) -> bool:
        return self.mode not in (LINK, SUBMODULE)


def _run(
    *arguments: str,
    index: Path | None = None,
    place: Path | None = None,
    paths: Iterable[Path] = (),
    **variables: str,
) -> str:
    """Run git with further ``variables``. It gets ``paths`` on its input, each ended by a NUL."""
    environment = dict(os.environ, GIT_OPTIONAL_LOCKS="0", **variables)
    if place is not None:
        for name in REPOSITORY_VARIABLES:
            environment.pop(name, None)
    if index is not None:
        environment["GIT_INDEX_FILE"] = str(index)
    settings = [word for setting in _SETTINGS for word in ("-c", setting)]
    try:
        done = subprocess.run(
            ["git", *settings, *arguments],
            input=b"".join(os.fsencode(path) + b"\0" for path in paths),
            capture_output=True,
            env=environment,
            cwd=place,
        )
    except FileNotFoundError:
        raise GitError("git is not installed") from None
    if done.returncode:
        words = " ".join(os.fsdecode(done.stderr).split())
        raise GitError(f"git {arguments[0]} says: {words}")
    return os.fsdecode(done.stdout).removesuffix("\n")


def git(*arguments: str, place: Path | None = None) -> str | None:
    """Return the output, or None if git fails."""
    try:
        return _run(*arguments, place=place)
    except GitError:
        return None


def commit_of(name: str) -> str | None:
    return git("rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}")


def working_tree() -> Path | None:
    top = git("rev-parse", "--show-toplevel")
    return None if top is None else Path(top).resolve()


def require_working_tree(remedy: str) -> Path:
    """Return the top of the current working tree, or raise an error that says why not.

    There may be a repository that git refuses, as it does if another user owns it.
    """
    try:
        return Path(_run("rev-parse", "--show-toplevel")).resolve()
    except GitError as error:
        raise UsageError(
            f"git finds no repository here that it can use. {remedy} ({error})"
        ) from None


def is_shallow() -> bool:
    return git("rev-parse", "--is-shallow-repository") == "true"


def listed_files(top: Path, *which: str) -> list[Path] | None:
    listed = git("ls-files", "-z", "--exclude-standard", *which, place=top)
    if listed is None:
        return None
    return [Path(name) for name in listed.split("\0") if name]


def left_out_of(top: Path) -> frozenset[Path]:
    """The tracked files that a sparse checkout does not have."""
    entries = (git("ls-files", "-z", "-t", place=top) or "").split("\0")
    skipped = (Path(entry[2:]) for entry in entries if entry.startswith("S "))
    return frozenset(path for path in skipped if not os.path.lexists(top / path))


def indexed(top: Path, index: Path | None = None) -> dict[Path, TreeEntry]:
    """Return the entries of a repository's index, or of a private one."""
    entries = {}
    for line in filter(None, _run("ls-files", "-z", "--stage", index=index, place=top).split("\0")):
        facts, _, path = line.partition("\t")
        mode, name, _ = facts.split()
        entries[Path(path)] = TreeEntry(mode, name)
    return entries


def possibly_edited(top: Path) -> set[Path]:
    """Return the tracked files that the index cannot vouch for."""
    names = _run("diff-files", "-z", "--name-only", "--ignore-submodules", place=top).split("\0")
    # git does not look at a file that is marked assume-unchanged or skip-worktree.
    tagged = _run("ls-files", "-z", "-v", place=top).split("\0")
    names += [line[2:] for line in tagged if not line.startswith("H ")]
    return {Path(name) for name in names if name}


def hashed(top: Path, files: Sequence[Path]) -> list[str]:
    """Return the objects that git would store for these files, after its filters."""
    objects = []
    for start in range(0, len(files), _PATHS_IN_A_COMMAND):
        names = map(str, files[start : start + _PATHS_IN_A_COMMAND])
        objects += _run("hash-object", "--", *names, place=top).split()
    return objects


def lfs_pointers_in(top: Path) -> frozenset[Path]:
    """Return the files of Git LFS that a working tree has only as pointers."""
    listed = git("ls-files", "-z", ":(attr:filter=lfs)", place=top) or ""
    pointers = set()
    for name in filter(None, listed.split("\0")):
        with suppress(OSError), (top / name).open("rb") as file:
            if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
                pointers.add(Path(name))
    return frozenset(pointers)


def export(
    commit: str,
    top: Path,
    target: Path,
    index: Path,
    left_out: Collection[Path] = (),
    pointers: Collection[Path] = (),
) -> dict[Path, TreeEntry]:
    """Write a commit's files and those of its submodules, and return their entries.

    What the working tree has ``left_out``, or has as LFS ``pointers``, is not downloaded.
    """
    _run("read-tree", commit, index=index, place=top)
    entries = {path: entry for path, entry in indexed(top, index).items() if path not in left_out}
    write = ("checkout-index", "-z", "--stdin", f"--prefix={target}/")
    _run(*write, index=index, place=top, paths=entries.keys() - pointers)
    if as_pointers := entries.keys() & pointers:
        _run(*write, index=index, place=top, paths=as_pointers, GIT_LFS_SKIP_SMUDGE="1")

    for path, entry in list(entries.items()):
        if entry.mode != SUBMODULE or not (top / path / ".git").exists():
            continue
        if git("cat-file", "-e", f"{entry.object}^{{tree}}", place=top / path) is None:
            raise UsageError(
                f"The submodule {path} lacks the commit {entry.object[:10]}, as a shallow clone "
                f"may. Run: git -C {shlex.quote(str(top / path))} fetch origin {entry.object}"
            )
        inner = export(entry.object, top / path, target / path, index)
        entries |= {path / name: inner_entry for name, inner_entry in inner.items()}
    return entries


def borrow_history(repository: Path, commit: str, target: Path) -> None:
    """Make a folder a checkout of that commit, with the repository's objects, branches and tags.

    It has no remote, so nothing done in it can reach the repository.
    """

    def inner_path(name: str) -> Path:
        return repository / (git("rev-parse", "--git-path", name, place=repository) or name)

    options = ["--object-format=sha256"] if len(commit) == 64 else []
    git("init", "--quiet", "--template=", *options, place=target)
    own = target / ".git"
    (own / "objects/info/alternates").write_bytes(os.fsencode(inner_path("objects")) + b"\n")
    if inner_path("shallow").is_file():
        shutil.copy(inner_path("shallow"), own / "shallow")
    references = git("for-each-ref", "--format=%(objectname) %(refname)", place=repository)
    if references:
        (own / "packed-refs").write_bytes(os.fsencode(references) + b"\n")
    git("update-ref", "--no-deref", "HEAD", commit, place=target)
    git("read-tree", commit, place=target)
