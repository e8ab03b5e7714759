"""The unit and the frame of a catalogue's positions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array

from .columns import Column
from .records import SkyFrame

RA_UNITS = {"deg": 1.0, "degree": 1.0, "hour": 15.0, "hourangle": 15.0, "rad": 180 / math.pi}
# As people write them, where astropy would not know them or would take them for a time.
_SPELLINGS = {
    r"(decimal.?)?deg(rees?|s)?\.?|°|d|d:m:s|dms": "deg",
    r"h(rs?|ours?)?|h:m:s|hms": "hourangle",
    r"rad(ians?|s)?": "rad",
    r"arc.?min(utes?|s)?|'": "arcmin",
    r'''arc.?sec(onds?|s)?|"''': "arcsec",
}
_NO_UNIT = ("", "icrs", "none", "n/a", "-", "double", "float", "real")
_SYSTEMS = {
    "ICRS": "ICRS",
    "FK5": "FK5",
    "FK4": "FK4",
    "FK4NOE": "FK4-NO-E",
    "FK4NOETERMS": "FK4-NO-E",
}
_OTHER_AXES = {"GALACTIC": ("GLON", "GLAT"), "SUPERGALACTIC": ("SLON", "SLAT")}


@dataclass(frozen=True)
class Positions:
    """The checked positions of a catalogue's galaxies.

    In degrees on the sky. On a plane they are in one unit, the arcminute if ``angular``.
    """

    x: Array
    y: Array
    names: tuple[str, str]
    angular: bool = False
    frame: SkyFrame = field(default_factory=SkyFrame)
    in_doubt: bool = False

    @property
    def notes(self) -> list[str]:
        if self.frame == SkyFrame():
            return []
        by_axes = {axes: name.lower() for name, axes in _OTHER_AXES.items()}
        name = f"{self.frame.system or by_axes[self.frame.axes]} {self.frame.equinox or ''}".strip()
        return [f"The map keeps the frame: {name}."]


def checked_ra_unit(given: str | None) -> str | None:
    if given is None:
        return None
    name = given.lower().removesuffix("s")
    if name not in RA_UNITS:
        raise UsageError(f"--ra-unit is {given!r}. Choose deg, hour or rad.")
    return name


def _unit(column: Column) -> Any:
    from astropy import units

    text = column.stated_unit
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, text.lower()):
            return units.Unit(name)
    found = [
        units.Unit(spelling, parse_strict="silent") for spelling in (text, text.lower()) if spelling
    ]
    return next((match for match in found if not isinstance(match, units.UnrecognizedUnit)), None)


def _degrees_in(column: Column) -> float | None:
    unit = _unit(column)
    if unit is None or not unit.is_equivalent("deg"):
        return None
    return float(unit.to("deg"))


def on_plane(columns: Sequence[Column], x: Array, y: Array) -> Positions:
    x_degrees, y_degrees = map(_degrees_in, columns)
    if either := x_degrees or y_degrees:  # one column's unit holds for the other
        x = x * (60 * (x_degrees or either))
        y = y * (60 * (y_degrees or either))
        return Positions(x, y, ("x", "y"), angular=True)
    x_unit, y_unit = map(_unit, columns)
    if x_unit is not None and y_unit is not None and y_unit.is_equivalent(x_unit):
        y = y * y_unit.to(x_unit)
    return Positions(x, y, ("x", "y"))


def _warn_of_odd_unit(column: Column, label: str) -> None:
    if _degrees_in(column) is None and column.stated_unit.lower() not in _NO_UNIT:
        warn(
            f"{label} is in {column.stated_unit!r}, which is no angle, and is taken as degrees. "
            "Say with --ra-unit, or add --flat."
        )


def on_sky(
    columns: Sequence[Column],
    labels: Sequence[str],
    ra: Array,
    dec: Array,
    ra_unit: str | None,
    is_sexagesimal: bool,
    header: dict[str, Any],
) -> Positions:
    """Return checked sky positions in degrees. ``ra`` and ``dec`` are scaled in place."""
    ra_degrees, dec_degrees = map(_degrees_in, columns)
    if ra_unit is not None:
        ra_degrees = RA_UNITS[ra_unit]
    else:
        _warn_of_odd_unit(columns[0], labels[0])
        _warn_of_odd_unit(columns[1], labels[1])
    if ra_degrees is None and is_sexagesimal:
        ra_degrees = RA_UNITS["hour"]
    if ra_unit == "rad" or (dec_degrees is None and ra_degrees == RA_UNITS["rad"]):
        dec_degrees = RA_UNITS["rad"]
    ra *= ra_degrees or 1
    dec *= dec_degrees or 1

    largest_ra = max(ra.max(), -ra.min())
    largest_dec = max(dec.max(), -dec.min())
    if largest_ra > 360 or largest_dec > 90:
        raise UsageError(
            f"{labels[0]} and {labels[1]} reach {largest_ra:g} and {largest_dec:g} degrees, "
            "which is off the sky. Check --columns and --ra-unit, or add --flat for x and y."
        )
    in_doubt = ra_unit is None and ra_degrees in (None, 1) and _warn_if_hours(ra, dec)
    names = ("RA in hours" if ra_degrees == RA_UNITS["hour"] else "RA", "Dec")
    return Positions(ra, dec, names, frame=_frame_of(columns[0], header), in_doubt=in_doubt)


def _warn_if_hours(ra: Array, dec: Array) -> bool:
    """Hours read as degrees squeeze a field fifteen-fold in RA, or split it at 0 and 24."""
    few = np.s_[:: 1 + len(ra) // 10000]
    ra = ra[few]
    dec = dec[few]
    spread = min(ra.std(), ((ra + 12) % 24).std()) * np.cos(np.radians(dec.mean()))
    is_narrow = bool(ra.min() >= 0 and ra.max() <= 24 and spread < dec.std() / 5)
    if is_narrow:
        warn(
            "RA is below 24 and the field is far narrower in RA than in Dec. If RA is in hours, "
            "add --ra-unit hour; if not, --ra-unit deg."
        )
    return is_narrow


def _frame_cards(column: Column, header: dict[str, Any]) -> dict[str, Any]:
    """The first position's own word counts most, then its name, and then the header."""
    name = column.name.lower()
    if column.cards:
        return column.cards
    if re.fullmatch(r"_?(glon|gal_?l(on)?|l|lii)\b.*", name):
        return {"RADESYS": "galactic"}
    if re.fullmatch(r"_?(sgl(on)?|slon)\b.*", name):
        return {"RADESYS": "supergalactic"}
    if "1950" in name:
        return {"EQUINOX": 1950}
    return {str(key).upper(): value for key, value in header.items()}


def _frame_of(column: Column, header: dict[str, Any]) -> SkyFrame:
    cards = _frame_cards(column, header)
    system = re.sub(r"[\W_]", "", str(cards.get("RADESYS") or cards.get("RADECSYS") or "")).upper()
    if system in _OTHER_AXES:
        return SkyFrame("", None, _OTHER_AXES[system])
    stated = cards.get("EQUINOX") or cards.get("EPOCH")  # which is its old name
    year = re.fullmatch(r"[BJ]?(\d{4}(\.\d*)?)", str(stated).strip())
    equinox = float(year[1]) if year else None
    if not system and equinox is not None:  # as the FITS standard has it
        system = "FK4" if equinox < 1984 else "FK5"
    name_is_modern = not column.cards and re.search("2000|icrs", column.name.lower())
    if system in ("", "ICRS") or (name_is_modern and equinox != 2000):
        return SkyFrame()
    if system not in _SYSTEMS:
        warn(f"The frame {system!r} is not known. The map is labelled ICRS.")
        return SkyFrame()
    if system == "FK5":
        return SkyFrame("FK5", equinox or 2000.0)
    return SkyFrame(_SYSTEMS[system], equinox or 1950.0)
