"""Which files are the suite, and so are the same on both sides.

All that is under the given paths is, with the conftest files and settings above them. Where those
paths also hold the project's code, the code and its own data stay each side's own.
"""

import os
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

from lensbench._gate.sides.files import is_source, text_of
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.packaging import PACKAGING_FILES
from lensbench._gate.sides.roles import LackingError, Role
from lensbench._gate.sides.sources import Side
from lensbench._output.errors import UsageError

_GOVERNING = {"conftest.py", "pytest.ini", ".pytest.ini", "pytest.toml", ".pytest.toml"}
_GOVERNING |= {"pyproject.toml", "tox.ini", "setup.cfg"}
_TEST_MODULE = re.compile(r"(test_.*|.*_test|conftest)\.py")
_TAKES_THE_FIXTURE = re.compile(r"\bdef \w+\([^)]*\bbenchmark\s*[,:)]|\bmark\.benchmark\b")
# Inside a package, "testing" and "perf" may well be part of what it offers.
_TEST_FOLDER = re.compile(r"_?(tests?|bench(es|marks)?)")
_TOP_TEST_FOLDER = re.compile(r"(.*[_-])?(test|bench|perf)(s|ing|es|mark\w*|ormance)?([_-].*)?")
_IMPORTED = re.compile(r"^\s*(?:from|import)\s+(\w+)", re.MULTILINE)


def looks_like_a_test(path: Path) -> bool:
    in_test_folder = any(_TEST_FOLDER.fullmatch(part) for part in path.parent.parts)
    return in_test_folder or bool(_TEST_MODULE.fullmatch(path.name))


def suite_paths(given: Sequence[str], head: Side, base: Side) -> list[str]:
    """Return the paths as pytest takes them, from where the user stands in a checkout."""
    found = []
    for path in given:
        file, mark, node = path.partition("::")
        top = head.top
        if Path(file).is_absolute():
            top = head.repository or head.top
            whole = Path(file).resolve()
        else:
            whole = Path(os.path.normpath(top / head.place / file))
        if not whole.is_relative_to(top):
            raise UsageError(f"--pytest {path} is outside {top}. Give a path inside the project.")
        inner = whole.relative_to(top)
        if not any((side.top / inner).exists() for side in (head, base)):
            raise LackingError(
                f"--pytest {path} is not in {head.name}. Give a file or folder of tests.", *Role
            )
        found.append(f"{os.path.relpath(inner, head.place)}{mark}{node}")
    return found


class _Sorter:
    """Tells the suite from the project's code, among the files under the suite's folders."""

    def __init__(self, launcher: Launcher, files: Collection[Path], named: Collection[Path]):
        self._sides = launcher.sides
        self._layout = launcher.layout
        self._files = files
        self._roots = {
            root.relative_to(side.top)
            for role, side in zip(Role, launcher.sides, strict=True)
            for root in launcher.layout.roots(role, side.top)
        }
        self._tests = {file for file in files if file in named or self._is_test_module(file)}
        self._holds_only_tests: dict[Path, bool] = {}

    def _text(self, file: Path) -> str:
        return "\n".join(text_of(side.top / file) for side in self._sides)

    def _is_test_module(self, file: Path) -> bool:
        if file.suffix != ".py":
            return False
        return bool(
            _TEST_MODULE.fullmatch(file.name) or _TAKES_THE_FIXTURE.search(self._text(file))
        )

    def _is_for_tests(self, folder: Path) -> bool:
        """For a folder that lies in one of the roots, as a top-level package would."""
        is_declared = folder.name.lower().replace("_", "-") in self._layout.declared_names
        if is_declared or folder.parent.name == "src" or folder.name == "src":
            return False
        if _TOP_TEST_FOLDER.fullmatch(folder.name.lower()):
            return True
        # A folder of another name is for tests if they measure code that is outside it.
        tests = [file for file in self._tests if file.is_relative_to(folder)]
        imported = {name for file in tests for name in _IMPORTED.findall(self._text(file))}
        is_package = any((side.top / folder / "__init__.py").exists() for side in self._sides)
        if is_package and folder.name in imported:
            return False
        return bool(imported & (self._layout.names - {folder.name}))

    def _is_in_a_test_folder(self, file: Path) -> bool:
        root = next((folder for folder in file.parents if folder in self._roots), Path())
        folders = file.relative_to(root).parent.parts
        if not folders:
            return False
        top = root / folders[0]
        if top not in self._holds_only_tests:
            self._holds_only_tests[top] = self._is_for_tests(top)
        return self._holds_only_tests[top] or any(map(_TEST_FOLDER.fullmatch, folders[1:]))

    @cached_property
    def _text_of_tests(self) -> str:
        return "\n".join(map(self._text, self._tests))

    @cached_property
    def _text_of_code(self) -> str:
        others = (file for file in self._files if is_source(file) and file not in self._tests)
        return "\n".join(self._text(file) for file in others if not self._is_in_a_test_folder(file))

    def _is_test_data(self, file: Path) -> bool:
        """Beside the project's code, data is the suite's if the tests name it and the code not."""
        if is_source(file) or file.name in PACKAGING_FILES:
            return False
        ways = [re.escape(file.name)]
        if file.suffix:
            ways.append(re.escape(f"*{file.suffix}"))
        if file.parent.name and file.parent.name not in self._layout.names:
            ways.append(rf"[\"'/]{re.escape(file.parent.name)}[\"'/]")
        naming = re.compile("|".join(ways))
        return bool(naming.search(self._text_of_tests)) and not naming.search(self._text_of_code)

    def is_suite(self, file: Path) -> bool:
        return file in self._tests or self._is_in_a_test_folder(file) or self._is_test_data(file)


def shared_files(launcher: Launcher, paths: Sequence[str]) -> set[Path]:
    """Return the suite's files on either side, relative to the top."""
    sides = launcher.sides
    given = [Path(os.path.normpath(sides.head.place / p.partition("::")[0])) for p in paths]
    named = {path for path in given if any((side.top / path).is_file() for side in sides)}
    folders = {path.parent for path in named} | (set(given) - named)
    everything = {*sides.base.files, *sides.head.files}
    under = [file for file in everything if not folders.isdisjoint(file.parents)]
    shared = set(filter(_Sorter(launcher, under, named).is_suite, under))
    above = {parent for folder in folders for parent in (folder, *folder.parents)}
    return shared | {
        file for file in everything if file.name in _GOVERNING and file.parent in above
    }
