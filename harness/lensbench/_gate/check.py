"""A check: from the caller's options and the project's, to the verdict and what to do next."""

import difflib
import os
import re
import shlex
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._output.tables import some_of
from lensbench._timing.child import require_posix

from .comparison import EVERY_CASE, Solvers, compare_sides
from .settings import READERS, GateSettings, OptionValues, flag_of, is_given, matches
from .sides.files import text_of
from .sides.git import git, is_shallow
from .sides.roles import Both
from .sides.sources import Side, find_base, find_head
from .verdicts import Check, Finding

_TRAILER = "Lensbench-Accept"
_MOST_RERUN = 8  # cases that the command names one by one
_NO_FAILURE = ("pass", "new", "skipped", "accepted")
_FOR_SUITES = ("pytest", "keyword", "pytest_args", "one_at_a_time")
_FOR_FACTORIES = ("methods", "sizes", "field")
_DANGERS = {  # of a change in those options
    "leave cases out": ("pytest", "keyword", "pytest_args", *_FOR_FACTORIES, "only", "shard"),
    "hide a slowdown": ("threads", "build", "isolate", "install"),
}


def check_with(
    given: OptionValues,
    head: str | Path | None,
    solvers_of: Callable[[GateSettings], Solvers | None],
    progress: Progress,
    keep: Callable[[str, str], None] = lambda name, text: None,
) -> Check:
    """Run a check. ``keep`` is given the name and the text of each log, and of the profiles."""
    require_posix()
    head_side = find_head(head)
    chosen = settings_for(given, head_side)
    sides = Both(find_base(chosen.base, head_side), head_side)
    settings = replace(chosen, accept=(*chosen.accept, *_accepted_in_commits(sides)))

    comparison = compare_sides(sides, settings, solvers_of(settings), progress)
    for name, text in comparison.kept_files.items():
        keep(name, text)
    result = comparison.check
    if not result.cases and result.status and settings.only:
        raise UsageError(f"--only {settings.only[0]!r} matches no case. A * stands for any text.")

    names = [finding.case for finding in result.cases]
    warnings = list(result.warnings)
    if EVERY_CASE.name not in names and not settings.only and settings.shard.count == 1:
        warnings += _about_unused_patterns(settings.accept, names)
    if result.status and is_shallow():
        warnings.append(
            f"This clone is shallow, so a {_TRAILER} trailer may have been missed. "
            "Run git fetch --unshallow, or set fetch-depth: 0."
        )
    warnings += _about_looser_limits(given, sides.base, chosen, names)
    rerun = _rerun_command(given, head, result.cases)
    return replace(result, warnings=tuple(warnings), rerun=rerun)


def _table_in(file: Path) -> object:
    text = text_of(file)
    if "lensbench" not in text:
        return None  # whether the rest is well formed is no matter for the gate
    try:
        tools = tomllib.loads(text).get("tool")
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"pyproject.toml is not valid TOML: {error}. Mend that line.") from None
    if not isinstance(tools, dict):
        return None
    return tools.get("lensbench")


def _options_in(table: object) -> OptionValues:
    if not isinstance(table, dict):
        raise UsageError("tool.lensbench in pyproject.toml must be a table: [tool.lensbench].")
    options = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in READERS:
            nearest = difflib.get_close_matches(name, READERS, n=1, cutoff=0)[0]
            raise UsageError(
                f"[tool.lensbench] in pyproject.toml has the unknown key {key!r}. The nearest "
                f"known one is {nearest.replace('_', '-')!r}."
            )
        if is_given(value):
            options[name] = READERS[name](f"{key} in [tool.lensbench]", value)
    return options


def project_options(side: Side) -> OptionValues:
    """Read the nearest [tool.lensbench], from where the user stands up to the top."""
    for folder in (side.place, *side.place.parents):
        table = _table_in(side.top / folder / "pyproject.toml")
        if table is None:
            continue
        options = _options_in(table)
        # Its paths start from its own folder.
        way_up = Path(os.path.relpath(folder, side.place))
        if "pytest" in options:
            options["pytest"] = tuple(str(way_up / path) for path in options["pytest"])
        for name in ("python", "base_python"):
            python = options.get(name, "")
            if "/" in python or python.startswith("."):  # a bare name is looked for on the PATH
                home = (side.repository or side.top) / folder
                options[name] = str(home / Path(python).expanduser())
        return options
    return {}


