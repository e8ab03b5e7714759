"""The command that chooses a grid size."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lensbench._output import quantities as parse

from .options import Json, Overwrite, count, text, wrote

if TYPE_CHECKING:
    from lensbench._benchmark.advice.choice import Advice, Needs


def _from_saved(path: Path, methods: list[str], needs: "Needs", retime: bool) -> "Advice":
    from lensbench._benchmark.advice.choice import advise as choose
    from lensbench._benchmark.sweep.results import read_square_run
    from lensbench._output.progress import progress, warn
    from lensbench._timing.machine import this_machine

    run = read_square_run(path)
    methods = [each for each in methods if run.timed(each)] or methods
    if not run.machine.same_hardware(this_machine()):
        warn(f"These times are from another machine ({run.machine}).")
    elif retime:
        from lensbench._benchmark.advice.measure import retime_and_advise

        with progress() as report:
            return retime_and_advise(run, methods, needs, report)
    return choose(run, methods, needs)


def advise(
    size: Annotated[str | None, Argument(metavar="[N]", help="400, or 300x500.")] = None,
    method: Annotated[str | None, text("NAME", "Default: dct; with needs, the best.")] = None,
    field: Annotated[str | None, text("ANGLE", "The side of the field: 10arcmin.")] = None,
    smoothing: Annotated[str | None, text("ANGLE", "The window's sigma: 0.5arcmin.")] = None,
    tolerance: Annotated[float | None, text("NUMBER", "The largest error in K: 1e-4.")] = None,
    budget: Annotated[str | None, text("TIME", "The most time for a call: 5ms.")] = None,
    memory: Annotated[str | None, text("SIZE", "The most memory: 2GB.")] = None,
    calls: Annotated[
        int | None, count("Weigh set-up against this many calls.", most=10**12)
    ] = None,
    saved: Annotated[
        Path | None, Option("--from", metavar="RUN", help="Predict from a saved sweep.")
    ] = None,
    retime: Annotated[
        bool, Option(help="With --from: take out the machine's drift by a short timing.")
    ] = True,
    json: Json = False,
    plot: Annotated[bool, Option("--plot", help="Draw time against N, in --out.")] = False,
    out: Annotated[Path, text("FILE", "The picture that --plot draws.")] = Path("advice.png"),
    overwrite: Overwrite = False,
) -> None:
    """Choose a grid size and a method for this machine."""
    import lensmass
    from lensbench._benchmark.advice import display
    from lensbench._benchmark.advice.choice import Needs, shape_name
    from lensbench._benchmark.advice.model import MODEL_SMOOTHING
    from lensbench._output.files import require_free, to_json
    from lensbench._output.tables import printable, show

    if (field is None) != (smoothing is None):
        raise ValueError("Give --field and --smoothing together: accuracy depends on their ratio.")
    if tolerance is not None and not 1e-11 <= tolerance < math.inf:
        raise ValueError(f"--tolerance is {tolerance:g}. Rounding allows 1e-11 at best; try 1e-4.")
    if not (size or tolerance or budget or memory):
        raise ValueError("Give a size such as 400, or one of --tolerance, --budget and --memory.")
    width = MODEL_SMOOTHING
    if field is not None and smoothing is not None:
        width = parse.arcminutes("--smoothing", smoothing) / parse.arcminutes("--field", field)
        if not 1e-6 < width < 1:
            raise ValueError("--smoothing must be between a millionth of --field and all of it.")
    needs = Needs(
        shape=None if size is None else parse.shape(size),
        tolerance=tolerance,
        smoothing=width,
        budget_seconds=None if budget is None else parse.seconds("--budget", budget),
        memory_bytes=None if memory is None else parse.byte_count("--memory", memory),
        calls=calls,
    )
    if plot:
        from lensbench._output.style import require_picture_name

        require_picture_name(out)
        require_free([out], overwrite)

    methods = [method] if method else list(lensmass.methods()) if needs.has_limits else ["dct"]
    if saved is not None:
        advice = _from_saved(saved, methods, needs, retime)
    else:
        from lensbench._benchmark.advice.measure import measure_and_advise
        from lensbench._output.progress import progress

        with progress() as report:
            advice = measure_and_advise(methods, needs, report)

    if json:
        print(to_json(advice), end="")
    else:
        for table in filter(None, (display.range_table(advice), display.candidate_table(advice))):
            show(table)
        print(
            printable(f"Use N = {shape_name(advice.shape)} with {advice.method}. {advice.reason}")
        )
    if plot:
        display.draw(advice, out)
        wrote(out)
