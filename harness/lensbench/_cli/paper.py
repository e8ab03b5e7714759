"""The command that answers the paper."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from .options import Folder, Overwrite, Resume, output_folder, resumable, wrote

if TYPE_CHECKING:
    from lensbench._benchmark.analysis.answer import Answer
    from lensbench._benchmark.sweep.results import Run


def _swept(folder: Path, quick: bool, resume: bool, overwrite: bool) -> "Run":
    from lensbench._benchmark.folder import sweep_into
    from lensbench._benchmark.sweep.presets import paper_settings
    from lensbench._output.progress import progress, silent

    # A terminal's progress bar disappears at the end. In a log, lines would bury a short answer.
    is_quiet = quick and not sys.stderr.isatty()
    with resumable(folder), nullcontext(silent) if is_quiet else progress() as report:
        return sweep_into(folder, paper_settings(quick), {}, resume, overwrite, report)


def _show(answer: "Answer") -> None:
    from lensbench._output.tables import for_terminal, show_paragraph

    show_paragraph(answer.introduction)
    print()
    rows = [list(map(for_terminal, row)) for row in (answer.table.header, *answer.table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        show_paragraph("  ".join(map(str.ljust, row, widths)).rstrip(), indent="    ")
    print()
    show_paragraph(" ".join(answer.remarks))


def _warn_briefly(cautions: list[str]) -> None:
    """Give the first sentence of the first two cautions. The report has all of them whole."""
    from lensbench._output.progress import warn_in_lines

    if cautions:
        first_sentences = [caution.partition(". ")[0].rstrip(".") for caution in cautions[:2]]
        warn_in_lines(f"{'. '.join(first_sentences)}. See the warnings in report.html.")


def paper(
    out: Folder = None,
    saved: Annotated[
        Path | None, Option("--from", metavar="RUN", help="Use a saved sweep; time nothing.")
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Time the paper's methods only, in under two minutes.")
    ] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Time the paper's methods, draw its figures, and check its claims."""
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.analysis.answer import answer
    from lensbench._benchmark.folder import FIGURE_FILES
    from lensbench._benchmark.paper import PAPER_FILES, write_paper_files
    from lensbench._benchmark.sweep.results import read_square_run, results_path
    from lensbench._output.files import edited, renewing, require_free
    from lensbench._output.progress import warn

    of_any_sweep = (*FIGURE_FILES, "report.html")
    inputs = [] if saved is None else [results_path(saved)]
    with output_folder(out, "paper", resume) as folder:
        record = folder / "sweep.json"
        is_resumed = resume and record.exists()
        paths = [folder / name for name in PAPER_FILES]
        require_free(paths, overwrite or is_resumed, inputs=inputs)
        may_replace = overwrite
        if saved is None:
            run = _swept(folder, quick, resume, overwrite)
        else:
            run = read_square_run(saved)
            is_own = inputs[0].resolve() == record.resolve()
            paths = [folder / name for name in of_any_sweep]
            require_free(paths, overwrite, redraw=is_own, inputs=inputs)
            may_replace = overwrite or not resume  # by now, what is there is known to be ours
        with renewing(folder, may_replace) as drafts:
            claims = write_paper_files(run, drafts)

    _show(answer(run, claims, str(inputs[0].parent if inputs else folder)))
    _warn_briefly(summary.cautions(run))
    left = edited(folder, (*PAPER_FILES, *of_any_sweep, *([] if saved else ["sweep.csv"])))
    shown = ("report.html", "figure1.png", "speedup.png", "claims.md")
    wrote(*(folder / name for name in shown), left=left, within=folder)
    if failed := [case for case in run.measurements if case.status == "failed"]:
        warn(f"{failed[0].method} failed at N = {failed[0].n}: {failed[0].reason}")
        raise Exit(1)
