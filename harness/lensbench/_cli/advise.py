"""The command that chooses a grid size."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import Json, Overwrite, count, text, wrote


def advise(
    size: Annotated[str | None, Argument(metavar="[N]", help="400, or 300x500.")] = None,
    method: Annotated[str | None, text("NAME", "Default: dct; with limits, the best.")] = None,
    budget: Annotated[str | None, text("TIME", "The most time for one call: 5ms.")] = None,
    memory: Annotated[
        str | None, text("SIZE", "The most memory, with the inputs and the result: 2GB.")
    ] = None,
    tolerance: Annotated[float | None, text("NUMBER", "The largest error in K: 1e-4.")] = None,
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
    from lensbench._benchmark.advice import wording
    from lensbench._benchmark.sweep.results import results_path
    from lensbench._output.files import require_free, to_json
    from lensbench._output.progress import progress
    from lensbench._output.tables import printable, show

    if plot:
        from lensbench._output.style import require_picture_name

        require_picture_name(out)
        inputs = [results_path(Path(each)) for each in (saved, mask) if each is not None]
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
        )

    if plot:
        require_free([out], overwrite)  # again: another command may have written it meanwhile
        wording.draw(advice, out)
    if json:
        print(to_json(advice), end="")
    else:
        if ranges := wording.range_table(advice):
            show(ranges)
        show(wording.candidate_table(advice))
        for line in str(advice).splitlines():
            print(printable(line))
    if plot:
        wrote(out)
