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
GRID_SIZES = range(4, LARGEST_N + 1)  # of the paper's problem
ANY_SIZES = range(1, 10**9 + 1)  # of a user's own
_SIZE = r"(\d{1,12}(?:e\d)?)"
_MOST_SIZES = 2000

_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_BYTES = {"B": 1.0, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
_BYTES |= {"KiB": 2.0**10, "MiB": 2.0**20, "GiB": 2.0**30}
_ARCMINUTES = {"arcmin": 1.0, "arcsec": 1 / 60, "deg": 60.0, "'": 1.0, '"': 1 / 60}
_ARCMINUTES |= {"degree": 60.0, "rad": 10800 / math.pi}
_SHARES = {"%": 0.01, "": 1.0}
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
    """Parse a radius that is given as an angle.

    For an option that takes a length as well, which its error says.
    """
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
    value = _quantity(option, given, _SHARES, "5%")
    if value >= 1 and "%" not in str(given):
        percent = f"{str(given).strip()}%"
        raise UsageError(f"{option} is {given!r}, which is ambiguous. Write {percent}.")
    return value


def error_limit(option: str, given: str | float, is_share: bool) -> float:
    """Parse the largest error. A user's own measure need be no share, so a bare 5 is then 5."""
    return share(option, given) if is_share else _quantity(option, given, _SHARES, "1e-3 or 5%")


def require_size(option: str, n: int, allowed: range = GRID_SIZES) -> int:
    if n not in allowed:
        raise UsageError(
            f"{option} has the size {n}. Sizes run from {allowed[0]} to {allowed[-1]}."
        )
    return n


def _whole(text: str) -> int:
    return int(float(text))  # which reads 1e6 too


def _size_range(item: str, allowed: range) -> range:
    match = re.fullmatch(rf"{_SIZE}(?:(?:-|:|\.\.){_SIZE}(?::{_SIZE})?)?", item.strip())
    if match:
        first = _whole(match[1])
        last = _whole(match[2] or match[1])
        step = _whole(match[3] or "1")
        if first <= last and step > 0:
            require_size("--sizes", first, allowed)
            return range(first, require_size("--sizes", last, allowed) + 1, step)
    raise UsageError(
        f"--sizes has {item!r}. Give numbers and rising ranges, such as 121,122,393-408 "
        "or 100-400:50."
    )


def sizes(text: str, allowed: range = GRID_SIZES) -> tuple[int, ...]:
    """Parse 121,122 or 393-408 or 100-400:50 (also written 100:400:50). Ends are included."""
    found: set[int] = set()
    for item in text.split(","):
        listed = _size_range(item, allowed)
        found.update(listed[: _MOST_SIZES + 1])  # a range may hold a billion
        if len(found) > _MOST_SIZES:
            count = max(len(found), len(listed))
            raise UsageError(f"--sizes has {count} sizes; the limit is {_MOST_SIZES}. Add a step.")
    return tuple(sorted(found))


def size_or_shape(text: str) -> int | tuple[int, int]:
    """Parse 400, or 300x500 for rows x columns."""
    match = re.fullmatch(rf"{_SIZE}(?:\s*[x\u00d7]\s*{_SIZE})?", text.strip().lower())
    if not match:
        raise UsageError(f"The size is {text!r}. Give a whole number such as 400, or 300x500.")
    return _whole(match[1]) if match[2] is None else (_whole(match[1]), _whole(match[2]))


def shape(text: str) -> tuple[int, int]:
    """Parse a grid's size as `size_or_shape` does, and return its two sides."""
    size = size_or_shape(text)
    ny, nx = (size, size) if isinstance(size, int) else size
    return require_size("N", ny), require_size("N", nx)


def optional(
    parser: Callable[[str, Given], Parsed], option: str, given: Given | None
) -> Parsed | None:
    """Parse an option that may have been left out."""
    return None if given is None else parser(option, given)
