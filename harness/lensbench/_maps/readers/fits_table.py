"""The columns of a FITS table, with its nulls as the standard defines them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from lensbench._maps.fits import open_fits

from .columns import Column, columns_of_table
from .opening import require_rows, require_whole_fits


def _binary(unit: Any) -> list[Column]:
    """TNULL is the stored integer, before any scaling. astropy compares it afterwards."""
    stored = unit.data.view(np.ndarray)
    table = Table.read(unit, mask_invalid=False, unit_parse_strict="silent")
    for column, field in zip(unit.columns, stored.dtype.names, strict=True):
        if isinstance(column.null, int) and column.name in table.colnames:
            values = np.ma.array(np.asarray(table[column.name]), mask=stored[field] == column.null)
            table[column.name] = table.MaskedColumn(values, unit=table[column.name].unit)
    return columns_of_table(table)


def _ascii(unit: Any) -> list[Column]:
    """astropy reads a null, and an empty field, as 0 or not at all."""
    stored, columns = unit.data.view(np.ndarray), []
    for column, field in zip(unit.columns, stored.dtype.names, strict=True):
        values: Any = np.strings.strip(stored[field])
        if not column.format.startswith("A"):
            null = np.isin(values, [b"", str(column.null or "").strip().encode()])
            implied = np.where(
                np.strings.find(values, b".") < 0, 10.0 ** -(column.format.precision or 0), 1
            )
            values = np.where(
                null, b"nan", np.strings.replace(np.strings.upper(values), b"D", b"E")
            )
            try:
                values = values.astype(float) * implied * (column.bscale or 1) + (column.bzero or 0)
            except ValueError:  # the word is named if this column is ever used
                values = np.strings.lower(values)
        columns.append(Column(column.name, column.unit or "", values))
    return columns


def fits_columns(path: Path) -> tuple[list[Column], dict[str, Any]]:
    with open_fits(path) as units:
        tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        tables = [unit for unit in tables if unit.header["TFIELDS"] >= 3]
        if not tables:
            require_whole_fits(path)
            raise ValueError(f"{path} has no catalogue. For shear maps, give two: G1 G2.")
        tables = [unit for unit in tables if unit.name.endswith("OBJECTS")] or tables
        if len(tables) > 1:
            names = ", ".join(unit.name or "unnamed" for unit in tables)
            raise ValueError(f"{path} has several tables ({names}). Save the galaxies' alone.")
        require_rows(path, tables[0].header["NAXIS2"])
        columns = (_ascii if isinstance(tables[0], fits.TableHDU) else _binary)(tables[0])
        cards = {}
        for card in (*units[0].header.cards, *tables[0].header.cards):
            with suppress(fits.VerifyError):
                cards[card.keyword] = card.value
        return columns, cards
