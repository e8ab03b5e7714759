"""Tables in the formats of arrays: npy, npz, HDF5 and Parquet."""

import zipfile
from collections import defaultdict
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Column, Table, columns_of_table, split_pairs
from .opening import parsing, require_rows, stream
from .several_tables import Candidate, Wanted, read_chosen


def _require_extra(path: Path, kind: str, module: str) -> None:
    if find_spec(module) is None:
        raise ValueError(f"{path} is {kind}. To read it, run: pip install {module}")


def _npy_rows(file: Any) -> int:
    if np.lib.format.read_magic(file) == (1, 0):
        shape = np.lib.format.read_array_header_1_0(file)[0]
    else:
        shape = np.lib.format.read_array_header_2_0(file)[0]
    return max(shape, default=0)


def _of_named(arrays: dict[str, Any]) -> Table:
    """One array for each column. Those of another length say something else."""
    rows = max((len(each) for each in arrays.values() if each.ndim), default=0)
    columns = [Column(name, "", each) for name, each in arrays.items() if each.shape[:1] == (rows,)]
    return Table([part for column in columns for part in split_pairs(column)])


def _of_array(path: Path, array: Any) -> Table:
    if array.dtype.names:
        return _of_named({name: array.ravel()[name] for name in array.dtype.names})
    if array.ndim != 2 or max(array.shape) < 4 * min(array.shape):
        raise ValueError(f"{path} is one array. Give two shear maps: reconstruct G1 G2.")
    if array.shape[0] > array.shape[1]:  # there are more galaxies than columns
        array = array.T
    return Table([Column("", "", values) for values in array])


def read_npy(path: Path) -> Table:
    with parsing(path, "NumPy data"), stream(path) as file:
        require_rows(path, _npy_rows(file))
        file.seek(0)
        return _of_array(path, np.load(file))


def read_npz(path: Path, wanted: Wanted) -> Table:
    with parsing(path, "as npz, and a spreadsheet is not read"), zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError(f"{path} is a spreadsheet or a zip archive. Save or unpack it as CSV.")
        for name in archive.namelist():
            with archive.open(name) as file:
                require_rows(path, _npy_rows(file))
        with np.load(path) as file:
            arrays = dict(file)
        tables = {name: each for name, each in arrays.items() if each.dtype.names}
        if not tables and len(arrays) > 1 and wanted is None:
            return _of_named(arrays)
        candidates = [
            Candidate(number, name, max(array.shape, default=0), partial(_of_array, path, array))
            for number, (name, array) in enumerate((tables or arrays).items(), 1)
        ]
        return read_chosen(path, candidates, wanted)


def _arrow_columns(table: Any) -> list[Column]:
    from astropy.table.meta import get_header_from_yaml

    text = (table.schema.metadata or {}).get(b"table_meta_yaml", b"datatype: []").decode()
    described = get_header_from_yaml([text])["datatype"]
    units = {each["name"]: each.get("unit", "") for each in described}
    columns = []
    for name in table.column_names:
        values = table[name].combine_chunks().to_numpy(zero_copy_only=False)  # nulls become NaN
        if values.dtype == object:
            values = np.where(np.equal(values, np.array(None)), "", values.astype(str))
        columns.append(Column(name, units.get(name, ""), values))
    return columns


def read_parquet(path: Path) -> Table:
    _require_extra(path, "Parquet", "pyarrow")
    from astropy.table import Table as AstropyTable
    from pyarrow import parquet

    with parsing(path, "Parquet"):
        about = parquet.read_metadata(path)
        require_rows(path, about.num_rows)
        if b"table_meta_yaml" in (about.metadata or {}) and find_spec("pandas"):
            table = AstropyTable.read(path, format="parquet")  # with its units; that needs pandas
            return Table(columns_of_table(table), dict(table.meta))
        return Table(_arrow_columns(parquet.read_table(path)))


def _of_datasets(path: Path, datasets: list[Any]) -> Table:
    from astropy.table import Table as AstropyTable

    first = datasets[0]
    if first.dtype.names:
        table = AstropyTable.read(first.file, path=first.name, format="hdf5")
        return Table(columns_of_table(table), dict(table.meta))
    if len(datasets) == 1:
        return _of_array(path, first[()])
    named = {each.name.rpartition("/")[2]: each for each in datasets}
    units = {
        name: str(each.attrs.get("unit", each.attrs.get("units", "")))
        for name, each in named.items()
    }
    columns = _of_named({name: each[()] for name, each in named.items()}).columns
    return Table([replace(column, unit=units.get(column.name, "")) for column in columns])


def read_hdf5(path: Path, wanted: Wanted) -> Table:
    """A table is one dataset, or a group with a dataset for each column."""
    _require_extra(path, "HDF5", "h5py")
    import h5py

    groups: dict[str, list[Any]] = defaultdict(list)

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and "__table_column_meta__" not in name:
            is_column = not node.dtype.names and node.shape[1:] in ((), (2,))
            if is_column:
                groups[node.parent.name].append(node)
            else:
                groups[node.name].append(node)

    with parsing(path, "HDF5"), h5py.File(path) as file:
        file.visititems(visit)
        candidates: list[Candidate] = []
        for name, datasets in groups.items():
            if len(datasets) > 2 or datasets[0].dtype.names or datasets[0].ndim == 2:
                rows = max(max(each.shape) for each in datasets)
                read = partial(_of_datasets, path, datasets)
                candidates.append(Candidate(len(candidates) + 1, name, rows, read))
        return read_chosen(path, candidates, wanted)
