"""Read a table, whatever its format. The content decides that, not the name.

`read_table`, at the end, chooses the reader. Plain text has its own module, `text_table`.
"""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensbench._maps.fits import open_fits
from lensbench._output.errors import UsageError

from .columns import Column, RawTable, holds_lists, of_astropy, of_varying_length, split_pairs
from .opening import (
    UnreadTable,
    Wanted,
    first_bytes,
    is_fits,
    parsing,
    read_chosen,
    read_text,
    require_rows,
    require_whole_fits,
    stream,
)

# FITS, with its nulls as the standard defines them.


def _binary_column(hdu: Any, number: int) -> list[Column]:
    column = hdu.columns[number]
    if column.format.p_format == "A":  # text of varying length
        texts = ["".join(characters) for characters in hdu.data.field(number)]
        return [Column(column.name, "", np.array(texts))]
    if column.format.p_format:
        return [of_varying_length(column.name, len(hdu.data))]
    values = np.asarray(hdu.data.field(number))
    stored = hdu.data.view(np.ndarray)
    unscaled = stored[stored.dtype.names[number]]  # a null is the integer that is stored
    hidden = unscaled == column.null if isinstance(column.null, int) else np.ma.nomask
    return split_pairs(Column(column.name, column.unit or "", np.ma.array(values, mask=hidden)))


def _ascii_column(hdu: Any, number: int) -> list[Column]:
    """Read one column of a FITS ASCII table.

    astropy reads a null, and an empty field, as 0 or not at all.
    """
    column = hdu.columns[number]
    stored = hdu.data.view(np.ndarray)
    texts: Any = np.strings.strip(stored[stored.dtype.names[number]])
    if column.format.startswith("A"):
        return [Column(column.name, column.unit or "", texts)]
    is_null = np.isin(texts, [b"", str(column.null or "").strip().encode()])
    is_long_integer = column.format.startswith("I") and column.format.width > 15
    if is_long_integer and not (column.bscale or column.bzero):  # a float would lose digits
        return [Column(column.name, column.unit or "", np.where(is_null, b"", texts))]
    has_point = np.strings.find(texts, b".") >= 0
    implied_scale = np.where(has_point, 1, 10.0 ** -(column.format.precision or 0))
    texts = np.where(is_null, b"nan", np.strings.replace(np.strings.upper(texts), b"D", b"E"))
    try:
        values = texts.astype(float) * implied_scale * (column.bscale or 1) + (column.bzero or 0)
    except ValueError:  # the word is named if this column is ever used
        values = np.strings.lower(texts)
    return [Column(column.name, column.unit or "", values)]


def _fits_columns(hdu: Any) -> list[Column]:
    if "---BEGIN-ASTROPY-SERIALIZED-COLUMNS" in str(hdu.header.get("COMMENT", "")):
        return _with_astropy_classes(hdu)
    read = _ascii_column if isinstance(hdu, fits.TableHDU) else _binary_column
    return [column for number in range(len(hdu.columns)) for column in read(hdu, number)]


def _with_astropy_classes(unit: Any) -> list[Column]:
    """Read the columns of a FITS table that holds astropy's own classes.

    Such as a SkyCoord with its frame. Only then, since astropy's tables are slow to import.
    """
    from astropy.table import MaskedColumn, Table

    table = Table.read(unit, mask_invalid=False, unit_parse_strict="silent")
    for number, column in enumerate(unit.columns):
        if isinstance(column.null, int) and column.name in table.colnames:
            parts = _binary_column(unit, number)
            if len(parts) == 1:
                table[column.name] = MaskedColumn(parts[0].values, unit=table[column.name].unit)
    return of_astropy(table).columns


def _of_hdu(primary: Any, hdu: Any) -> RawTable:
    cards = {}
    for card in (*primary.header.cards, *hdu.header.cards):
        with suppress(fits.VerifyError):
            cards[card.keyword] = card.value
    return RawTable(_fits_columns(hdu), cards)


def _read_fits_table(path: Path, wanted: Wanted) -> RawTable:
    with open_fits(path) as hdus:
        tables = {
            number: hdu
            for number, hdu in enumerate(hdus)
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
        }
        # A narrow table counts only if the file has nothing else, so as to say what it lacks.
        wide = {number: hdu for number, hdu in tables.items() if hdu.header["TFIELDS"] >= 3}
        has_more = wide or any(hdu.is_image and hdu.shape for hdu in hdus)
        candidates = [
            UnreadTable(number, hdu.name, hdu.header["NAXIS2"], partial(_of_hdu, hdus[0], hdu))
            for number, hdu in (wide if has_more else tables).items()
        ]
        if not candidates:
            require_whole_fits(path)
        return read_chosen(path, candidates, wanted)


