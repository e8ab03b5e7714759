"""A sweep that lives in a folder: saved after each round, resumable and extensible."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from lensbench._output import files
from lensbench._output.errors import UsageError, names_arguments
from lensbench._output.progress import Progress

from .analysis.orders import fit_orders
from .sweep.results import CSV_COLUMNS, Run, as_csv, read_run
from .sweep.resuming import extend, resumed
from .sweep.rounds import new_run, rounds
from .sweep.settings import Settings

FIGURE_FILES = ("timing.png", "timing.pdf", "error.png", "error.pdf")
DERIVED_FILES = ("sweep.csv", "report.html", *FIGURE_FILES)
_RECORD = "sweep.json"
_LAST_COLUMNS = ("loops", "declined", CSV_COLUMNS[-1])  # in each release that added some


@names_arguments()
def write_run(run: Run, folder: str | Path, *, overwrite: bool = False) -> None:
    """Save a run as ``sweep.json`` and ``sweep.csv``, for `read_run` and the commands.

    Parameters
    ----------
    run
        From `sweep`.
    folder
        Where to write. It is made if need be.
    overwrite
        Whether a run that is already there may be replaced.

    Raises
    ------
    ValueError
        If the files exist, or cannot be written.

    Examples
    --------
    >>> run = lensbench.read_run("results/reference")
    >>> lensbench.write_run(run, "copy")
    >>> lensbench.read_run("copy") == run
    True
    """
    with files.locked(Path(folder)) as folder:
        files.require_free([folder / _RECORD, folder / "sweep.csv"], overwrite)
        files.write_text(folder / "sweep.csv", as_csv(run))
        _write_record(run, folder)


def _write_record(run: Run, folder: Path) -> None:
    orders = fit_orders(run)
    # A function's label is saved as plain text.
    document = msgspec.to_builtins(run, enc_hook=str)
    document["exponents"] = dict.fromkeys(orders)  # null where there were too few sizes to tell
    document["exponents"] |= {name: order for name, order in orders.items() if order.is_clear}
    files.write_text(folder / _RECORD, files.to_json(document))


def _save_round(run: Run, folder: Path, overwrite: bool) -> None:
    _write_record(run, folder)
    with files.renewing(folder, overwrite) as drafts:
        files.write_text(drafts / "sweep.csv", as_csv(run))


def _reopen(folder: Path) -> Run:
    run = read_run(folder)
    derived = (folder / name for name in DERIVED_FILES)
    files.require_free(derived, overwrite=True, inputs=[folder / _RECORD])
    # Neither `write_run` nor version 0.1 keeps digests, but the run shows what they wrote.
    tables = [as_csv(run, CSV_COLUMNS[: CSV_COLUMNS.index(last) + 1]) for last in _LAST_COLUMNS]
    for table in files.edited(folder, ["sweep.csv"]):
        if table.read_bytes().decode(errors="replace") in tables:
            files.note_as_ours(folder, [table])
    return run


def sweep_into(
    folder: Path,
    defaults: Settings,
    given: Mapping[str, Any],
    resume: bool,
    overwrite: bool,
    progress: Progress,
) -> Run:
    """Sweep into a locked folder. On resuming, settings that are not given are the saved ones."""
    record = folder / _RECORD
    with ExitStack() as stack:
        if resume and record.exists():
            saved = _reopen(folder)
            run = resumed(saved, replace(saved.settings, **given))
        else:
            run = new_run(replace(defaults, **given))
            if record.exists() and not overwrite:
                raise UsageError(
                    f"{folder} already holds a run. Choose another --out, or add --extend, "
                    "--resume or --overwrite."
                )
            derived = [folder / name for name in DERIVED_FILES]
            files.require_free([record, *derived], overwrite)
            stack.enter_context(files.starting(record, derived, lambda: _write_record(run, folder)))
        latest = run
        for latest in rounds(run, progress):
            _save_round(latest, folder, overwrite)
    return latest


def extend_run(folder: Path, given: Mapping[str, Any], overwrite: bool, progress: Progress) -> Run:
    """Add cases to the run in a locked folder. Once a round is saved, it can be resumed."""
    saved = _reopen(folder)
    save = partial(_save_round, folder=folder, overwrite=overwrite)
    run = extend(saved, replace(saved.settings, **given), progress, None, save)
    _write_record(run, folder)
    return run


def draw_figures(run: Run, folder: Path, **options: Any) -> None:
    """Write a run's figures of time and of any error. ``options`` are those of `plot`."""
    from lensbench._output.style import save

    from .analysis.figures import error_figure, timing_figure
    from .analysis.plotting import plot

    timing = plot(run, **options) if options else timing_figure(run)
    save(timing, folder / "timing.png", folder / "timing.pdf")
    if errors := error_figure(run, options.get("methods")):
        save(errors, folder / "error.png", folder / "error.pdf")


def derive_files(run: Run, folder: Path, overwrite: bool) -> None:
    """Renew a run's table, figures and report, apart from any that the user has edited."""
    from .analysis.claims import claims_in
    from .analysis.report import report

    with files.renewing(folder, overwrite) as drafts:
        files.write_text(drafts / "sweep.csv", as_csv(run))
        draw_figures(run, drafts)
        files.write_text(drafts / "report.html", report(run, claims_in(folder, run), drafts))
