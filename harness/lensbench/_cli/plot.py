"""The commands that show a saved run."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from lensbench._output import quantities as parse

from .options import Overwrite, RunPath, text, wrote

_OTHER_PICTURES = (".jpg", ".jpeg", ".eps", ".ps", ".tif", ".tiff", ".gif", ".webp", ".pgf")


def _limits(option: str, given: str | None, example: str) -> tuple[float | None, ...] | None:
    """Parse 10,400 or 1ms,1s. An end that is left empty stays automatic."""
    if given is None:
        return None

    def end(word: str) -> float | None:
        if not word.strip():
            return None
        if option == "--ylim" and word.strip()[-1].isalpha():
            return parse.seconds(option, word)
        return float(word)

    try:
        low, high = re.split("[,:]", given)
        return end(low), end(high)
    except ValueError:
        raise ValueError(f"{option} is {given!r}. Give two limits, such as {example}.") from None


def _names(methods: str | None) -> list[str] | None:
    """Split at commas, but not at those between the brackets of a test's parameters."""
    if methods is None:
        return None
    return [name.strip() for name in re.split(r",(?![^\[]*\])", methods)]


def plot(
    runs: Annotated[
        list[Path],
        Argument(
            metavar="RUN...",
            help="A sweep's folder, or pytest-benchmark's JSON. Several are overlaid.",
        ),
    ],
    methods: Annotated[str | None, text("A,B", "Those to draw. Default: all.")] = None,
    relative_to: Annotated[
        str | None, text("NAME", "Divide by this method's times, or by this run's.")
    ] = None,
    title: Annotated[str | None, text("TEXT", "Default: what it was timed on.")] = None,
    xlim: Annotated[str | None, text("LOW,HIGH", "The range of N: 10,400.")] = None,
    ylim: Annotated[str | None, text("LOW,HIGH", "The range of time: 100us,1s.")] = None,
    size: Annotated[
        str | None, text("WxH", "In inches: 3.5x2.8. Also 88x70mm, or a width alone.")
    ] = None,
    out: Annotated[
        Path | None,
        text("FILE_OR_DIR", "A .png, .pdf or .svg file, or a folder. Default: the run's own."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw time against N, from one saved run or several."""
    import lensbench
    from lensbench._benchmark.analysis.saved import read_saved
    from lensbench._benchmark.folder import FIGURE_FILES, draw_figures
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._output import style
    from lensbench._output.files import note_as_ours, require_free

    options: dict[str, Any] = {
        "methods": _names(methods),
        "relative_to": relative_to,
        "title": title,
        "xlim": _limits("--xlim", xlim, "10,400"),
        "ylim": _limits("--ylim", ylim, "1e-4,1 or 100us,1s"),
        "size": parse.optional(parse.inches, "--size", size),
    }
    suffixes = (*style.PICTURE_SUFFIXES, *_OTHER_PICTURES)
    is_picture = out is not None and out.suffix.lower() in suffixes and not out.is_dir()
    first = read_saved(runs[0]).run
    inputs = [results_path(run) for run in runs]
    if out is not None and is_picture:
        style.require_picture_name(out)
        paths = [out]
    elif len(runs) == 1 and first is not None:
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
        folder = out or Path()
        paths = [folder / "timing.png", folder / "timing.pdf"]
    require_free(paths, overwrite, inputs=inputs)
    style.save(lensbench.plot(runs, **options), *paths)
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
