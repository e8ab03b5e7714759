"""Ask git, and make repositories of our own. The user's repository is only ever read."""

import os
import shutil
import subprocess
from pathlib import Path

from lensbench._output.errors import UsageError

# In a git hook, these would point every command at the user's repository.
REPOSITORY_VARIABLES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR")
_SETTINGS = ("core.splitIndex=false", "core.sparseCheckout=false", "core.hooksPath=/dev/null")


class GitError(UsageError):
    """Its text is git's own, which often has the remedy."""


def _run(*arguments: str, index: Path | None = None, place: Path | None = None) -> str:
    environment = dict(os.environ, GIT_OPTIONAL_LOCKS="0")
    if place is not None:
        for name in REPOSITORY_VARIABLES:
            environment.pop(name, None)
    if index is not None:
        environment["GIT_INDEX_FILE"] = str(index)
    settings = [word for setting in _SETTINGS for word in ("-c", setting)]
    try:
        done = subprocess.run(
            ["git", *settings, *arguments], capture_output=True, env=environment, cwd=place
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
    """There may be a repository that git refuses, as it does if another user owns it."""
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


def export(commit: str, top: Path, target: Path, index: Path) -> None:
    """Write a commit's files, and those of its submodules, through a private index."""
    _run("read-tree", commit, index=index, place=top)
    _run("checkout-index", "--all", f"--prefix={target}/", index=index, place=top)
    for entry in _run("ls-files", "-z", "--stage", index=index, place=top).split("\0"):
        facts, _, path = entry.partition("\t")
        is_submodule = facts.startswith("160000")
        if is_submodule and (top / path / ".git").exists():
            export(facts.split()[1], top / path, target / path, index)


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
