"""The columns of a FITS table, with its nulls as the standard defines them."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensbench._maps.fits import open_fits

from .columns import Column, Table, columns_of_table, split_pairs
from .opening import require_whole_fits
from .several_tables import Candidate, Wanted, read_chosen


def _binary_column(unit: Any, number: int) -> list[Column]:
    column = unit.columns[number]
    values = np.asarray(unit.data.field(number))
    stored = unit.data.view(np.ndarray)
    hidden: Any = np.ma.nomask
    if isinstance(column.null, int):  # the stored integer, before any scaling
        hidden = stored[stored.dtype.names[number]] == column.null
    return split_pairs(Column(column.name, column.unit or "", np.ma.array(values, mask=hidden)))


def _ascii_column(unit: Any, number: int) -> list[Column]:
    """astropy reads a null, and an empty field, as 0 or not at all."""
    column = unit.columns[number]
    stored = unit.data.view(np.ndarray)
    texts: Any = np.strings.strip(stored[stored.dtype.names[number]])
    if column.format.startswith("A"):
        return [Column(column.name, column.unit or "", texts)]
    is_null = np.isin(texts, [b"", str(column.null or "").strip().encode()])
    has_point = np.strings.find(texts, b".") >= 0
    implied_scale = np.where(has_point, 1, 10.0 ** -(column.format.precision or 0))
    texts = np.where(is_null, b"nan", np.strings.replace(np.strings.upper(texts), b"D", b"E"))
    try:
        values = texts.astype(float) * implied_scale * (column.bscale or 1) + (column.bzero or 0)
    except ValueError:  # the word is named if this column is ever used
        values = np.strings.lower(texts)
    return [Column(column.name, column.unit or "", values)]


def _columns(unit: Any) -> list[Column]:
    if "---BEGIN-ASTROPY-SERIALIZED-COLUMNS" in str(unit.header.get("COMMENT", "")):
        return _with_astropy_classes(unit)
    read = _binary_column
    if isinstance(unit, fits.TableHDU):
        read = _ascii_column
    return [column for number in range(len(unit.columns)) for column in read(unit, number)]


def _with_astropy_classes(unit: Any) -> list[Column]:
    """Such as a SkyCoord with its frame. Only then, since astropy's tables are slow to import."""
    from astropy.table import MaskedColumn
    from astropy.table import Table as AstropyTable

    table = AstropyTable.read(unit, mask_invalid=False, unit_parse_strict="silent")
    for number, column in enumerate(unit.columns):
        if isinstance(column.null, int) and column.name in table.colnames:
            parts = _binary_column(unit, number)
            if len(parts) == 1:
                table[column.name] = MaskedColumn(parts[0].values, unit=table[column.name].unit)
    return columns_of_table(table)


def _read(primary: Any, unit: Any) -> Table:
    cards = {}
    for card in (*primary.header.cards, *unit.header.cards):
        with suppress(fits.VerifyError):
            cards[card.keyword] = card.value
    return Table(_columns(unit), cards)


def read_fits(path: Path, wanted: Wanted) -> Table:
    with open_fits(path) as units:
        candidates = [
            Candidate(number, unit.name, unit.header["NAXIS2"], partial(_read, units[0], unit))
            for number, unit in enumerate(units)
            if isinstance(unit, fits.BinTableHDU | fits.TableHDU) and unit.header["TFIELDS"] >= 3
        ]
        if not candidates:
            require_whole_fits(path)
        return read_chosen(path, candidates, wanted)
