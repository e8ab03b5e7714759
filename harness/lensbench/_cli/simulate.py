"""The commands that simulate the paper's cluster."""

from dataclasses import fields
from typing import Annotated, Any

from typer import Context, Option

from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

from .options import Folder, Overwrite, Resume, count, output_folder, resumable, text, wrote

FieldSide = Annotated[str | None, text("ANGLE", "The side of the field. Default: 10arcmin.")]
Density = Annotated[float | None, text("NUMBER", "Galaxies per square arcmin. Default: 70.")]
Sigma = Annotated[float | None, text("NUMBER", "The sources' rms ellipticity. Default: 0.3.")]
LensRedshift = Annotated[float | None, text("Z", "Default: 0.3.")]
SourceRedshift = Annotated[float | None, text("Z", "Default: 1.5.")]
Mass = Annotated[float | None, text("NUMBER", "Solar masses in the field. Default: 1.5e15.")]
Smoothing = Annotated[str | None, text("ANGLE", "The window's sigma. Default: 0.5arcmin.")]
PixelsASide = Annotated[int | None, count("Pixels a side. Default: 128.", 8, 2048)]
GalaxySeed = Annotated[int | None, count("Of the galaxies. Default: 0.", 0, 2**32 - 1)]


def _given(context: Context) -> dict[str, Any]:
    """The options that were typed, as fields of `Setup`."""
    from lensbench._maps.simulation.observation import Setup

    options = {parameter.name: context.params[parameter.name] for parameter in fields(Setup)}
    given = {name: value for name, value in options.items() if value is not None}
    for angle in ("field", "smoothing"):
        if angle in given:
            given[angle] = parse.arcminutes(f"--{angle}", given[angle])
    return given


def simulate(
    context: Context,
    out: Folder = None,
    field: FieldSide = None,
    density: Density = None,
    sigma: Sigma = None,
    z_lens: LensRedshift = None,
    z_source: SourceRedshift = None,
    mass: Mass = None,
    smoothing: Smoothing = None,
    size: PixelsASide = None,
    seed: GalaxySeed = None,
    overwrite: Overwrite = False,
) -> None:
    """Observe the paper's cluster once, and draw its second figure."""
    from lensbench._maps.simulation import simulation
    from lensbench._maps.simulation.observation import Setup
    from lensbench._output.files import require_free
    from lensbench._output.tables import show

    setup = Setup(**_given(context))
    with output_folder(out, "simulation") as folder:
        paths = [folder / name for name in simulation.FILES]
        require_free(paths, overwrite)
        result = simulation.simulate(setup)
        simulation.save(result, folder)
    show(simulation.summary(result))
    wrote(*paths)


def ensemble(
    context: Context,
    realisations: Annotated[
        int | None,
        Option("--realisations", "-n", min=2, max=10**9, metavar="N", help="Default: 1000."),
    ] = None,
    out: Folder = None,
    workers: Annotated[int | None, count("Local processes. Default: one a core.")] = None,
    scheduler: Annotated[str | None, text("ADDRESS", "Run on this Dask scheduler.")] = None,
    field: FieldSide = None,
    density: Density = None,
    sigma: Sigma = None,
    z_lens: LensRedshift = None,
    z_source: SourceRedshift = None,
    mass: Mass = None,
    smoothing: Smoothing = None,
    size: PixelsASide = None,
    seed: GalaxySeed = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Observe the cluster many times, and map the bias and the variance."""
    from lensbench._maps.simulation import ensemble_files
    from lensbench._maps.simulation.ensemble import ClusterLostError, dask_engine, local_engine
    from lensbench._output.files import edited, renewing
    from lensbench._output.progress import progress
    from lensbench._output.tables import show
    from lensbench._timing.machine import usable_cores

    if workers and scheduler:
        raise UsageError("--workers is for local processes. With --scheduler, leave it out.")
    given = _given(context)
    cores = workers or usable_cores()
    place = dask_engine(scheduler) if scheduler else local_engine(cores)
    with output_folder(out, "ensemble", resume) as folder:
        opened = ensemble_files.open_ensemble(folder, given, realisations, resume, overwrite)
        try:
            with (
                resumable(folder),
                opened as (scene, wanted, done),
                place as engine,
                progress() as report,
            ):
                done = ensemble_files.finish_ensemble(scene, done, wanted, engine, folder, report)
        except ClusterLostError as error:
            raise UsageError(f"{error} To go on, add: --resume --out {folder}") from None
        with renewing(folder, overwrite) as drafts:
            ensemble_files.draw(scene, done, drafts)
    show(ensemble_files.summary(scene, done))
    left = edited(folder, ensemble_files.PICTURES)
    wrote(*(folder / name for name in ensemble_files.FILES), left=left)
