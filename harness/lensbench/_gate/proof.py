"""What a check covered, so that a pass can be believed."""

from collections.abc import Sequence
from pathlib import Path

from .cases import Case
from .sides.files import is_source
from .sides.launch import Launcher
from .sides.packaging import is_extension
from .sides.roles import Role
from .subjects.sharing import looks_like_a_test
from .subjects.suite import Suite
from .verdicts import Finding, Proof


def _used(launcher: Launcher, role: Role, suite: Suite | None) -> set[Path]:
    """The side's own files that it has loaded. One from its build stands for its source."""
    side = launcher.sides[role]
    site = launcher.prepared[role].site
    used = set()
    for file in map(Path, launcher.loaded[role]):
        if site is not None and file.is_relative_to(site):
            inner = file.relative_to(site)
            sources = [
                path for path in side.files if path.parts[-len(inner.parts) :] == inner.parts
            ]
            used.update(sources or [inner])
        elif file.is_relative_to(side.top):
            used.add(file.relative_to(side.top))
    if suite is not None:
        used -= suite.shared
    return used


def require_own_code(launcher: Launcher, suite: Suite | None, cases: Sequence[Case]) -> None:
    """Two sides that load none of the project would agree whatever had changed in it."""
    for role in Role:
        files = set(launcher.sides[role].files)
        used = _used(launcher, role, suite)
        if any(path in files or is_source(path) or is_extension(path) for path in used):
            continue
        for case in cases:
            if case.verdict is None:
                case.may_be_accepted = False
                case.blame(role, "not compared", "it loaded none of the project's own code")


def proof(launcher: Launcher, suite: Suite | None, findings: Sequence[Finding]) -> Proof:
    shared: set[Path] = set()
    deselected = 0
    withheld = []
    if suite is not None:
        shared = suite.shared
        deselected = suite.deselected
        withheld = suite.ignored.withheld
    changed = [path for path in launcher.changed if path not in shared]
    used = {role: _used(launcher, role, suite) for role in Role}
    unused = [
        path
        for path in changed
        if is_source(path) and not looks_like_a_test(path)
        if not any(path in files for files in used.values())
    ]
    has_run_a_build = launcher.is_built and any(map(is_extension, used[Role.HEAD]))
    # No process loads a C file. It counts as covered if an extension that was built has run.
    built = [path for path in unused if has_run_a_build and path.suffix != ".py"]
    return Proof(
        timed=sum(bool(finding.pairs) for finding in findings),
        skipped=sum(finding.verdict == "skipped" for finding in findings),
        deselected=deselected,
        changed_and_loaded={
            str(role): [str(path) for path in changed if path in used[role]] for role in Role
        },
        built=list(map(str, built)),
        not_covered=[str(path) for path in unused if path not in built],
        shared=[str(path) for path in launcher.changed if path in shared],
        withheld=list(map(str, withheld)),
    )
