"""The unit and the frame of a catalogue's positions."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from lensbench._types import Array

from .columns import Column, unit_of
from .records import SkyFrame

RA_UNITS = {"deg": 1.0, "degree": 1.0, "hour": 15.0, "hourangle": 15.0, "rad": 180 / math.pi}
# As people write them, where astropy would not know them or would take them for a time.
_SPELLINGS = {
    r"(decimal.?)?deg(rees?|s)?\.?|°|d|d:m:s|dms": "deg", r"h(rs?|ours?)?|h:m:s|hms": "hourangle",
    r"rad(ians?|s)?": "rad", r"arc.?min(utes?|s)?|'": "arcmin",
    r'''arc.?sec(onds?|s)?|"''': "arcsec",
}  # fmt: skip
_NO_UNIT = ("", "icrs", "none", "n/a", "-", "double", "float", "real")
_SYSTEMS = {
    "ICRS": "ICRS",
    "FK5": "FK5",
    "FK4": "FK4",
    "FK4NOE": "FK4-NO-E",
    "FK4NOETERMS": "FK4-NO-E",
}


def _unit(column: Column) -> Any:
    from astropy import units

    text = unit_of(column)
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, text.lower()):
            return units.Unit(name)
    found = [units.Unit(each, parse_strict="silent") for each in (text, text.lower()) if each]
    return next((each for each in found if not isinstance(each, units.UnrecognizedUnit)), None)


def _degrees_in(column: Column) -> float | None:
    unit = _unit(column)
    return float(unit.to("deg")) if unit is not None and unit.is_equivalent("deg") else None


def on_plane(columns: Sequence[Column], x: Array, y: Array) -> tuple[Array, Array, bool]:
    """Return x and y in one unit, and whether that is the arcminute."""
    first, second = map(_degrees_in, columns)
    if first or second:
        return 60 * (first or second or 1) * x, 60 * (second or first or 1) * y, True
    along, across = map(_unit, columns)
    if along is not None and across is not None and across.is_equivalent(along):
        y = y * across.to(along)
    return x, y, False


def on_sky(
    columns: Sequence[Column],
    labels: Sequence[str],
    x: Array,
    y: Array,
    ra_unit: str | None,
    in_parts: bool,
) -> tuple[Array, Array, float | None]:
    """Return degrees, and how many make RA's unit, if it is stated. ``in_parts`` is h:m:s."""
    first, second = map(_degrees_in, columns)
    for column, label, scale in zip(columns, labels, (first, second), strict=False):
        if scale is None and ra_unit is None and unit_of(column).lower() not in _NO_UNIT:
            warnings.warn(
                f"{label} is in {unit_of(column)!r}, which is no angle, and is taken as degrees. "
                "Say with --ra-unit, or add --flat.",
                stacklevel=3,
            )
    stated = RA_UNITS[ra_unit] if ra_unit else first or (15.0 if in_parts else None)
    second = second or (stated if stated == RA_UNITS["rad"] else 1)
    x, y = x * (stated or 1), y * (RA_UNITS["rad"] if ra_unit == "rad" else second or 1)
    if abs(y).max() > 90 or abs(x).max() > 360:
        raise ValueError(
            f"{labels[0]} and {labels[1]} reach {abs(x).max():g} and {abs(y).max():g} degrees, "
            "which is off the sky. Check --columns and --ra-unit, or add --flat for x and y."
        )
    return x, y, stated


def warn_if_hours(ra: Array, dec: Array) -> bool:
    """Hours read as degrees squeeze a field fifteen-fold in RA, or split it at 0 and 24."""
    ra, dec = ra[:: 1 + len(ra) // 10000], dec[:: 1 + len(ra) // 10000]
    spread = min(ra.std(), ((ra + 12) % 24).std()) * np.cos(np.radians(dec.mean()))
    if narrow := bool(ra.min() >= 0 and ra.max() <= 24 and spread < dec.std() / 5):
        warnings.warn(
            "RA is below 24 and the field is far narrower in RA than in Dec. If RA is in hours, "
            "add --ra-unit hour; if not, --ra-unit deg.",
            stacklevel=3,
        )
    return narrow


def frame_of(column: Column, header: dict[str, Any]) -> SkyFrame:
    """The first position's own word counts most, then its name, and then the header."""
    name, cards = column.name.lower(), column.cards
    if not cards and re.fullmatch(r"_?(glon|gal_?l(on)?|l|lii)\b.*", name):
        cards = {"RADESYS": "galactic"}
    cards = cards or (
        {"EQUINOX": 1950} if "1950" in name else {str(k).upper(): v for k, v in header.items()}
    )
    system = re.sub(r"[\W_]", "", str(cards.get("RADESYS") or cards.get("RADECSYS") or "")).upper()
    if system == "GALACTIC":
        return SkyFrame("", None, ("GLON", "GLAT"))
    year = re.fullmatch(r"[BJ]?(\d{4}(\.\d*)?)", str(cards.get("EQUINOX")).strip())
    equinox = float(year[1]) if year else None
    system = system or ("ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5")
    if system == "ICRS" or (not column.cards and re.search("2000|icrs", name) and equinox != 2000):
        return SkyFrame()
    if system not in _SYSTEMS:
        warnings.warn(f"The frame {system!r} is not known. The map is labelled ICRS.", stacklevel=3)
        return SkyFrame()
    return SkyFrame(_SYSTEMS[system], equinox or (2000.0 if system == "FK5" else 1950.0))
