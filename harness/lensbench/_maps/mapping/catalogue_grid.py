"""Put a catalogue on a grid: choose the window, the pixels and the galaxies, and average."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

import lensmass
from lensbench._maps.readers.opening import LARGEST_SIDE, require_side
from lensbench._maps.readers.records import Catalogue
from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

from .data_checks import looks_flat, repeated_rows, warn_of_density
from .grid import GriddedShear, Samples, is_large, require_room, without_heavy
from .options import FLIPS, MapOptions
from .sky import Frame, Sources, field_centre, in_footprint, project

# --- Choose the window and the grid for a catalogue, where the user has not.

_WIDEST = 30 * 60.0  # arcminutes: beyond this the sky is not flat
_GALAXIES_PER_WINDOW = 100  # for a noise of about 0.015 in kappa
_PIXELS_PER_WINDOW = 4

_NEARLY_WHOLE = 0.95  # of a simulated field's area, for the galaxies that are left of it

HINT_CARDS = ("LBRA", "LBDEC", "LBFIELD", "LBSIZE", "LBSMOOTH", "LBMEANK")


@dataclass(frozen=True)
class Hints:
    """The settings of its own map, which a simulated catalogue gives in ``HINT_CARDS``."""

    ra: float
    dec: float
    field: float
    size: float
    smoothing: float
    mean_kappa: float

    def describes(self, mask: Mask, pixel: float) -> bool:
        """Whether a map covers the simulated field, over which ``mean_kappa`` is the mean."""
        has_its_sides = all(abs(count * pixel - self.field) <= pixel for count in mask.shape)
        return has_its_sides and bool(mask.mean() >= 0.99)


def _hints_of(catalogue: Catalogue) -> Hints | None:
    values = [catalogue.hints.get(name) for name in HINT_CARDS]
    numbers = [float(value) for value in values if isinstance(value, int | float)]
    if catalogue.flat or len(numbers) < len(values):
        return None
    return Hints(*numbers)


@dataclass(frozen=True)
class GridPlan:
    """``corner`` is the (x, y) at which the first pixel starts."""

    shape: Shape
    pixel: float
    corner: tuple[float, float]
    smoothing: float


def _default_smoothing(density: float, width: float, height: float) -> float:
    """Return the default width of the smoothing window.

    From the density where there are galaxies, and never over a twelfth of the field.
    """
    wanted = math.sqrt(_GALAXIES_PER_WINDOW / (2 * math.pi * density))
    return float(f"{min(wanted, math.sqrt(width * height) / 12):.2g}")


def _choose_grid(
    width: float, height: float, smoothing: float, pixel: float | None, size: Shape | None
) -> tuple[Shape, float]:
    """Unless told otherwise, shrink the pixels until a fast number of them spans the field."""
    if size is not None:
        require_side(max(size), "Give a smaller --size.")
        return size, pixel or max(height / size[0], width / size[1])
    if pixel is None:
        wanted = _PIXELS_PER_WINDOW * width / smoothing
        require_side(wanted * max(1, height / width), "Give a larger --smoothing or --pixel.")
        fast = lensmass.next_fast_size(max(math.ceil(wanted), 16))
        pixel = width / min(fast, LARGEST_SIDE)
    rounding = 1e-6  # so that a field of exactly n pixels does not get one more
    require_side(max(width, height) / pixel - rounding, "Give a larger --pixel.")
    ny = math.ceil(height / pixel - rounding)
    nx = math.ceil(width / pixel - rounding)
    if min(ny, nx) < 4:
        raise UsageError(f"The field is only {ny} x {nx} pixels. Give a smaller --pixel.")
    return (ny, nx), pixel


def plan_grid(
    galaxies: Samples, area: float, options: MapOptions, hints: Hints | None, on_sky: bool
) -> GridPlan:
    """Choose the grid's shape, pixel and window.

    ``area`` is the part of the field that has galaxies.
    """
    low = complex(galaxies.x.min(), galaxies.y.min())
    high = complex(galaxies.x.max(), galaxies.y.max())
    smoothing = options.smoothing
    size = options.size
    if hints is not None:
        high = complex(hints.field, hints.field) / 2
        low = -high
        smoothing = smoothing or hints.smoothing
        if size is None and options.pixel is None:
            size = int(hints.size), int(hints.size)
    width = (high - low).real
    height = (high - low).imag
    if on_sky and max(width, height) > _WIDEST:
        raise UsageError(
            "The field is over 30 degrees wide, too wide for a flat map. Split it; or, if the "
            "positions are x and y, add --flat."
        )

    if smoothing is None:
        smoothing = max(_default_smoothing(len(galaxies) / area, width, height), options.pixel or 0)
    shape, pixel = _choose_grid(width, height, smoothing, options.pixel, size)
    require_room(shape, "Give a smaller --size, or a larger --pixel or --smoothing.")
    if smoothing < pixel / 4:
        raise UsageError(
            f"The smoothing, {smoothing:g}, is below a quarter of a pixel, {pixel:g}. "
            "Raise it, or use smaller pixels."
        )
    corner = (low + high - complex(shape[1], shape[0]) * pixel) / 2
    return GridPlan(shape, pixel, (corner.real, corner.imag), smoothing)


# --- Put a catalogue on a grid: choose its galaxies, and average their shapes under the window.

_STRAY = 5  # times the distance within which 95% of the galaxies lie
_FEWEST_GALAXIES = 10


def _on_plane(
    catalogue: Catalogue, centre: tuple[float, float] | None, flip: str | None
) -> Samples:
    """The positions and the shapes are new arrays, which the later steps change in place."""
    signs = FLIPS[flip]
    e = np.empty(len(catalogue.x), complex)
    np.multiply(catalogue.e1, signs[0], out=e.real)
    np.multiply(catalogue.e2, signs[1], out=e.imag)
    if centre is None:
        return Samples(catalogue.x.copy(), catalogue.y.copy(), catalogue.weight, e)
    x, y = project(catalogue.x, catalogue.y, centre, shapes=e)
    return Samples(x, y, catalogue.weight, e)


def _by_strength(galaxies: Samples, sources: Sources) -> Samples:
    """Make each galaxy an estimate of the mean source's shear. See `sky`."""
    if sources.strength is None:
        return galaxies
    lensed = sources.strength > 0
    np.divide(galaxies.e, sources.strength * sources.response, out=galaxies.e, where=lensed)
    weight = galaxies.weight / galaxies.weight.max() * sources.strength**2
    return replace(galaxies, weight=weight, strength=sources.strength)


