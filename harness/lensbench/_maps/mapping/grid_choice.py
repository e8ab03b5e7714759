"""Choose the window and the grid for a catalogue, where the user has not."""

import math
from dataclasses import dataclass

import lensmass
from lensbench._maps.readers.opening import LARGEST_SIDE, require_side
from lensbench._maps.readers.records import Catalogue
from lensbench._types import Shape

from .gridded import Samples, require_room
from .options import Options

_WIDEST = 30 * 60.0  # arcminutes: beyond this the sky is not flat
_GALAXIES_PER_WINDOW = 100  # for a noise of about 0.015 in kappa
_PIXELS_PER_WINDOW = 4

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

    @property
    def centre(self) -> tuple[float, float]:
        return self.ra, self.dec


def hints_of(catalogue: Catalogue) -> Hints | None:
    values = [catalogue.hints.get(name) for name in HINT_CARDS]
    numbers = [float(value) for value in values if isinstance(value, int | float)]
    if catalogue.flat or len(numbers) < len(values):
        return None
    return Hints(*numbers)


@dataclass(frozen=True)
class Layout:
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
        raise ValueError(f"The field is only {ny} x {nx} pixels. Give a smaller --pixel.")
    return (ny, nx), pixel


def choose_layout(
    galaxies: Samples, area: float, options: Options, hints: Hints | None, on_sky: bool
) -> Layout:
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
        raise ValueError(
            "The field is over 30 degrees wide, too wide for a flat map. Split it; or, if the "
            "positions are x and y, add --flat."
        )

    if smoothing is None:
        smoothing = max(_default_smoothing(len(galaxies) / area, width, height), options.pixel or 0)
    shape, pixel = _choose_grid(width, height, smoothing, options.pixel, size)
    require_room(shape, "Give a smaller --size, or a larger --pixel or --smoothing.")
    if smoothing < pixel / 4:
        raise ValueError(
            f"The smoothing, {smoothing:g}, is below a quarter of a pixel, {pixel:g}. "
            "Raise it, or use smaller pixels."
        )
    corner = (low + high - complex(shape[1], shape[0]) * pixel) / 2
    return Layout(shape, pixel, (corner.real, corner.imag), smoothing)
