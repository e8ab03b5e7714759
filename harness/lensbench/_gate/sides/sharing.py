"""What base takes from head, so that both sides run the same suite.

A change to a shared file cannot be compared, so the rule is narrow. Base takes the modules in which
pytest found benchmarks, the conftest files, pytest's own settings, and a folder that was given to
--pytest, if that holds none of the project's code.
"""

import os
import re
import tomllib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lensbench._output.errors import UsageError

from .files import is_source, text_of
from .packaging import PACKAGING_FILES, normal_name
from .roles import NoCasesError, Role
from .sources import Side
from .workspace import Workspace

_PYTESTS_OWN = {"conftest.py", "pytest.ini", ".pytest.ini", "pytest.toml", ".pytest.toml"}
# Files that pytest shares with other tools, and the header of its section in each.
_SECTIONS = {
    "pyproject.toml": r"tool\.pytest\b",
    "tox.ini": r"pytest]",
    "setup.cfg": r"tool:pytest]",
}
_HEADER = re.compile(r"^(?=\[[^\n,=]+\][ \t]*(?:[#;].*)?$)", re.MULTILINE)
_TEST_MODULE = re.compile(r"(test_.*|.*_test|conftest)\.py")
# Inside a package, "testing" and "perf" may well be part of what it offers.
_TEST_FOLDER = re.compile(r"_?(tests?|testsuite|bench(es|marks)?)")
_TOP_TEST_FOLDER = re.compile(r"(.*[_-])?(test|bench|perf)(s|ing|es|mark\w*|ormance)?([_-].*)?")


@dataclass(frozen=True)
class Shared:
    """The suite's files and pytest settings that base takes from head.

    The suite's ``files``, and the files of ``settings`` in which pytest's section differs.
    """

    files: frozenset[Path] = frozenset()
    settings: Sequence[Path] = field(default_factory=tuple)

    def changes(self, workspace: Workspace) -> list[Path]:
        return [*(path for path in workspace.changed if path in self.files), *self.settings]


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
            raise NoCasesError(
                f"--pytest {path} is not in {head.name}. Give a file or folder of tests.", *Role
            )
        found.append(f"{os.path.relpath(inner, head.place)}{mark}{node}")
    return found


def _folders(workspace: Workspace, paths: Sequence[str]) -> set[Path]:
    """Return the folders that were given, or that hold a file that was, relative to the top."""
    sides = workspace.sides
    given = [Path(os.path.normpath(sides.head.place / path.partition("::")[0])) for path in paths]
    return {path.parent if any(path in side.entries for side in sides) else path for path in given}


def changes_within(workspace: Workspace, paths: Sequence[str]) -> bool:
    """Say whether anything has changed in the suite's folders."""
    folders = _folders(workspace, paths)
    return any(not folders.isdisjoint(path.parents) for path in workspace.changed)


def _is_named_for_tests(workspace: Workspace, folder: Path) -> bool:
    first, *inner = folder.parts
    may_be_a_package = first == "src" or normal_name(first) in workspace.layout.declared_names
    if may_be_a_package:
        inner = inner[1:] if first == "src" else inner
    elif _TOP_TEST_FOLDER.fullmatch(first.lower()):
        return True
    return any(map(_TEST_FOLDER.fullmatch, inner))


def _holds_no_code(
    workspace: Workspace, folder: Path, files: Collection[Path], modules: Collection[Path]
) -> bool:
    """Say whether a folder with these files is the suite's alone: by name, or by what it has."""
    if folder in (Path(), workspace.sides.head.place) and not _TEST_FOLDER.fullmatch(folder.name):
        return False
    if any(file.name in PACKAGING_FILES for file in files):
        return False
    if _is_named_for_tests(workspace, folder):
        return True
    inside_a_package = any(
        parent / "__init__.py" in side.entries
        for parent in (folder, *folder.parents)
        for side in workspace.sides
    )
    sources = {file for file in files if is_source(file) and file.name != "conftest.py"}
    return not inside_a_package and sources <= set(modules)


def _sections(name: str, text: str) -> tuple[str, str]:
    """Split a file of settings into pytest's sections and the rest."""
    blocks = _HEADER.split(f"{text.rstrip()}\n".replace("\r\n", "\n"))
    is_pytests = re.compile(rf"\[{_SECTIONS[name]}").match
    rest = (block for block in blocks if not is_pytests(block))
    return "".join(filter(is_pytests, blocks)), "".join(rest)


def _without_pytest(text: str) -> dict[str, Any]:
    document = tomllib.loads(text)
    document.setdefault("tool", {}).pop("pytest", None)
    return document


def with_pytest_section(name: str, own: str, other: str) -> str:
    """Return a file's text with pytest's section as the ``other`` text has it."""
    joined = _sections(name, own)[1] + _sections(name, other)[0]
    if not name.endswith(".toml"):
        return joined
    with suppress(tomllib.TOMLDecodeError):
        if _without_pytest(joined) == _without_pytest(own):
            return joined
    return own  # the section is written in some rare way, so each side keeps its own


def shared_files(workspace: Workspace, paths: Sequence[str], modules: Collection[Path]) -> Shared:
    """Return what is shared. ``modules`` are those in which pytest found head's benchmarks."""
    sides = workspace.sides
    everything = {*sides.base.files, *sides.head.files}
    files = set(modules)
    settings = set()
    for folder in _folders(workspace, paths):
        within = [file for file in everything if folder in file.parents]
        if _holds_no_code(workspace, folder, within, modules):
            files.update(within)
        above = [file for file in everything if file.parent in (folder, *folder.parents)]
        files.update(file for file in (*above, *within) if file.name in _PYTESTS_OWN)
        for file in (file for file in above if file.name in _SECTIONS):
            base, head = (_sections(file.name, text_of(side.top / file))[0] for side in sides)
            if base.strip() != head.strip():
                settings.add(file)
    return Shared(frozenset(files), sorted(settings - files))
