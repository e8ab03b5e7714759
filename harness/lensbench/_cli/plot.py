"""The commands that show a saved run."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lensbench._output import quantities as parse

from .options import Overwrite, RunPath, text, wrote

_OTHER_PICTURES = (".jpg", ".jpeg", ".eps", ".ps", ".tif", ".tiff", ".gif", ".webp", ".pgf")


def plot(
    runs: Annotated[
        list[Path],
        Argument(
            metavar="RUN...",
            help="A sweep's folder, or pytest-benchmark's JSON. Several are overlaid.",
        ),
    ],
    methods: Annotated[str | None, text("A,B", "Those to draw. Default: all.")] = None,
    x: Annotated[
        str, Option("--x", metavar="n|time", help="Use time for a work-precision diagram.")
    ] = "n",
    y: Annotated[
        str | None,
        Option("--y", metavar="NAME", help="time, error, memory, setup or iterations."),
    ] = None,
    labels: Annotated[str | None, text("A,B", "A name for each curve, method or run.")] = None,
    relative_to: Annotated[
        str | None, text("NAME", "Divide y by this method's, or by this run's.")
    ] = None,
    title: Annotated[str | None, text("TEXT", "Default: what it was timed on.")] = None,
    xlim: Annotated[str | None, text("LOW,HIGH", "The range of x: 10,400.")] = None,
    ylim: Annotated[str | None, text("LOW,HIGH", "The range of y: 100us,1s or 1MB,1GB.")] = None,
    size: Annotated[
        str | None, text("WxH", "In inches: 3.5x2.8. Also 88x70mm, or a width alone.")
    ] = None,
    out: Annotated[
        Path | None,
        text("FILE_OR_DIR", "A .png, .pdf or .svg file, or a folder. Default: the run's own."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw time, error or memory against N or time, from one saved run or several."""
    from lensbench._benchmark.analysis import plotting
    from lensbench._benchmark.analysis.saved import read_saved
    from lensbench._benchmark.folder import FIGURE_FILES, draw_figures
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._output import style
    from lensbench._output.files import note_as_ours, require_free

    options: dict[str, Any] = {
        "methods": None if methods is None else plotting.split_names(methods),
        "labels": labels,
        "relative_to": relative_to,
        "title": title,
        "xlim": xlim,
        "ylim": ylim,
        "size": parse.optional(parse.inches, "--size", size),
    }
    is_timing = x == "n" and y in (None, "time")
    suffixes = (*style.PICTURE_SUFFIXES, *_OTHER_PICTURES)
    is_picture = out is not None and out.suffix.lower() in suffixes and not out.is_dir()
    first = read_saved(runs[0]).run
    inputs = [results_path(run) for run in runs]
    if out is not None and is_picture:
        style.require_picture_name(out)
        paths = [out]
    elif len(runs) == 1 and first is not None and is_timing:
        folder = out or inputs[0].parent
        paths = [folder / name for name in FIGURE_FILES]
        # A sweep's own figures may be drawn again, since nothing is lost by that.
        is_own = out is None and inputs[0].name == "sweep.json"
        require_free(paths, overwrite, redraw=is_own, inputs=inputs)
        draw_figures(first, folder, **options)
        if is_own and not any(options.values()):  # with options, they are the user's own work
            note_as_ours(folder, paths)
        wrote(*paths)
        return
    else:
        folder = out or (inputs[0].parent if len(runs) == 1 and first else Path())
        stem = "timing" if is_timing else f"{y or 'error'}-against-{x}"
        paths = [folder / f"{stem}.png", folder / f"{stem}.pdf"]
    require_free(paths, overwrite, inputs=inputs)
    style.save(plotting.plot(runs, x=x, y=y, **options), *paths)
    wrote(*paths)


def report(
    run: RunPath,
    out: Annotated[Path | None, text("FILE", "Default: report.html beside the run.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a saved run as one self-contained HTML page."""
    from lensbench._benchmark.analysis.claims import claims_in
    from lensbench._benchmark.analysis.report import report as page
    from lensbench._benchmark.sweep.results import read_run, results_path
    from lensbench._output.files import note_as_ours, require_free, write_text

    results = read_run(run)
    file = results_path(run)
    path = out or file.with_name("report.html")
    if path.is_dir():
        path = path / "report.html"
    is_own = out is None and file.name == "sweep.json"
    require_free([path], overwrite, redraw=is_own, inputs=[file])
    write_text(path, page(results, claims_in(file.parent, results)))
    if is_own:
        note_as_ours(file.parent, [path])
    wrote(path)
