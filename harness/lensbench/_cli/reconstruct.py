"""The command that turns a user's data into a mass map."""

import atexit
import gc
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lensbench._maps.writers.drawing_process import DrawingProcess, drawing_process
from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

from .options import Overwrite, Seed, count, text, wrote

if TYPE_CHECKING:
    from lensbench._maps.mapping.records import MassMap
    from lensbench._maps.readers.records import Catalogue, ShearMaps

_MAP = Path("map.fits")
_FLIP_SPELLINGS: dict[str | None, str] = {"g1,g2": "both", "g2,g1": "both"}
_RESPONSE_HELP = "Numbers or columns. g = (e/R - c)/(1 + m)."
_APERTURE_HELP = (
    "For masses: an angle, or in Mpc or kpc. Default: 0.5Mpc or three times the smoothing, "
    "whichever is larger."
)
_CENTRE_HELP = "A halo's position, in degrees, as h:m:s,d:m:s, or as x,y. Repeat it for more halos."
_MEAN_KAPPA_HELP = "Fixes the mass sheet. Default: with redshifts, a fit of NFW halos."
# A size that is padded for the FFT, which is the slowest of the default method's loops to compile.
_COMPILE_THE_SOLVER = "import lensmass; lensmass.solve([[0.0] * 15] * 15, [[0.0] * 15] * 15)"


def _outputs(out: Path, inputs: list[Path], picture: bool, overwrite: bool) -> list[Path]:
    from lensbench._output.files import require_free

    if out.is_dir() or out.suffix.lower() == ".png":
        raise UsageError(f"--out is {out}. Name the FITS file to write, such as map.fits.")
    paths = [out]
    if picture and out.suffix == ".gz":
        paths.append(out.with_suffix("").with_suffix(".png"))
    elif picture:
        paths.append(out.with_suffix(".png"))
    require_free(paths, overwrite, inputs=inputs)
    return paths


def _number_or_column(given: str | None) -> tuple[float | None, str | None]:
    try:
        return float(given or ""), None
    except ValueError:
        return None, given


def _length(data: "Catalogue | ShearMaps", option: str, given: str | None) -> float | None:
    from lensbench._maps.mapping.grid import pixel_scales
    from lensbench._maps.readers.records import ShearMaps

    if given is None:
        return None
    if not data.angular and (isinstance(data, ShearMaps) or data.flat):
        return parse.plain_length(option, given)
    if isinstance(data, ShearMaps) and not data.wcs.has_celestial:
        with suppress(ValueError):  # with a linear WCS, a plain number is in pixels
            return parse.plain_length(option, given) * pixel_scales(data)[0]
    return parse.arcminutes(option, given)


def _aperture(given: str | None) -> Any:
    """Arcminutes, or an astropy length."""
    if given is None:
        return None
    if not given.strip().lower().endswith("pc"):
        return parse.radius_in_arcminutes("--aperture", given)
    from astropy import units

    return parse.megaparsecs("--aperture", given) * units.Mpc


def _require_fitting_options(
    is_catalogue: bool, of_catalogue: dict[str, Any], weights: Any
) -> None:
    if is_catalogue and weights is not None:
        raise UsageError(
            "--weights is for a pair of shear maps. Name a catalogue's with --columns."
        )
    if not is_catalogue and any(of_catalogue.values()):
        raise UsageError(
            "--columns, --select, --hdu, --ra-unit, --flat, the calibration and a column of "
            "redshifts are for a catalogue. Leave them out."
        )


