"""Sizes, times, memory, shares and angles, as people type them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TypeVar

from .errors import UsageError

Given = TypeVar("Given")
Parsed = TypeVar("Parsed")

LARGEST_N = 16384
_MOST_SIZES = 2000

_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_BYTES = {"B": 1.0, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
_BYTES |= {"KiB": 2.0**10, "MiB": 2.0**20, "GiB": 2.0**30}
_ARCMINUTES = {"arcmin": 1.0, "arcsec": 1 / 60, "deg": 60.0, "'": 1.0, '"': 1 / 60}
_ARCMINUTES |= {"degree": 60.0, "rad": 10800 / math.pi}
_MEGAPARSECS = {"Mpc": 1.0, "kpc": 1e-3}
_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4}
_NUMBER_AND_UNIT = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*")


def _quantity(option: str, given: str | float, units: Mapping[str, float], example: str) -> float:
    """Text needs a unit. A number, which only Python can give, is in the unit of scale 1."""
    value = math.nan
    if isinstance(given, str):
        scales = {unit.lower(): scale for unit, scale in units.items()}
        match = _NUMBER_AND_UNIT.fullmatch(given.lower())
        if match and match[2] in scales:
            value = float(match[1]) * scales[match[2]]
    elif isinstance(given, Real):
        value = float(given)
    if 0 < value < math.inf:
        return value
    names = ", ".join(filter(None, units))
    raise UsageError(
        f"{option} is {given!r}. Give a positive number with a unit ({names}), such as {example}."
    )


def seconds(option: str, given: str | float) -> float:
    return _quantity(option, given, _SECONDS, "5ms")


def byte_count(option: str, given: str | float) -> float:
    return _quantity(option, given, _BYTES, "2GB")


def arcminutes(option: str, given: str | float) -> float:
    return _quantity(option, given, _ARCMINUTES, "0.5arcmin")


def megaparsecs(option: str, given: str | float) -> float:
    return _quantity(option, given, _MEGAPARSECS, "0.5Mpc")


def radius_in_arcminutes(option: str, given: str) -> float:
    """For an option that takes a length as well, which its error says."""
    lengths = dict.fromkeys(_MEGAPARSECS, math.nan)
    return _quantity(option, given, _ARCMINUTES | lengths, "2arcmin or 0.5Mpc")


def from_sexagesimal(fields: Sequence[float]) -> float:
    """Degrees or hours, then minutes and seconds. The sign is the first field's, even of -00."""
    size = sum(abs(field) / 60.0**place for place, field in enumerate(fields))
    return math.copysign(size, fields[0])


def position(option: str, text: str) -> tuple[float, float]:
    """Two numbers, or RA and Dec as h:m:s,d:m:s."""

    def number(part: str, degrees_in_first: float) -> float:
        """RA in h:m:s has 15 degrees in its first field."""
        if ":" not in part:
            return float(part)
        return degrees_in_first * from_sexagesimal([float(field) for field in part.split(":")])

    try:
        first, second = re.split(r"\s*,\s*|\s+", text.strip())
        place = number(first, 15), number(second, 1)
    except ValueError:
        place = math.nan, math.nan
    if not all(map(math.isfinite, place)):
        raise UsageError(f"{option} is {text!r}. Give RA and Dec in degrees, such as 150.1,2.2.")
    return place


def inches(option: str, text: str) -> list[float]:
    """Parse 3.5, 3.5x2.8 or 88x70mm. The last unit holds for a number that has none."""
    parts = re.split(r"[x\u00d7,]", text.lower())
    unit = re.sub(r"[^a-z]", "", parts[-1]) or "in"
    lengths = [part if part.strip()[-1:].isalpha() else part + unit for part in parts]
    try:
        return [_quantity(option, length, _INCHES, "") for length in lengths]
    except UsageError:
        raise UsageError(
            f"{option} is {text!r}. Give a width, or a width and a height, in inches or with a "
            "unit (in, cm, mm): 3.5, 3.5x2.8 or 88x70mm."
        ) from None


def plain_length(option: str, text: str) -> float:
    """A length in the file's own unit."""
    try:
        return _quantity(option, text, dict.fromkeys(("", "px", "pix", "pixel", "pixels"), 1.0), "")
    except UsageError:
        raise UsageError(
            f"{option} is {text!r}, but the file's positions have no angular unit. "
            "Give a plain positive number in the unit of the positions."
        ) from None


def share(option: str, given: str | float) -> float:
    """5% or 0.05. A bare 5 could be either, so it is refused."""
    value = _quantity(option, given, {"%": 0.01, "": 1.0}, "5%")
    if value >= 1 and "%" not in str(given):
        percent = f"{str(given).strip()}%"
        raise UsageError(f"{option} is {given!r}, which is ambiguous. Write {percent}.")
    return value


def require_size(option: str, n: int) -> int:
    if not 4 <= n <= LARGEST_N:
        raise UsageError(f"{option} has the size {n}. Sizes run from 4 to {LARGEST_N}.")
    return n


def _size_range(item: str) -> range:
    match = re.fullmatch(r"(\d{1,9})(?:(?:-|:|\.\.)(\d{1,9})(?::(\d{1,9}))?)?", item.strip())
    if match:
        first = int(match[1])
        last = int(match[2] or first)
        step = int(match[3] or 1)
        if first <= last and step > 0:
            return range(require_size("--sizes", first), require_size("--sizes", last) + 1, step)
    raise UsageError(
        f"--sizes has {item!r}. Give numbers and rising ranges, such as 121,122,393-408 "
        "or 100-400:50."
    )


def sizes(text: str) -> tuple[int, ...]:
    """Parse 121,122 or 393-408 or 100-400:50 (also written 100:400:50). Ends are included."""
    found: set[int] = set()
    for item in text.split(","):
        found.update(_size_range(item))
    if len(found) > _MOST_SIZES:
        raise UsageError(f"--sizes has {len(found)} sizes; the limit is {_MOST_SIZES}. Add a step.")
    return tuple(sorted(found))


def shape(text: str) -> tuple[int, int]:
    """400, or 300x500 for rows x columns."""
    match = re.fullmatch(r"(\d{1,9})(?:\s*[x\u00d7]\s*(\d{1,9}))?", text.strip().lower())
    if not match:
        raise UsageError(f"The size is {text!r}. Give a whole number such as 400, or 300x500.")
    return require_size("N", int(match[1])), require_size("N", int(match[2] or match[1]))


def optional(
    parser: Callable[[str, Given], Parsed], option: str, given: Given | None
) -> Parsed | None:
    """Parse an option that may have been left out."""
    return None if given is None else parser(option, given)
