"""The columns of a table, whatever its format. The content decides that, not the name."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Column, columns_of_table
from .opening import first_bytes, is_fits, read_text, require_rows, stream

Found = tuple[list[Column], dict[str, Any]]
"""The columns, and what the file says of them in the manner of header cards."""

_OTHERS = {
    b"ARROW1": "Arrow", b"FEA1": "Feather", b"SQLite format": "SQLite", b"root\0": "ROOT",
    b"#ASDF": "ASDF", b"MATLAB": "MATLAB", b"\x80\x04": "a pickle", b"\x80\x05": "a pickle",
    b"\x28\xb5\x2f\xfd": "compressed with zstd", b"%PDF": "PDF", b"\x89PNG": "a picture",
}  # fmt: skip
_MARKUP = {r'\s*(\[\s*[\[{]|\{\s*")': "JSON", r"(?i)\s*<(\?xml|!doctype|html|table)": "HTML or XML"}


def _unreadable(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"{path} is {kind}, which is not read here. Save it as FITS, VOTable, Parquet or CSV."
    )


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Other people's parsers can fail in any way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if str(path) in str(error) and isinstance(error, ValueError):  # one of our own
            raise
        raise ValueError(
            f"{path} is not valid {kind}: it may be cut short ({error}). Save it again."
        ) from None


def _require_extra(path: Path, kind: str, module: str) -> None:
    if find_spec(module) is None:
        raise ValueError(f"{path} is {kind}. To read it, run: pip install {module}")


def _only(path: Path, tables: dict[str, Any]) -> Any:
    if not tables:
        raise ValueError(f"{path} has no catalogue. For shear maps, give two: G1 G2.")
    if len(tables) > 1:
        raise ValueError(
            f"{path} has several tables ({', '.join(tables)}). Save the galaxies' alone."
        )
    return next(iter(tables.values()))


def _npy_rows(file: Any) -> int:
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    return max(read(file)[0], default=0)


def _of_array(path: Path, array: Any) -> list[Column]:
    from astropy.table import Table

    if array.dtype.names:
        return columns_of_table(Table(array.ravel(), copy=False))
    if array.ndim != 2 or max(array.shape) < 4 * min(array.shape):
        raise ValueError(f"{path} is one array. Give two shear maps: reconstruct G1 G2.")
    return [Column("", "", each) for each in (array.T if len(array) > len(array.T) else array)]


def _of_named(path: Path, arrays: dict[str, Any]) -> list[Column]:
    """Either one array for each column, or one table among them."""
    from astropy.table import Table

    wide = {name: each for name, each in arrays.items() if each.dtype.names}
    if wide or len(arrays) == 1:
        return _of_array(path, _only(path, wide or arrays))
    rows = max((len(each) for each in arrays.values() if each.ndim), default=0)
    columns = {name: each for name, each in arrays.items() if each.shape[:1] == (rows,)}
    return columns_of_table(Table(columns, copy=False))


def _npy(path: Path) -> Found:
    with _reading(path, "NumPy data"), stream(path) as file:
        require_rows(path, _npy_rows(file))
        file.seek(0)
        return _of_array(path, np.load(file)), {}


def _npz(path: Path) -> Found:
    with _reading(path, "as npz, and a spreadsheet is not read"), zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError(f"{path} is a spreadsheet or a zip archive. Save or unpack it as CSV.")
        for name in archive.namelist():
            with archive.open(name) as file:
                require_rows(path, _npy_rows(file))
        with np.load(path) as arrays:
            return _of_named(path, dict(arrays)), {}


def _parquet(path: Path) -> Found:
    from astropy.table import Table

    _require_extra(path, "Parquet", "pyarrow")
    from pyarrow import parquet

    with _reading(path, "Parquet"):
        require_rows(path, (about := parquet.read_metadata(path)).num_rows)
        if b"table_meta_yaml" in (about.metadata or {}) and find_spec("pandas"):
            table = Table.read(path, format="parquet")  # with its units; astropy needs pandas
            return columns_of_table(table), dict(table.meta)
        return _arrow_columns(parquet.read_table(path)), {}


def _arrow_columns(table: Any) -> list[Column]:
    from astropy.table.meta import get_header_from_yaml

    text = (table.schema.metadata or {}).get(b"table_meta_yaml", b"datatype: []").decode()
    units = {
        each["name"]: each.get("unit", "") for each in get_header_from_yaml([text])["datatype"]
    }
    columns = []
    for name in table.column_names:
        values = table[name].combine_chunks().to_numpy(zero_copy_only=False)  # nulls become NaN
        columns.append(
            Column(
                name, units.get(name, ""), values.astype(str) if values.dtype == object else values
            )
        )
    return columns


def _hdf5(path: Path) -> Found:
    from astropy.table import Table

    _require_extra(path, "HDF5", "h5py")
    import h5py

    groups: dict[str, list[Any]] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and "__table_column_meta__" not in name:
            whole = node.dtype.names or node.shape[1:] not in ((), (2,))
            groups.setdefault(node.name if whole else node.parent.name, []).append(node)

    with _reading(path, "HDF5"), h5py.File(path) as file:
        file.visititems(visit)
        nodes = _only(
            path,
            {k: v for k, v in groups.items() if len(v) > 2 or v[0].dtype.names or v[0].ndim == 2},
        )
        require_rows(path, max(max(node.shape) for node in nodes))
        if nodes[0].dtype.names:
            table = Table.read(file, path=nodes[0].name, format="hdf5")
            return columns_of_table(table), dict(table.meta)
        named = {node.name.rpartition("/")[2]: node for node in nodes}
        units = {
            name: str(node.attrs.get("unit", node.attrs.get("units", "")))
            for name, node in named.items()
        }
        columns = _of_named(path, {name: node[()] for name, node in named.items()})
        return [Column(each.name, units.get(each.name, ""), each.values) for each in columns], {}


def _votable(path: Path, text: str) -> Found:
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*\bhref", text):
        raise ValueError(f"{path} only points to its data. Save it with the rows inside.")
    require_rows(path, text.count("<TR"))
    with _reading(path, "VOTable"):
        source = io.BytesIO(re.sub(r"\A\s*<\?xml[^>]*>", '<?xml version="1.0"?>', text).encode())
        file = votable.parse(source, verify="ignore")
        wide = [each for each in file.iter_tables() if len(each.fields) >= 3]
        chosen = _only(path, {f"{i} {t.name or 'unnamed'}": t for i, t in enumerate(wide, 1)})
        require_rows(path, len(chosen.array))
        systems = list(file.iter_coosys())
        columns = columns_of_table(chosen.to_table(use_names_over_ids=True))
    for index, each in enumerate(chosen.fields if len(columns) == len(chosen.fields) else ()):
        for system in (
            s for s in systems if each.ref == s.ID or (not each.ref and len(systems) == 1)
        ):
            cards = {"RADESYS": str(system.system).removeprefix("eq_"), "EQUINOX": system.equinox}
            columns[index].cards.update(cards)
    return columns, {}


def _ecsv(path: Path, text: str) -> Found:
    from astropy.table import Table

    with _reading(path, "ECSV"):
        table = Table.read(text.strip().split("\n"), format="ascii.ecsv")
    return columns_of_table(table), dict(table.meta)


def read_columns(path: Path, by_number: bool) -> Found:
    """``by_number`` says that the columns will be chosen so, and a bad header does no harm."""
    if is_fits(path):
        from .fits_table import fits_columns

        return fits_columns(path)
    start = first_bytes(path)
    binary = {b"\x93NUMPY": _npy, b"PK\x03\x04": _npz, b"PAR1": _parquet, b"\x89HDF": _hdf5}
    for magic in filter(start.startswith, binary):
        return binary[magic](path)
    for magic in filter(start.startswith, _OTHERS):
        raise _unreadable(path, _OTHERS[magic])
    text = read_text(path)
    if re.match(r"\s*<", text) and "VOTABLE" in text[:10000]:
        return _votable(path, text)
    for pattern in (each for each in _MARKUP if re.match(each, text)):
        raise _unreadable(path, _MARKUP[pattern])
    require_rows(path, text.count("\n") - 1)
    if text.lstrip().startswith("# %ECSV"):
        return _ecsv(path, text)
    from .text_table import text_columns

    return text_columns(text, path, by_number), {}