def _joined(given: OptionValues, project: OptionValues) -> GateSettings:
    """What the caller has given overrides the project's options."""
    # To name a suite or a method is to ask for that alone.
    unasked: tuple[str, ...] = ()
    if "pytest" not in given and "methods" in given:
        unasked = _FOR_SUITES
    elif "pytest" in given and "methods" not in given:
        unasked = _FOR_FACTORIES
    usual = {name: value for name, value in project.items() if name not in unasked}
    return GateSettings(**(usual | given))


def settings_for(given: OptionValues, head: Side) -> GateSettings:
    """Join the options with head's [tool.lensbench], and refuse any that could have no effect."""
    settings = _joined(given, project_options(head))
    if not settings.pytest and settings.keyword is not None:
        raise UsageError("-k chooses among the tests of --pytest. Give that too.")
    if not settings.pytest and (settings.pytest_args or settings.one_at_a_time):
        raise UsageError(
            "--one-at-a-time and the arguments after -- are for --pytest. Give that too."
        )
    if not settings.has_factories and (settings.sizes or settings.field):
        raise UsageError("--sizes and --field are for --methods. With --pytest, choose with -k.")
    return settings


def _accepted_in_commits(sides: Both[Side]) -> list[str]:
    if sides.base.commit is None or sides.head.commit is None:
        return []
    # Not git's own trailers, since a squash leaves each commit's in the middle of one message.
    messages = git("log", "--format=%B", f"{sides.base.commit}..{sides.head.commit}", "--") or ""
    lines = re.findall(rf"^[ \t]*{_TRAILER}[ \t]*:[ \t]*(\S.*)", messages, re.M | re.I)
    return [line.strip().strip("\"'`") for line in lines]


def _about_unused_patterns(accepted: Sequence[str], cases: Sequence[str]) -> list[str]:
    return [
        f"The accepted pattern {pattern!r} matches no case. It must match a whole name, and * "
        "stands for any text."
        for pattern in dict.fromkeys(accepted)
        if not any(matches(case, pattern) for case in cases)
    ]


def _about_looser_limits(
    given: OptionValues, base: Side, now: GateSettings, cases: Sequence[str]
) -> list[str]:
    """A change could otherwise pass by loosening its own limits."""
    try:
        project = project_options(base)
    except UsageError:
        return ["Base's [tool.lensbench] cannot be read, so head's limits may be looser."]
    before = _joined(given, project)
    looser: dict[str, list[str]] = {}
    for case in cases:
        old = before.threshold_of(case)
        new = now.threshold_of(case)
        if new > old:
            looser.setdefault(f"{100 * old:g}% to {100 * new:g}%", []).append(case)
    changes = [f"{change} for {some_of(names)}" for change, names in looser.items()]
    if before.memory and not now.memory:
        changes.append("memory is no longer checked")
    changes += [f"{name!r} is now accepted" for name in now.accept if name not in before.accept]
    newly_ignored = [path for path in now.ignored_paths if path not in before.ignored_paths]
    changes += [f"{path!r} is now in paths-ignore" for path in newly_ignored]
    for danger, names in _DANGERS.items():
        for name in names:
            if project and getattr(before, name) != getattr(now, name):
                changes.append(f"{name.replace('_', '-')} has changed, which may {danger}")
    if not changes:
        return []
    return [f"Head has looser limits than base in [tool.lensbench]: {'; '.join(changes)}."]


def _as_typed(name: str, value: object) -> list[str]:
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
    return [word for element in value for word in (flag, element)]


def _with_any_parameters(finding: Finding) -> str:
    """One pattern serves all the parameters of a test."""
    test, bracket, _ = finding.case.partition("[")
    return f"{test}[*" if finding.kind == "test" and bracket else finding.case


def _rerun_command(
    given: OptionValues, head: str | Path | None, findings: Sequence[Finding]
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
        names = list(dict.fromkeys(map(_with_any_parameters, failed)))
    are_all_cases = all(finding.kind != "whole" for finding in failed)  # which --only can select
    if are_all_cases and len(names) <= _MOST_RERUN and len(failed) < len(findings):
        options["only"] = tuple(names)
    words = [word for name, value in options.items() for word in _as_typed(name, value)]
    if for_pytest:
        words += ["--", *for_pytest]
    return shlex.join(["lensbench", "check", *words])
