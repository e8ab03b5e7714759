"""The commands that compare versions: two sides, a range of commits, or two saved runs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

from .benchmark import FieldOption, Sizes
from .options import (
    Folder,
    Json,
    Overwrite,
    Resume,
    RunPath,
    count,
    output_folder,
    resumable,
    text,
    wrote,
)

if TYPE_CHECKING:
    from lensbench._gate.history.search import History
    from lensbench._gate.verdicts import Check


def _on_or_off(name: str, help: str) -> Any:
    return Option(f"--{name}/--no-{name}", help=help, show_default=False)


_THRESHOLD = text("SHARE", "The slowdown that counts as a regression. Default: 5%.")
Threshold = Annotated[str | None, _THRESHOLD]
Markdown = Annotated[bool, Option("--markdown", help="Print Markdown instead of a table.")]
Out = Annotated[Path | None, text("DIR", "Also write check.json, check.md and any logs here.")]
Pytest = Annotated[list[str] | None, text("PATH", "Run the benchmarks here. May be repeated.")]
Keyword = Annotated[
    str | None, Option("-k", metavar="EXPRESSION", help="With --pytest: pytest's own -k.")
]
PytestArguments = Annotated[
    list[str] | None, Argument(metavar="[-- PYTEST-ARGUMENTS]", help="These go to pytest.")
]
GateMethods = Annotated[
    str | None, text("A,B", "The library's (default: all), or package.module:factory.")
]
Only = Annotated[list[str] | None, text("PATTERN", "Run only these cases. May be repeated.")]
Python = Annotated[str | None, text("PATH", "The Python of the project's own environment.")]
Install = Annotated[
    str | None, text("COMMAND", "Installs a side from its checkout, into a fresh environment.")
]
GateThreads = Annotated[int | None, count("Default: 1 for a method, and the usual for a suite.")]
OneAtATime = Annotated[
    bool | None, _on_or_off("one-at-a-time", "For a suite whose fixtures hold a port or a lock.")
]
Build = Annotated[
    bool | None,
    _on_or_off(
        "build", "Build each side, or run its source. Default: build if source will not do."
    ),
]
Isolate = Annotated[
    bool | None, _on_or_off("isolate", "Give each side the dependencies that it declares.")
]
MaxPairs = Annotated[int | None, count("Pairs of processes before giving up. Default: 96.", 6)]
MaxTime = Annotated[str | None, text("TIME", "Stop after this long, and print what is known.")]
Timeout = Annotated[
    str | None, text("TIME", "For any one import, set-up, call or test. Default: 2min.")
]
_INTERRUPTED = 130  # the status that a shell expects after Ctrl-C
_JSON_FILE = "check.json"
_MARKDOWN_FILE = "check.md"
_HISTORY_FILE = "history.json"
_HISTORY_FIGURE = "history.png"


@dataclass(frozen=True)
class _Delivery:
    """How a result is printed, and the folder in which it is saved as well."""

    json: bool
    markdown: bool
    out: Path | None

    @contextmanager
    def prepared(
        self, overwrite: bool, inputs: Sequence[Path] = (), kept: Sequence[str] = ()
    ) -> Iterator[None]:
        """Refuse now what could not be done after the timing. ``kept`` are further files."""
        from lensbench._output.files import locked, require_free

        if self.json and self.markdown:
            raise UsageError("Give only one of --json and --markdown. --out DIR writes both.")
        if self.out is None:
            yield
            return
        with locked(self.out):
            paths = [self.out / name for name in (_JSON_FILE, _MARKDOWN_FILE, *kept)]
            require_free(paths, overwrite, inputs=inputs)
            yield

    def keep(self, name: str, text: str) -> None:
        from lensbench._output.files import write_text

        if self.out is not None:
            write_text(self.out / name, text)

    def deliver(self, result: "Check") -> None:
        from lensbench._gate.display import as_markdown, as_text
        from lensbench._output.files import to_json

        self.keep(_JSON_FILE, to_json(result))
        self.keep(_MARKDOWN_FILE, as_markdown(result))
        if self.json:
            print(to_json(result), end="")
        elif self.markdown:
            print(as_markdown(result), end="")
        else:
            print(as_text(result), end="")
        if self.out is not None:
            wrote(self.out / _JSON_FILE, self.out / _MARKDOWN_FILE)
        if result.stopped == "interrupted":
            raise Exit(_INTERRUPTED)
        raise Exit(result.status)


def check(
    pytest_args: PytestArguments = None,
    base: Annotated[
        str | None, text("REF_OR_DIR", "A git revision or a folder. Default: the main branch.")
    ] = None,
    head: Annotated[str | None, text("REF_OR_DIR", "Default: the working tree.")] = None,
    pytest: Pytest = None,
    keyword: Keyword = None,
    methods: GateMethods = None,
    sizes: Sizes = None,
    field: FieldOption = None,
    only: Only = None,
    accept: Annotated[
        list[str] | None, text("PATTERN", "Let these be slower, renamed or gone. May be repeated.")
    ] = None,
    shard: Annotated[str | None, text("I/N", "Run one of N parts of the cases, as in 2/4.")] = None,
    always_time: Annotated[
        bool | None,
        _on_or_off("always-time", "Time the sides even if only documentation has changed."),
    ] = None,
    paths_ignore: Annotated[
        list[str] | None, text("PATTERN", "Treat these paths as documentation. May be repeated.")
    ] = None,
    threshold: Threshold = None,
    memory: Annotated[
        bool | None, _on_or_off("memory", "Compare a suite's peak memory too.")
    ] = None,
    python: Python = None,
    base_python: Annotated[
        str | None, text("PATH", "Another environment for base. Default: that of --python.")
    ] = None,
    install: Install = None,
    threads: GateThreads = None,
    one_at_a_time: OneAtATime = None,
    build: Build = None,
    isolate: Isolate = None,
    max_pairs: MaxPairs = None,
    max_time: MaxTime = None,
    timeout: Timeout = None,
    json: Json = False,
    markdown: Markdown = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Fail if head is slower, less accurate or larger than base.

    An option that is not given is read from [tool.lensbench] in pyproject.toml.
    """
    arguments = dict(locals())
    from lensbench._gate.check import check_with
    from lensbench._gate.comparison import KEPT_FILES
    from lensbench._gate.settings import given_options
    from lensbench._gate_extras.api import solvers_of
    from lensbench._output.progress import progress

    delivery = _Delivery(json, markdown, out)
    with delivery.prepared(overwrite, kept=KEPT_FILES):
        with progress() as report:
            result = check_with(given_options(arguments), head, solvers_of, report, delivery.keep)
        delivery.deliver(result)


