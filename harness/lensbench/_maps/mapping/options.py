"""The options of a reconstruction, checked."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._types import Shape

from .sky import LINEAR, Geometry, ShearModel, Sources

Signs = tuple[int, int]
"""The factors of g1 and of g2."""

FLIPS: dict[str | None, Signs] = {None: (1, 1), "g1": (-1, 1), "g2": (1, -1), "both": (-1, -1)}
KAISER_SQUIRES = "kaiser-squires"
_METHODS = ("finite-field", KAISER_SQUIRES)


@dataclass(frozen=True)
class MapOptions:
    """The checked options of `reconstruct`.

    Lengths are plain numbers, in the map's unit.
    """

    smoothing: float | None
    pixel: float | None
    size: Shape | None
    flip: str | None
    mean_kappa: float | None
    linear: bool
    min_galaxies: float
    rotations: int
    seed: int
    method: str
    z_lens: float | None
    z_source: float | None
    aperture: float | None
    aperture_mpc: float | None
    centres: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise UsageError(f"--method is {self.method!r}. Choose {' or '.join(_METHODS)}.")
        if self.flip not in FLIPS:
            raise UsageError(f"--flip is {self.flip!r}. Choose g1, g2 or both.")
        if not isinstance(self.rotations, Integral) or self.rotations < 0 or self.rotations == 1:
            raise UsageError(
                f"--rotations is {self.rotations}. Give 0 for no noise map, or at least 2."
            )
        mean_kappa: Any = self.mean_kappa
        is_finite = isinstance(mean_kappa, Real) and math.isfinite(mean_kappa)
        if mean_kappa is not None and not is_finite:
            raise UsageError(f"mean_kappa must be a finite number, not {mean_kappa!r}.")
        if self.z_lens is None and (self.aperture or self.aperture_mpc):
            raise UsageError("--aperture is for masses. Give --z-lens and --z-source too.")

    @property
    def by_fourier(self) -> bool:
        return self.method == KAISER_SQUIRES

    def shear_model(self, geometry: Geometry | None) -> ShearModel:
        if self.linear:
            return LINEAR
        return ShearModel((Sources() if geometry is None else geometry.sources).spread)


def is_quantity_in(unit: str, value: Any) -> bool:
    """Whether it is one astropy quantity that converts to the unit."""
    return hasattr(value, "unit") and value.isscalar and value.unit.is_equivalent(unit)


def grid_shape(size: Any) -> Shape | None:
    """Return (rows, columns), or None for None. One number stands for a square."""
    if size is None:
        return None
    sides = np.ravel(size)
    if len(sides) not in (1, 2) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise UsageError(f"size must be a number of pixels, or (rows, columns), not {size!r}.")
    return int(sides[0]), int(sides[-1])


def positive(name: str, value: Any, unit: str | None = None) -> Any:
    """Return a plain float, or None for None. An astropy quantity is converted to ``unit``."""
    if value is None:
        return None
    if unit is not None and is_quantity_in(unit, value):
        value = value.to_value(unit)
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise UsageError(f"{name} must be a plain positive number, not {value!r}.")
    return float(value)


def positions(centre: Any) -> tuple[tuple[float, float], ...]:
    """Return the checked positions, from one pair of numbers or several."""
    if centre is None:
        return ()
    try:
        pairs = np.atleast_2d(np.asarray(centre, float))
    except (TypeError, ValueError):
        pairs = np.array([[math.nan]])
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all():
        raise UsageError(f"centre must be a pair of numbers, or a list of pairs, not {centre!r}.")
    return tuple((x, y) for x, y in pairs.tolist())
