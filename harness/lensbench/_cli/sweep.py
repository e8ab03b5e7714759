"""The commands that make a run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

from .options import Folder, Overwrite, Resume, count, output_folder, resumable, text, wrote

if TYPE_CHECKING:
    from lensbench._benchmark.sweep.results import Run, Settings

Methods = Annotated[
    str | None,
    text(
        "A,B",
        "From kernel, sor, sor-plain, dct, dct-paper, multigrid, scipy, ducc0, pyamg, cholmod, "
        "splu, floor and package.module:factory. Each option follows an @: sor@order=2@tol=1e-4.",
    ),
]
Sizes = Annotated[str | None, text("LIST", "Sizes and ranges: 121,122,393-408,100-400:50.")]
Rounds = Annotated[int | None, count("Rounds, each in fresh workers. Default: 5.")]
Threads = Annotated[int | None, count("Threads for each solver. Default: 1.")]
Field = Annotated[str | None, text("SHAPE", "square (the default), disc, L, holes or islands.")]


def given_settings(**options: Any) -> dict[str, Any]:
    """Parse the options that were typed into fields of `Settings`."""
    from lensbench._benchmark.cases.methods import split_methods

    parsers: dict[str, Callable[[str], Any]] = {
        "methods": split_methods,
        "sizes": parse.sizes,
        "budget_seconds": partial(parse.seconds, "--budget"),
        "memory_bytes": partial(parse.byte_count, "--memory"),
        "max_error": partial(parse.share, "--max-error"),
        "field": lambda name: "L" if name == "l" else name,
    }
    given = {name: value for name, value in options.items() if value is not None}
    return {
        name: parsers[name](value) if name in parsers else value for name, value in given.items()
    }


def default_settings(quick: bool) -> "Settings":
    import lensmass
    from lensbench._benchmark.sweep.results import Settings
    from lensbench._benchmark.sweep.sizes import PAPER_N, full_sizes, quick_sizes

    methods = (*lensmass.methods(), "scipy")
    if quick:
        return Settings(
            methods, quick_sizes(), rounds=2, passes=3, budget_seconds=0.25, memory_bytes=3e8
        )
    return Settings(methods, full_sizes(), plain_reach=PAPER_N)


def measured(
    folder: Path, defaults: "Settings", given: dict[str, Any], resume: bool, overwrite: bool
) -> "Run":
    from lensbench._benchmark.folder import sweep_into
    from lensbench._output.progress import progress

    with resumable(folder), progress() as report:
        return sweep_into(folder, defaults, given, resume, overwrite, report)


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
        warn(f"{folder}/claims.md may be out of date. Run: lensbench paper --resume --out {folder}")
    left = edited(folder, DERIVED_FILES)
    wrote(folder / "sweep.json", folder / "timing.png", folder / "report.html", left=left)
    statuses = {each.status for each in run.measurements}
    if "failed" in statuses:
        raise Exit(1)
    if "ok" not in statuses:
        raise UsageError("Every case was skipped. Change the methods, --budget or --memory.")


def sweep(
    quick: Annotated[
        bool, Option("--quick", help="Fewer sizes and rounds: under a minute.")
    ] = False,
    methods: Methods = None,
    sizes: Sizes = None,
    out: Folder = None,
    resume: Resume = False,
    extend: Annotated[
        bool, Option("--extend", help="Add --sizes or --methods to the run in --out.")
    ] = False,
    overwrite: Overwrite = False,
    field: Field = None,
    threads: Threads = None,
    rounds: Rounds = None,
    passes: Annotated[int | None, count("Samples of each case in a round. Default: 5.")] = None,
    budget: Annotated[str | None, text("TIME", "Skip calls slower than this. Default: 1s.")] = None,
    memory: Annotated[
        str | None, text("SIZE", "Skip cases larger than this. Default: 1.1GB.")
    ] = None,
    seed: Annotated[int | None, count("Of the noise. Default: 0.", 0, 2**32 - 1)] = None,
    max_error: Annotated[
        str | None, text("SHARE", "Keep rough answers, within this share of the map's rms: 30%.")
    ] = None,
) -> None:
    """Time the solvers against N, and draw the paper's figure."""
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.folder import extend_run
    from lensbench._output.progress import progress
    from lensbench._output.tables import show

    given = given_settings(
        methods=methods,
        sizes=sizes,
        field=field,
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
        with output_folder(out, "sweep") as folder, progress() as report:
            run = extend_run(folder, given, overwrite, report)
        if not summary.has_drifted(run.extensions[-1]):  # a drift is among the warnings
            print(summary.drift_sentence(run.extensions[-1]), end="\n\n")
    else:
        defaults = default_settings(quick)
        if quick:  # asked for, so a resumed run must have them too
            usual = vars(default_settings(quick=False))
            quicker = {
                name: value for name, value in vars(defaults).items() if value != usual[name]
            }
            given = quicker | given
        with output_folder(out, "sweep", resume) as folder:
            run = measured(folder, defaults, given, resume, overwrite)
    show(summary.time_table(run))
    show(summary.exponent_table(run))
    conclude(run, folder)


def peers(
    methods: Methods = None,
    sizes: Sizes = None,
    out: Folder = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    field: Field = None,
    threads: Threads = None,
    rounds: Rounds = None,
) -> None:
    """Time dct against SciPy, ducc0, pyamg, CHOLMOD, sparse LU and the floor."""
    from lensbench._benchmark.analysis import summary
    from lensbench._benchmark.cases.methods import PEERS, installed
    from lensbench._benchmark.sweep.results import Settings
    from lensbench._output.progress import warn
    from lensbench._output.tables import show

    present = [peer for peer in PEERS if installed(peer)]
    if methods is None and (missing := [peer for peer in PEERS if peer not in present]):
        warn(f"Left out, since not installed: {', '.join(missing)}. Install the peers extra.")
    usual = (32, 33, 64, 100, 128, 256, 384, 400, 401, 512, 1021, 1024, 2039, 2048)
    defaults = Settings(("dct", *present), usual, passes=9, budget_seconds=2.5, memory_bytes=2.5e9)
    given = given_settings(
        methods=methods, sizes=sizes, field=field, threads=threads, rounds=rounds
    )
    with output_folder(out, "peers", resume) as folder:
        run = measured(folder, defaults, given, resume, overwrite)
    show(summary.ratio_table(run))
    conclude(run, folder)
