"""Put a catalogue on a grid: choose its galaxies, and average their shapes under the window."""

import math
import warnings
from dataclasses import replace
from typing import cast

import numpy as np

import lensmass
from lensbench._maps.readers.records import Catalogue
from lensbench._types import Array, Mask

from .data_checks import warn_of_density, without_heavy
from .geometry import Sources
from .grid_choice import Hints, Layout, choose_layout, hints_of
from .gridded import Gridded, Samples, is_large, precision_for
from .options import Options
from .repeats import repeated_rows
from .signs import FLIPS
from .sky import Frame, field_centre, in_footprint, project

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
    """Make each galaxy an estimate of the mean source's shear. See `geometry`."""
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
        raise ValueError(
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
    if hints is not None:
        return hints.centre
    return field_centre(catalogue.x, catalogue.y)


def _in_pixels(galaxies: Samples, layout: Layout) -> Samples:
    for places, start in zip((galaxies.x, galaxies.y), layout.corner, strict=True):
        places -= start
        places /= layout.pixel
    if not is_large(layout.shape):
        return galaxies
    return replace(
        galaxies,
        x=galaxies.x.astype(np.float32),
        y=galaxies.y.astype(np.float32),
        e=galaxies.e.astype(np.complex64),
    )


def grid_catalogue(catalogue: Catalogue, options: Options, sources: Sources) -> Gridded:
    hints = hints_of(catalogue)
    centre = _centre_on_sky(catalogue, hints)
    is_angular = centre is not None or catalogue.angular
    notes: list[str] = []
    galaxies = _by_strength(_on_plane(catalogue, centre, options.flip), sources)
    galaxies = _usable(galaxies, catalogue, notes)
    area = _covered_area(galaxies)
    galaxies = _without_repeats(galaxies, area)

    unit_in_doubt = catalogue.in_doubt
    if hints is not None:
        notes.append("The catalogue is simulated, and gives the settings of its own map.")
    layout = choose_layout(galaxies, area, options, hints, on_sky=centre is not None)
    if hints is None and is_angular and not unit_in_doubt:
        unit_in_doubt = warn_of_density(catalogue, galaxies.x, galaxies.y, area)
    frame = Frame(layout.shape, layout.pixel, layout.corner, centre, is_angular, catalogue.frame)
    wcs = frame.wcs()
    galaxies = _in_pixels(galaxies, layout)
    precision = precision_for(layout.shape)

    def average(samples: Samples) -> Gridded:
        shear = lensmass.shear_from_galaxies(
            samples.x,
            samples.y,
            samples.e.real,
            samples.e.imag,
            layout.shape,
            smoothing=layout.smoothing / layout.pixel,
            weights=samples.weight,
            min_galaxies=options.min_galaxies,
            threads=2,
        )
        sums = cast(Array, shear.sums)
        of_shapes = np.empty(layout.shape, np.result_type(precision, 1j))
        of_shapes.real = sums[1]
        of_shapes.imag = sums[2]
        return Gridded(
            sums=of_shapes,
            depth=sums[0].astype(precision),
            count=shear.galaxies.astype(np.float32),
            mask=shear.mask,
            samples=samples,
            wcs=wcs,
            pixel=layout.pixel,
            smoothing=layout.smoothing,
            unit=frame.unit,
            unit_in_doubt=unit_in_doubt,
        )

    gridded = without_heavy(galaxies, average)
    mask = gridded.mask
    if not mask.all():
        notes.append(f"Masked {np.count_nonzero(~mask)} pixel(s) with too few galaxies.")
    if catalogue.footprint is not None:
        rows, columns = np.indices(layout.shape)
        mask = mask & in_footprint(catalogue, *wcs.pixel_to_world_values(columns, rows))
    return replace(gridded, mask=mask, notes=(*gridded.notes, *notes))
