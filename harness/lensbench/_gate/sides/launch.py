"""Get both sides ready to run, each held to its own code, and check that it ran no other."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lensbench._gate.settings import GateSettings
from lensbench._output.progress import Progress
from lensbench._timing.child import Patience
from lensbench._timing.guard import Audit, Owner, Scope

from . import builds, packaging
from .cache import bytecode_folder
from .interpreter import find_interpreter
from .layout import Layout, top_level
from .roles import Both, Role, SideError
from .sources import Side, changed_files

_UNBUILT_ERRORS = ("FileNotFoundError", "PackageNotFoundError", "cannot open shared object")


class NeedsBuildError(Exception):
    """Source alone will not do. The check starts again, with both sides built."""


@dataclass
class Prepared:
    """How one side runs. ``site`` has its build, if it has one."""

    python: str
    site: Path | None = None


class Launcher:
    """``reason`` says why the sides are built, and is None if they run from source.

    ``loaded`` has the project's files that each side has loaded so far, and ``logs`` all that its
    builds and processes have printed. ``scratch`` is a folder that lasts as long as the check.
    """

    def __init__(self, sides: Both[Side], settings: GateSettings, scratch: Path) -> None:
        deadline = time.monotonic() + (settings.max_time or math.inf)
        if sides.base.repository is None and not sides.base.files:
            name = sides.base.name
            raise ValueError(f"There is no lensmass in {name}, nor any file. Check --base.")
        python = find_interpreter(settings.python, for_suite=not settings.has_factories)
        if settings.pytest and not python.has_pytest and not settings.isolate:
            raise ValueError(
                f"{python.python} has no pytest. Give the project's own environment with --python, "
                "or install pytest there."
            )
        self.sides = sides
        self.scratch = scratch
        self.patience = Patience(settings.timeout, deadline)
        self.logs: Both[list[str]] = Both([], [])
        self.layout = Layout(sides, python, settings.modules)
        self.reason: str | None = None
        self.prepared = Both(Prepared(python.python), Prepared(python.python))
        self.loaded: Both[dict[str, None]] = Both({}, {})
        self._python = python
        self.settings = settings

    @cached_property
    def changed(self) -> list[Path]:
        return changed_files(self.sides)

    @property
    def is_built(self) -> bool:
        return any(each.site for each in self.prepared)

    @property
    def note(self) -> str:
        """What the user should know of how the sides were chosen and run."""
        notes = [self.sides.base.note]
        if self.reason and self.is_built:
            notes.append(f"The sides were built, since {self.reason.rstrip('.')}.")
        if differ := packaging.difference(*self.sides):
            notes.append(f"The sides declare different dependencies: {differ}.")
            if self.settings.isolate:
                notes.append("Each ran with its own.")
            else:
                notes.append(
                    "Both ran with those installed here, so that was not measured: add --isolate."
                )
        return " ".join(filter(None, notes))

    def reason_to_build(self) -> str | None:
        """What can be told before anything has run."""
        if self.settings.build:
            return "--build was given"
        if self.settings.build is False or not any(self.layout.projects):
            return None
        for side, projects in zip(self.sides, self.layout.projects, strict=True):
            compiles = any(packaging.compiles(side.top / project) for project in projects)
            files = [*map(str, side.files), *self.layout.installed]
            if compiles or any(map(packaging.is_extension, files)):
                return "the project has an extension"
        if self.settings.isolate:
            return "--isolate was given"
        return None

    def prepare(self, reason: str | None, progress: Progress) -> None:
        """Build each side that has packaging, if there is a reason to, and make environments."""
        if reason and not any(self.layout.projects):
            raise ValueError("Neither side has a pyproject.toml or setup.py. Leave --build out.")
        if reason or self.settings.isolate:
            progress(0, "building each side, unless that is in the cache")
        self.reason = reason
        builder = builds.Builder(self._python, self.patience)
        for role in Role:
            side = self.sides[role]
            prepared = self.prepared[role]
            self.loaded[role].clear()
            try:
                if reason and self.layout.projects[role]:
                    prepared.site = builder.build(side, self.layout.projects[role])
                    self.layout.names |= top_level(prepared.site)
                if self.settings.isolate:
                    for_tests = bool(self.settings.pytest)
                    prepared.python = str(builder.environment(side, prepared.site, for_tests))
            except builds.BuildError as error:
                message = f"the build failed: {error}."
                if reason:
                    message += f" It was tried since {reason}; --no-build runs the source."
                raise SideError(role, message) from None

    def scope(self, role: Role, top: Path) -> Scope:
        """For a worker that runs the side itself, or a checkout of it, at ``top``."""
        site = self.prepared[role].site
        other_site = self.prepared[role.other].site
        roots = self.layout.roots(role, top)
        folders: dict[Path, Owner] = {self._python.prefix: "library"}
        folders |= dict.fromkeys(filter(None, (*self.layout.trees, other_site)), "foreign")
        folders |= dict.fromkeys(self.layout.libraries, "library")
        folders[Path(self.prepared[role].python).parents[1] / "lib"] = "library"
        folders[top] = "own"
        if site is not None:
            folders[site] = "own"
            if top == self.sides[role].top:
                roots = [site, *roots]
            else:  # a checkout has the build's files laid into it, so that tests in a package work
                roots = [*roots, site]
        return Scope(
            roots=tuple(map(str, roots)),
            folders={str(folder): owner for folder, owner in folders.items()},
            installed=self.layout.installed,
            names=frozenset(self.layout.names),
        )

    def variables(self) -> dict[str, str]:
        """What every worker has in its environment."""
        variables = {"PYTHONPYCACHEPREFIX": str(bytecode_folder()), "PYTHONDONTWRITEBYTECODE": ""}
        if self.settings.isolate:
            variables["PYTHONPATH"] = ""
        return variables

    def account(self, role: Role, audit: Audit, trouble: str = "") -> None:
        """Record what a worker has loaded. Raises unless all of it is that side's own."""
        self.loaded[role].update(dict.fromkeys(audit.own))
        may_build = self.settings.build is None and self.reason is None
        if may_build and any(self.layout.projects):
            reason = self._reason_in(role, audit, trouble)
            if reason is not None:
                raise NeedsBuildError(reason)
        if audit.foreign:
            raise SideError(role, f"it ran {audit.foreign[0]}, which is not its own")

    def _reason_in(self, role: Role, audit: Audit, trouble: str) -> str | None:
        """Say why a build would help a side that has run from source."""
        side = self.sides[role]
        if audit.foreign:
            return f"{role} took {Path(audit.foreign[0]).name} from elsewhere"
        ignored = _ignored_code(side, audit.own)
        if ignored is not None:
            return f"{role} loads {ignored.name}, which git ignores"
        if trouble and self._is_unbuilt(side, trouble, audit.missed):
            return f"{role} does not run from source: {trouble[:200]}"
        return None

    def _is_unbuilt(self, side: Side, trouble: str, missed: list[str]) -> bool:
        for module in missed:
            parent, _, last = module.rpartition(".")
            # As in "No module named 'a.b'" or "cannot import name 'b' from 'a'".
            spellings = f"'{module}'", f"'{module}.", f"'{last}' from"
            if not any(text in trouble for text in spellings):
                continue
            if side.has_source(module):
                return parent not in self.layout.names  # it is in a place that we do not know
            # A module that only the other side's source has is simply new, or gone.
            return not any(each.has_source(module) for each in self.sides)
        return any(sign in trouble for sign in _UNBUILT_ERRORS)


def _ignored_code(side: Side, loaded: list[str]) -> Path | None:
    """A module that the working tree has and git ignores. An export of base would lack it."""
    if not side.is_working_tree:
        return None
    listed = {side.top / path for path in side.files}
    for file in map(Path, loaded):
        is_code = file.suffix == ".py" or packaging.is_extension(file)
        if is_code and file.is_file() and file.resolve() == file and file not in listed:
            return file
    return None
