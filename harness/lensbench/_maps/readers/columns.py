"""A table's columns: which hold positions, ellipticities and weights, and their numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._output.quantities import from_sexagesimal
from lensbench._output.tables import some_of
from lensbench._types import Array, Mask

from .known_names import Kind, is_a, role_of, split_unit

# Columns, and their roles.

_USAGE = "--columns RA,DEC,G1,G2[,WEIGHT], by name or number"
TRUTHS = {"true": True, "t": True, "yes": True, "false": False, "f": False, "no": False}


@dataclass(frozen=True)
class Column:
    """One column of a table as it was read, with its name and unit.

    ``name`` is empty in a file with no header. ``cards`` give the frame of a position.
    """

    name: str
    unit: str
    values: Any
    cards: dict[str, Any] = field(default_factory=dict)

    @property
    def stated_unit(self) -> str:
        return self.unit.strip("[]() ") or split_unit(self.name)[1]

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "SUO"

    def words(self, rows: Any = np.s_[:]) -> Any:
        """The values as text without padding, and empty where they are missing."""
        values = np.ma.filled(self.values[rows], "")
        if values.dtype.kind == "S":
            values = np.strings.decode(values, "latin-1")
        return np.strings.strip(values.astype(str))

    @property
    def is_boolean(self) -> bool:
        if not self.is_text:
            return bool(self.values.dtype.kind == "b")
        seen = set(np.strings.lower(self.words(np.s_[:1000])).ravel().tolist()) - {""}
        return bool(seen) and seen <= TRUTHS.keys()


@dataclass(frozen=True)
class RawTable:
    """A table's columns as they were read, before any is chosen or converted.

    ``cards`` are what the file says of the columns, in the manner of a FITS header.
    """

    columns: list[Column]
    cards: dict[str, Any] = field(default_factory=dict)
    joined: int = 1  # how many of the file's tables it was made of


def _sky_columns(coordinates: Any) -> list[Column]:
    equinox = getattr(coordinates.frame, "equinox", None)
    cards = {"RADESYS": coordinates.frame.name, "EQUINOX": equinox and equinox.value}
    return [
        Column("ra", "deg", coordinates.spherical.lon.deg, cards),
        Column("dec", "deg", coordinates.spherical.lat.deg, cards),
    ]


def of_varying_length(name: str, rows: int) -> Column:
    """Nothing here can use such a column, so it keeps only its name and its place."""
    return Column(name, "", np.empty((rows, 0)))


def holds_lists(values: Any) -> bool:
    if values.dtype.kind != "O":
        return False
    return any(isinstance(cell, np.ndarray | list | dict) for cell in np.ma.getdata(values).flat)


def split_pairs(column: Column) -> list[Column]:
    """A column of pairs, such as g = (g1, g2), counts as two. A 2 x 2 matrix gives its diagonal."""
    name = column.name
    if holds_lists(column.values):
        return [of_varying_length(name, len(column.values))]
    if column.values.shape[1:] == (2,):
        return [Column(f"{name}[{n}]", column.unit, column.values[:, n]) for n in (0, 1)]
    if column.values.shape[1:] == (2, 2) and is_a(Kind.RESPONSE, f"{name}11"):
        return [Column(f"{name}{n}{n}", "", column.values[:, n - 1, n - 1]) for n in (1, 2)]
    return [column]


def of_astropy(table: Any) -> RawTable:
    found = []
    for name in table.colnames:
        given = table[name]
        if hasattr(given, "frame"):
            found += _sky_columns(given)
            continue
        unit = str(getattr(given, "unit", None) or "")
        plain = getattr(given, "value", given)
        hidden = getattr(plain, "mask", np.ma.nomask)
        values = np.ma.array(getattr(plain, "unmasked", plain), mask=hidden)
        found += split_pairs(Column(name, unit, values))
    return RawTable(found, dict(table.meta))


def describe(columns: Sequence[Column], index: int) -> str:
    name = columns[index].name
    return f"column {index + 1} ({name})" if name else f"column {index + 1}"


def _what_it_has(columns: Sequence[Column]) -> str:
    if not any(column.name for column in columns):
        return f"The file has {len(columns)} columns and no header."
    names = [f"{number} {column.name}" for number, column in enumerate(columns, 1)]
    return f"The file has: {some_of(names, 40)}."


def find(columns: Sequence[Column], wanted: str) -> int:
    """Return the index of the column that the user named.

    By its exact name, or else in any case, or else without its unit, or else by number.
    """
    spellings: list[Callable[[str], str]] = [str, str.casefold, lambda name: split_unit(name)[0]]
    for spelt in spellings:
        found = [
            index for index, column in enumerate(columns) if spelt(column.name) == spelt(wanted)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise UsageError(f"Several columns are named {wanted!r}. Give its number instead.")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return int(wanted) - 1
    raise UsageError(f"There is no column {wanted!r}; numbers start at 1. {_what_it_has(columns)}")


def _role(column: Column) -> Kind | None:
    role = role_of(column.name)
    is_varying = column.values.shape[1:] == (0,)
    if role is None or is_varying or (column.is_boolean and role is not Kind.WEIGHT):
        return None
    is_shape = role in (Kind.G1, Kind.G2)
    if is_shape and column.values.dtype.kind in "iu" and len(column.values):
        is_zero_or_one = column.values.min() >= 0 and column.values.max() <= 1
        if is_zero_or_one:  # true and false, saved as numbers
            return None
    return role


@dataclass(frozen=True)
class Choice:
    """The indices of the two positions, g1, g2 and any weight, and whether they are on a plane."""

    indices: list[int]
    flat: bool

    @property
    def has_weight(self) -> bool:
        return len(self.indices) == 5


def _by_names(columns: Sequence[Column], flat: bool) -> Choice:
    roles = [_role(column) for column in columns]
    if not {Kind.RA, Kind.DEC, Kind.X, Kind.Y} & set(roles):
        raise UsageError(
            "The table seems to have no positions. No column looks like ra and dec, or x and y. "
            f"{_what_it_has(columns)} Add them, or give {_USAGE}."
        )
    has_sky = Kind.RA in roles and Kind.DEC in roles
    use_plane = Kind.X in roles and Kind.Y in roles and (flat or not has_sky)
    positions = (Kind.X, Kind.Y) if use_plane else (Kind.RA, Kind.DEC)
    chosen = []
    for role in (*positions, Kind.G1, Kind.G2, Kind.WEIGHT):
        found = [index for index, other_role in enumerate(roles) if other_role is role]
        name = role.name.lower()
        if len(found) > 1:
            options = " or ".join(describe(columns, index) for index in found)
            raise UsageError(f"Which is {name}: {options}? Say with {_USAGE}.")
        if not found and role is not Kind.WEIGHT:
            raise UsageError(f"No column looks like {name}. {_what_it_has(columns)} Give {_USAGE}.")
        chosen += found
    return Choice(chosen, flat or use_plane)


def choose(columns: Sequence[Column], wanted: Sequence[str | int] | None, flat: bool) -> Choice:
    if wanted is not None:
        chosen = [find(columns, str(request).strip()) for request in wanted]
        if len(chosen) not in (4, 5) or len(set(chosen)) < len(chosen):
            raise UsageError(f"Give four or five different columns: {_USAGE}.")
        for index in chosen[:4]:
            if columns[index].is_boolean:
                raise UsageError(f"{describe(columns, index)} is true or false. Give {_USAGE}.")
        positions = {role_of(columns[index].name) for index in chosen[:2]}
        return Choice(chosen, flat or positions == {Kind.X, Kind.Y})
    if any(column.name for column in columns):
        return _by_names(columns, flat)
    if len(columns) < 4:
        raise UsageError(f"A catalogue needs two positions, g1 and g2. {_what_it_has(columns)}")
    return Choice(list(range(min(len(columns), 5))), flat)


# Numbers, as people write them.

_MISSING = ("", "-", "--", "---", "...", "na", "n/a", "#n/a", "null", "none", "?", ".", "\\n")
_SEXAGESIMAL = re.compile(r"([-+]?\d+)[:hd\s?]+(\d+)[:m\s'?]+([\d.]+)[s\"'?]*")


@dataclass(frozen=True)
class Numbers:
    """The values of a column, converted to numbers.

    ``values`` are NaN where the column is empty.
    """

    values: Array
    is_sexagesimal: bool = False


def _number(text: str) -> float:
    try:
        return float(text.replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return float(TRUTHS.get(text, np.nan))


def _sexagesimal(text: str) -> float:
    match = _SEXAGESIMAL.fullmatch(text)
    return from_sexagesimal([_number(part) for part in match.groups()]) if match else np.nan


def _numerals(column: Column) -> tuple[Any, Mask]:
    """The texts, without a spreadsheet's marks around them, and which of them are not missing."""
    texts = np.strings.lower(np.strings.strip(column.words(), " '="))
    return texts, ~np.isin(texts, _MISSING)


