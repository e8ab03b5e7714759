"""A sweep that lives in a folder: saved after each round, and resumable."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lensbench._benchmark.analysis.report import report
from lensbench._benchmark.sweep.results import Run, Settings, read_run, write_run
from lensbench._benchmark.sweep.rounds import new_run, require_resumable, rounds
from lensbench._output.files import require_free, write_text
from lensbench._output.progress import Progress

from .analysis import figures

FILES = ("sweep.json", "sweep.csv", "report.html", *figures.FILES)


def open_run(
    folder: Path, defaults: Settings, given: dict[str, Any], resume: bool, overwrite: bool
) -> Run:
    """Return the run to go on with. On resuming, settings that are not given are the saved ones."""
    if resume and (folder / "sweep.json").exists():
        run = read_run(folder)
        require_resumable(run, replace(run.settings, **given))
        return run
    run = new_run(replace(defaults, **given))
    if (folder / "sweep.json").exists() and not overwrite:
        raise ValueError(
            f"{folder} already holds a run. Choose another --out, or add --resume or --overwrite."
        )
    require_free((folder / name for name in FILES), overwrite)
    return run


def finish_run(run: Run, folder: Path, progress: Progress) -> Run:
    """No file is written before the first round ends, so a run that cannot start loses nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    for later in rounds(run, progress):
        write_run(run := later, folder)
    progress(1.0, "drawing")
    figures.draw(run, folder)
    write_text(folder / "report.html", report(run))
    return run
