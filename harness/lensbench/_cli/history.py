"""The command that searches a range of commits."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from lensbench._output.errors import UsageError

from . import gate
from .options import Folder, Json, Overwrite, Resume, output_folder, resumable, wrote
from .sweep import Field, Sizes

if TYPE_CHECKING:
    from lensbench._gate.history.records import History

_FIGURE = "history.png"


def _draw(result: "History", folder: Path, overwrite: bool) -> None:
    from lensbench._gate.history.figure import history_figure
    from lensbench._output.files import renewing
    from lensbench._output.style import save

    with renewing(folder, overwrite) as drafts:
        save(history_figure(result), drafts / _FIGURE)


def _deliver(result: "History", folder: Path, json: bool) -> None:
    from lensbench._gate.history.display import as_text
    from lensbench._gate.history.records import FILE
    from lensbench._output.files import edited, to_json

    if result.complete and not any(result.times.values()):
        reasons = [failure.reason for each in result.comparisons for failure in each.failures]
        raise UsageError(f"No two commits of the range could be compared: {reasons[-1]}")
    if json:
        print(to_json(result), end="")
    else:
        print(as_text(result), end="")
    if any(result.times.values()):
        wrote(folder / FILE, folder / _FIGURE, left=edited(folder, [_FIGURE]))
    if result.unclear or not result.complete:
        raise Exit(3)


def history(
    commits: Annotated[str, Argument(metavar="A..B", help="A range, such as v1.0..main.")],
    pytest_args: gate.PytestArguments = None,
    pytest: gate.Pytest = None,
    keyword: gate.Keyword = None,
    methods: gate.Methods = None,
    sizes: Sizes = None,
    field: Field = None,
    only: gate.Only = None,
    threshold: gate.Threshold = None,
    python: gate.Python = None,
    install: gate.Install = None,
    threads: gate.Threads = None,
    one_at_a_time: gate.OneAtATime = None,
    build: gate.Build = None,
    isolate: gate.Isolate = None,
    max_pairs: gate.MaxPairs = None,
    max_time: gate.MaxTime = None,
    timeout: gate.Timeout = None,
    json: Json = False,
    out: Folder = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the commits at which a case became slower or faster."""
    arguments = dict(locals())
    from lensbench._gate.history import measuring, records
    from lensbench._gate.settings import given_options
    from lensbench._output.files import require_free, starting, to_json, write_text
    from lensbench._output.progress import progress, warn
    from lensbench._timing.child import OutOfTimeError

    given = given_options(arguments)
    line = measuring.commits_in(commits)
    settings = measuring.settings_for(given)
    latest = measuring.new_history(line, settings)

    def keep(result: "History") -> None:
        nonlocal latest
        latest = result
        write_text(file, to_json(result))

    with output_folder(out, "history", resume) as folder, ExitStack() as stack:
        file = folder / records.FILE
        require_free([file, folder / _FIGURE], overwrite or resume)
        if resume:
            latest = measuring.resumed(records.read_history(file), latest)
        else:
            stack.enter_context(starting(file, [folder / _FIGURE], lambda: keep(latest)))
        with resumable(folder), progress() as report, suppress(OutOfTimeError):
            measuring.trace(latest, settings, measuring.gate_for(settings), keep, report)
        if any(latest.times.values()):
            _draw(latest, folder, overwrite)
    if not latest.complete:
        warn(f"Out of time. To go on, add: --resume --out {folder}")
    _deliver(latest, folder, json)