def numbers_among_words(column: Column) -> tuple[Array, Mask]:
    """Read the numbers of a column that has words too.

    For labels such as 12 and N4: the numbers, NaN for a word, and which rows have either.
    """
    texts, is_given = _numerals(column)
    numbers = np.array([_number(text.replace(",", ".")) for text in texts.tolist()])
    return numbers, is_given & (texts != "nan")


def _of_text(column: Column, label: str, is_angle: bool) -> Numbers:
    texts, is_given = _numerals(column)
    has_comma = np.strings.find(texts, ",") >= 0
    if has_comma.any() and np.any(np.strings.find(texts, ".") >= 0):
        raise UsageError(
            f"{label} has both commas and points in its numbers, as in "
            f"{str(texts[has_comma][0])!r}. Save it with one decimal mark and no thousands "
            "separator."
        )
    words = [text.replace(",", ".") for text in texts.tolist()]
    found = Numbers(np.array([_number(word) for word in words]))
    if is_angle and np.isnan(found.values[is_given]).all():
        found = Numbers(np.array([_sexagesimal(word) for word in words]), is_sexagesimal=True)

    # A word, such as a repeated header, is a row to drop. A mangled number is worth a message.
    unread = [words[row] for row in np.flatnonzero(np.isnan(found.values) & is_given)]
    mangled = [word for word in unread if re.match(r"[-+(]?[\d.]", word)]
    if mangled or 2 * len(unread) > len(words):
        raise UsageError(
            f"{label} has {(mangled or unread)[0]!r}, which is not a number. Correct it, or choose "
            "another column with --columns."
        )
    return found


def read_numbers(column: Column, label: str, is_angle: bool = False) -> Numbers:
    values = column.values
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return Numbers(np.ma.filled(values.astype(float), np.nan))
    holds_objects = values.dtype.kind == "O"
    if not column.is_text or (holds_objects and not all(isinstance(v, str) for v in values.flat)):
        raise UsageError(f"{label} does not hold real numbers. Choose another with --columns.")
    return _of_text(column, label, is_angle)
