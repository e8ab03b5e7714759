"""Put a catalogue or a pair of shear maps on a grid, and average the shear under the window."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._maps.fits import sky_at
from lensbench._maps.readers.opening import LARGEST_SIDE, require_side
from lensbench._maps.readers.records import Catalogue, ShearMaps
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

from .doubts import looks_flat, repeated_rows, warn_of_density
from .options import FLIPS, MapOptions, Signs
from .sky import Frame, Sources, field_centre, in_footprint, project

# --- Shear on a grid, with the measurements behind it.

_LARGE = 250_000  # pixels
_BLOCK = 1 << 16
_BYTES_PER_PIXEL = 350  # at the peak of a whole reconstruction with weights


@dataclass(frozen=True)
class Samples:
    """Galaxies, or the pixels of a shear map.

    Attributes
    ----------
    x, y
        In pixels from the grid's corner.
    e
        Each one's estimate of the complex reduced shear.
    strength
        Each one's lensing efficiency over the mean source's, or None if they are all alike.
        ``e`` has been divided by it, and ``weight`` multiplied by its square.
    """

    x: Array
    y: Array
    weight: Array
    e: Any
    strength: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Samples":
        strength = None if self.strength is None else self.strength[rows]
        return Samples(self.x[rows], self.y[rows], self.weight[rows], self.e[rows], strength)

    @property
    def observed(self) -> Any:
        """The ellipticities as they were measured."""
        return self.e if self.strength is None else self.e * self.strength

    @property
    def given_weight(self) -> Array:
        return self.weight if self.strength is None else self.weight / self.strength**2

    def mean_under_window(self, values: Array, shape: Shape, widths: Array) -> Array:
        """Return the weighted mean of one value for each sample, around each pixel."""
        total = blurred(self.binned(self.weight * values, shape), widths)
        depth = blurred(self.binned(self.weight, shape), widths)
        mean: Array = total / np.maximum(depth, 1e-300)
        return mean

    def blocks(self) -> Iterator["Samples"]:
        """So many at a time that the temporary arrays stay small."""
        for start in range(0, len(self), _BLOCK):
            yield self[start : start + _BLOCK]

    def add_to(
        self, totals: Sequence[Array], values: Sequence[Any], pitch: tuple[float, float] = (1, 1)
    ) -> None:
        """Add values to their cells of ``pitch`` pixels, which start at the corner."""
        shape = totals[0].shape
        row, in_rows = _cells(self.y / pitch[0], shape[0])
        column, in_columns = _cells(self.x / pitch[1], shape[1])
        cells = row * shape[1] + column
        on_grid = in_rows & in_columns
        for total, each in zip(totals, values, strict=True):
            np.add.at(total.ravel(), cells, each * on_grid)

    def binned(self, values: Any, shape: Shape) -> Any:
        """Return the sum of the values in each pixel."""
        total = np.zeros(shape, np.result_type(values, float))
        self.add_to([total], [values])
        return total


def _cells(places: Array, count: int) -> tuple[Any, Mask]:
    """Return each place's cell, and whether it is on the grid. One on the very edge is."""
    cells = np.clip(places, 0, count - 1).astype(np.intp)
    return cells, abs(places - cells - 0.5) < 0.501


