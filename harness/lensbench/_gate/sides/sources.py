"""Find each side's source: a folder as it is, or a git revision exported to the cache."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from lensbench._output.errors import UsageError
from lensbench._output.tables import counted

from .cache import cached
from .files import copy_files, digest, entries_of, files_of, walk
from .git import (
    TreeEntry,
    borrow_history,
    commit_of,
    export,
    git,
    is_shallow,
    left_out_of,
    lfs_pointers_in,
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
    exported
        The entries of its commit, if it was exported from one.
    """

    name: str
    top: Path
    place: Path = Path()
    repository: Path | None = None
    commit: str | None = None
    note: str = ""
    exported: Mapping[Path, TreeEntry] | None = field(default=None, compare=False, repr=False)

    @property
    def folders(self) -> list[Path]:
        """The folders in which to look for the side's code and its packaging."""
        return list(dict.fromkeys([self.top / self.place, self.top]))

    @property
    def is_working_tree(self) -> bool:
        return self.top == self.repository

    @cached_property
    def files(self) -> list[Path]:
        is_export = self.repository is not None and not self.is_working_tree
        found = walk(self.top, with_build_artifacts=True) if is_export else files_of(self.top)
        return sorted(found)

    @cached_property
    def entries(self) -> Mapping[Path, TreeEntry]:
        """The side's files, as git records them.

        Each path's mode and object, as git has them or would. They alone say what changed.
        """
        return entries_of(self.top, self.files) if self.exported is None else self.exported

    def digest(self, files: Iterable[Path], *more: object) -> str:
        """Return a key for the cache that changes with any of these files and values."""
        return digest({path: self.entries[path] for path in files if path in self.entries}, *more)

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
    """Return each path whose mode or object differs: a file, a link or a submodule."""
    base, head = (side.entries for side in sides)
    return sorted(path for path in {*base, *head} if base.get(path) != head.get(path))


def _exported(
    commit: str, top: Path, left_out: Collection[Path]
) -> tuple[Path, dict[Path, TreeEntry]]:
    """Return the folder in the cache that has a commit's files, and their entries."""
    pointers = lfs_pointers_in(top)
    # The export has only those submodules that are checked out, and git's settings shape its files.
    modules = (top / ".gitmodules").exists() and git(
        "submodule", "status", "--recursive", place=top
    )
    present = [line.split()[1] for line in (modules or "").splitlines() if line[0] != "-"]
    filters = git("config", "--get-regexp", r"^(core\.(autocrlf|eol|symlinks)|filter\.)", place=top)
    key = digest({}, commit, present, filters, sorted(left_out), sorted(pointers))

    def fill(draft: Path) -> str:
        index = draft / "../../index"  # beside the draft, and so thrown away with it
        entries = export(commit, top, draft, index, left_out, pointers)
        return json.dumps({str(path): entry for path, entry in entries.items()})

    found = cached("revisions", key, fill)
    entries = json.loads(found.log)
    return found.folder, {Path(path): TreeEntry(*entry) for path, entry in entries.items()}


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


def revision(
    commit: str, top: Path, name: str = "", note: str = "", left_out: Collection[Path] = ()
) -> Side:
    label = commit[:10] if commit.startswith(name) else f"{name} ({commit[:10]})"
    folder, entries = _exported(commit, top, left_out)
    return Side(label, folder, Path.cwd().relative_to(top), top, commit, note, entries)


def _where_it_branched(name: str, commit: str, top: Path) -> Side:
    """Return what the working tree should be compared with."""
    heads = filter(None, map(commit_of, ("HEAD", "MERGE_HEAD")))
    fork = git("merge-base", commit, *heads)
    notes = []
    if fork is None:
        notes.append(
            f"git finds no history that the working tree shares with {name}, so it is compared as "
            "named. If the clone is shallow, run git fetch --unshallow."
        )
    elif fork != commit:
        notes.append(
            f"The working tree is behind {name}, so base is their merge base, {fork[:10]}."
        )
        name = f"the merge base with {name}"
    if left_out := left_out_of(top):
        notes.append(
            f"The checkout is sparse, so both sides leave out {counted(len(left_out), 'file')}. "
            "--head HEAD compares them all."
        )
    return revision(fork or commit, top, name, " ".join(notes), left_out)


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
    """Return the new side. With no name, that is the working tree."""
    if name is not None:
        return _named_side("--head", str(name))
    top = working_tree()
    if top is None:
        return Side("the working tree", Path.cwd())
    return Side("the working tree", top, Path.cwd().relative_to(top), top, commit_of("HEAD"))


def find_base(name: str | None, head: Side) -> Side:
    """Return the old side.

    None is the default branch. The working tree is compared with where it branched off.
    """
    if name is None:
        name = next(filter(commit_of, _USUAL_BASES), None)
    if name is None:
        require_working_tree("Give --base a folder, or run inside your repository.")
        raise UsageError("git finds no branch main or master here. Give --base.")
    return _named_side("--base", name, follows_working_tree=head.is_working_tree)