def history(
    commits: Annotated[str, Argument(metavar="A..B", help="A range, such as v1.0..main.")],
    pytest_args: PytestArguments = None,
    pytest: Pytest = None,
    keyword: Keyword = None,
    methods: GateMethods = None,
    sizes: Sizes = None,
    field: FieldOption = None,
    only: Only = None,
    threshold: Threshold = None,
    python: Python = None,
    install: Install = None,
    threads: GateThreads = None,
    one_at_a_time: OneAtATime = None,
    build: Build = None,
    isolate: Isolate = None,
    max_pairs: MaxPairs = None,
    max_time: MaxTime = None,
    timeout: Timeout = None,
    json: Json = False,
    out: Folder = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the commits at which a case became slower or faster."""
    arguments = dict(locals())
    from lensbench._gate.history import measuring
    from lensbench._gate.settings import given_options
    from lensbench._gate_extras.api import solvers_of
    from lensbench._output.files import require_free, starting, to_json, write_text
    from lensbench._output.progress import progress
    from lensbench._timing.child import OutOfTimeError

    given = given_options(arguments)
    line = measuring.commits_in(commits)
    settings = measuring.history_settings(given)
    latest = measuring.new_history(line, settings)

    def keep(result: "History") -> None:
        nonlocal latest
        latest = result
        write_text(file, to_json(result))

    with output_folder(out, "history", resume) as folder:
        file = folder / _HISTORY_FILE
        figure = folder / _HISTORY_FIGURE
        require_free([file, figure], overwrite or resume)
        with ExitStack() as stack:
            if resume:
                latest = measuring.resumed(measuring.read_history(file), latest, settings)
            else:
                stack.enter_context(starting(file, [figure], lambda: keep(latest)))
            with resumable(folder), progress() as report, suppress(OutOfTimeError):
                measuring.trace(
                    latest,
                    settings,
                    measuring.CommitComparer(settings, solvers_of(settings)),
                    keep,
                    report,
                )
        _deliver_history(latest, folder, json, overwrite)


def _deliver_history(result: "History", folder: Path, json: bool, overwrite: bool) -> None:
    from lensbench._gate.history.display import history_text
    from lensbench._output.files import edited, renewing, to_json
    from lensbench._output.progress import warn

    has_times = any(result.times.values())
    if result.complete and not has_times:
        reasons = [
            failure.reason for comparison in result.comparisons for failure in comparison.failures
        ]
        raise UsageError(f"No two commits of the range could be compared: {reasons[-1]}")
    if has_times and find_spec("matplotlib") is None:
        wrote(folder / _HISTORY_FILE)
        warn("No figure was drawn, since matplotlib is not installed.")
    elif has_times:
        from lensbench._gate_extras.history_figure import history_figure
        from lensbench._output.style import save

        with renewing(folder, overwrite) as drafts:
            save(history_figure(result), drafts / _HISTORY_FIGURE)
        left = edited(folder, [_HISTORY_FIGURE])
        wrote(folder / _HISTORY_FILE, folder / _HISTORY_FIGURE, left=left)
    if not result.complete:
        warn(f"Out of time. To go on, add: --resume --out {folder}")
    print(to_json(result) if json else history_text(result), end="")
    if result.unclear or not result.complete:
        raise Exit(3)


def compare(
    old: Annotated[Path, Argument(metavar="OLD", help="A sweep, or pytest-benchmark's JSON.")],
    new: Annotated[Path, Argument(metavar="NEW")],
    threshold: Annotated[str, _THRESHOLD] = "5%",
    baseline: Annotated[
        str | None, text("METHOD", "Compare ratios to this method. Between machines: scipy.")
    ] = None,
    json: Json = False,
    markdown: Markdown = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare two saved runs."""
    from lensbench._benchmark.analysis.saved import read_saved
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._gate_extras.saved_runs import compare_runs

    limit = parse.share("--threshold", threshold)
    delivery = _Delivery(json, markdown, out)
    with delivery.prepared(overwrite, [results_path(old), results_path(new)]):
        delivery.deliver(compare_runs(read_saved(old), read_saved(new), limit, baseline))


def export(
    run: RunPath,
    out: Annotated[Path | None, text("FILE", "A .tex or .json file. Default: print JSON.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Convert a saved run to a LaTeX table, or to JSON for github-action-benchmark."""
    from lensbench._benchmark.analysis.saved import read_saved
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._gate_extras.saved_runs import as_table, for_github
    from lensbench._output.files import require_free, to_json, write_text
    from lensbench._output.latex import latex

    saved = read_saved(run)
    is_table = out is not None and out.suffix.lower() == ".tex"
    content = latex(as_table(saved)) if is_table else to_json(for_github(saved))
    if out is None:
        print(content, end="")
    else:
        require_free([out], overwrite, inputs=[results_path(run)])
        write_text(out, content)
        wrote(out)
