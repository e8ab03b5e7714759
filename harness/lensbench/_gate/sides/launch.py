"""Get both sides ready to run, each held to its own code, and check that it ran no other."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lensbench._gate.settings import GateSettings
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._timing.child import Patience
from lensbench._timing.guard import Audit, Owner, Scope

from . import builds, packaging
from .cache import Entry, bytecode_folder
from .files import differ, needs_compiling
from .layout import Interpreter, Layout, find_interpreter, top_level
from .roles import Both, Role, SideError
from .sources import Side, changed_files

_UNBUILT_ERRORS = ("FileNotFoundError", "PackageNotFoundError", "cannot open shared object")


class NeedsBuildError(Exception):
    """Source alone will not do. The check starts again, with both sides built."""


@dataclass(frozen=True)
class ReadySide:
    """How one side runs: from its source, from our ``build``, or as its own command installed it.

    ``is_reused`` is true if its build or its environment was in the cache.
    """

    python: str
    build: Entry | None = None
    installation: builds.Installation | None = None
    is_reused: bool = False

    @property
    def site(self) -> Path | None:
        """The folder that it is installed in."""
        if self.installation is not None:
            return self.installation.site
        return None if self.build is None else self.build.folder

    @property
    def log(self) -> str:
        made = self.installation or self.build
        return "" if made is None else made.log

    @cached_property
    def extensions(self) -> list[Path]:
        if self.installation is not None:
            made = (self.installation.tree / path for path in self.installation.made)
            files = [*made, *map(Path, self.installation.own)]
        else:
            files = [] if self.site is None else list(self.site.rglob("*.so"))
        return list(filter(packaging.is_extension, files))


def _interpreter(option: str, given: str | None, settings: GateSettings) -> Interpreter:
    python = find_interpreter(option, given, for_suite=not settings.has_factories)
    is_used_as_it_is = not (settings.isolate or settings.install)
    if settings.pytest and is_used_as_it_is and "pytest" not in python.tools:
        raise UsageError(
            f"{python.python} has no pytest. Give the project's own environment with {option}, "
            'install pytest there, or have one made with --install "pip install -e ."'
        )
    return python


class Launcher:
    """``reason`` says why the sides are built, and is None if they run from source.

    ``loaded`` has the project's files that each side has loaded so far, and ``logs`` what its
    builds and processes have printed. ``scratch`` is a folder that lasts as long as the check.
    ``original`` is the user's own tree.
    """

    def __init__(self, sides: Both[Side], settings: GateSettings, scratch: Path) -> None:
        deadline = time.monotonic() + (settings.max_time or math.inf)
        if sides.base.repository is None and not sides.base.files:
            name = sides.base.name
            raise UsageError(f"There is no lensmass in {name}, nor any file. Check --base.")
        head = _interpreter("--python", settings.python, settings)
        given = settings.base_python
        base = _interpreter("--base-python", given, settings) if given else head
        self._pythons = Both(base, head)
        self.sides = sides
        self.settings = settings
        self.scratch = scratch
        self.original = sides.head.repository or sides.head.top
        self.patience = Patience(settings.timeout, deadline)
        self.logs: Both[list[str]] = Both([], [])
        self.layout = Layout(sides, self._pythons, settings.modules)
        self.reason: str | None = None
        self.prepared = Both(ReadySide(base.python), ReadySide(head.python))
        self.unused_checkouts: dict[Role, Path] = {}
        self.loaded: Both[dict[str, None]] = Both({}, {})
        self._remarks: dict[str, None] = {}  # on what the workers met, each said once

    @cached_property
    def changed(self) -> list[Path]:
        return changed_files(self.sides)

    @property
    def is_built(self) -> bool:
        return any(each.site for each in self.prepared)

    @property
    def advice(self) -> str:
        """What to try if a side is not installed as it should be."""
        if self.settings.install:
            return (
                "The command of --install must install the folder that it runs in, into the active "
                "environment, as pip install -e . does."
            )
        command = packaging.usual_command(self.sides.head)
        return f'Give the project\'s own way to install, as in --install "{command}".'

    @property
    def note(self) -> str:
        """What the user should know of how the sides were chosen and run."""
        settings = self.settings
        notes = [self.sides.base.note]
        if self.reason and self.is_built:
            notes.append(f"The sides were built, since {self.reason.rstrip('.')}.")
        if reused := [str(role) for role in Role if self.prepared[role].is_reused]:
            notes.append(f"An earlier build was reused for {' and '.join(reused)}.")
        if settings.base_python:
            base, head = (f"{each.python} ({each.version.split()[0]})" for each in self._pythons)
            notes.append(f"Base's Python is {base}, and head's is {head}.")
        if difference := packaging.difference(*self.sides):
            notes.append(f"The sides declare different dependencies: {difference}.")
            notes.append(
                "Each ran with its own."
                if settings.isolate or settings.install or settings.base_python
                else "Both ran with those installed here, so that was not measured: add --isolate."
            )
        return " ".join(filter(None, [*notes, *self._remarks]))

    def checkout_path(self, role: Role, folder: Path) -> Path:
        """The paths of both sides are equally long, since even that can change a time."""
        return folder / str(role) / self.original.name

    def reason_to_build(self) -> str | None:
        """What can be told before anything has run."""
        if self.settings.install:
            return None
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
        """Install each side by its own command, or else build it if there is a reason to."""
        command = self.settings.install
        if reason and not any(self.layout.projects):
            raise UsageError(
                "Neither side has a pyproject.toml or setup.py. Leave --build out, or give the "
                'command that builds a side, as in --install "make".'
            )
        self.reason = reason
        self._remarks.clear()
        prepared = {}
        for role in Role:
            self.loaded[role].clear()
            if command or reason or self.settings.isolate:
                progress(0, f"installing {role}")
            builder = builds.Builder(self._pythons[role], self.patience, self.logs[role])
            try:
                if command:
                    prepared[role] = self._installed(role, builder, command)
                else:
                    prepared[role] = self._built(role, builder)
            except builds.UncompiledError:
                raise self._without_extension(
                    role, "its extension", "\n".join(builder.log)
                ) from None
            except builds.BuildError as error:
                if command:
                    raise SideError(role, f"the command of --install failed: {error}") from None
                why = f" It was tried since {reason}; --no-build runs the source." if reason else ""
                raise SideError(role, f"the build failed: {error}. {self.advice}{why}") from None
        self.prepared = Both.of(prepared)
        installations = [each.installation for each in self.prepared if each.installation]
        if installations:  # the new environments show the layout, and the user's plays no part
            pythons = Both(*(each.interpreter for each in installations))
            checkouts = [each.tree for each in installations]
            self.layout = Layout(self.sides, pythons, self.settings.modules, checkouts)

    def _built(self, role: Role, builder: builds.Builder) -> ReadySide:
        side = self.sides[role]
        projects = self.layout.projects[role]
        build = builder.build(side, projects) if self.reason and projects else None
        site = None if build is None else build.folder
        if site is not None:
            self.layout.names |= top_level(site)
        is_reused = build is not None and build.is_reused
        if not self.settings.isolate:
            return ReadySide(builder.interpreter.python, build, is_reused=is_reused)
        environment = builder.environment(side, site, for_tests=bool(self.settings.pytest))
        python = str(environment.folder / "bin/python")
        return ReadySide(python, build, is_reused=is_reused or environment.is_reused)

    def _installed(self, role: Role, builder: builds.Builder, command: str) -> ReadySide:
        tools = ["pytest"] if self.settings.pytest else []
        if self.settings.has_factories:
            tools += ["numpy", "psutil"]
        tree = self.checkout_path(role, self.scratch / "installed")
        installation = builder.run_command(self.sides[role], command, tree, tools)
        self.unused_checkouts[role] = tree
        if installation.added:
            self._remarks[
                f"The gate added {' and '.join(installation.added)} to what --install made."
            ] = None
        return ReadySide(installation.interpreter.python, installation=installation)

    def _without_extension(self, role: Role, name: str, log: str) -> SideError:
        errors = builds.errors_in(log)
        said = f"The build said: {errors}" if errors else "No build reported an error"
        if self.settings.install:
            remedy = (
                "Mend the build. If pytest imports from the checkout, build there, as pip -e does."
            )
        else:
            remedy = f"Mend the build, or switch the extension on. {self.advice}"
            if not any(map(needs_compiling, self.changed)):
                remedy += " --no-build times the Python alone."
        return SideError(role, f"it lacks {name}. {said}. {remedy} --out keeps the log.")

    def scope(self, role: Role, top: Path) -> Scope:
        """For a worker that runs the side itself, or a checkout of it, at ``top``."""
        side = self.sides[role]
        prepared = self.prepared[role]
        site = prepared.site
        names = frozenset(self.layout.names)
        owners: dict[Path, Owner] = dict.fromkeys(self.layout.trees, "foreign")
        owners |= dict.fromkeys(self.layout.libraries, "library")
        owners |= dict.fromkeys(filter(None, [self.prepared[role.other].site]), "foreign")
        folders = {str(folder): owner for folder, owner in owners.items()}

        if installation := prepared.installation:
            # A script may copy a package into the environment, and leave no record of it.
            copied = [installation.site / f"{name}{end}" for name in names for end in ("", ".py")]
            checkouts = {installation.tree, top} - {side.top}
            folders |= dict.fromkeys(map(str, (*checkouts, *copied, *installation.own)), "own")
            # A factory may be in a file that is not installed, as a suite's tests are.
            last = (installation.tree / side.place, installation.tree) if top == side.top else ()
            installed = self.layout.installed - installation.own
            return Scope((), folders, installed, names, last=tuple(map(str, last)))

        roots = self.layout.roots(role, top)
        folders[str(Path(prepared.python).parents[1] / "lib")] = "library"
        folders[str(top)] = "own"
        if site is not None:
            folders[str(site)] = "own"
            # A checkout has the build's files laid into it, so that tests in a package work.
            roots = [site, *roots] if top == side.top else [*roots, site]
        return Scope(tuple(map(str, roots)), folders, self.layout.installed, names)

    def variables(self, role: Role) -> dict[str, str]:
        """What each of a side's workers has in its environment."""
        variables = {"PYTHONPYCACHEPREFIX": str(bytecode_folder()), "PYTHONDONTWRITEBYTECODE": ""}
        if self.settings.isolate or self.settings.install:
            variables["PYTHONPATH"] = ""
        if self.settings.install:
            variables |= builds.activating(self.prepared[role].python)
        return variables

    def account(self, role: Role, audit: Audit, trouble: str = "") -> None:
        """Record what a worker has loaded. Raises unless all of it is that side's own."""
        side = self.sides[role]
        installation = self.prepared[role].installation
        own = list(map(Path, audit.own))
        if installation is not None:  # name the side's file, and not its copy
            tree = installation.tree
            own = [side.top / f.relative_to(tree) if f.is_relative_to(tree) else f for f in own]
        self.loaded[role].update(dict.fromkeys(map(str, own)))
        lacking = packaging.extensions_among(audit.missed, side, self.layout.names)
        may_build = self.settings.build is None and self.reason is None and installation is None
        if may_build and any(self.layout.projects):
            reason = (
                "the project has an extension" if lacking else self._reason_in(role, audit, trouble)
            )
            if reason is not None:
                raise NeedsBuildError(reason)
        foreign = [*audit.foreign, *(file for file in own if self._is_the_others(role, file))]
        if foreign:
            raise SideError(role, f"it ran {foreign[0]}, which is not its own. {self.advice}")
        self._require_extensions(role, lacking, own)
        # Base may well fail on head's suite, so it takes more to doubt how base was installed.
        is_in_doubt = role is Role.HEAD and (self.is_built or _missed_in(trouble, audit.missed))
        if trouble and (is_in_doubt or self._is_unbuilt(side, trouble, audit.missed)):
            self._remarks[f"A side may not be installed as it should be. {self.advice}"] = None

    def _is_the_others(self, role: Role, file: Path) -> bool:
        """Say whether an installed file is as the other side has it, and not as this one does."""
        site = self.prepared[role].site
        if site is None or not file.is_relative_to(site):
            return False
        inner = file.relative_to(site).parts

        def is_copy(side: Side, paths: list[Path]) -> bool:
            twins = (side.top / path for path in paths if path.parts[-len(inner) :] == inner)
            return any(not differ(file, twin) for twin in twins)

        side = self.sides[role]
        return is_copy(self.sides[role.other], self.changed) and not is_copy(side, side.files)

    def _require_extensions(self, role: Role, lacking: list[str], own: list[Path]) -> None:
        """A fallback in Python says nothing of the compiled code that users run."""
        prepared = self.prepared[role]
        built = prepared.extensions
        # pytest may put a checkout first, whose source then hides what was installed from it.
        if prepared.installation is not None:
            site = prepared.installation.site
            for file in (each for each in built if each.is_relative_to(site)):
                inner = file.relative_to(site).with_name(file.name.partition(".")[0])
                module = ".".join(inner.parts)
                if module in lacking or any(str(each).endswith(f"/{inner}.py") for each in own):
                    raise self._without_extension(role, f"the compiled {module}", prepared.log)
        changed = {path.stem.strip("_") for path in self.changed if needs_compiling(path)}
        for module in lacking:
            # Where other extensions were built, a change to compiled code may well be theirs.
            may_have_changed = module.rpartition(".")[2].strip("_") in changed if built else changed
            if may_have_changed or builds.errors_in(prepared.log):
                for build in filter(None, (each.build for each in self.prepared)):
                    build.discard()  # the remedy may be outside its key, as a system header is
                raise self._without_extension(role, f"the extension {module}", prepared.log)
            self._remarks[f"The extension {module} was not built, and so not timed."] = None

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
        module = _missed_in(trouble, missed)
        if module is None:
            return any(sign in trouble for sign in _UNBUILT_ERRORS)
        if side.has_source(module):  # then it may be in a place that we do not know
            return module.rpartition(".")[0] not in self.layout.names
        # A module that only the other side's source has is simply new, or gone.
        return not any(each.has_source(module) for each in self.sides)


def _missed_in(trouble: str, missed: list[str]) -> str | None:
    """The module whose absence caused the trouble. Many more are missed, and done without."""
    for module in missed:
        # As in "No module named 'a.b'" or "cannot import name 'b' from 'a'".
        spellings = f"'{module}'", f"'{module}.", f"'{module.rpartition('.')[2]}' from"
        if any(text in trouble for text in spellings):
            return module
    return None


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