# The formats of arrays: npy, npz, Parquet and HDF5.


def _require_extra(path: Path, kind: str, module: str) -> None:
    if find_spec(module) is None:
        raise UsageError(f"{path} is {kind}. To read it, run: pip install {module}")


def _npy_type(path: Path, file: Any) -> Any:
    """Read an array's header alone, and refuse it if it has too many rows."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    require_rows(path, max(shape, default=0))
    return dtype


def _of_named(arrays: dict[str, Any]) -> RawTable:
    """One array for each column. Those of another length say something else."""
    rows = max((len(array) for array in arrays.values() if array.ndim), default=0)
    columns = [
        Column(name, "", array) for name, array in arrays.items() if array.shape[:1] == (rows,)
    ]
    return RawTable([part for column in columns for part in split_pairs(column)])


def _of_array(path: Path, array: Any) -> RawTable:
    if array.dtype.names:
        return _of_named({name: array.ravel()[name] for name in array.dtype.names})
    if array.ndim != 2 or max(array.shape) < 4 * min(array.shape):
        raise UsageError(f"{path} is one array. Give two shear maps: reconstruct G1 G2.")
    if array.shape[0] > array.shape[1]:  # there are more galaxies than columns
        array = array.T
    return RawTable([Column("", "", values) for values in array])


def _read_npy(path: Path) -> RawTable:
    with parsing(path, "NumPy data"), stream(path) as file:
        _npy_type(path, file)
        file.seek(0)
        return _of_array(path, np.load(file))


def _read_npz(path: Path, wanted: Wanted) -> RawTable:
    with parsing(path, "as npz, and a spreadsheet is not read"), zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise UsageError(f"{path} is a spreadsheet or a zip archive. Save or unpack it as CSV.")
        plain = []
        for name in archive.namelist():
            with archive.open(name) as file:
                # Lists of varying length are pickled, and a pickle is never loaded.
                if _npy_type(path, file).kind != "O":
                    plain.append(name.removesuffix(".npy"))
        with np.load(path) as file:
            arrays = {name: file[name] for name in plain or file}
        tables = {name: array for name, array in arrays.items() if array.dtype.names}
        if not tables and len(arrays) > 1 and wanted is None:
            return _of_named(arrays)
        candidates = [
            UnreadTable(number, name, max(array.shape, default=0), partial(_of_array, path, array))
            for number, (name, array) in enumerate((tables or arrays).items(), 1)
        ]
        return read_chosen(path, candidates, wanted)


def _arrow_columns(table: Any) -> list[Column]:
    from astropy.table.meta import get_header_from_yaml

    text = (table.schema.metadata or {}).get(b"table_meta_yaml", b"datatype: []").decode()
    described = get_header_from_yaml([text])["datatype"]
    units = {description["name"]: description.get("unit", "") for description in described}
    columns = []
    for name in table.column_names:
        stored = table[name].combine_chunks()
        values = stored.to_numpy(zero_copy_only=False)  # nulls become NaN
        if holds_lists(values):
            columns.append(of_varying_length(name, len(values)))
            continue
        if stored.null_count and str(stored.type).endswith("int64"):  # a float would lose digits
            values = np.ma.array(stored.fill_null(0).to_numpy(), mask=np.isnan(values))
        elif values.dtype == object:
            values = np.where(np.equal(values, np.array(None)), "", values.astype(str))
        columns.append(Column(name, units.get(name, ""), values))
    return columns


def _read_parquet(path: Path) -> RawTable:
    _require_extra(path, "Parquet", "pyarrow")
    from astropy.table import Table
    from pyarrow import parquet

    with parsing(path, "Parquet"):
        about = parquet.read_metadata(path)
        require_rows(path, about.num_rows)
        if b"table_meta_yaml" in (about.metadata or {}) and find_spec("pandas"):
            table = Table.read(path, format="parquet")  # with its units; that needs pandas
            return of_astropy(table)
        return RawTable(_arrow_columns(parquet.read_table(path)))


def _of_datasets(path: Path, datasets: list[Any]) -> RawTable:
    from astropy.table import Table

    first = datasets[0]
    if first.dtype.names:
        table = Table.read(first.file, path=first.name, format="hdf5")
        return of_astropy(table)
    if len(datasets) == 1:
        return _of_array(path, first[()])
    named = {dataset.name.rpartition("/")[2]: dataset for dataset in datasets}
    units = {
        name: str(array.attrs.get("unit", array.attrs.get("units", "")))
        for name, array in named.items()
    }
    columns = _of_named({name: array[()] for name, array in named.items()}).columns
    return RawTable([replace(column, unit=units.get(column.name, "")) for column in columns])


def _read_hdf5(path: Path, wanted: Wanted) -> RawTable:
    """A table is one dataset, or a group with a dataset for each column."""
    _require_extra(path, "HDF5", "h5py")
    import h5py

    groups: dict[str, list[Any]] = defaultdict(list)

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and "__table_column_meta__" not in name:
            is_column = not node.dtype.names and node.shape[1:] in ((), (2,))
            groups[node.parent.name if is_column else node.name].append(node)

    with parsing(path, "HDF5"), h5py.File(path) as file:
        file.visititems(visit)
        candidates: list[UnreadTable] = []
        for name, datasets in groups.items():
            if len(datasets) > 2 or datasets[0].dtype.names or datasets[0].ndim == 2:
                rows = max(max(dataset.shape) for dataset in datasets)
                read = partial(_of_datasets, path, datasets)
                candidates.append(UnreadTable(len(candidates) + 1, name, rows, read))
        return read_chosen(path, candidates, wanted)


# Text that describes its own layout, which astropy reads: VOTable, ECSV, IPAC and the like.

_CHARACTERS_SEEN = 200_000


@dataclass(frozen=True)
class _Dialect:
    """A format of text table that astropy reads, and how it is recognised.

    ``mark`` is a pattern that the start of such a file has, and no plain table does.
    """

    name: str
    reader: str
    mark: str


_JOURNAL = _Dialect("as a journal's table", "cds", r"^Byte-by-byte Description")
_DIALECTS = (
    _Dialect("ECSV", "ecsv", r"\A\s*# %ECSV"),
    # Header lines between bars, and then rows without any.
    _Dialect("IPAC", "ipac", r"\A(\\.*\n|\s*\n)*(\|.*\| *\n){1,4} [^|\n]*$"),
    _JOURNAL,
    _Dialect("AASTeX", "aastex", r"^\s*\\startdata"),
    _Dialect("LaTeX", "latex", r"^\s*\\begin\{tabular"),
    _Dialect("RDB", "rdb", r"\A(#.*\n)*.*\n\d*[NS](\t\d*[NS])+$"),
    _Dialect("DAOPHOT", "daophot", r"^#N .*\n#U .*\n#F "),
    _Dialect("HEASARC's TDAT", "tdat", r"^<HEADER>"),
    _Dialect("reStructuredText", "rst", r"\A(=+ +)+=+ *\n.*\n=[= ]+$"),
    _Dialect("as a table between bars", "fixed_width", r"\A\|.*\| *\n\|[^\n|]*\d[^\n|]*\|"),
)


def _readme_for(path: Path) -> Path | None:
    """The CDS keeps a table's layout in a file ReadMe beside it."""
    readme = path.with_name("ReadMe")
    if not readme.is_file() or readme.stat().st_size > _CHARACTERS_SEEN:
        return None
    heading = rf"(?m)^Byte-by-byte Description of file:.*\b{re.escape(path.name)}\b"
    return readme if re.search(heading, readme.read_text("latin-1")) else None


