"""Find each side's source: a folder as it is, or a git revision exported to the cache."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .trees import cached, files_of, git


@dataclass(frozen=True)
class Side:
    """``folders`` are where to look for code: the place within the project, and last its top.

    ``repository`` is the working tree that the side is, or was exported from.
    """

    name: str
    folders: tuple[Path, ...]
    repository: Path | None = None
    note: str = ""

    @property
    def top(self) -> Path:
        return self.folders[-1]

    @cached_property
    def files(self) -> list[Path]:
        return files_of(self.top)

    def has_source(self, module: str) -> bool:
        """Say whether any file could be this module, wherever the packaging puts it."""
        stem = "/" + module.replace(".", "/")
        return any(
            f"/{path.as_posix()}".endswith(f"{stem}.py") or f"{stem}/" in f"/{path.as_posix()}"
            for path in self.files
            if path.suffix == ".py"
        )


def _check_out(commit: str, top: Path, target: Path, index: Path) -> None:
    """Through a private index, so that the repository is only read."""
    git("read-tree", commit, index=index, place=top)
    git("checkout-index", "--all", f"--prefix={target}/", index=index, place=top)
    for entry in (git("ls-files", "-z", "--stage", index=index, place=top) or "").split("\0"):
        facts, _, path = entry.partition("\t")
        if facts.startswith("160000") and (top / path / ".git").exists():  # a submodule
            _check_out(facts.split()[1], top / path, target / path, index)


def _export(commit: str, top: Path) -> Path:
    modules = git("submodule", "status", place=top) if (top / ".gitmodules").exists() else ""
    present = sum(not line.startswith("-") for line in (modules or "").splitlines())
    key = f"{commit}-{present}" if present else commit
    return cached(
        "revisions", key, lambda draft: _check_out(commit, top, draft, draft.parent / "index")
    )


def _commit(name: str) -> str | None:
    return git("rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}")


def _fork_point(name: str, commit: str) -> tuple[str, str]:
    """What the working tree should be compared with, and what the user should know of that."""
    heads = list(filter(None, map(_commit, ("HEAD", "MERGE_HEAD"))))
    fork = git("merge-base", commit, *heads)
    if fork is None:
        return commit, (
            f"git finds no history that the working tree shares with {name}, so it is compared as "
            "named. If the clone is shallow, run git fetch --unshallow."
        )
    note = f"The working tree is behind {name}, so base is their merge base, {fork[:10]}."
    return fork, "" if fork == commit else note


def find_sides(base: str, head: str | None) -> tuple[Side, Side]:
    """Two named revisions are compared as named; the working tree, with where it branched off."""
    second = find_side("--head", head)
    return find_side("--base", base, follow=second.top == second.repository), second


def find_side(option: str, name: str | None, *, follow: bool = False) -> Side:
    """Resolve a folder or a revision. None is the working tree."""
    found = git("rev-parse", "--show-toplevel")
    top = None if found is None else Path(found).resolve()
    if name is None:
        return Side("the working tree", (Path.cwd(), top or Path.cwd()), top)
    commit = _commit(name)
    if name and Path(name).is_dir():
        if commit:
            raise ValueError(
                f"{option} {name} is both a folder and a git revision. Write ./{name} for the "
                f"folder, or {name}~0 for the revision."
            )
        return Side(name, (folder := Path(name).resolve(),), top if folder == top else None)
    if top is None:
        raise ValueError(
            f"{option} {name!r} is not a folder, and git finds no repository here. Give a folder, "
            "or run inside your repository with git installed."
        )
    if commit is None:
        remedy = "Check the name, or get it with git fetch (a remote branch is origin/NAME)."
        if git("rev-parse", "--is-shallow-repository") == "true":
            remedy = "This clone is shallow: run git fetch --unshallow, or set fetch-depth: 0."
        raise ValueError(f"{option} {name!r} is neither a folder nor a known revision. {remedy}")
    commit, note = _fork_point(name, commit) if follow else (commit, "")
    folder = _export(commit, top)
    named = f"the merge base with {name}" if note.startswith("The working") else name
    label = commit[:10] if commit.startswith(name) else f"{named} ({commit[:10]})"
    return Side(label, (folder / Path.cwd().relative_to(top), folder), top, note)
