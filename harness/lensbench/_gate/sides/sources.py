"""Find each side's source: a folder as it is, or a git revision exported to the cache."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .cache import cached
from .files import differ, files_of
from .git import commit_of, export, git, is_shallow, working_tree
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
    """

    name: str
    top: Path
    place: Path = Path()
    repository: Path | None = None
    commit: str | None = None
    note: str = ""

    @property
    def folders(self) -> list[Path]:
        """Where to look for its code and its packaging."""
        return list(dict.fromkeys([self.top / self.place, self.top]))

    @property
    def is_working_tree(self) -> bool:
        return self.top == self.repository

    @cached_property
    def files(self) -> list[Path]:
        return files_of(self.top)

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
    return cached(
        "revisions", key, lambda draft: export(commit, top, draft, draft.parent / "index")
    )


def require_commit(option: str, name: str) -> str:
    commit = commit_of(name)
    if commit is not None:
        return commit
    remedy = "Check the name, or get it with git fetch (a remote branch is origin/NAME)."
    if is_shallow():
        remedy = "This clone is shallow: run git fetch --unshallow, or set fetch-depth: 0."
    raise ValueError(f"{option} {name!r} is neither a folder nor a known revision. {remedy}")


def revision(commit: str, top: Path, name: str = "", note: str = "") -> Side:
    label = commit[:10]
    if not commit.startswith(name):
        label = f"{name} ({label})"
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
    top = working_tree()
    if name and Path(name).is_dir():
        if commit_of(name):
            raise ValueError(
                f"{option} {name} is both a folder and a git revision. Write ./{name} for the "
                f"folder, or {name}~0 for the revision."
            )
        folder = Path(name).resolve()
        if folder == top:
            return Side(name, folder, repository=top, commit=commit_of("HEAD"))
        return Side(name, folder)
    if top is None:
        raise ValueError(
            f"{option} {name!r} is not a folder, and git finds no repository here. Give a folder, "
            "or run inside your repository with git installed."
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
        raise ValueError("git finds no branch main or master here. Give --base.")
    return _named_side("--base", name, follows_working_tree=head.is_working_tree)