def _read_described(path: Path, text: str) -> RawTable | None:
    """Return None for plain text, whose layout has to be worked out."""
    start = text[:_CHARACTERS_SEEN]
    dialect = next(
        (dialect for dialect in _DIALECTS if re.search(dialect.mark, start, re.MULTILINE)), None
    )
    lines: Any = None
    if dialect is None and (readme := _readme_for(path)):
        dialect = _JOURNAL
        lines = _with_description(read_text(readme), path.name, text)
    if dialect is None:
        return None
    from astropy.io import ascii

    with parsing(path, dialect.name):
        table = ascii.read(
            lines or text.strip("\n").split("\n"), format=dialect.reader, guess=False
        )
    return of_astropy(table)


def _with_description(readme: str, name: str, text: str) -> list[str]:
    """Put a table's part of the ReadMe above its rows, as the journals do."""
    lines = readme.split("\n")
    first = next(n for n, line in enumerate(lines) if line.startswith("Byte-by") and name in line)
    rules = [n for n in range(first, len(lines)) if lines[n].startswith("------")]
    # The description ends with its third rule.
    end = rules[:3][-1] + 1 if rules else len(lines)
    return [*lines[first:end], *text.rstrip("\n").split("\n")]


def _of_votable(file: Any, element: Any) -> RawTable:
    columns = of_astropy(element.to_table(use_names_over_ids=True)).columns
    if len(columns) != len(element.fields):  # a column of pairs was split
        return RawTable(columns)
    systems = list(file.iter_coosys())
    for column, field in zip(columns, element.fields, strict=True):
        for system in systems:
            if field.ref == system.ID or (not field.ref and len(systems) == 1):
                column.cards["RADESYS"] = str(system.system).removeprefix("eq_")
                column.cards["EQUINOX"] = system.equinox
    return RawTable(columns)


