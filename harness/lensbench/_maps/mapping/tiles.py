"""Cut a large grid into tiles, each with the margin that a filter needs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

Box = tuple[slice, ...]

_SIDE = 6  # of a tile, in margins


@dataclass(frozen=True)
class Tile:
    """``less_margin`` picks the tile itself out of an array that was cut ``with_margin``."""

    box: Box
    with_margin: Box
    less_margin: Box


def _along_axis(length: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    side = _SIDE * margin
    for start in range(0, length, side):
        first = max(start - margin, 0)
        yield (
            slice(start, start + side),
            slice(first, start + side + margin),
            slice(start - first, start - first + side),
        )


def tiles(shape: tuple[int, ...], margins: Any) -> Iterator[Tile]:
    for rows, columns in itertools.product(*map(_along_axis, shape, margins)):
        yield Tile(*zip(rows, columns, strict=True))
