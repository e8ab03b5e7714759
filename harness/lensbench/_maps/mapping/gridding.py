"""Put a catalogue on a grid, choosing whatever was not given."""

import math
import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

import lensmass
from lensbench._maps.readers.opening import LARGEST_SIDE, require_side
from lensbench._maps.readers.records import Catalogue
from lensbench._types import Array, Mask, Shape

from .data_checks import warn_of_density, without_heavy
from .gridded import Gridded, Samples, require_room
from .sky import Frame, field_centre, in_footprint, project

_WIDEST = 30 * 60.0  # arcminutes: beyond this the sky is not flat
_GALAXIES_PER_WINDOW = 100  # for a noise of about 0.015 in kappa
_PIXELS_PER_WINDOW = 4

# The cards with which a simulated catalogue gives the settings of its own map.
HINTS = ("LBRA", "LBDEC", "LBFIELD", "LBSIZE", "LBSMOOTH", "LBMEANK")


def hints_of(catalogue: Catalogue) -> dict[str, float]:
    hints = {name: catalogue.hints.get(name) for name in HINTS}
    if catalogue.flat or not all(isinstance(value, int | float) for value in hints.values()):
        return {}
    return {name: float(value or 0) for name, value in hints.items()}


def _without_strays(x: Array, y: Array) -> Mask:
    """A few rows far outside the field, such as (0, 0), must not set the size of the grid."""
    step = 1 + len(x) // 20000
    x0, y0 = np.median(x[::step]), np.median(y[::step])
    if not math.isfinite(x0):
        return np.isfinite(x)
    offsets = np.maximum(abs(x - x0), abs(y - y0))
    near: Mask = offsets <= 5 * np.quantile(offsets[::step], 0.95, method="higher")
    return near & np.isfinite(x)


def _covered_area(x: Array, y: Array) -> float:
    step = 1 + len(x) // 100000
    cells = max(1, min(30, math.isqrt(len(x) // 10)))
    covered = np.count_nonzero(np.histogram2d(x[::step], y[::step], cells)[0]) / cells**2
    return float(covered * np.ptp(x) * np.ptp(y))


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
        pixel = width / min(lensmass.next_fast_size(max(math.ceil(wanted), 16)), LARGEST_SIDE)
    require_side(max(width, height) / pixel - 1e-6, "Give a larger --pixel.")
    ny, nx = (math.ceil(extent / pixel - 1e-6) for extent in (height, width))
    if min(ny, nx) < 4:
        raise ValueError(f"The field is only {ny} x {nx} pixels. Give a smaller --pixel.")
    return (ny, nx), pixel


def grid_catalogue(
    catalogue: Catalogue,
    ellipticity: Any,
    smoothing: float | None,
    pixel: float | None,
    size: Shape | None,
    min_galaxies: float,
) -> tuple[Gridded, bool]:
    """Also return whether the positions look to be in another unit."""
    x, y, weight, hints = catalogue.x, catalogue.y, catalogue.weight, hints_of(catalogue)
    centre, notes = None, []
    if not catalogue.flat:
        centre = (hints["LBRA"], hints["LBDEC"]) if hints else field_centre(x, y)
        x, y, turn = project(x, y, centre)
        ellipticity = np.multiply(ellipticity, turn, out=turn)
    if not (near := _without_strays(x, y)).all():
        warnings.warn(
            f"Dropped {np.count_nonzero(~near)} row(s) far outside the field.", stacklevel=3
        )
    if catalogue.footprint is not None:
        inside = in_footprint(
            catalogue.footprint, catalogue.frame, catalogue.x, catalogue.y, catalogue.angular
        )
        notes.append(f"The mask leaves out {np.count_nonzero(near & ~inside)} row(s).")
        near &= inside
    if not (near := near & (weight > 0)).all():
        x, y, ellipticity, weight = x[near], y[near], ellipticity[near], weight[near]
    if len(x) < 10 or not (np.ptp(x) > 0 and np.ptp(y) > 0):
        raise ValueError(
            f"The catalogue's {len(x)} galaxies do not cover a field. A map needs at least 10, "
            "spread along both axes. Check --columns and any --mask."
        )
    left, right, bottom, top = float(x.min()), float(x.max()), float(y.min()), float(y.max())
    if hints:
        notes.append("The catalogue is simulated, and gives the settings of its own map.")
        left = bottom = -(right := (top := hints["LBFIELD"] / 2))
        smoothing = smoothing or hints["LBSMOOTH"]
        size = size or (None if pixel else (int(hints["LBSIZE"]),) * 2)
    width, height = right - left, top - bottom
    if centre is not None and max(width, height) > _WIDEST:
        raise ValueError(
            "The field is over 30 degrees wide, too wide for a flat map. Split it; or, if the "
            "positions are x and y, add --flat."
        )

    area, angular = _covered_area(x, y), centre is not None or catalogue.angular
    in_doubt = catalogue.in_doubt or (
        angular and not hints and warn_of_density(catalogue, x, y, area)
    )

    window = smoothing or max(_default_smoothing(len(x) / area, width, height), pixel or 0)
    shape, step = _choose_grid(width, height, window, pixel, size)
    require_room(shape, "Give a smaller --size, or a larger --pixel or --smoothing.")
    if window < step / 4:
        raise ValueError(
            f"The smoothing, {window:g}, is below a quarter of a pixel, {step:g}. "
            "Raise it, or use smaller pixels."
        )
    corner = (left + right - shape[1] * step) / 2, (bottom + top - shape[0] * step) / 2
    wcs = Frame(shape, step, corner, centre, angular, catalogue.frame).wcs()

    def average(rows: Samples) -> Gridded:
        shear = lensmass.shear_from_galaxies(
            rows.x, rows.y, rows.e.real, rows.e.imag, shape,
            smoothing=window / step, weights=rows.weight, min_galaxies=min_galaxies,
        )  # fmt: skip
        depth, first, second = cast(Array, shear.sums)
        unit = "arcmin" if angular else ""
        return Gridded(
            first + 1j * second, depth, shear.galaxies, shear.mask, rows, wcs, step, window, unit
        )

    gridded = without_heavy(
        Samples((x - corner[0]) / step, (y - corner[1]) / step, weight, ellipticity), average
    )
    mask = gridded.mask
    if not mask.all():
        notes.append(f"Masked {np.count_nonzero(~mask)} pixel(s) with too few galaxies.")
    if catalogue.footprint is not None:
        x, y = wcs.pixel_to_world_values(*np.indices(shape)[::-1])
        mask = mask & in_footprint(catalogue.footprint, catalogue.frame, x, y, catalogue.angular)
    return replace(gridded, mask=mask, notes=(*gridded.notes, *notes)), in_doubt
