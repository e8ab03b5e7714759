"""What the readers give, and what a program may build for itself."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask


@dataclass(frozen=True)
class SkyFrame:
    """A celestial frame of coordinates.

    As a FITS header names it. Galactic and supergalactic ``axes`` need no system.
    """

    system: str = "ICRS"
    equinox: float | None = None
    axes: tuple[str, str] = ("RA", "DEC")


@dataclass(frozen=True)
class Footprint:
    """An image that is true where there is data, on its own astropy ``wcs``."""

    inside: Mask
    wcs: Any


def _unit(values: Any) -> Any:
    if isinstance(values, list | tuple) and len(values) > 0:
        values = values[0]
    return getattr(values, "unit", None)


def _plain(name: str, values: Any, unit: Any = "") -> Array:
    """Floats in ``unit``, with NaN where they were masked. None takes any unit."""
    if isinstance(values, list | tuple) and any(
        isinstance(column, np.ndarray) for column in values
    ):
        return np.array([_plain(name, column, unit) for column in values])
    numbers: Array = np.asarray(getattr(values, "unmasked", values), float)
    if np.any(hidden := getattr(values, "mask", False)):
        numbers = np.where(hidden, np.nan, numbers)
    if unit is None or (given := _unit(values)) is None:
        return numbers
    if not given.is_equivalent(unit):
        raise UsageError(f"{name} is in {given}. Give it in {unit or 'plain numbers'}.")
    return numbers * float(given.to(unit))


@dataclass(frozen=True)
class Catalogue:
    """Galaxies with usable values. Quantities are converted, and masked or NaN rows dropped.

    Attributes
    ----------
    x, y
        RA and Dec in degrees, in ``frame``, or, if ``flat``, positions on a plane.
    e1, e2
        With axis 1 towards the West (or +x) and axis 2 towards the North (or +y).
    angular
        For flat positions: whether they are in arcminutes.
    notes
        What each column was taken for, and which rows were dropped.
    hints
        Header cards of the table, from which a simulated catalogue gives its own grid.
    redshift
        Of each galaxy, NaN where it is not known; or None.
    footprint
        From a mask. Galaxies outside it are not used.
    in_doubt
        Whether the reader has warned that the positions may be in another unit.
    response
        Each galaxy's response to shear over the weighted mean, which the shapes were divided by;
        or None. It decides how much each one's redshift counts.
    warnings
        What the reader warned of. A map that is made from the catalogue keeps these.

    Raises
    ------
    ValueError
        If the arrays differ in length, or have the wrong units.

    Examples
    --------
    >>> x, y, e1, e2 = np.random.default_rng(0).normal(0, 0.2, (4, 500))
    >>> lensbench.Catalogue(x, y, e1, e2, np.ones(500), flat=True).x.shape
    (500,)
    """

    x: Array
    y: Array
    e1: Array
    e2: Array
    weight: Array
    flat: bool = False
    angular: bool = False
    name: str = ""
    notes: tuple[str, ...] = ()
    hints: dict[str, Any] = field(default_factory=dict)
    frame: SkyFrame = field(default_factory=SkyFrame)
    redshift: Array | None = None
    footprint: Footprint | None = None
    in_doubt: bool = False
    response: Array | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        converted: dict[str, Any] = {}
        place: Any = _unit(self.x) if self.flat else "deg"  # the unit of the positions
        if self.flat and place is not None and place.is_equivalent("deg"):
            place = "arcmin"
            converted["angular"] = True
        units = {"x": place, "y": place, "e1": "", "e2": "", "weight": None}
        units |= {name: "" for name in ("response", "redshift") if getattr(self, name) is not None}
        columns = {name: _plain(name, getattr(self, name), unit) for name, unit in units.items()}

        kept = np.ones(columns["x"].size, bool)
        for name, values in columns.items():
            if values.shape != kept.shape:
                raise UsageError(f"{name} has shape {values.shape}. Give one number a galaxy.")
            if name != "redshift":
                kept &= np.isfinite(values)
        if not kept.all():
            columns = {name: values[kept] for name, values in columns.items()}
            dropped = f"Dropped {np.sum(~kept)} row(s) that are masked or NaN."
            converted["notes"] = (*self.notes, dropped)
        vars(self).update(columns | converted)  # past the guard of a frozen record


@dataclass(frozen=True)
class ShearMaps:
    """Components along the arrays' own axes. Masked and NaN entries are taken out of ``mask``.

    Attributes
    ----------
    g1, g2, mask
        Maps on one grid, as ``[y, x]``. The mask is true where there is data.
    wcs
        An astropy WCS that is celestial or linear, or None.
    weights
        Inverse variances, or None. A weight of 0 is no data.
    warnings
        What the reader warned of. A map that is made from these maps keeps these.

    Raises
    ------
    ValueError
        If the maps differ in shape, or a weight is negative.

    Examples
    --------
    >>> g = np.full((16, 16), 0.01)
    >>> lensbench.ShearMaps(g, -g, mask=np.isfinite(g)).angular
    False
    """

    g1: Array
    g2: Array
    mask: Mask
    wcs: Any = None
    name: str = ""
    notes: tuple[str, ...] = ()
    weights: Array | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        units: dict[str, str | None] = {"g1": "", "g2": "", "mask": ""}
        if self.weights is not None:
            units["weights"] = None
        maps = {name: _plain(name, getattr(self, name), unit) for name, unit in units.items()}
        for name, values in maps.items():
            if values.ndim != 2 or values.shape != maps["g1"].shape:
                raise UsageError(f"{name} has shape {values.shape}. Give 2-D maps on one grid.")
        mask = np.isfinite(maps["g1"]) & np.isfinite(maps["g2"]) & (maps.pop("mask") > 0)
        if self.weights is not None:
            if np.any(mask & ((maps["weights"] < 0) | np.isinf(maps["weights"]))):
                raise UsageError("Some weights are negative or infinite. Give 0 for no data.")
            mask &= maps["weights"] > 0
        vars(self).update(maps, mask=mask)

    @property
    def angular(self) -> bool:
        if self.wcs is None:
            return False
        return self.wcs.has_celestial or all(u.is_equivalent("deg") for u in self.wcs.wcs.cunit)
