"""Which of the project's files a side used in its dry run, and what follows from that.

It may show that source alone will not do, or that a side ran code that is not its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from . import builds, packaging
from .files import differ, needs_compiling
from .roles import Both, Role, SideError
from .sources import Side
from .workspace import Workspace

_UNBUILT_ERRORS = ("FileNotFoundError", "PackageNotFoundError", "cannot open shared object")


@dataclass(frozen=True)
class Usage:
    """The files that one side's processes used. Two of these add up.

    Attributes
    ----------
    own, foreign
        The side's own files, and those of another version of the project.
    missed
        The modules that could not be found.
    routine_listings
        Each time that Python or pytest listed a folder, only to find modules or tests.
    has_written
        Whether it wrote among its own files, so that two runs of it could collide.
    errors
        What went wrong in it.
    """

    own: tuple[Path, ...] = ()
    foreign: tuple[Path, ...] = ()
    missed: tuple[str, ...] = ()
    routine_listings: tuple[Path, ...] = ()
    has_written: bool = False
    errors: tuple[str, ...] = ()

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(
            tuple(dict.fromkeys(self.own + other.own)),
            self.foreign + other.foreign,
            self.missed + other.missed,
            self.routine_listings + other.routine_listings,
            self.has_written or other.has_written,
            tuple(dict.fromkeys(self.errors + other.errors)),
        )


def _module_behind(usage: Usage) -> str | None:
    """Return the module whose absence caused an error. Many more are missed, and done without."""
    errors = " ".join(usage.errors)
    for module in usage.missed:
        # As in "No module named 'a.b'" or "cannot import name 'b' from 'a'".
        spellings = f"'{module}'", f"'{module}.", f"'{module.rpartition('.')[2]}' from"
        if any(text in errors for text in spellings):
            return module
    return None


def _fails_as_unbuilt(workspace: Workspace, role: Role, usage: Usage) -> bool:
    """Say whether a side's errors are those of source that lacks what a build would make."""
    names = workspace.layout.names
    module = _module_behind(usage)
    if module is None:
        return any(sign in error for sign in _UNBUILT_ERRORS for error in usage.errors)
    if workspace.sides[role].has_source(module):  # then it may be in a place that we do not know
        return module.rpartition(".")[0] not in names
    # A dependency that is missing would be missing after a build too.
    if module.partition(".")[0] not in names and not module.startswith("_"):
        return False
    # A module that only the other side's source has is simply new, or gone.
    return not any(side.has_source(module) for side in workspace.sides)


def _ignored_code(side: Side, loaded: Sequence[Path]) -> Path | None:
    """Return a module that the working tree has and git ignores. Base's export would lack it."""
    if not side.is_working_tree:
        return None
    listed = {side.top / path for path in side.files}
    for file in loaded:
        is_code = file.suffix == ".py" or packaging.is_extension(file)
        if is_code and file.is_file() and file.resolve() == file and file not in listed:
            return file
    return None


def _lacking_extensions(workspace: Workspace, role: Role, usage: Usage) -> list[str]:
    return packaging.extensions_among(usage.missed, workspace.sides[role], workspace.layout.names)


def reason_to_build(workspace: Workspace, usages: Both[Usage]) -> str | None:
    """Say why a build would help sides that have run from source, if one is allowed."""
    settings = workspace.settings
    is_open = settings.build is None and not (settings.install or workspace.build_reason)
    if not (is_open and any(workspace.layout.projects)):
        return None
    for role in reversed(Role):
        usage = usages[role]
        if _lacking_extensions(workspace, role, usage):
            return "the project has an extension"
        if usage.foreign:
            return f"{role} took {usage.foreign[0].name} from elsewhere"
        if ignored := _ignored_code(workspace.sides[role], usage.own):
            return f"{role} loads {ignored.name}, which git ignores"
        if _fails_as_unbuilt(workspace, role, usage):
            return f"{role} does not run from source: {' '.join(usage.errors)[:200]}"
    return None


def _is_the_others(workspace: Workspace, role: Role, file: Path) -> bool:
    """Say whether an installed file is as the other side has it, and not as this one does."""
    site = workspace.prepared[role].site
    if site is None or not file.is_relative_to(site):
        return False
    inner = file.relative_to(site).parts

    def is_copy(side: Side, paths: list[Path]) -> bool:
        twins = (side.top / path for path in paths if path.parts[-len(inner) :] == inner)
        return any(not differ(file, twin) for twin in twins)

    side = workspace.sides[role]
    return is_copy(workspace.sides[role.other], workspace.changed) and not is_copy(side, side.files)


def _require_extensions(workspace: Workspace, role: Role, usage: Usage) -> list[str]:
    """Raise if a side ran a fallback for compiled code that matters. Remark on any other."""
    prepared = workspace.prepared[role]
    lacking = _lacking_extensions(workspace, role, usage)
    built = prepared.extensions
    # pytest may put a checkout first, whose source then hides what was installed from it.
    if prepared.installation is not None:
        site = prepared.installation.site
        for file in (file for file in built if file.is_relative_to(site)):
            inner = file.relative_to(site).with_name(file.name.partition(".")[0])
            module = ".".join(inner.parts)
            if module in lacking or any(str(own).endswith(f"/{inner}.py") for own in usage.own):
                raise workspace.lacking_extension(role, f"the compiled {module}", prepared.log)
    changed = {path.stem.strip("_") for path in workspace.changed if needs_compiling(path)}
    for module in lacking:
        # Where other extensions were built, a change to compiled code may well be theirs.
        may_have_changed = module.rpartition(".")[2].strip("_") in changed if built else changed
        if may_have_changed or builds.errors_in(prepared.log):
            for build in filter(None, (side.build for side in workspace.prepared)):
                build.discard()  # the remedy may be outside its key, as a system header is
            raise workspace.lacking_extension(role, f"the extension {module}", prepared.log)
    return [f"The extension {module} was not built, and so not timed." for module in lacking]


def require_own_code(workspace: Workspace, usages: Both[Usage]) -> list[str]:
    """Raise `SideError` unless each side ran its own code, and all of it. Returns any remarks."""
    remarks = []
    for role in reversed(Role):
        usage = usages[role]
        copied = (file for file in usage.own if _is_the_others(workspace, role, file))
        if foreign := [*usage.foreign, *copied]:
            raise SideError(role, f"it ran {foreign[0]}, which is not its own. {workspace.advice}")
        remarks += _require_extensions(workspace, role, usage)
        # Base may well fail on head's suite, so it takes more to doubt how base was installed.
        is_in_doubt = role is Role.HEAD and workspace.is_built
        missing = _module_behind(usage)
        if _fails_as_unbuilt(workspace, role, usage) or (
            is_in_doubt and usage.errors and not missing
        ):
            remarks.append(f"A side may not be installed as it should be. {workspace.advice}")
        elif (
            role is Role.HEAD
            and missing
            and missing.partition(".")[0] not in workspace.layout.names
        ):
            remarks.append(
                f"The environment lacks {missing}. Install it there, or choose another with "
                f"--python. {workspace.advice}"
            )
    return list(dict.fromkeys(remarks))
