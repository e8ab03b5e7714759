"""Choose among the tables of one file, and join those that belong together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .columns import Column, Table
from .opening import require_rows

Wanted = str | int | Sequence[str | int] | None
"""Names or numbers of tables, as --hdu gives them."""

_MOST_LISTED = 12


@dataclass(frozen=True)
class Candidate:
    """A table that has not been read yet. In a FITS file, ``number`` is that of its HDU."""

    number: int
    name: str
    rows: int
    read: Callable[[], Table]


def _listing(candidates: Sequence[Candidate]) -> str:
    names = [f"{each.number} {each.name or 'unnamed'}" for each in candidates[:_MOST_LISTED]]
    if len(candidates) > _MOST_LISTED:
        names.append("...")
    return ", ".join(names)


def _named(path: Path, candidates: Sequence[Candidate], wanted: Wanted) -> list[Candidate]:
    items: Sequence[str | int] = str(wanted).split(",")
    if isinstance(wanted, list | tuple):
        items = wanted
    numbers = set()
    for item in items:
        key = str(item).strip(" /").casefold()
        found = [each for each in candidates if key == each.name.strip("/").casefold()]
        found = found or [each for each in candidates if key == str(each.number)]
        if not found:
            raise ValueError(
                f"{path} has no table {item!r}. Give --hdu one of these: {_listing(candidates)}."
            )
        numbers |= {each.number for each in found}
    return [each for each in candidates if each.number in numbers]


def _by_default(path: Path, candidates: Sequence[Candidate]) -> Sequence[Candidate]:
    """Tables of one name are the chips of a camera, or the like. SExtractor's are OBJECTS."""
    likely = [each for each in candidates if each.name.endswith("OBJECTS")] or candidates
    if len(likely) > 1 and (len({each.name for each in likely}) > 1 or not likely[0].name):
        raise ValueError(
            f"{path} has several tables ({_listing(likely)}). Choose one with --hdu, or several "
            "to join, between commas."
        )
    return likely


def _joined_column(path: Path, parts: Sequence[Column]) -> Column:
    kinds = {(part.unit, part.is_text, part.values.shape[1:]) for part in parts}
    if len(kinds) > 1:
        raise ValueError(
            f"The tables of {path} differ in the unit or the type of {parts[0].name}. "
            "Choose one with --hdu."
        )
    values = np.concatenate([np.ma.getdata(part.values) for part in parts])
    hidden = np.concatenate([np.ma.getmaskarray(part.values) for part in parts])
    return replace(parts[0], values=np.ma.array(values, mask=hidden))


def _joined(path: Path, tables: Sequence[Table]) -> Table:
    by_name = [
        {each.name.casefold() or str(index): each for index, each in enumerate(table.columns)}
        for table in tables
    ]
    if any(each.keys() != by_name[0].keys() for each in by_name):
        raise ValueError(f"The tables of {path} have different columns. Choose one with --hdu.")
    columns = [_joined_column(path, [each[name] for each in by_name]) for name in by_name[0]]
    return Table(columns, tables[0].cards, joined=len(tables))


def read_chosen(path: Path, candidates: Sequence[Candidate], wanted: Wanted) -> Table:
    if not candidates:
        raise ValueError(f"{path} has no catalogue. For shear maps, give two: G1 G2.")
    if wanted is None:
        chosen = _by_default(path, candidates)
    else:
        chosen = _named(path, candidates, wanted)
    if not chosen:
        raise ValueError(f"--hdu is empty. Give one of these: {_listing(candidates)}.")
    require_rows(path, sum(each.rows for each in chosen))
    filled = [each for each in chosen if each.rows] or chosen[:1]
    tables = [each.read() for each in filled]
    if len(tables) == 1:
        return tables[0]
    return _joined(path, tables)