@dataclass(frozen=True)
class Gridded:
    """The samples' sums under a Gaussian window at each pixel.

    Attributes
    ----------
    sums, depth, count
        The sums of weight times shear, of weight, and of 1. The largest weight counts as 1.
    unit
        That of ``pixel`` and ``smoothing``.
    aspect
        A pixel's height over its width.
    looks_flat, unit_in_doubt
        Whether the positions look to be on a plane, or in another unit than they were taken for.
    true_mean_kappa
        That of a simulation, if the map covers its whole field and no more.
    """

    sums: Any
    depth: Array
    count: Array
    mask: Mask
    samples: Samples
    wcs: Any
    pixel: float
    smoothing: float | None
    unit: str
    notes: tuple[str, ...] = ()
    aspect: float = 1.0
    name: str = ""
    is_catalogue: bool = False
    looks_flat: bool = False
    unit_in_doubt: bool = False
    true_mean_kappa: float | None = None

    @property
    def spacing(self) -> tuple[float, float]:
        return self.aspect, 1.0

    @property
    def widths(self) -> Array:
        """The window's sigma in pixels, along y and along x."""
        return np.array([(self.smoothing or 0) / self.pixel / step for step in self.spacing])

    @property
    def resolution(self) -> float:
        """The window's sigma or, without one, a pixel."""
        return self.smoothing or self.pixel

    def windows_in(self, mask: Mask) -> float:
        """The mask's area over the square of the resolution."""
        return float(np.count_nonzero(mask) / max(self.widths.prod(), 1))

    def on_plane(self, x: Any, y: Any) -> Any:
        """From pixels, counted from the corner, to the complex position in ``unit``."""
        return self.pixel * (np.asarray(x, float) + 1j * self.aspect * np.asarray(y, float))


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether time and memory count for more than the last digits."""
    return shape[0] * shape[1] > _LARGE


def blurred(values: Any, widths: Array) -> Any:
    """Under the window, with nothing beyond the grid."""
    return ndimage.gaussian_filter(1.0 * values, widths, mode="constant")


def require_room(shape: Shape, remedy: str) -> None:
    needed = _BYTES_PER_PIXEL * shape[0] * shape[1]
    free = lensmass.host().memory
    if needed > free:
        raise lensmass.TooLargeError(
            f"A map of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.2g} GB of memory, and "
            f"{free / 1e9:.2g} GB is available. {remedy}"
        )


# --- Leave out a weight that outweighs its whole window.

_SUSPECT_WEIGHT = 10  # times the median
_FEWEST_NEIGHBOURS = 10  # among fewer, any galaxy may outweigh the rest


def _outweighs_its_window(gridded: Gridded, typical_weight: float) -> Mask:
    samples = gridded.samples
    heavy = samples.given_weight > _SUSPECT_WEIGHT * typical_weight
    suspects = samples[heavy]
    ny, nx = gridded.mask.shape
    row = np.clip(suspects.y, 0, ny - 1).astype(int)
    column = np.clip(suspects.x, 0, nx - 1).astype(int)
    own = suspects.weight / samples.weight.max()
    has_neighbours = gridded.count[row, column] >= _FEWEST_NEIGHBOURS
    heavy[heavy] = (2 * own > gridded.depth[row, column]) & has_neighbours
    return heavy


def without_heavy(samples: Samples, average: Callable[[Samples], Gridded]) -> Gridded:
    """Grid the samples, less any that outweighs all the others under its window."""
    gridded = average(samples)
    if not gridded.smoothing:
        return gridded
    typical_weight = float(np.median(samples[:: 1 + len(samples) // 10000].given_weight))
    while (heavy := _outweighs_its_window(gridded, typical_weight)).any():
        gridded = average(gridded.samples[~heavy])
    dropped = len(samples) - len(gridded.samples)
    if not dropped:
        return gridded
    note = f"Dropped {dropped} value(s) whose weight outweighs all the rest of its window."
    warnings.warn(f"{note} Check the weights.", stacklevel=4)
    return replace(gridded, notes=(note,))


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
    """From the density where there are galaxies, and never over a twelfth of the field."""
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
    """``area`` is the part of the field that has galaxies."""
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
        warnings.warn(f"Dropped {strays} row(s) far outside the field.", stacklevel=4)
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
    """From the share of coarse cells that have galaxies, since a field may be far from square."""
    few = galaxies[:: 1 + len(galaxies) // 100000]
    cells = max(1, min(30, math.isqrt(len(galaxies) // 10)))
    covered = np.count_nonzero(np.histogram2d(few.x, few.y, cells)[0]) / cells**2
    return float(covered * np.ptp(galaxies.x) * np.ptp(galaxies.y))


def _without_repeats(galaxies: Samples, area: float) -> Samples:
    repeated = repeated_rows(galaxies.x, galaxies.y, galaxies.observed, area)
    if repeated is None:
        return galaxies
    warnings.warn(
        f"Dropped {np.count_nonzero(repeated)} row(s) that repeat another's position and shape, "
        "since they would raise the S/N falsely. To choose the copies yourself, use --select.",
        stacklevel=4,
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


def grid_catalogue(catalogue: Catalogue, options: MapOptions, sources: Sources) -> Gridded:
    hints = _hints_of(catalogue)
    centre = _centre_on_sky(catalogue, hints)
    is_angular = centre is not None or catalogue.angular
    notes: list[str] = []
    galaxies = _by_strength(_on_plane(catalogue, centre, options.flip), sources)
    galaxies = _usable(galaxies, catalogue, notes)
    area = _covered_area(galaxies)
    galaxies = _without_repeats(galaxies, area)

    unit_in_doubt = catalogue.in_doubt
    if hints is not None and area < _NEARLY_WHOLE * hints.field**2:
        notes.append("This is only part of a simulated field, so its stored settings are not used.")
        hints = None
    if hints is not None:
        notes.append("The catalogue is simulated, and gives the settings of its own map.")
    plan = plan_grid(galaxies, area, options, hints, on_sky=centre is not None)
    if hints is None and is_angular and not unit_in_doubt:
        unit_in_doubt = warn_of_density(catalogue, galaxies.x, galaxies.y, area)
    frame = Frame(plan.shape, plan.pixel, plan.corner, centre, is_angular, catalogue.frame)
    wcs = frame.wcs()
    galaxies = _in_pixels(galaxies, plan)
    precision = np.float32 if is_large(plan.shape) else np.float64

    def average(samples: Samples) -> Gridded:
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
        return Gridded(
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
            unit_in_doubt=unit_in_doubt,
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


# --- Smooth a pair of shear maps, which keep their grid.


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes to the East and to the North, for one pixel along each axis from a place."""
    from astropy.coordinates import SkyCoord

    # Angles between places are the same in any frame, so the axes' own need not be known.
    here = SkyCoord(*sky_at(wcs, x, y), unit="deg")
    neighbours = SkyCoord(*sky_at(wcs, [x + 1, x], [y, y + 1]), unit="deg")
    angle = here.position_angle(neighbours).rad
    steps: Array = here.separation(neighbours).arcmin * np.array([np.sin(angle), np.cos(angle)])
    return steps


