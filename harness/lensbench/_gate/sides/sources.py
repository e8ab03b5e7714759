"""Find each side's source: a folder as it is, or a git revision exported to the cache."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from lensbench._output.errors import UsageError

from .cache import cached
from .files import copy_files, differ, files_of, walk
from .git import (
    borrow_history,
    commit_of,
    export,
    git,
    is_shallow,
    left_out_of,
    require_working_tree,
    working_tree,
)
from .roles import Both

_USUAL_BASES = ("origin/HEAD", "main", "master", "origin/main", "origin/master")


@dataclass(frozen=True)
class Side:
    """One version of a project.

    Attributes
    ----------
    top, place
        Its top folder and, relative to that, where the user stands in it.
    repository, commit
        The working tree that it is, or was exported from, and the commit that it is at.
    note
        What the user should know of how it was chosen.
    left_out
        Files that do not count, since the other side is a sparse checkout without them.
    """

    name: str
    top: Path
    place: Path = Path()
    repository: Path | None = None
    commit: str | None = None
    note: str = ""
    left_out: frozenset[Path] = frozenset()

    @property
    def folders(self) -> list[Path]:
        """Where to look for its code and its packaging."""
        return list(dict.fromkeys([self.top / self.place, self.top]))

    @property
    def is_working_tree(self) -> bool:
        return self.top == self.repository

    @cached_property
    def files(self) -> list[Path]:
        is_export = self.repository is not None and not self.is_working_tree
        found = walk(self.top, with_litter=True) if is_export else files_of(self.top)
        return sorted(path for path in found if path not in self.left_out)

    def copy_to(self, target: Path, files: Iterable[Path]) -> None:
        """Make a checkout, with the history and the tags, that may be written to."""
        (target / self.place).mkdir(parents=True)
        copy_files(self.top, files, target, self.repository)
        if self.repository is not None and self.commit is not None:
            borrow_history(self.repository, self.commit, target)

    def has_module(self, module: str) -> bool:
        """Say whether the module is there as Python, and not only as a folder."""
        stem = "/" + module.replace(".", "/")
        return any(
            f"/{path}".endswith((f"{stem}.py", f"{stem}/__init__.py")) for path in self.files
        )

    def has_source(self, module: str) -> bool:
        """Say whether any file could be this module, wherever the packaging puts it."""
        stem = "/" + module.replace(".", "/")
        paths = (f"/{path.as_posix()}" for path in self.files if path.suffix == ".py")
        return any(path.endswith(f"{stem}.py") or f"{stem}/" in path for path in paths)


def changed_files(sides: Both[Side]) -> list[Path]:
    base, head = sides
    return sorted(p for p in {*base.files, *head.files} if differ(base.top / p, head.top / p))


def _exported(commit: str, top: Path) -> Path:
    # The export has only those submodules that are checked out, so they are part of its name.
    key = commit
    if (top / ".gitmodules").exists():
        modules = git("submodule", "status", place=top) or ""
        present = sum(not line.startswith("-") for line in modules.splitlines())
        key = f"{commit}-{present}"
    index = Path("../../index")  # beside the draft, and so thrown away with it
    return cached("revisions", key, lambda draft: export(commit, top, draft, draft / index)).folder


def require_commit(option: str, name: str) -> str:
    commit = commit_of(name)
    if commit is not None:
        return commit
    remedy = (
        "This clone is shallow: run git fetch --unshallow, or set fetch-depth: 0."
        if is_shallow()
        else "Check the name, or get it with git fetch (a remote branch is origin/NAME)."
    )
    raise UsageError(f"{option} {name!r} is neither a folder nor a known revision. {remedy}")


def revision(commit: str, top: Path, name: str = "", note: str = "") -> Side:
    label = commit[:10] if commit.startswith(name) else f"{name} ({commit[:10]})"
    return Side(label, _exported(commit, top), Path.cwd().relative_to(top), top, commit, note)


def _where_it_branched(name: str, commit: str, top: Path) -> Side:
    """What the working tree should be compared with."""
    heads = filter(None, map(commit_of, ("HEAD", "MERGE_HEAD")))
    fork = git("merge-base", commit, *heads)
    if fork == commit:
        return revision(commit, top, name)
    if fork is None:
        note = (
            f"git finds no history that the working tree shares with {name}, so it is compared as "
            "named. If the clone is shallow, run git fetch --unshallow."
        )
        return revision(commit, top, name, note)
    note = f"The working tree is behind {name}, so base is their merge base, {fork[:10]}."
    return revision(fork, top, f"the merge base with {name}", note)


def _named_side(option: str, name: str, follows_working_tree: bool = False) -> Side:
    if name and Path(name).is_dir():
        if commit_of(name):
            raise UsageError(
                f"{option} {name} is both a folder and a git revision. Write ./{name} for the "
                f"folder, or {name}~0 for the revision."
            )
        folder = Path(name).resolve()
        if folder == working_tree():
            return Side(name, folder, repository=folder, commit=commit_of("HEAD"))
        return Side(name, folder)
    top = require_working_tree(
        f"{option} {name!r} is not a folder: give one, or run inside your repository."
    )
    commit = require_commit(option, name)
    if follows_working_tree:
        return _where_it_branched(name, commit, top)
    return revision(commit, top, name)


def find_head(name: str | Path | None) -> Side:
    """None is the working tree."""
    if name is not None:
        return _named_side("--head", str(name))
    top = working_tree()
    if top is None:
        return Side("the working tree", Path.cwd())
    return Side("the working tree", top, Path.cwd().relative_to(top), top, commit_of("HEAD"))


def find_base(name: str | None, head: Side) -> Side:
    """None is the default branch. The working tree is compared with where it branched off."""
    if name is None:
        name = next(filter(commit_of, _USUAL_BASES), None)
    if name is None:
        require_working_tree("Give --base a folder, or run inside your repository.")
        raise UsageError("git finds no branch main or master here. Give --base.")
    base = _named_side("--base", name, follows_working_tree=head.is_working_tree)
    left_out = left_out_of(head.top) if head.is_working_tree else None
    if not left_out:
        return base
    note = (
        f"The checkout is sparse, so both sides leave out {len(left_out)} file(s). "
        "--head HEAD compares them all."
    )
    return replace(base, left_out=left_out, note=f"{base.note} {note}".strip())