def _in_the_field(x: Array, y: Array) -> Mask:
    """A few rows far outside the field, such as (0, 0), must not set the size of the grid."""
    few = np.s_[:: 1 + len(x) // 20000]
    middle_x = np.median(x[few])
    middle_y = np.median(y[few])
    if not math.isfinite(middle_x):
        return np.isfinite(x)
    offsets = np.maximum(abs(x[few] - middle_x), abs(y[few] - middle_y))
    reach = _STRAY * np.quantile(offsets, 0.95, method="higher")
    near: Mask = np.isfinite(x) & (x >= middle_x - reach) & (x <= middle_x + reach)
    near &= (y >= middle_y - reach) & (y <= middle_y + reach)
    return near


def _usable(galaxies: Samples, catalogue: Catalogue, notes: list[str]) -> Samples:
    kept = _in_the_field(galaxies.x, galaxies.y)
    if strays := np.count_nonzero(~kept):
        warn(f"Dropped {strays} row(s) far outside the field.")
    if catalogue.footprint is not None:
        inside = in_footprint(catalogue, catalogue.x, catalogue.y)
        notes.append(f"The mask leaves out {np.count_nonzero(kept & ~inside)} row(s).")
        kept &= inside
    kept &= galaxies.weight > 0
    if not kept.all():
        galaxies = galaxies[kept]
    if len(galaxies) < _FEWEST_GALAXIES or not (np.ptp(galaxies.x) > 0 and np.ptp(galaxies.y) > 0):
        raise UsageError(
            f"The catalogue's {len(galaxies)} galaxies do not cover a field. A map needs at least "
            f"{_FEWEST_GALAXIES}, spread along both axes. Check --columns, and any --select or "
            "--mask."
        )
    return galaxies


def _covered_area(galaxies: Samples) -> float:
    """Estimate the area that has galaxies.

    From the share of coarse cells that have galaxies, since a field may be far from square.
    """
    few = galaxies[:: 1 + len(galaxies) // 100000]
    cells = max(1, min(30, math.isqrt(len(galaxies) // 10)))
    covered = np.count_nonzero(np.histogram2d(few.x, few.y, cells)[0]) / cells**2
    return float(covered * np.ptp(galaxies.x) * np.ptp(galaxies.y))


def _without_repeats(galaxies: Samples, area: float) -> Samples:
    repeated = repeated_rows(galaxies.x, galaxies.y, galaxies.observed, area)
    if repeated is None:
        return galaxies
    warn(
        f"Dropped {np.count_nonzero(repeated)} row(s) that repeat another's position and shape, "
        "since they would raise the S/N falsely. To choose the copies yourself, use --select."
    )
    return galaxies[~repeated]


def _centre_on_sky(catalogue: Catalogue, hints: Hints | None) -> tuple[float, float] | None:
    if catalogue.flat:
        return None
    return field_centre(catalogue.x, catalogue.y) if hints is None else (hints.ra, hints.dec)


def _in_pixels(galaxies: Samples, plan: GridPlan) -> Samples:
    for places, start in zip((galaxies.x, galaxies.y), plan.corner, strict=True):
        places -= start
        places /= plan.pixel
    if not is_large(plan.shape):
        return galaxies
    return replace(
        galaxies,
        x=galaxies.x.astype(np.float32),
        y=galaxies.y.astype(np.float32),
        e=galaxies.e.astype(np.complex64),
    )


def grid_catalogue(catalogue: Catalogue, options: MapOptions, sources: Sources) -> GriddedShear:
    hints = _hints_of(catalogue)
    centre = _centre_on_sky(catalogue, hints)
    is_angular = centre is not None or catalogue.angular
    notes: list[str] = []
    galaxies = _by_strength(_on_plane(catalogue, centre, options.flip), sources)
    galaxies = _usable(galaxies, catalogue, notes)
    area = _covered_area(galaxies)
    galaxies = _without_repeats(galaxies, area)

    unit_is_uncertain = catalogue.in_doubt
    if hints is not None and area < _NEARLY_WHOLE * hints.field**2:
        notes.append("This is only part of a simulated field, so its stored settings are not used.")
        hints = None
    if hints is not None:
        notes.append("The catalogue is simulated, and gives the settings of its own map.")
    plan = plan_grid(galaxies, area, options, hints, on_sky=centre is not None)
    if hints is None and is_angular and not unit_is_uncertain:
        unit_is_uncertain = warn_of_density(catalogue, galaxies.x, galaxies.y, area)
    frame = Frame(plan.shape, plan.pixel, plan.corner, centre, is_angular, catalogue.frame)
    wcs = frame.wcs()
    galaxies = _in_pixels(galaxies, plan)
    precision = np.float32 if is_large(plan.shape) else np.float64

    def average(samples: Samples) -> GriddedShear:
        shear = lensmass.shear_from_galaxies(
            samples.x,
            samples.y,
            samples.e.real,
            samples.e.imag,
            plan.shape,
            smoothing=plan.smoothing / plan.pixel,
            weights=samples.weight,
            min_galaxies=options.min_galaxies,
            threads=2,
        )
        sums = cast(Array, shear.sums)
        of_shapes = np.empty(plan.shape, np.result_type(precision, 1j))
        of_shapes.real = sums[1]
        of_shapes.imag = sums[2]
        return GriddedShear(
            sums=of_shapes,
            depth=sums[0].astype(precision),
            count=shear.galaxies.astype(np.float32),
            mask=shear.mask,
            samples=samples,
            wcs=wcs,
            pixel=plan.pixel,
            smoothing=plan.smoothing,
            unit=frame.unit or "units of x and y",
            is_catalogue=True,
            looks_flat=looks_flat(catalogue),
            unit_is_uncertain=unit_is_uncertain,
        )

    gridded = without_heavy(galaxies, average)
    mask = gridded.mask
    if not mask.all():
        notes.append(f"Masked {np.count_nonzero(~mask)} pixel(s) with too few galaxies.")
    if catalogue.footprint is not None:
        rows, columns = np.indices(plan.shape)
        mask = mask & in_footprint(catalogue, *wcs.pixel_to_world_values(columns, rows))
    if hints is not None and hints.describes(mask, plan.pixel):
        gridded = replace(gridded, true_mean_kappa=hints.mean_kappa)
    return replace(gridded, mask=mask, notes=(*gridded.notes, *notes))
