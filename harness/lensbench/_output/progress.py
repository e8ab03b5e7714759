"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import math
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .tables import printable

Progress = Callable[[float, str], None]
"""Takes the share that is done, and what is being done."""


class Notice(str):
    """A report of progress that is always shown, and stays on the screen."""


def silent(share: float, doing: str) -> None:
    """Report nothing."""


def shown_in_a_notebook() -> Progress:
    """Jupyter, Colab and the editors' notebooks all run on ipykernel."""
    return _lines() if "ipykernel" in sys.modules else silent


def part_of(whole: Progress, start: float, end: float) -> Progress:
    """Return the progress of a step that spans those shares of the whole."""
    return lambda share, doing: whole(start + share * (end - start), doing)


def warn(message: str) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)


def warn_in_lines(message: str) -> None:
    """Warn in lines of at most 100 columns."""
    print(textwrap.fill(f"Warning: {printable(message)}", 100), file=sys.stderr)


@contextmanager
def progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _lines()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    label = bars.TextColumn("{task.description}", markup=False)
    # No refreshing thread: nothing may run while a worker is being timed.
    with bars.Progress(
        *columns, label, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as bar:
        task = bar.add_task("", total=1)

        def report(share: float, doing: str) -> None:
            if isinstance(doing, Notice):
                bar.console.print(printable(doing), markup=False, highlight=False)
            else:
                bar.update(task, completed=share, description=printable(doing), refresh=True)

        yield report


def _lines() -> Progress:
    """Return a reporter that prints at most one line for each 5%, and for each two seconds."""
    step = -1
    due = -math.inf

    def report(share: float, doing: str) -> None:
        nonlocal step, due
        if isinstance(doing, Notice):
            print(printable(doing), file=sys.stderr, flush=True)
        elif int(20 * share) > step and time.monotonic() >= due:
            step = int(20 * share)
            due = time.monotonic() + 2
            print(f"[{share:4.0%}] {printable(doing)}", file=sys.stderr, flush=True)

    return report