def reconstruct(
    source: Annotated[Path, Argument(metavar="CATALOGUE", help="Galaxies, or a map of g1.")],
    second: Annotated[Path | None, Argument(metavar="[G2]", help="The map of g2.")] = None,
    out: Annotated[Path, text("FILE", "The FITS map. The picture goes beside it.")] = _MAP,
    columns: Annotated[str | None, text("RA,DEC,G1,G2[,W]", "Names, or numbers from 1.")] = None,
    select: Annotated[list[str] | None, text("TEST", "Rows to keep: 'flags == 0'.")] = None,
    hdu: Annotated[str | None, text("NAME", "The table to read, or several to join.")] = None,
    smoothing: Annotated[str | None, text("ANGLE", "The window's sigma: 1arcmin.")] = None,
    pixel: Annotated[str | None, text("ANGLE", "Default: a quarter of the smoothing.")] = None,
    size: Annotated[str | None, text("N", "The grid, such as 1024 or 300x500.")] = None,
    flip: Annotated[str | None, text("g1|g2|both", "Change a component's sign.")] = None,
    ra_unit: Annotated[str | None, text("deg|hour|rad", "Default: the file's, or deg.")] = None,
    flat: Annotated[bool, Option("--flat", help="The positions are x and y on a plane.")] = False,
    mask: Annotated[Path | None, text("FILE", "An image, 1 where there is data.")] = None,
    weights: Annotated[Path | None, text("FILE", "For maps: inverse variances.")] = None,
    distortion: Annotated[bool, Option("--distortion", help="The shapes are distortions.")] = False,
    response: Annotated[str | None, text("R[,R2]", _RESPONSE_HELP)] = None,
    m_bias: Annotated[str | None, text("M[,M2]", "The multiplicative bias.")] = None,
    c_bias: Annotated[str | None, text("C[,C2]", "The additive bias.")] = None,
    method: Annotated[str, text("NAME", "Or kaiser-squires, as a cross-check.")] = "finite-field",
    z_lens: Annotated[float | None, text("Z", "With --z-source, gives masses.")] = None,
    z_source: Annotated[str | None, text("Z|COLUMN", "The sources' redshift.")] = None,
    cosmology: Annotated[str, text("NAME|H0,OM", "One of astropy's, or a flat one.")] = "Planck18",
    aperture: Annotated[str | None, text("RADIUS", _APERTURE_HELP)] = None,
    centre: Annotated[list[str] | None, text("RA,DEC", _CENTRE_HELP)] = None,
    linear: Annotated[bool, Option("--linear", help="The input is shear, not reduced.")] = False,
    mean_kappa: Annotated[float | None, text("NUMBER", _MEAN_KAPPA_HELP)] = None,
    min_galaxies: Annotated[float, text("NUMBER", "The fewest under a pixel's window.")] = 3.0,
    rotations: Annotated[int, count("The fewest draws of noise; 0 for no S/N.", 0, 100000)] = 50,
    seed: Seed = 0,
    picture: Annotated[bool, Option(help="Draw the maps as PNG.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Make a mass map from a catalogue, or from a pair of shear maps."""
    inputs = [path for path in (source, second, mask, weights) if path is not None]
    paths = _outputs(out, inputs, picture, overwrite)
    redshift, redshift_column = _number_or_column(z_source)
    of_catalogue: dict[str, Any] = {
        "columns": columns,
        "select": select,
        "hdu": hdu,
        "ra_unit": ra_unit,
        "flat": flat,
        "redshift": redshift_column,
        "distortion": distortion,
        "response": response,
        "m_bias": m_bias,
        "c_bias": c_bias,
    }
    _require_fitting_options(second is None, of_catalogue, weights)
    if z_source is not None and z_lens is None:
        raise UsageError("A mass needs both --z-lens and --z-source. Give the other too.")
    centres = [parse.position("--centre", position) for position in centre or ()]
    radius = _aperture(aperture)

    def read() -> "Catalogue | ShearMaps":
        from lensbench._maps.readers.catalogue import read_catalogue
        from lensbench._maps.readers.images import read_shear_maps

        if second is None:
            return read_catalogue(source, mask=mask, **of_catalogue)
        return read_shear_maps(source, second, mask, weights)

    lengths = {"smoothing": smoothing, "pixel": pixel}
    options: dict[str, Any] = {
        "flip": _FLIP_SPELLINGS.get(flip, flip),
        "mean_kappa": mean_kappa,
        "linear": linear,
        "min_galaxies": min_galaxies,
        "rotations": rotations,
        "seed": seed,
        "method": method,
        "z_lens": z_lens,
        "z_source": redshift,
        "cosmology": cosmology,
        "aperture": radius,
        "centre": centres or None,
    }
    if size is not None:
        options["size"] = parse.shape(size)
    with drawing_process(is_wanted=picture) as drawing, _without_collecting_garbage():
        result, notes = _mapped(read, lengths, options)
        _write(result, paths, drawing, overwrite)
        _show(result, notes)
    wrote(*paths)


@contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """Searching the libraries' many objects for cycles takes a tenth of a small map's time."""
    atexit.register(gc.freeze)  # so that they are not searched at the exit either
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _mapped(
    read: Callable[[], "Catalogue | ShearMaps"],
    lengths: dict[str, str | None],
    options: dict[str, Any],
) -> tuple["MassMap", Sequence[str]]:
    """Return the map, and those of its notes that are still to be printed.

    ``lengths`` are the options whose unit depends on the data.
    """
    from lensbench._maps.mapping import reconstruction
    from lensbench._output.errors import for_a_command
    from lensbench._output.progress import progress
    from lensbench._output.tables import printable

    with for_a_command():
        held = [read()]
    notes = held[0].notes
    print(*map(printable, notes), sep="\n", flush=True)
    smoothing = _length(held[0], "--smoothing", lengths["smoothing"])
    pixel = _length(held[0], "--pixel", lengths["pixel"])
    with for_a_command(), _announcing_compilation(), progress() as report:
        # The data are handed over, so that their memory is free once they are on a grid.
        result = reconstruction.reconstruct(
            held.pop(), smoothing=smoothing, pixel=pixel, progress=report, **options
        )
    return result, result.notes[len(notes) :]


def _write(result: "MassMap", paths: list[Path], drawing: DrawingProcess, overwrite: bool) -> None:
    from lensbench._maps.writers import mass_maps
    from lensbench._maps.writers.picture_plan import plan_picture
    from lensbench._output.files import write_bytes

    out, *pictures = paths
    if pictures:
        drawing.start(plan_picture(result))
    mass_maps.write_map(result, out, overwrite=overwrite)
    for path in pictures:
        write_bytes(path, drawing.png())


def _show(result: "MassMap", notes: Sequence[str]) -> None:
    from lensbench._maps.writers import mass_maps
    from lensbench._output.tables import printable, show

    print(*map(printable, notes), sep="\n", end="\n\n")
    show(mass_maps.peak_table(result))
    halos = mass_maps.halo_table(result)
    if halos.rows:
        show(halos)


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Tell the user of a wait for the compiler, which comes once on a new installation.

    While this process compiles the steps before the solver, another compiles the solver.
    """
    from numba.core import event

    first = threading.Lock()
    helpers = []

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            if not first.acquire(blocking=False):
                return
            message = "Compiling the solver's loops. They are kept, so this is needed only once."
            print(message, file=sys.stderr, flush=True)
            command = [sys.executable, "-P", "-c", _COMPILE_THE_SOLVER]
            quiet = subprocess.DEVNULL
            helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

        def on_end(self, _: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", Announcer()):
            yield
    finally:
        for helper in helpers:
            helper.kill()  # the cache's files are written whole or not at all
            helper.wait()
