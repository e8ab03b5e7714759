"""The first step of a check: get both sides ready to run, each held to its own code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lensbench._gate.settings import GateSettings
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._timing.child import Timeouts
from lensbench._timing.guard import Owner, Scope

from . import builds, packaging
from .cache import Entry, bytecode_folder
from .files import needs_compiling
from .layout import Interpreter, Layout, find_interpreter, top_level
from .roles import Both, Role, SideError
from .sources import Side, changed_files


@dataclass(frozen=True)
class CheckContext:
    """What a check starts from.

    Attributes
    ----------
    scratch
        A folder that lasts as long as the check.
    logs
        What each side's builds and processes print is appended to these.
    modules
        The modules of any solvers that are to be timed.
    """

    sides: Both[Side]
    settings: GateSettings
    scratch: Path
    timeouts: Timeouts
    logs: Both[list[str]]
    modules: Sequence[str]

    @cached_property
    def changed(self) -> list[Path]:
        return changed_files(self.sides)

    @property
    def original(self) -> Path:
        """The user's own tree."""
        return self.sides.head.repository or self.sides.head.top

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

    def checkout_path(self, role: Role, folder: Path) -> Path:
        """The paths of both sides are equally long, since even that can change a time."""
        return folder / str(role) / self.original.name

    def lacking_extension(self, role: Role, name: str, log: str) -> SideError:
        """Return the error for a side whose build went on without an extension."""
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


@dataclass(frozen=True)
class PreparedSide:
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


@dataclass(frozen=True)
class Workspace(CheckContext):
    """Both sides, ready to run. ``build_reason`` is None if they run from source."""

    pythons: Both[Interpreter]
    layout: Layout
    prepared: Both[PreparedSide]
    build_reason: str | None

    @property
    def is_built(self) -> bool:
        return any(side.site for side in self.prepared)

    @property
    def note(self) -> str:
        """What the user should know of how the sides were chosen and run."""
        settings = self.settings
        notes = [self.sides.base.note]
        if self.build_reason and self.is_built:
            notes.append(f"The sides were built, since {self.build_reason.rstrip('.')}.")
        if reused := [str(role) for role in Role if self.prepared[role].is_reused]:
            notes.append(f"An earlier build was reused for {' and '.join(reused)}.")
        if settings.base_python:
            base, head = (
                f"{python.python} ({python.version.split()[0]})" for python in self.pythons
            )
            notes.append(f"Base's Python is {base}, and head's is {head}.")
        if difference := packaging.difference(*self.sides):
            notes.append(f"The sides declare different dependencies: {difference}.")
            notes.append(
                "Each ran with its own."
                if settings.isolate or settings.install or settings.base_python
                else "Both ran with those installed here, so that was not measured: add --isolate."
            )
        installations = filter(None, (side.installation for side in self.prepared))
        if added := dict.fromkeys(tool for made in installations for tool in made.added):
            notes.append(f"The gate added {' and '.join(added)} to what --install made.")
        return " ".join(filter(None, notes))

    def scope(self, role: Role, top: Path) -> Scope:
        """Return what a worker may import, if it runs the side or a checkout of it at ``top``."""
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


def _interpreter(option: str, given: str | None, settings: GateSettings) -> Interpreter:
    python = find_interpreter(option, given, for_suite=not settings.has_factories)
    is_used_as_it_is = not (settings.isolate or settings.install)
    if settings.pytest and is_used_as_it_is and "pytest" not in python.tools:
        raise UsageError(
            f"{python.python} has no pytest. Give the project's own environment with {option}, "
            'install pytest there, or have one made with --install "pip install -e ."'
        )
    return python


def _evident_reason_to_build(context: CheckContext, layout: Layout) -> str | None:
    """Return what can be told before anything has run."""
    settings = context.settings
    if settings.install:
        return None
    if settings.build:
        return "--build was given"
    if settings.build is False or not any(layout.projects):
        return None
    for side, projects in zip(context.sides, layout.projects, strict=True):
        compiles = any(packaging.compiles(side.top / project) for project in projects)
        files = [*map(str, side.files), *layout.installed]
        if compiles or any(map(packaging.is_extension, files)):
            return "the project has an extension"
    return "--isolate was given" if settings.isolate else None


def _built(
    context: CheckContext, role: Role, builder: builds.Builder, projects: Sequence[Path]
) -> PreparedSide:
    """Build a side's ``projects``, if any, and give it an environment if --isolate asks."""
    side = context.sides[role]
    build = builder.build(side, projects) if projects else None
    is_reused = build is not None and build.is_reused
    if not context.settings.isolate:
        return PreparedSide(builder.interpreter.python, build, is_reused=is_reused)
    site = None if build is None else build.folder
    environment = builder.environment(side, site, bool(context.settings.pytest), context.scratch)
    python = str(environment.folder / "bin/python")
    return PreparedSide(python, build, is_reused=is_reused or environment.is_reused)


def _installed(
    context: CheckContext, role: Role, builder: builds.Builder, command: str
) -> PreparedSide:
    tools = ["pytest"] if context.settings.pytest else []
    if context.settings.has_factories:
        tools += ["numpy", "psutil"]
    tree = context.checkout_path(role, context.scratch / "installed")
    installation = builder.run_command(context.sides[role], command, tree, tools)
    return PreparedSide(installation.interpreter.python, installation=installation)


def _prepare_side(
    context: CheckContext, role: Role, python: Interpreter, layout: Layout, reason: str | None
) -> PreparedSide:
    command = context.settings.install
    builder = builds.Builder(python, context.timeouts, context.logs[role])
    try:
        if command:
            return _installed(context, role, builder, command)
        return _built(context, role, builder, layout.projects[role] if reason else [])
    except builds.UncompiledError:
        raise context.lacking_extension(role, "its extension", "\n".join(builder.log)) from None
    except builds.BuildError as error:
        if command:
            raise SideError(role, f"the command of --install failed: {error}") from None
        why = f" It was tried since {reason}; --no-build runs the source." if reason else ""
        raise SideError(role, f"the build failed: {error}. {context.advice}{why}") from None


def prepare(
    context: CheckContext, progress: Progress, build_reason: str | None = None
) -> Workspace:
    """Install each side by its own command, or else build it if there is a reason to."""
    sides = context.sides
    settings = context.settings
    if sides.base.repository is None and not sides.base.files:
        raise UsageError(f"There is no file in {sides.base.name}. Check --base.")
    head = _interpreter("--python", settings.python, settings)
    given = settings.base_python
    pythons = Both(_interpreter("--base-python", given, settings) if given else head, head)
    layout = Layout(sides, pythons, context.modules, context.changed)

    reason = build_reason or _evident_reason_to_build(context, layout)
    if reason and not any(layout.projects):
        raise UsageError(
            "Neither side has a pyproject.toml or setup.py. Leave --build out, or give the "
            'command that builds a side, as in --install "make".'
        )
    prepared = {}
    for role in Role:
        if settings.install or reason or settings.isolate:
            progress(0, f"installing {role}")
        prepared[role] = _prepare_side(context, role, pythons[role], layout, reason)
        if build := prepared[role].build:
            layout.names |= top_level(build.folder)

    # New environments show the layout themselves, and the user's plays no part.
    if installations := [side.installation for side in prepared.values() if side.installation]:
        pythons = Both(*(made.interpreter for made in installations))
        checkouts = [made.tree for made in installations]
        layout = Layout(sides, pythons, context.modules, context.changed, checkouts)
    start = sides, settings, context.scratch, context.timeouts, context.logs, context.modules
    return Workspace(*start, pythons, layout, Both.of(prepared), reason)
