"""Sizes, times, memory, shares and angles, as people type them."""

import math
import re
from collections.abc import Mapping

LARGEST_N = 16384
_MOST_SIZES = 2000

_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_BYTES = {"B": 1.0, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
_BYTES |= {"KiB": 2.0**10, "MiB": 2.0**20, "GiB": 2.0**30}
_ARCMINUTES = {"arcmin": 1.0, "arcsec": 1 / 60, "deg": 60.0, "'": 1.0, '"': 1 / 60}
_ARCMINUTES |= {"degree": 60.0, "rad": 10800 / math.pi}


def _quantity(option: str, text: str, units: Mapping[str, float], example: str) -> float:
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*", text.lower())
    scales = {unit.lower(): scale for unit, scale in units.items()}
    if match and match[2] in scales and 0 < float(match[1]) * scales[match[2]] < math.inf:
        return float(match[1]) * scales[match[2]]
    names = ", ".join(filter(None, units))
    raise ValueError(
        f"{option} is {text!r}. Give a positive number with a unit ({names}), such as {example}."
    )


def seconds(option: str, text: str) -> float:
    return _quantity(option, text, _SECONDS, "5ms")


def byte_count(option: str, text: str) -> float:
    return _quantity(option, text, _BYTES, "2GB")


def arcminutes(option: str, text: str) -> float:
    return _quantity(option, text, _ARCMINUTES, "0.5arcmin")


def plain_length(option: str, text: str) -> float:
    """A length in the file's own unit."""
    try:
        return _quantity(option, text, dict.fromkeys(("", "px", "pix", "pixel", "pixels"), 1.0), "")
    except ValueError:
        raise ValueError(
            f"{option} is {text!r}, but the file's positions have no angular unit. "
            "Give a plain positive number in the unit of the positions."
        ) from None


def share(option: str, text: str) -> float:
    """5% or 0.05. A bare 5 could be either, so it is refused."""
    value = _quantity(option, text, {"%": 0.01, "": 1.0}, "5%")
    if value >= 1 and "%" not in text:
        raise ValueError(f"{option} is {text!r}, which is ambiguous. Write {text.strip()}%.")
    return value


def require_size(option: str, n: int) -> int:
    if not 4 <= n <= LARGEST_N:
        raise ValueError(f"{option} has the size {n}. Sizes run from 4 to {LARGEST_N}.")
    return n


def sizes(text: str) -> tuple[int, ...]:
    """Parse 121,122 or 393-408 or 100-400:50 (also written 100:400:50). Ends are included."""
    found: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"(\d{1,9})(?:(?:-|:|\.\.)(\d{1,9})(?::(\d{1,9}))?)?", item.strip())
        if not match or int(match[2] or match[1]) < int(match[1]) or int(match[3] or 1) == 0:
            raise ValueError(
                f"--sizes has {item!r}. Give numbers and rising ranges, such as 121,122,393-408 "
                "or 100-400:50."
            )
        first, last = (require_size("--sizes", int(n)) for n in (match[1], match[2] or match[1]))
        found.update(range(first, last + 1, int(match[3] or 1)))
    if len(found) > _MOST_SIZES:
        raise ValueError(f"--sizes has {len(found)} sizes; the limit is {_MOST_SIZES}. Add a step.")
    return tuple(sorted(found))


def shape(text: str) -> tuple[int, int]:
    """400, or 300x500 for rows x columns."""
    match = re.fullmatch(r"(\d{1,9})(?:\s*[x\u00d7]\s*(\d{1,9}))?", text.strip().lower())
    if not match:
        raise ValueError(f"The size is {text!r}. Give a whole number such as 400, or 300x500.")
    return require_size("N", int(match[1])), require_size("N", int(match[2] or match[1]))
