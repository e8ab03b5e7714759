"""The commands that time the solvers against N, show such a run, and choose a grid size."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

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
    from lensbench._benchmark.sweep.results import Run
    from lensbench._benchmark.sweep.settings import Settings

MethodsOption = Annotated[
    str | None,
    text(
        "A,B",
        "From kernel, sor, sor-plain, dct, dct-paper, multigrid, capacitance, scipy, ducc0, "
        "pyamg, cholmod, splu, floor and module:function. Each option follows an @: "
        "sor@order=2@tol=1e-4.",
    ),
]
Sizes = Annotated[str | None, text("LIST", "Sizes and ranges: 121,122,393-408,100-400:50.")]
Rounds = Annotated[int | None, count("Rounds, each in fresh workers. Default: 5.")]
Threads = Annotated[int | None, count("Threads for each solver. Default: 1.")]
FieldOption = Annotated[
    str | None,
    Option(
        "--field",
        "--mask",
        metavar="NAME_OR_FILE",
        help="square (the default), disc, L, holes, islands, or a FITS or NumPy image.",
    ),
]
ProblemOption = Annotated[
    str | None, text("MODULE:FUNCTION", "Makes your own inputs for a size. Default: the paper's.")
]
Timeout = Annotated[
    str | None,
    text(
        "TIME",
        "Give up on a set-up or call after this. Default: 60 time budgets, and "
        "at least a minute. A built-in method gets five times that.",
    ),
]
MaxError = Annotated[
    str | None, text("SHARE", "Keep rough answers, within this share of the truth's rms: 30%.")
]
_OTHER_PICTURES = (".jpg", ".jpeg", ".eps", ".ps", ".tif", ".tiff", ".gif", ".webp", ".pgf")


def given_settings(may_be_own_problem: bool = False, **options: Any) -> dict[str, Any]:
    """Parse the options that were typed into fields of `Settings`."""
    from lensbench._benchmark.cases.methods import split_methods

    allowed_sizes = parse.ANY_SIZES if may_be_own_problem else parse.GRID_SIZES
    parsers: dict[str, Callable[[str], Any]] = {
        "methods": split_methods,
        "sizes": partial(parse.sizes, allowed=allowed_sizes),
        "budget_seconds": partial(parse.seconds, "--budget"),
        "memory_bytes": partial(parse.byte_count, "--memory"),
        "max_error": partial(parse.error_limit, "--max-error", is_share=not may_be_own_problem),
        "timeout": partial(parse.seconds, "--timeout"),
    }
    given = {name: value for name, value in options.items() if value is not None}
    return {
        name: parsers[name](value) if name in parsers else value for name, value in given.items()
    }


def measured(
    folder: Path, defaults: "Settings", given: dict[str, Any], resume: bool, overwrite: bool
) -> "Run":
    from lensbench._benchmark.folder import derive_files, sweep_into
    from lensbench._output.progress import progress

    with resumable(folder), progress() as report:
        run = sweep_into(folder, defaults, given, resume, overwrite, report)
        report(1.0, "drawing")
        derive_files(run, folder, overwrite)
    return run


def conclude(run: "Run", folder: Path) -> None:
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.analysis.findings import show_findings
    from lensbench._benchmark.folder import DERIVED_FILES
    from lensbench._output.files import edited
    from lensbench._output.progress import warn
    from lensbench._output.tables import show

    if (omitted := summary.omission_table(run)).rows:
        show(omitted)
    show_findings(run)
    for caution in summary.cautions(run):
        warn(caution)
    if (folder / "claims.md").exists():
        warn(
            f"The claims and the paper's figures in {folder} may be out of date. "
            f"Run: lensbench paper --resume --out {folder}"
        )
    left = edited(folder, DERIVED_FILES)
    wrote(folder / "sweep.json", folder / "timing.png", folder / "report.html", left=left)
    statuses = {measurement.status for measurement in run.measurements}
    if "failed" in statuses or any(case.check == "disagreed" for case in run.measurements):
        raise Exit(1)
    if "ok" not in statuses:
        raise UsageError("Every case was skipped. Change the methods, --budget or --memory.")


def sweep(
    quick: Annotated[
        bool, Option("--quick", help="Fewer sizes and rounds: under a minute.")
    ] = False,
    methods: MethodsOption = None,
    sizes: Sizes = None,
    problem: ProblemOption = None,
    out: Folder = None,
    resume: Resume = False,
    extend: Annotated[
        bool, Option("--extend", help="Add --sizes or --methods to the run in --out.")
    ] = False,
    overwrite: Overwrite = False,
    field: FieldOption = None,
    threads: Threads = None,
    rounds: Rounds = None,
    passes: Annotated[int | None, count("Samples of each case in a round. Default: 5.")] = None,
    budget: Annotated[str | None, text("TIME", "Skip calls slower than this. Default: 1s.")] = None,
    memory: Annotated[
        str | None, text("SIZE", "Skip cases larger than this. Default: 1.1GB.")
    ] = None,
    seed: Annotated[int | None, count("Of the noise. Default: 0.", 0, 2**32 - 1)] = None,
    max_error: MaxError = None,
    timeout: Timeout = None,
) -> None:
    """Time solvers or any functions against the size, and draw the figure."""
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.analysis.orders import fit_orders
    from lensbench._benchmark.folder import derive_files, extend_run
    from lensbench._benchmark.sweep.presets import sweep_settings
    from lensbench._output.progress import progress
    from lensbench._output.tables import show

    given = given_settings(
        may_be_own_problem=problem is not None or extend or resume,  # a saved run may have one
        methods=methods,
        sizes=sizes,
        problem=problem,
        timeout=timeout,
        mask=field,
        threads=threads,
        rounds=rounds,
        passes=passes,
        budget_seconds=budget,
        memory_bytes=memory,
        seed=seed,
        max_error=max_error,
    )
    if budget is not None:  # one that is asked for holds for every method
        given["plain_reach"] = 0
    if extend:
        if out is None or resume or quick:
            raise UsageError(
                "--extend needs the run's folder as --out, and no --resume or --quick."
            )
        again = resumable(out, "give the same command again. Finished rounds are saved.")
        with output_folder(out, "sweep") as folder, again, progress() as report:
            run = extend_run(folder, given, overwrite, report)
            derive_files(run, folder, overwrite)
        if not summary.has_drifted(run.extensions[-1]):  # a drift is among the warnings
            print(summary.drift_sentence(run.extensions[-1]), end="\n\n")
    else:
        defaults = sweep_settings(quick, problem is not None)
        if quick:  # asked for, so a resumed run must have them too
            usual = vars(sweep_settings(False, problem is not None))
            quicker = {
                name: value for name, value in vars(defaults).items() if value != usual[name]
            }
            given = quicker | given
        with output_folder(out, "sweep", resume) as folder:
            run = measured(folder, defaults, given, resume, overwrite)
    show(summary.time_table(run))
    # A user's sizes may be neighbours, chosen with no order in mind.
    if run.settings.problem is None or any(order.is_clear for order in fit_orders(run).values()):
        show(summary.exponent_table(run))
    conclude(run, folder)


def peers(
    methods: MethodsOption = None,
    sizes: Sizes = None,
    out: Folder = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    field: FieldOption = None,
    threads: Threads = None,
    rounds: Rounds = None,
) -> None:
    """Time dct against SciPy, ducc0, pyamg, CHOLMOD, sparse LU and the floor."""
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.cases.built_in import PEERS, TUNED_DIRECT, installed
    from lensbench._benchmark.sweep.settings import Settings
    from lensbench._output.progress import warn
    from lensbench._output.tables import show

    present = [peer for peer in PEERS if installed(peer)]
    if methods is None and (missing := [peer for peer in PEERS if peer not in present]):
        warn(f"Left out, since not installed: {', '.join(missing)}. Install the peers extra.")
    usual = (32, 33, 64, 100, 128, 256, 384, 400, 401, 512, 1021, 1024, 2039, 2048)
    defaults = Settings(
        (TUNED_DIRECT, *present), usual, passes=9, budget_seconds=2.5, memory_bytes=2.5e9
    )
    given = given_settings(methods=methods, sizes=sizes, mask=field, threads=threads, rounds=rounds)
    with output_folder(out, "peers", resume) as folder:
        run = measured(folder, defaults, given, resume, overwrite)
    show(summary.ratio_table(run))
    conclude(run, folder)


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
        Option(
            "--y", metavar="NAME", help="time, error, solve-error, memory, setup or iterations."
        ),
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
        paths = [path for path in paths if path.exists()]  # a run may have no errors to draw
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


def advise(
    size: Annotated[str | None, Argument(metavar="[N]", help="400, or 300x500.")] = None,
    method: Annotated[str | None, text("NAME", "Default: dct; with limits, the best.")] = None,
    problem: ProblemOption = None,
    budget: Annotated[str | None, text("TIME", "The most time for one call: 5ms.")] = None,
    memory: Annotated[
        str | None, text("SIZE", "The most memory, with the inputs and the result: 2GB.")
    ] = None,
    tolerance: Annotated[
        float | None, text("NUMBER", "The largest error against the truth: 1e-4.")
    ] = None,
    derivatives: Annotated[
        str, text("KIND", "Whether --tolerance is for exact u, or for three-point differences.")
    ] = "exact",
    field: Annotated[str | None, text("ANGLE", "The side of the field: 10arcmin.")] = None,
    smoothing: Annotated[str | None, text("ANGLE", "The window's sigma: 0.5arcmin.")] = None,
    mask: Annotated[
        str | None, text("NAME_OR_FILE", "disc, L, holes, islands, or a FITS or NumPy image.")
    ] = None,
    calls: Annotated[
        int | None, count("Weigh set-up against this many calls.", most=10**12)
    ] = None,
    max_error: MaxError = None,
    timeout: Timeout = None,
    saved: Annotated[
        Path | None, Option("--from", metavar="RUN", help="Start from a saved sweep.")
    ] = None,
    retime: Annotated[bool, Option(help="With --from: time the likely sizes afresh.")] = True,
    json: Json = False,
    plot: Annotated[bool, Option("--plot", help="Draw time against N, in --out.")] = False,
    out: Annotated[Path, text("FILE", "The picture that --plot draws.")] = Path("advice.png"),
    overwrite: Overwrite = False,
) -> None:
    """Choose a grid size and a method for this machine."""
    import lensbench
    from lensbench._benchmark.advice import messages
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._output.files import require_free, to_json
    from lensbench._output.progress import progress
    from lensbench._output.tables import printable, show

    if plot:
        from lensbench._output.style import require_picture_name

        require_picture_name(out)
        inputs = [results_path(Path(path)) for path in (saved, mask) if path is not None]
        require_free([out], overwrite, inputs=inputs)
    kind_of_u: Any = derivatives  # which advise checks
    with progress() as report:
        advice = lensbench.advise(
            size,
            method,
            budget=budget,
            memory=memory,
            tolerance=tolerance,
            derivatives=kind_of_u,
            field=field,
            smoothing=smoothing,
            calls=calls,
            mask=mask,
            run=saved,
            retime=retime,
            progress=report,
            problem=problem,
            max_error=max_error,
            timeout=timeout,
        )

    if plot:
        require_free([out], overwrite)  # again: another command may have written it meanwhile
        messages.draw(advice, out)
    if json:
        print(to_json(advice), end="")
    else:
        if ranges := messages.range_table(advice):
            show(ranges)
        show(messages.candidate_table(advice))
        for line in str(advice).splitlines():
            print(printable(line))
    if plot:
        wrote(out)
