"""A copy of one side's code with either side's tests, for pytest to run in.

In a copy, all that a suite does by relative path reaches that side's code: its ``pythonpath``, a
conftest.py that edits ``sys.path``, tests inside the package. And what it writes stays out of the
working tree.
"""

import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

from .launch import TEST_FOLDERS, Launcher, Tree
from .sources import Side
from .trees import cached, copy_files, digest, git_files, is_litter

_SETTINGS = {"conftest.py", "pytest.ini", ".pytest.ini", "pytest.toml", "tox.ini", "setup.cfg"}
_CODE = {".py", ".pyc", ".so", ".dylib", ".pyd"}


def _is_test(path: Path, place: Path, collected: Collection[Path]) -> bool:
    """All else is the project's code, even beside a test: to share it would hide its changes."""
    inner = path.relative_to(place) if path.is_relative_to(place) else path
    settings = path.name in _SETTINGS or path.name == "pyproject.toml"
    return settings or path in collected or not TEST_FOLDERS.isdisjoint(inner.parts[:-1])


def _ignored_data(repository: Path | None) -> list[Path]:
    """What git ignores and a suite may still read, such as downloaded data."""
    ignored = git_files(repository, "--others", "--ignored", "--directory") if repository else None
    return [
        path
        for path in ignored or []
        if repository
        and not (is_litter(repository, path) or path.name.startswith("."))
        and not any(file.suffix in _CODE for file in (path, *(repository / path).rglob("*")))
    ]


def _lay_build_in(site: Path, roots: Sequence[Path]) -> None:
    for built in site.iterdir():
        for twin in (root / built.name for root in roots):
            if twin.is_dir() and built.is_dir() and not twin.is_symlink():
                shutil.copytree(built, twin, dirs_exist_ok=True)
            elif twin.is_file() and built.is_file() and not twin.is_symlink():
                shutil.copy(built, twin)


def stage(launcher: Launcher, side: int, tests: Side, collected: Collection[Path] = ()) -> Tree:
    """``collected`` are the files of ``tests`` in which pytest found benchmarks."""
    code, site = launcher.sides[side], launcher.sites[side]
    place, data = tests.folders[0].relative_to(tests.top), _ignored_data(code.repository)
    own = [path for path in code.files if not _is_test(path, place, collected)]
    taken = [path for path in tests.files if _is_test(path, place, collected)]

    def fill(top: Path) -> None:
        copy_files(code.top, own, top)
        if site is not None:
            _lay_build_in(site, launcher.roots(Tree(side, top)))
        copy_files(tests.top, taken, top)
        (top / place).mkdir(parents=True, exist_ok=True)
        for path in data:
            if code.repository and not (top / path).exists():
                (top / path).parent.mkdir(parents=True, exist_ok=True)
                (top / path).symlink_to(code.repository / path)

    key = digest(code.top, own, digest(tests.top, taken), side, site, code.repository, data)
    return Tree(side, cached("stages", key, fill))
