"""A sweep that lives in a folder: saved after each round, resumable and extensible."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from lensbench._output.errors import names_arguments
from lensbench._output.files import require_free, to_json, write_csv, write_text
from lensbench._output.progress import Progress

from .analysis.orders import fit_orders
from .sweep.extension import extend
from .sweep.results import Measurement, Run, Settings, read_run
from .sweep.rounds import new_run, require_resumable, rounds

FIGURE_FILES = ("timing.png", "timing.pdf", "error.png", "error.pdf")
_RESULT_FILES = ("sweep.json", "sweep.csv")
_DRAWN_FILES = ("report.html", *FIGURE_FILES)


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
    folder = Path(folder)
    require_free((folder / name for name in _RESULT_FILES), overwrite)
    orders = fit_orders(run)
    columns = [name for name in Measurement.__dataclass_fields__ if "sample" not in name]
    rows = ([getattr(each, name) for name in columns] for each in run.measurements)
    write_csv(folder / "sweep.csv", columns, rows)

    # A function's label is saved as plain text.
    document = msgspec.to_builtins(run, enc_hook=str)
    document["exponents"] = dict.fromkeys(orders)  # null where there were too few sizes to tell
    document["exponents"] |= {name: order for name, order in orders.items() if order.is_clear}
    write_text(folder / "sweep.json", to_json(document))  # last: it is the record of what is done


def open_run(
    folder: Path, defaults: Settings, given: Mapping[str, Any], resume: bool, overwrite: bool
) -> Run:
    """Return the run to go on with. On resuming, settings that are not given are the saved ones."""
    holds_a_run = (folder / "sweep.json").exists()
    if resume and holds_a_run:
        run = read_run(folder)
        require_resumable(run, replace(run.settings, **given))
        return run
    run = new_run(replace(defaults, **given))
    if holds_a_run and not overwrite:
        raise ValueError(
            f"{folder} already holds a run. Choose another --out, or add --extend, --resume or "
            "--overwrite."
        )
    require_free((folder / name for name in (*_RESULT_FILES, *_DRAWN_FILES)), overwrite)
    return run


def finish_run(run: Run, folder: Path, progress: Progress) -> Run:
    """No file is written before the first round ends, so a run that cannot start loses nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    latest = run
    for latest in rounds(run, progress):
        write_run(latest, folder, overwrite=True)
    _draw(latest, folder, progress)
    return latest


def extend_run(folder: Path, given: Mapping[str, Any], overwrite: bool, progress: Progress) -> Run:
    """The saved run stays as it is until all the new cases are timed."""
    saved = read_run(folder)
    require_free((folder / name for name in _DRAWN_FILES), overwrite, redraw=True)
    run = extend(saved, replace(saved.settings, **given), progress)
    write_run(run, folder, overwrite=True)
    _draw(run, folder, progress)
    return run


def draw_figures(run: Run, folder: Path, **options: Any) -> None:
    """Write a run's four figures. ``options`` are those of `plot`."""
    from lensbench._output.style import save

    from .analysis.error_figure import error_figure
    from .analysis.plotting import plot

    save(plot(run, **options), folder / "timing.png", folder / "timing.pdf")
    save(error_figure(run, options.get("methods")), folder / "error.png", folder / "error.pdf")


def _draw(run: Run, folder: Path, progress: Progress) -> None:
    from .analysis.report import report

    progress(1.0, "drawing")
    draw_figures(run, folder)
    write_text(folder / "report.html", report(run))
