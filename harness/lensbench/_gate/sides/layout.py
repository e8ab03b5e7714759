"""A Python environment, where a project keeps its code, and which copies of it are installed."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from lensbench._gate.verdicts import Environment
from lensbench._output.errors import UsageError
from lensbench._timing.guard import is_installed

from . import packaging
from .roles import Both, Role
from .sources import Side

# Careless packages install these too, so sharing one does not make a package a copy of the project.
_COMMON_NAME = re.compile(
    r"tests?|testing|bench\w*|perf|conftest|setup|docs|examples|scripts|\w*(tool|util)s"
)
_QUESTION = """
import importlib.util, json, sys
del sys.path[:not getattr(sys.flags, "safe_path", False)]
tools = [name for name in ("pytest", "numpy", "psutil") if importlib.util.find_spec(name)]
prefixes = sys.prefix, sys.base_prefix
print(json.dumps([sys.version_info[:2], sys.version, prefixes, sys.path, tools]))
"""


@dataclass(frozen=True)
class Interpreter:
    """A Python installation: its folders (``prefixes``), and its ``tools``, such as pytest."""

    python: str
    version: str
    prefixes: list[Path]
    paths: list[Path]
    tools: list[str]


def ask_python(python: str, option: str, variables: dict[str, str] | None = None) -> Interpreter:
    """Run a Python, and return what it says of itself.

    ``option`` is the one that chose it, and ``variables`` are its whole environment.
    """
    try:
        done = subprocess.run(
            [python, "-B", "-c", _QUESTION],
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
        release, version, prefixes, paths, tools = json.loads(done.stdout.splitlines()[-1])
    except (OSError, ValueError, TypeError, IndexError, subprocess.TimeoutExpired):
        raise UsageError(
            f"{option} {python} does not run as Python. Give one such as .venv/bin/python."
        ) from None
    if release < [3, 10]:
        raise UsageError(f"{python} is Python {version.split()[0]}. Give {option} 3.10 or newer.")
    homes = [Path(prefix).resolve() for prefix in prefixes]
    folders = [Path(entry).resolve() for entry in paths if entry]
    return Interpreter(python, version, homes, folders, tools)


def _active() -> str:
    for variable in ("VIRTUAL_ENV", "CONDA_PREFIX"):
        if os.environ.get(variable):
            return os.environ[variable]
    return shutil.which("python") or shutil.which("python3") or sys.executable


def find_interpreter(option: str, given: str | None, for_suite: bool) -> Interpreter:
    """Return the Python that the user named.

    ``given`` may be a program, its name on the PATH, or the folder of its environment.
    """
    if given is None:
        will_do = not for_suite or find_spec("pytest_benchmark") is not None
        given = sys.executable if will_do else _active()
    path = Path(given).expanduser()
    # A bare name may be a program on the PATH, and also a folder of the project's.
    if path.is_dir() and ("/" in given or (path / "bin/python").exists()):
        path = path / "bin" / "python"
    # Not resolved: a virtual environment's Python is a link to the one that it was made from.
    return ask_python(str(Path(shutil.which(path) or path).absolute()), option)


def environment_of(python: str, variables: dict[str, str]) -> Environment:
    """Return the versions of an interpreter, and of the packages that it has."""
    interpreter = ask_python(python, "--python", dict(os.environ) | variables)
    packages = {}
    # The folders' names will do, and spare reading hundreds of files.
    for record in (file for path in interpreter.paths[::-1] for file in path.glob("*.dist-info")):
        name, _, version = record.stem.partition("-")
        packages[packaging.normal_name(name)] = version
    return Environment(interpreter.version.split()[0], dict(sorted(packages.items())))


def top_level(root: Path) -> set[str]:
    """The modules and packages that a folder offers for import."""
    modules = {file.name.partition(".")[0] for file in (*root.glob("*.py"), *root.glob("*.so"))}
    packages = {file.parent.name for file in root.glob("*/__init__.py")}
    return (modules | packages) - {""}  # which a file such as .cmake-format.py would give


def _holds(root: Path, module: str) -> bool:
    """Say whether a folder has a module or a package of that name, namespace packages included."""
    if not module.isidentifier():
        return False
    return any((root / module).glob("*.py")) or (root / f"{module}.py").is_file()


class Layout:
    """Where each side keeps its code, and which installed packages are copies of it.

    ``modules`` are those that the user named. ``checkouts`` are those that --install ran in.

    Attributes
    ----------
    trees
        Every folder that holds a version of the project.
    libraries
        The environments' own folders, and those of installed packages.
    projects
        Each side's folders that have packaging, relative to its top.
    names
        The project's top-level modules, on either side.
    """

    def __init__(
        self,
        sides: Both[Side],
        pythons: Both[Interpreter],
        modules: Collection[str],
        changed: Collection[Path],
        checkouts: Collection[Path] = (),
    ) -> None:
        self._sides = sides
        self._changed = changed
        self.trees = {top for side in sides for top in (side.top, side.repository) if top}
        self.trees.update(checkouts)
        paths = list(dict.fromkeys(path for python in pythons for path in python.paths))
        # An environment may lie inside the project, and is still no part of it.
        self._prefixes = {prefix for python in pythons for prefix in python.prefixes} - self.trees
        sites = [path for path in paths if is_installed(path) or any(path.glob("*.dist-info"))]
        self.libraries = [*self._prefixes, *sites]
        # What PYTHONPATH or an editable install has of the project shows where its code is.
        self._shown = self._within(path for path in paths if path not in sites)

        distributions = packaging.distributions(paths)
        self.projects = Both(*(self._packaged(side, distributions) for side in sides))
        self.declared_names = {
            packaging.declared_name(side.top / project)
            for side, projects in zip(sides, self.projects, strict=True)
            for project in projects
        }
        # A folder that holds one of these modules is a root, whatever it is called.
        self._named = {name.partition(".")[0] for name in modules}
        for distribution in distributions:
            if distribution.name in self.declared_names:
                self._named |= {m for m in distribution.modules if not _COMMON_NAME.fullmatch(m)}
        roots = [root for role in Role for root in self.roots(role, sides[role].top)]
        self.names = {name for root in roots for name in top_level(root)}
        telling = {name for name in self.names if not _COMMON_NAME.fullmatch(name)}
        # The installed distributions that are copies of the project, which no side may load.
        copies = [
            distribution
            for distribution in distributions
            if distribution.name in self.declared_names
            or (distribution.modules & telling)
            or self._is_from_here(distribution)
        ]
        self.installed = frozenset(file for copy in copies for file in copy.files())

    def _within(self, paths: Iterable[Path]) -> list[Path]:
        """Return the paths that are inside the project, relative to its top."""
        innermost_first = sorted(self.trees | self._prefixes, reverse=True)
        found = []
        for path in paths:
            top = next(filter(path.is_relative_to, innermost_first), None)
            if top is not None and top in self.trees:
                found.append(path.relative_to(top))
        return found

    def _is_from_here(self, distribution: packaging.Distribution) -> bool:
        return distribution.source is not None and bool(self._within([distribution.source]))

    def _is_a_dependency(self, side: Side, folder: Path) -> bool:
        """Say whether a monorepo's package is compiled and unchanged, so that its wheel will do."""
        has_changed = any(folder in path.parents for path in self._changed)
        return packaging.compiles(side.top / folder) and not has_changed

    def _packaged(self, side: Side, distributions: list[packaging.Distribution]) -> list[Path]:
        """The packaging that the user stands in, and any other of which a copy is installed."""
        folders = {path.parent for path in side.files if path.name in packaging.PACKAGING_FILES}
        packaged = sorted(f for f in folders if packaging.is_packaged(side.top / f))
        around = [folder for folder in packaged if side.place.is_relative_to(folder)]
        names = {distribution.name for distribution in distributions}
        sources = self._within(
            distribution.source for distribution in distributions if distribution.source
        )
        installed = [
            folder
            for folder in packaged
            if folder in sources or packaging.declared_name(side.top / folder) in names
            if folder in sources or not self._is_a_dependency(side, folder)
        ]
        return list(dict.fromkeys([*around[-1:], *installed]))

    def _subfolders(self, role: Role, folder: Path) -> list[str]:
        """Return the names of the side's folders in one, apart from those of tests and examples."""
        depth = len(folder.parts)
        paths = (path.parts for path in self._sides[role].files)
        names = {
            parts[depth] for parts in paths if parts[depth + 1 :] and parts[:depth] == folder.parts
        }
        return sorted(name for name in names if not _COMMON_NAME.fullmatch(name))

    def roots(self, role: Role, top: Path) -> list[Path]:
        """The folders that hold the top-level modules, in a copy of that side at ``top``."""
        found = []
        for inner in (self._sides[role].place, Path(), *self.projects[role]):
            for name in self._subfolders(role, inner):
                folder = top / inner / name
                is_package = (folder / "__init__.py").exists()
                holds_code = any(_holds(folder, module) for module in self._named)
                if not is_package and (name == "src" or holds_code):
                    found.append(folder)
            found.append(top / inner)
        found += [top / path for path in self._shown]
        return [root for root in dict.fromkeys(found) if root.is_dir()]