def _sky_scales(wcs: Any, shape: Shape) -> Array:
    """Where the map is: a projection's reference point may be far away."""
    ny, nx = shape
    in_the_middle = _steps(wcs, nx / 2 - 1, ny / 2 - 1)
    scales: Array = np.hypot(*in_the_middle)
    if not np.all(scales > 0):
        raise UsageError("The maps' WCS puts their centre off the sky. Correct their headers.")
    dx, dy = scales
    if not np.allclose(in_the_middle, [[-dx, 0], [0, dy]], atol=0.02 * dx):
        warnings.warn(
            "The maps are not North up and East left. The result keeps their orientation, "
            "and g1 and g2 are taken along the arrays' axes.",
            stacklevel=4,
        )
    at_the_corners = [np.hypot(*_steps(wcs, x, y)) for x in (0, nx - 2) for y in (0, ny - 2)]
    if not np.allclose(at_the_corners, scales, rtol=0.1, atol=0):
        warnings.warn(
            "The pixel scale changes by over 10% across the maps, and that at their centre is "
            "used. Split them, or put them on a tangent plane.",
            stacklevel=4,
        )
    return scales


def _linear_scales(wcs: Any, angular: bool) -> Array:
    with warnings.catch_warnings(action="ignore"):  # about CD and CDELT together
        scales: Array = np.hypot(*wcs.pixel_scale_matrix)
    if angular:
        scales *= [unit.to("arcmin") for unit in wcs.wcs.cunit]
        return scales
    return np.array([1.0, scales[1] / scales[0]])


def pixel_scales(maps: ShearMaps) -> tuple[float, float]:
    """Return dx and dy in arcminutes or, if the maps are not angular, in units of dx."""
    if maps.wcs is None:
        return 1.0, 1.0
    if maps.wcs.has_celestial:
        dx, dy = _sky_scales(maps.wcs, maps.mask.shape)
    else:
        dx, dy = _linear_scales(maps.wcs, maps.angular)
    return float(dx), float(dy)


def _pixels_as_samples(maps: ShearMaps, signs: Signs) -> Samples:
    row, column = np.nonzero(maps.mask)
    weights = np.ones(len(row)) if maps.weights is None else maps.weights[row, column]
    shear = signs[0] * maps.g1[row, column] + 1j * signs[1] * maps.g2[row, column]
    return Samples(column + 0.5, row + 0.5, weights, shear)


def grid_maps(maps: ShearMaps, signs: Signs, smoothing: float | None) -> Gridded:
    shape = maps.mask.shape
    dx, dy = pixel_scales(maps)
    require_room(shape, "Bin the maps first.")
    if smoothing is not None and smoothing > max(shape[0] * dy, shape[1] * dx):
        raise UsageError(
            f"The smoothing, {smoothing:g}, is wider than the maps. Give a smaller one."
        )
    if not maps.mask.any():
        raise UsageError(f"Every pixel is masked. {' '.join(maps.notes[1:])} Check the maps.")
    wcs = maps.wcs or Frame(shape, 1.0, (-0.5, -0.5), None, angular=False).wcs()
    widths = (smoothing or 0) / np.array([dy, dx])
    window_area = max(1.0, 2 * math.pi * widths.prod())  # so that the window's height is 1
    unit = "arcmin" if maps.angular else "pixel"

    def average(samples: Samples) -> Gridded:
        def under_window(values: Any) -> Any:
            return window_area * blurred(samples.binned(values, shape), widths)

        weight = samples.weight / samples.weight.max()
        return Gridded(
            sums=under_window(weight * samples.e),
            depth=under_window(weight),
            count=under_window(1.0),
            mask=samples.binned(1.0, shape) > 0,
            samples=samples,
            wcs=wcs,
            pixel=dx,
            smoothing=smoothing,
            unit=unit,
            aspect=dy / dx,
        )

    return without_heavy(_pixels_as_samples(maps, signs), average)
