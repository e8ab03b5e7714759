"""A table's columns, and which of them hold positions, ellipticities and weights."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._types import Array


@dataclass(frozen=True)
class Column:
    """``name`` is empty in a file with no header. ``cards`` give the frame of a position."""

    name: str
    unit: str
    values: Any
    cards: dict[str, Any] = field(default_factory=dict)


def _sky_columns(coordinates: Any) -> list[Column]:
    equinox = getattr(coordinates.frame, "equinox", None)
    cards = {"RADESYS": coordinates.frame.name, "EQUINOX": equinox and equinox.value}
    angles = coordinates.spherical.lon, coordinates.spherical.lat
    return [
        Column(axis, "deg", v.deg, cards) for axis, v in zip(("ra", "dec"), angles, strict=True)
    ]


def columns_of_table(table: Any) -> list[Column]:
    """For an astropy table. A column of pairs, such as g = (g1, g2), counts as two."""
    found = []
    for name in table.colnames:
        unit, values = str(getattr(table[name], "unit", None) or ""), table[name]
        if hasattr(values, "frame"):
            found += _sky_columns(values)
            continue
        plain = getattr(values, "value", values)
        values = np.ma.array(
            getattr(plain, "unmasked", plain), mask=getattr(plain, "mask", np.ma.nomask)
        )
        if values.shape[1:] == (2,):
            found += [Column(f"{name}[{part}]", unit, values[:, part]) for part in (0, 1)]
        else:
            found.append(Column(name, unit, values))
    return found


_SHAPE = r"(g|e|eps|epsilon|gamma|shear|ell|ellip|ellipticity)"
_FRAME = r"(_?\(?(j?2000|b?1950|icrs|deg|gal)\)?)?"
_NOT_DATA = re.compile(r"err|sigma|psf|var|flag|bias(?!_?corr)|std")
_PATTERNS = {
    "ra": rf"(_|i_?)?(r_?a_?|alpha(win)?|right_?ascension){_FRAME}|x_world|coord_ra",
    "dec": rf"(_|i_?(?=dec))?(dec?l?_?|delta(win)?|declination){_FRAME}|y_world|coord_dec",
    "x": r"x(win)?(_?(image|pos|pix|pixel|px))?|pos_?x",
    "y": r"y(win)?(_?(image|pos|pix|pixel|px))?|pos_?y",
    "g1": rf"(\w+_)?{_SHAPE}(_?1(_\w+)?|(_\w+)?\[0\])",
    "g2": rf"(\w+_)?{_SHAPE}(_?2(_\w+)?|(_\w+)?\[1\])",
    "weight": r"(\w+_)?(weights?|wt|wgt)(_\w+)?|w(_final|_shear|_lens)?",
}
_UNIT_SUFFIX = re.compile(
    r"\s*[(\[/]\s*([^\d\])]+?)\s*[)\]]?$|_(arcmin|arcsec|hours?|rad)$", re.IGNORECASE
)
_MISSING = ("", "-", "--", "---", "na", "n/a", "#n/a", "null", "none", "?", ".", "\\n")


def _split_unit(name: str) -> tuple[str, str]:
    """'RA (deg)' is ra, in degrees."""
    match = _UNIT_SUFFIX.search(name := name.strip())
    stem, unit = (name[: match.start()], match[1] or match[2]) if match else (name, "")
    return re.sub(r"[\s.-]+", "_", stem.lower()), unit


def unit_of(column: Column) -> str:
    return column.unit.strip("[]() ") or _split_unit(column.name)[1]


def role_of(name: str) -> str | None:
    stem = _split_unit(name)[0]
    roles = (role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, stem))
    return None if _NOT_DATA.search(stem) else next(roles, None)


def describe(columns: Sequence[Column], index: int) -> str:
    name = columns[index].name
    return f"column {index + 1}" + (f" ({name})" if name else "")


def _listing(columns: Sequence[Column]) -> str:
    if not any(column.name for column in columns):
        return f"The file has {len(columns)} columns and no header."
    names = [f"{index + 1} {column.name}" for index, column in enumerate(columns)]
    return f"The file has: {', '.join(names[:40])}{', ...' * (len(names) > 40)}."


def find(columns: Sequence[Column], wanted: str) -> int:
    keys: list[Callable[[str], str]] = [str, str.casefold, lambda name: _split_unit(name)[0]]
    for key in keys:
        found = [i for i, column in enumerate(columns) if key(column.name) == key(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"Several columns are named {wanted!r}. Give its number instead.")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return int(wanted) - 1
    raise ValueError(f"There is no column {wanted!r}; numbers start at 1. {_listing(columns)}")


def choose(
    columns: Sequence[Column], wanted: Sequence[str | int] | None, flat: bool
) -> tuple[list[int], bool]:
    """Return the indices of the two positions, g1, g2 and any weight, and whether they are flat."""
    usage = "--columns RA,DEC,G1,G2[,WEIGHT], by name or number"
    roles = [role_of(column.name) for column in columns]
    if wanted is not None:
        chosen = [find(columns, str(each).strip()) for each in wanted]
        if len(chosen) not in (4, 5) or len(set(chosen)) < len(chosen):
            raise ValueError(f"Give four or five different columns: {usage}.")
        return chosen, flat or {roles[chosen[0]], roles[chosen[1]]} == {"x", "y"}
    if not any(column.name for column in columns):
        if len(columns) < 4:
            raise ValueError(f"A catalogue needs two positions, g1 and g2. {_listing(columns)}")
        return list(range(min(len(columns), 5))), flat

    on_sky, on_plane = ({"ra", "dec"} <= set(roles)), ({"x", "y"} <= set(roles))
    positions = ("x", "y") if on_plane and (flat or not on_sky) else ("ra", "dec")
    chosen = []
    for role in (*positions, "g1", "g2", "weight"):
        found = [index for index, each in enumerate(roles) if each == role]
        if len(found) > 1:
            options = " or ".join(describe(columns, index) for index in found)
            raise ValueError(f"Which is {role}: {options}? Say with {usage}.")
        if not found and role != "weight":
            raise ValueError(f"No column looks like {role}. {_listing(columns)} Give {usage}.")
        chosen += found
    return chosen, flat or positions == ("x", "y")


def _number(text: str) -> float:
    try:
        return float(text.replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return np.nan


def _sexagesimal(text: str) -> float:
    match = re.fullmatch(r"([-+]?)(\d+)[:hd\s?]+(\d+)[:m\s'?]+([\d.]+)[s\"'?]*", text)
    if not match:
        return np.nan
    value = int(match[2]) + int(match[3]) / 60 + _number(match[4]) / 3600
    return -value if match[1] == "-" else value


def numbers(column: Column, label: str, angle: bool = False) -> tuple[Array, bool]:
    """Return a column as floats, NaN where it is empty, and whether it was sexagesimal."""
    values = column.values
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.ma.filled(values.astype(float), np.nan), False
    if values.dtype.kind == "O" and all(isinstance(each, str) for each in values.flat):
        values = values.astype(str)
    if values.dtype.kind not in "SU":
        raise ValueError(f"{label} does not hold real numbers. Choose another with --columns.")
    texts = np.strings.lower(np.strings.strip(np.ma.filled(values, "").astype(str), " '="))
    given = ~np.isin(texts, _MISSING)
    commas, points = (np.strings.find(texts, mark) >= 0 for mark in ",.")
    if commas.any() and points.any():
        raise ValueError(
            f"{label} has both commas and points in its numbers, as in {str(texts[commas][0])!r}. "
            "Save it with one decimal mark and no thousands separator."
        )
    words = [text.replace(",", ".") for text in texts.tolist()]
    result, sexagesimal = np.array([_number(word) for word in words]), False
    if angle and np.isnan(result[given]).all():
        result, sexagesimal = np.array([_sexagesimal(word) for word in words]), True

    # A word, such as a repeated header, is a row to drop. A mangled number is worth a message.
    unread = [words[row] for row in np.flatnonzero(np.isnan(result) & given)]
    mangled = [word for word in unread if re.match(r"[-+(]?[\d.]", word)]
    if mangled or 2 * len(unread) > len(words):
        raise ValueError(
            f"{label} has {(mangled or unread)[0]!r}, which is not a number. Correct it, or choose "
            "another column with --columns."
        )
    return result, sexagesimal
