"""Start workers that run one side's code and no other, and check that they did."""

import sys
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from lensbench._benchmark.cases.workers import SERVICE
from lensbench._gate.settings import GateSettings
from lensbench._timing.failures import WorkerError
from lensbench._timing.guard import Scope
from lensbench._timing.modules import is_installed
from lensbench._timing.worker import Process, Worker, steady_environment

from . import builds, packaging
from .sources import Side
from .trees import cache_path, digest

SIDES = ("base", "head")
TEST_FOLDERS = {"test", "tests", "testing", "bench", "benches", "benchmark", "benchmarks", "perf"}
_NOT_A_NAME = {*TEST_FOLDERS, "conftest", "setup", "docs", "examples", "scripts", "tools", "utils"}
_UNBUILT_ERRORS = ("FileNotFoundError", "PackageNotFoundError", "cannot open shared object")


class NeedsBuildError(Exception):
    """Source alone will not do. The check starts again, with both sides built."""


@dataclass(frozen=True)
class Tree:
    """The folder that a worker runs: the side's own, or a copy of it with other tests."""

    side: int
    top: Path


def _holds(root: Path, module: str) -> bool:
    return (root / module).is_dir() or (root / f"{module}.py").is_file()


def _top_level(root: Path) -> set[str]:
    files = [*root.glob("*.py"), *root.glob("*.so")]
    return {f.name.partition(".")[0] for f in files} | {
        f.parent.name for f in root.glob("*/__init__.py")
    }