def _read_votable(path: Path, text: str, wanted: Wanted) -> RawTable:
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*\bhref", text):
        raise UsageError(f"{path} only points to its data. Save it with the rows inside.")
    require_rows(path, text.count("<TR"))
    with parsing(path, "VOTable"):
        in_utf8 = re.sub(r"\A\s*<\?xml[^>]*>", '<?xml version="1.0"?>', text).encode()
        file = votable.parse(io.BytesIO(in_utf8), verify="ignore")
        wide = [table for table in file.iter_tables() if len(table.fields) >= 3]
        candidates = [
            UnreadTable(
                number, table.name or "", len(table.array), partial(_of_votable, file, table)
            )
            for number, table in enumerate(wide or file.iter_tables(), 1)
        ]
        return read_chosen(path, candidates, wanted)


# Which format a file has.

# Formats that are known and not read, by how a file starts.
_OTHER_BINARY = {
    b"ARROW1": "Arrow",
    b"FEA1": "Feather",
    b"SQLite format": "SQLite",
    b"root\0": "ROOT",
    b"#ASDF": "ASDF",
    b"MATLAB": "MATLAB",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF": "PDF",
    b"\x89PNG": "a picture",
}
_OTHER_TEXT = {
    r'\s*(\[\s*[\[{]|\{\s*")': "JSON",
    r"(?i)\s*<(\?xml|!doctype|html|table)": "HTML or XML",
}


def _not_read(path: Path, kind: str) -> UsageError:
    return UsageError(
        f"{path} is {kind}, which is not read here. Save it as FITS, VOTable, Parquet or CSV."
    )


def _require_no_choice(path: Path, wanted: Wanted) -> None:
    if wanted is not None:
        raise UsageError(f"{path} holds one table. Leave out --hdu.")


def _read_text_table(
    path: Path, by_number: bool, wanted: Wanted, as_text: Sequence[str]
) -> RawTable:
    text = read_text(path)
    if re.match(r"\s*<", text) and "VOTABLE" in text[:10000]:
        return _read_votable(path, text, wanted)
    for pattern, kind in _OTHER_TEXT.items():
        if re.match(pattern, text):
            raise _not_read(path, kind)
    _require_no_choice(path, wanted)
    require_rows(path, text.count("\n") - 1)
    from .text_table import text_columns

    return _read_described(path, text) or RawTable(text_columns(text, path, by_number, as_text))


def read_table(path: Path, by_number: bool, wanted: Wanted, as_text: Sequence[str]) -> RawTable:
    """Read a table of any supported format.

    ``by_number`` and ``as_text`` are for plain text, as in `text_table.text_columns`.
    """
    if is_fits(path):
        return _read_fits_table(path, wanted)
    start = first_bytes(path)
    if start.startswith(b"PK\x03\x04"):
        return _read_npz(path, wanted)
    if start.startswith(b"\x89HDF"):
        return _read_hdf5(path, wanted)
    if start.startswith(b"\x93NUMPY"):
        _require_no_choice(path, wanted)
        return _read_npy(path)
    if start.startswith(b"PAR1"):
        _require_no_choice(path, wanted)
        return _read_parquet(path)
    for magic, kind in _OTHER_BINARY.items():
        if start.startswith(magic):
            raise _not_read(path, kind)
    return _read_text_table(path, by_number, wanted, as_text)
