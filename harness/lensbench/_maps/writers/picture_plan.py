"""Make a mass map ready to be drawn by another process, which loads neither astropy nor its WCS."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensbench._maps.mapping.records import MassMap
from lensbench._types import Array, Shape

_MOST_DOTS = 600  # along a panel's side
_MOST_TICKS = 5


@dataclass(frozen=True)
class Ticks:
    """The tick marks along one edge of a map.

    ``name`` is that of the coordinate, with its unit.
    """

    name: str
    places: Sequence[float]
    labels: Sequence[str]


@dataclass(frozen=True)
class Picture:
    """All that is needed to draw a mass map, in a form that another process can load.

    ``result`` has no WCS, and its maps may be thinned. The rest is of the full grid.
    """

    result: MassMap
    shape: Shape
    x_axis: Ticks
    y_axis: Ticks
    peak_places: Sequence[tuple[float, ...]]
    highest_kappa: float
    highest_snr: float

    def setting(self, name: str) -> Any:
        """The value of one of the map's cards, or None if it has no such card."""
        value, _ = self.result.settings.get(name, (None, ""))
        return value


def axis_names(wcs: Any) -> tuple[str, str]:
    if not wcs.has_celestial:
        return "x", "y"
    first, second = (kind.split("-")[0].replace("DEC", "Dec") for kind in wcs.wcs.ctype)
    return first, second


def rounded_to_error(mass: float, error: float | None) -> tuple[str, str, int]:
    """Return the digits of a mass and of its error, which gets two, and their power of ten."""
    power = math.floor(math.log10(max(abs(mass), error or 0, 1)))
    if not error:
        return f"{mass / 10**power:.2f}", "", power
    decimals = power - math.floor(math.log10(error)) + 1
    return f"{mass / 10**power:.{decimals}f}", f"{error / 10**power:.{decimals}f}", power


def round_down(length: float) -> float:
    decade = 10.0 ** math.floor(math.log10(length))
    return decade * max(step for step in (1, 2, 5) if step * decade <= length * 1.0001)


def _axis(wcs: Any, is_lower: bool, count: int, share: float) -> Ticks:
    """Number the map's lower or left edge with the coordinate that changes most along it.

    ``share`` is the edge's length over that of the longer one.
    """
    places = np.linspace(-0.5, count - 0.5, 200)
    edge = np.full(len(places), -0.5)
    if is_lower:
        world = list(wcs.pixel_to_world_values(places, edge))
    else:
        world = list(wcs.pixel_to_world_values(edge, places))
    spans = [np.ptp(coordinate) for coordinate in world]
    if wcs.has_celestial:
        longitude = wcs.wcs.lng
        world[longitude] = np.unwrap(world[longitude], period=360)
        spans[longitude] = np.ptp(world[longitude]) * np.cos(np.radians(world[wcs.wcs.lat].mean()))
    if not np.isfinite(world).all():  # the edge is off the sky
        return Ticks("", [], [])
    shown = int(np.argmax(spans))
    values = world[shown]
    step = round_down(2.5 * np.ptp(values) / max(_MOST_TICKS * share, 1.5))
    # A tick goes wherever the coordinate crosses a multiple of the step.
    crossings = np.flatnonzero(np.diff(np.floor(values / step)))
    higher = np.maximum(values[crossings], values[crossings + 1])
    ticks = np.floor(higher / step) * step
    fraction = (ticks - values[crossings]) / np.diff(values)[crossings]
    if wcs.has_celestial and shown == wcs.wcs.lng:
        ticks %= 360
    decimals = max(0, -math.floor(math.log10(step)))
    name = axis_names(wcs)[shown]
    if unit := str(wcs.wcs.cunit[shown]):
        name += f" ({unit})"
    return Ticks(
        name=name,
        places=(places[crossings] + fraction * (places[1] - places[0])).tolist(),
        labels=[f"{tick:z.{decimals}f}" for tick in ticks],
    )


def _thinned(values: Any) -> Any:
    if values is None:
        return None
    ny, nx = values.shape
    step = 1 + max(ny, nx) // _MOST_DOTS
    if step == 1 or min(ny, nx) < 2 * step:
        return values
    return np.ascontiguousarray(values[step // 2 :: step, step // 2 :: step])


def _largest(values: Array | None) -> float:
    return 0.0 if values is None else float(np.fmax.reduce(values, axis=None))


def plan_picture(result: MassMap) -> Picture:
    wcs = result.wcs
    ny, nx = result.mask.shape
    aspect, _ = result.settings["ASPECT"]
    height = ny * aspect
    drawn = ("kappa", "b_mode", "snr", "b_mode_snr", "mask")
    maps = {name: _thinned(getattr(result, name)) for name in drawn}
    places = [wcs.world_to_pixel_values(peak.x, peak.y) for peak in result.peaks]
    return Picture(
        result=replace(result, wcs=None, surface_density=None, **maps),
        shape=(ny, nx),
        x_axis=_axis(wcs, is_lower=True, count=nx, share=min(nx / height, 1)),
        y_axis=_axis(wcs, is_lower=False, count=ny, share=min(height / nx, 1)),
        peak_places=[tuple(map(float, place)) for place in places],
        highest_kappa=_largest(result.kappa),
        highest_snr=_largest(result.snr),
    )
