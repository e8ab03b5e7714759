"""Where a project keeps its code, and which other copies of it the environment has."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from lensbench._timing.modules import is_installed

from . import packaging
from .interpreter import Interpreter
from .roles import Both, Role
from .sources import Side

# Careless packages install these too, so sharing one does not make a package a copy of the project.
_COMMON_NAME = re.compile(
    r"tests?|testing|bench\w*|perf|conftest|setup|docs|examples|scripts|\w*(tool|util)s"
)


def top_level(root: Path) -> set[str]:
    """The modules and packages that a folder offers for import."""
    modules = {file.name.partition(".")[0] for file in (*root.glob("*.py"), *root.glob("*.so"))}
    return modules | {file.parent.name for file in root.glob("*/__init__.py")}


def _holds(root: Path, module: str) -> bool:
    return (root / module).is_dir() or (root / f"{module}.py").is_file()


class Layout:
    """``modules`` are those that the user named.

    Attributes
    ----------
    trees
        Every folder that holds a version of the project.
    libraries
        The environment's folders of installed packages.
    projects
        Each side's folders that have packaging, relative to its top.
    names
        The project's top-level modules, on either side.
    """

    def __init__(self, sides: Both[Side], python: Interpreter, modules: Collection[str]) -> None:
        self._sides = sides
        self._named = {"lensmass", "lensbench", *(name.partition(".")[0] for name in modules)}
        self.trees = {top for side in sides for top in (side.top, side.repository) if top}
        self.libraries = [p for p in python.paths if is_installed(p) or any(p.glob("*.dist-info"))]
        # What PYTHONPATH or an editable install has of the project shows where its code is.
        self._shown = self._within(path for path in python.paths if path not in self.libraries)

        distributions = packaging.distributions(python.paths)
        self.projects = Both(*(self._packaged(side, distributions) for side in sides))
        self.declared_names = {
            packaging.declared_name(side.top / project)
            for side, projects in zip(sides, self.projects, strict=True)
            for project in projects
        }
        roots = [root for role in Role for root in self.roots(role, sides[role].top)]
        self.names = {name for root in roots for name in top_level(root)}
        telling = {name for name in self.names if not _COMMON_NAME.fullmatch(name)}
        # The installed distributions that are copies of the project, which no side may load.
        copies = [
            each
            for each in distributions
            if each.name in self.declared_names
            or each.modules & telling
            or self._is_from_here(each)
        ]
        self.installed = frozenset(file for each in copies for file in each.files())

    def _within(self, paths: Iterable[Path]) -> list[Path]:
        """Those inside the project, relative to its top."""
        innermost_first = sorted(self.trees, reverse=True)
        found = []
        for path in paths:
            top = next(filter(path.is_relative_to, innermost_first), None)
            if top is not None:
                found.append(path.relative_to(top))
        return found

    def _is_from_here(self, distribution: packaging.Distribution) -> bool:
        return distribution.source is not None and bool(self._within([distribution.source]))

    def _packaged(self, side: Side, distributions: list[packaging.Distribution]) -> list[Path]:
        """The packaging that the user stands in, and any other of which a copy is installed."""
        folders = {path.parent for path in side.files if path.name in packaging.PACKAGING_FILES}
        packaged = sorted(f for f in folders if packaging.is_packaged(side.top / f))
        around = [folder for folder in packaged if side.place.is_relative_to(folder)]
        names = {each.name for each in distributions}
        sources = self._within(each.source for each in distributions if each.source)
        installed = [
            folder
            for folder in packaged
            if folder in sources or packaging.declared_name(side.top / folder) in names
        ]
        return list(dict.fromkeys([*around[-1:], *installed]))

    def roots(self, role: Role, top: Path) -> list[Path]:
        """The folders that hold the top-level modules, in a copy of that side at ``top``."""
        found = []
        for inner in (self._sides[role].place, Path(), *self.projects[role]):
            for name in ("solvers", "harness", "src"):
                folder = top / inner / name
                is_usual = name == "src" and not (folder / "__init__.py").exists()
                if is_usual or any(_holds(folder, module) for module in self._named):
                    found.append(folder)
            found.append(top / inner)
        found += [top / path for path in self._shown]
        return [root for root in dict.fromkeys(found) if root.is_dir()]
