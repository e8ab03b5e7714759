"""An ordinary checkout of one side, for pytest to run in. It is a copy, which may be written to."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lensbench._timing.child import thread_counts
from lensbench._timing.guard import Scope

from .files import copy_files, is_binary, is_build_artifact, is_program, text_of, walk
from .git import REPOSITORY_VARIABLES, listed_files
from .roles import Role
from .sharing import Shared, with_pytest_section
from .workspace import Workspace

_MOST_IGNORED_BYTES = 2e9
_NOT_INHERITED = (*REPOSITORY_VARIABLES, "PYTEST_XDIST_WORKER", "PYTEST_CURRENT_TEST")


@dataclass(frozen=True)
class Checkout:
    """A copy of one side's files in which pytest runs.

    ``place`` is the folder that pytest runs in, with that ``python`` and ``scope``.

    ``original`` is the user's own tree.
    """

    role: Role
    top: Path
    place: Path
    original: Path
    python: str
    scope: Scope
    own_variables: dict[str, str]

    def moved(self, text: str) -> str:
        """Point a path in the user's tree at the checkout, if that has it too."""
        before, top, inner = text.partition(str(self.original))
        is_inside = top and inner[:1] in ("", "/")
        if is_inside and Path(f"{self.top}{inner}").exists():
            return f"{before}{self.top}{inner}"
        return text

    @property
    def variables(self) -> dict[str, str]:
        """The user's own environment, as far as it can be."""
        variables = {name: text for name, text in os.environ.items() if name not in _NOT_INHERITED}
        variables |= self.own_variables
        variables["PWD"] = str(self.place)
        entries = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
        paths = [self.moved(str(Path(entry).resolve())) for entry in entries]
        variables["PYTHONPATH"] = os.pathsep.join(paths)
        return variables


@dataclass(frozen=True)
class Ignored:
    """What git ignores in the working tree.

    A suite may need the ``data``, such as downloaded files, so both sides get a copy. The rest is
    ``withheld``: code and programs, which were built from one side alone, and what is too large.
    """

    data: list[Path]
    withheld: list[Path]


def _is_built(file: Path) -> bool:
    return file.suffix in (".py", ".pyc") or is_binary(file) or is_program(file, b"#!")


def ignored_in(top: Path | None) -> Ignored:
    ignored = Ignored([], [])
    if top is None:
        return ignored
    groups = []
    for entry in listed_files(top, "--others", "--ignored", "--directory") or ():
        if is_build_artifact(top, entry):
            continue
        is_folder = (top / entry).is_dir() and not (top / entry).is_symlink()
        files = list(walk(top, entry)) if is_folder else [entry]
        size = sum((top / file).lstat().st_size for file in files)
        groups.append((size, entry, files))
    total_bytes = 0
    for size, entry, files in sorted(groups):  # the smallest first, so that most are given
        total_bytes += size
        if total_bytes > _MOST_IGNORED_BYTES:
            ignored.withheld.append(entry)
            continue
        for file in files:
            if _is_built(top / file):
                ignored.withheld.append(file)
            else:
                ignored.data.append(file)
    return ignored


def _lay_build_in(site: Path, roots: list[Path]) -> None:
    """Copy a build's products into a checkout.

    As a build in place would, add what the build made to the source's own packages.
    """
    for built in site.iterdir():
        for twin in (root / built.name for root in roots):
            if twin.is_symlink():
                continue
            if twin.is_dir() and built.is_dir():
                shutil.copytree(built, twin, dirs_exist_ok=True)
            elif twin.is_file() and built.is_file():
                shutil.copy(built, twin)


def _own_copy(workspace: Workspace, role: Role, folder: Path, is_first: bool) -> Path:
    """Return a checkout with the side's own files, and with what its build has made."""
    side = workspace.sides[role]
    prepared = workspace.prepared[role]
    # The first suite runs just where --install ran, since an editable install points there.
    if is_first and prepared.installation is not None:
        return prepared.installation.tree
    top = workspace.checkout_path(role, folder)
    side.copy_to(top, side.files)
    if prepared.installation is not None:
        copy_files(prepared.installation.tree, prepared.installation.made, top)
    elif prepared.site is not None:
        _lay_build_in(prepared.site, workspace.layout.roots(role, top))
    return top


def check_out(
    workspace: Workspace,
    role: Role,
    folder: Path,
    data: list[Path],
    shared: Shared | None = None,
    is_first: bool = True,
) -> Checkout:
    """Make a checkout. What is ``shared`` is as the other side has it, or is left out."""
    side = workspace.sides[role]
    other = workspace.sides[role.other]
    top = _own_copy(workspace, role, folder, is_first)
    # Only after any install, which could otherwise take head's generated C for base's.
    if side.repository is not None:
        copy_files(side.repository, (p for p in data if not os.path.lexists(top / p)), top)
    shared = shared or Shared()
    for path in shared.files.intersection(side.files):
        (top / path).unlink(missing_ok=True)
        with suppress(OSError):  # a folder goes with its last file
            os.removedirs((top / path).parent)
    copy_files(other.top, shared.files.intersection(other.files), top, other.repository)
    for path in shared.settings:
        text = with_pytest_section(path.name, text_of(top / path), text_of(other.top / path))
        (top / path).unlink(missing_ok=True)  # never write through a link
        (top / path).write_text(text, encoding="utf-8")
    (top / side.place).mkdir(parents=True, exist_ok=True)
    variables = workspace.variables(role)
    if workspace.settings.threads is not None:
        variables |= thread_counts(workspace.settings.threads)
    python = workspace.prepared[role].python
    scope = workspace.scope(role, top)
    return Checkout(role, top, top / side.place, workspace.original, python, scope, variables)
