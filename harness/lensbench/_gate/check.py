"""`check`: from what a user asks, to the gate's verdict and what to do next."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from lensbench._output.errors import UsageError, names_arguments
from lensbench._output.progress import Progress, silent
from lensbench._output.tables import some_of
from lensbench._timing.child import require_posix

from .comparison import EVERY_CASE, compare_sides
from .options import Chosen, project_options
from .settings import GateSettings, Options, flag_of, given_options, matches
from .sides.git import git, is_shallow
from .sides.roles import Both
from .sides.sources import Side, find_base, find_head
from .verdicts import Check, Finding

_TRAILER = "Lensbench-Accept"
_MOST_RERUN = 8  # cases that the command names one by one
_CHOOSING_CASES = ("pytest", "methods", "keyword", "only", "pytest_args", "sizes", "field", "shard")
_RUNNING_CASES = ("threads", "build", "isolate", "install")
_NO_FAILURE = ("pass", "new", "skipped", "accepted")


@names_arguments({"-k": "keyword"})
def check(
    base: str | Path | None = None,
    head: str | Path | None = None,
    *,
    pytest: str | Iterable[str] = (),
    keyword: str | None = None,
    pytest_args: Iterable[str] = (),
    methods: str | Iterable[str] = (),
    sizes: str | Iterable[int] = (),
    field: str | None = None,
    only: str | Iterable[str] = (),
    shard: str | None = None,
    always_time: bool | None = None,
    accept: str | Iterable[str] = (),
    threshold: float | str | None = None,
    thresholds: Mapping[str, float | str] | None = None,
    memory: bool | None = None,
    python: str | Path | None = None,
    base_python: str | Path | None = None,
    install: str | None = None,
    threads: int | None = None,
    one_at_a_time: bool | None = None,
    build: bool | None = None,
    isolate: bool | None = None,
    max_pairs: int | None = None,
    max_time: float | str | None = None,
    timeout: float | str | None = None,
    progress: Progress = silent,
) -> Check:
    """Time two versions of a project against each other.

    Each option is that of ``lensbench check`` with the same name. One that is not given comes from
    ``[tool.lensbench]`` in head's pyproject.toml, or has the command's default.

    Parameters
    ----------
    base, head
        Git revisions or folders. By default, the main branch and the working tree.
    pytest, keyword, pytest_args
        The files or folders of a suite, pytest's ``-k``, and any other arguments for pytest.
    methods, sizes, field
        Methods of the library or ``package.module:factory``, and the cases to run them on.
    only, accept
        Patterns for the cases to run, and for those that may be slower, renamed or gone.
    shard
        One part of the cases, such as ``"2/4"``.
    always_time
        Time the sides even if they are provably the same program.
    threshold, thresholds
        The slowdown that counts as a regression, such as ``"5%"``, and others by pattern.
    memory
        Compare a suite's peak memory too.
    python, base_python, install
        The environment, another for base, and a command that installs a side in a fresh one.
    threads, one_at_a_time, build, isolate
        How the sides are run.
    max_pairs, max_time, timeout
        Limits on the pairs for one case, on the whole check and on any one step.
    progress
        Called with the share that is done, and with what is being done.

    Returns
    -------
    Check
        What ``--json`` prints, as records. Its ``status`` is the command's exit status. After
        Ctrl-C it has what was found so far.

    Raises
    ------
    ValueError
        If an option is bad, or if a side or the suite cannot be found.

    Examples
    --------
    >>> result = lensbench.check("main", pytest="tests/benchmarks")
    >>> [finding.case for finding in result.cases if finding.verdict != "pass"]
    []
    """
    return check_with(given_options(locals()), head, progress)


def check_with(
    given: Options,
    head: str | Path | None,
    progress: Progress,
    keep: Callable[[str, str], None] | None = None,
) -> Check:
    require_posix()
    head_side = find_head(head)
    chosen = Chosen(given, project_options(head_side))
    settings = chosen.settings()
    sides = Both(find_base(chosen.merged.get("base"), head_side), head_side)
    settings = replace(settings, accept=(*settings.accept, *_accepted_in_commits(sides)))

    result = compare_sides(sides, settings, progress, keep=keep)
    if not result.cases and result.status:
        raise UsageError(f"--only {settings.only[0]!r} matches no case. A * stands for any text.")
    warnings = [*_about_accepting(result, settings), *_about_limits(result, chosen, sides.base)]
    rerun = _rerun_command(given, head, result.cases)
    return replace(result, warnings=(*result.warnings, *warnings), rerun=rerun)


def _accepted_in_commits(sides: Both[Side]) -> list[str]:
    if sides.base.commit is None or sides.head.commit is None:
        return []
    trailers = f"--format=%(trailers:key={_TRAILER},valueonly,unfold)"
    listed = git("log", trailers, f"{sides.base.commit}..{sides.head.commit}", "--") or ""
    return [line.strip().strip("\"'`") for line in listed.splitlines() if line.strip()]


def _about_accepting(result: Check, settings: GateSettings) -> list[str]:
    names = [finding.case for finding in result.cases]
    warnings = []
    if EVERY_CASE not in names and not settings.only and settings.shard.count == 1:
        for pattern in dict.fromkeys(settings.accept):
            if not any(matches(name, pattern) for name in names):
                warnings.append(
                    f"The accepted pattern {pattern!r} matches no case. It must match a whole "
                    "name, and * stands for any text."
                )
    if result.status and is_shallow():
        warnings.append(
            f"This clone is shallow, so a {_TRAILER} trailer may have been missed. "
            "Run git fetch --unshallow, or set fetch-depth: 0."
        )
    return warnings


def _about_limits(result: Check, chosen: Chosen, base: Side) -> list[str]:
    """A change could otherwise pass by loosening its own limits."""
    try:
        before = Chosen(chosen.given, project_options(base))
    except ValueError:
        return ["Base's [tool.lensbench] cannot be read, so head's limits may be looser."]
    looser: dict[str, list[str]] = {}
    for finding in result.cases:
        old = before.limits.of(finding.case)
        new = chosen.limits.of(finding.case)
        if new > old:
            looser.setdefault(f"{100 * old:g}% to {100 * new:g}%", []).append(finding.case)
    changes = [f"{change} for {some_of(names)}" for change, names in looser.items()]
    if before.merged.get("memory") and not chosen.merged.get("memory"):
        changes.append("memory is no longer checked")
    for pattern in chosen.merged.get("accept", ()):
        if pattern not in before.merged.get("accept", ()):
            changes.append(f"{pattern!r} is now accepted")
    for name in _CHOOSING_CASES:
        if before.project and before.merged.get(name) != chosen.merged.get(name):
            changes.append(f"{name.replace('_', '-')} has changed, which may leave cases out")
    for name in _RUNNING_CASES:
        if before.project and before.merged.get(name) != chosen.merged.get(name):
            changes.append(f"{name.replace('_', '-')} has changed, which may hide a slowdown")
    if not changes:
        return []
    return [f"Head has looser limits than base in [tool.lensbench]: {'; '.join(changes)}."]


def _words_of(name: str, value: object) -> list[str]:
    """An option as it is typed."""
    flag = flag_of(name)
    if value is True:
        return [flag]
    if value is False:
        return [flag.replace("--", "--no-")]
    if name == "threshold" and isinstance(value, float):
        return [flag, f"{100 * value:g}%"]
    if isinstance(value, float):
        return [flag, f"{value:g}s"]
    if not isinstance(value, tuple):
        return [flag, str(value)]
    if name in ("methods", "sizes"):
        return [flag, ",".join(map(str, value))]
    return [word for each in value for word in (flag, each)]


def _with_any_parameters(name: str) -> str:
    """One pattern serves all the parameters of a test."""
    test, bracket, _ = name.partition("[")
    if not bracket:
        return name
    return f"{test}[*"


def _rerun_command(
    given: Options, head: str | Path | None, findings: Sequence[Finding]
) -> str | None:
    failed = [finding for finding in findings if finding.verdict not in _NO_FAILURE]
    if not failed:
        return None
    options = dict(given)
    if head is not None:
        options["head"] = head
    options.pop("thresholds", None)  # it has no flag
    for_pytest = options.pop("pytest_args", ())
    names = [finding.case for finding in failed]
    if len(names) > _MOST_RERUN:
        names = [_with_any_parameters(name) for name in names]
    names = list(dict.fromkeys(names))
    are_all_cases = all(finding.kind != "whole" for finding in failed)  # which --only can select
    if are_all_cases and len(names) <= _MOST_RERUN and len(failed) < len(findings):
        options["only"] = tuple(names)
    words = [word for name, value in options.items() for word in _words_of(name, value)]
    if for_pytest:
        words += ["--", *for_pytest]
    return shlex.join(["lensbench", "check", *words])
