"""An ordinary checkout of one side, for pytest to run in. It is a copy, which may be written to."""

import os
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from lensbench._timing.guard import Scope
from lensbench._timing.worker import thread_counts

from .files import copy_files, is_litter, walk
from .git import REPOSITORY_VARIABLES, borrow_history, listed_files
from .launch import Launcher
from .roles import Role

_BUILT_SUFFIXES = {".py", ".pyc", ".so", ".dylib", ".pyd", ".a", ".o", ".jar", ".class", ".wasm"}
_MOST_IGNORED_BYTES = 2e9
_NOT_INHERITED = (*REPOSITORY_VARIABLES, "PYTEST_XDIST_WORKER", "PYTEST_CURRENT_TEST")
# The first bytes of a script, and of a program for Linux or for macOS.
_PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba")


@dataclass(frozen=True)
class Checkout:
    """``place`` is the folder that pytest runs in, with that ``python`` and ``scope``.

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
    if not _BUILT_SUFFIXES.isdisjoint(file.suffixes):
        return True
    if not (file.is_file() and os.access(file, os.X_OK | os.R_OK)):
        return False
    with file.open("rb") as opened:  # on some file systems, every file is marked as a program
        return opened.read(4).startswith(_PROGRAM_MARKS)


def ignored_in(top: Path | None) -> Ignored:
    ignored = Ignored([], [])
    if top is None:
        return ignored
    groups = []
    for entry in listed_files(top, "--others", "--ignored", "--directory") or ():
        if is_litter(top, entry):
            continue
        is_folder = (top / entry).is_dir() and not (top / entry).is_symlink()
        files = [entry]
        if is_folder:
            files = list(walk(top, entry))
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
    """As a build in place would, add what the build made to the source's own packages."""
    for built in site.iterdir():
        for twin in (root / built.name for root in roots):
            if twin.is_symlink():
                continue
            if twin.is_dir() and built.is_dir():
                shutil.copytree(built, twin, dirs_exist_ok=True)
            elif twin.is_file() and built.is_file():
                shutil.copy(built, twin)


def check_out(
    launcher: Launcher, role: Role, folder: Path, data: list[Path], borrowed: Collection[Path] = ()
) -> Checkout:
    """``borrowed`` files are as the other side has them, or are left out if it has not."""
    side = launcher.sides[role]
    other = launcher.sides[role.other]
    origin = side.repository or side.top
    original = launcher.sides.head.repository or launcher.sides.head.top
    # The paths of both sides are equally long, since even that can change a time.
    top = folder / str(role) / original.name
    (top / side.place).mkdir(parents=True)
    if side.repository is not None:
        copy_files(side.repository, data, top)
    copy_files(side.top, (path for path in side.files if path not in borrowed), top, origin)
    site = launcher.prepared[role].site
    if site is not None:
        _lay_build_in(site, launcher.layout.roots(role, top))
    from_other = [path for path in other.files if path in borrowed]
    copy_files(other.top, from_other, top, other.repository)
    if side.repository is not None and side.commit is not None:
        borrow_history(side.repository, side.commit, top)
    variables = launcher.variables()
    if launcher.settings.threads is not None:
        variables |= thread_counts(launcher.settings.threads)
    python = launcher.prepared[role].python
    scope = launcher.scope(role, top)
    return Checkout(role, top, top / side.place, original, python, scope, variables)