class Launcher:
    """``reason`` says why the sides are built, and is None if they run from source."""

    def __init__(self, sides: Sequence[Side], settings: GateSettings) -> None:
        self.sides, self._settings = sides, settings
        self.reason: str | None = None
        self.loaded: dict[str, dict[str, None]] = {side: {} for side in SIDES}
        self.sites: list[Path | None] = [None, None]
        self._pythons = [sys.executable] * 2
        self._trees = {top for side in sides for top in (side.top, side.repository) if top}

        paths = [Path(entry).resolve() for entry in sys.path if entry]
        self._libraries = [p for p in paths if is_installed(p) or any(p.glob("*.dist-info"))]
        # What PYTHONPATH or an editable install has of the project shows where its code is.
        self._shown = self._within([path for path in paths if path not in self._libraries])
        self._names = {
            name
            for side in (0, 1)
            for root in self.roots(Tree(side, sides[side].top))
            for name in _top_level(root)
        }
        self._installed = packaging.installed_copies(sides, self._names - _NOT_A_NAME)
        self._projects = [self._packaged(side) for side in sides]
        self._compiled = [
            cache_path("compiled", digest(side.top, filter(_is_code, side.files))) for side in sides
        ]

    def _within(self, paths: Collection[Path]) -> list[Path]:
        """Those inside the project, relative to its top."""
        tops = sorted(self._trees, reverse=True)  # one that is inside another comes first
        inside = ((path, next(filter(path.is_relative_to, tops), None)) for path in paths)
        return [path.relative_to(top) for path, top in inside if top]

    def _packaged(self, side: Side) -> list[Path]:
        here = side.folders[0]
        upwards = [
            p.relative_to(side.top) for p in (here, *here.parents) if p.is_relative_to(side.top)
        ]
        nearest = [path for path in upwards if packaging.is_packaged(side.top / path)][:1]
        others = [
            p for p in self._within(self._installed.sources) if packaging.is_packaged(side.top / p)
        ]
        return list(dict.fromkeys([*nearest, *others]))

    def roots(self, tree: Tree) -> list[Path]:
        """The folders of a tree that hold its top-level modules."""
        side, found = self.sides[tree.side], []
        named = {"lensmass", "lensbench", *(m.partition(".")[0] for m in self._settings.modules)}
        for folder in (tree.top / folder.relative_to(side.top) for folder in side.folders):
            for name in ("solvers", "harness", "src"):
                usual = name == "src" and not (folder / name / "__init__.py").exists()
                if usual or any(_holds(folder / name, module) for module in named):
                    found.append(folder / name)
            found.append(folder)
        found += [tree.top / path for path in self._shown]
        return [root for root in dict.fromkeys(found) if root.is_dir()]

    def reason_to_build(self) -> str | None:
        """What can be told before anything has run."""
        if self._settings.build is not None or not any(self._projects):
            return "--build was given" if self._settings.build else None
        files = [*self._installed.files, *(str(path) for side in self.sides for path in side.files)]
        declared = (
            packaging.compiles(side.top / project)
            for side, projects in zip(self.sides, self._projects, strict=True)
            for project in projects
        )
        if any(declared) or any(map(packaging.is_extension, files)):
            return "the project has an extension"
        return "--isolate was given" if self._settings.isolate else None

    def prepare(self, reason: str | None) -> None:
        """Build each side that has packaging, if there is a reason to, and make environments."""
        if reason and not any(self._projects):
            raise ValueError("Neither side has a pyproject.toml or setup.py. Leave --build out.")
        self.reason = reason
        for index, (side, projects) in enumerate(zip(self.sides, self._projects, strict=True)):
            self.loaded[SIDES[index]].clear()
            try:
                if reason and projects:
                    self.sites[index] = site = builds.build(side, projects)
                    self._names |= _top_level(site)
                if self._settings.isolate:
                    for_tests = bool(self._settings.pytest)
                    self._pythons[index] = str(
                        builds.environment(side, self.sites[index], for_tests)
                    )
            except builds.BuildError as error:
                why = f" It was tried since {reason}; --no-build runs the source." if reason else ""
                raise WorkerError(
                    "raised", f"{SIDES[index]}: the build failed: {error}.{why}"
                ) from None

    def start(self, tree: Tree) -> Worker:
        site, other = self.sites[tree.side], self.sites[1 - tree.side]
        roots, built = self.roots(tree), [site] if site else []
        # A copy with tests has the build's files laid into it, so that tests in a package work.
        roots = built + roots if tree.top in self._trees else roots + built
        folders = {str(top): "foreign" for top in (*self._trees, other) if top}
        folders |= {str(path): "library" for path in self._libraries}
        folders[str(Path(self._pythons[tree.side]).parents[1] / "lib")] = "library"
        folders |= {str(top): "own" for top in (tree.top, *built)}
        scope = Scope(
            tuple(map(str, roots)), folders, self._installed.files, frozenset(self._names)
        )
        # No bytecode or compiled code may land in the user's folders.
        variables = {
            "NUMBA_CACHE_DIR": str(self._compiled[tree.side]),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        variables |= {"PYTHONPATH": ""} if self._settings.isolate else {}
        settings = self._settings
        variables |= steady_environment(settings.threads)
        worker = Process(SERVICE, variables, (), settings.timeout, self._pythons[tree.side])
        worker.send("confine", asdict(scope))
        return worker

    def account(self, worker: Worker, tree: Tree, trouble: WorkerError | None = None) -> None:
        """Record what a worker has loaded. Raises unless all of it is that side's own."""
        audit, name, side = worker.call("audit"), SIDES[tree.side], self.sides[tree.side]
        self.loaded[name] |= dict.fromkeys(audit["own"])
        if self._settings.build is None and self.reason is None and any(self._projects):
            if audit["foreign"]:
                raise NeedsBuildError(
                    f"{name} took {Path(audit['foreign'][0]).name} from elsewhere"
                )
            listed = {side.top / path for path in side.files}
            for file in map(Path, audit["own"]):
                if tree.top == side.repository and file.resolve() == file and file not in listed:
                    raise NeedsBuildError(f"{name} loads {file.name}, which git ignores")
            if trouble is not None and self._is_unbuilt(side, trouble, audit["missed"]):
                raise NeedsBuildError(f"{name} does not run from source: {trouble}")
        if audit["foreign"]:
            raise WorkerError(
                "raised", f"{name}: it loaded {audit['foreign'][0]}, which is not its own"
            )

    def _is_unbuilt(self, side: Side, trouble: WorkerError, missed: list[str]) -> bool:
        """A module that the other side's source has, and this one's lacks, is new or gone."""
        text = str(trouble)
        for module in missed:
            parent, _, last = module.rpartition(".")
            if f"'{module}'" in text or f"'{module}." in text or f"'{last}' from" in text:
                if side.has_source(module):
                    return not parent or parent not in self._names  # in a place that we do not know
                return not any(each.has_source(module) for each in self.sides)
        return any(sign in text for sign in _UNBUILT_ERRORS)


def _is_code(path: Path) -> bool:
    """numba misses edits to a callee in another file, so its cache is named by all such files."""
    return path.suffix == ".py" and path.parts[0] not in TEST_FOLDERS
