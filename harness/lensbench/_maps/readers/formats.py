"""Read a table, whatever its format. The content decides that, not the name."""

import re
from pathlib import Path

from . import array_tables
from .columns import Table
from .described_tables import read_described, read_votable
from .opening import first_bytes, is_fits, read_text, require_rows
from .several_tables import Wanted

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


def _not_read(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"{path} is {kind}, which is not read here. Save it as FITS, VOTable, Parquet or CSV."
    )


def _require_no_choice(path: Path, wanted: Wanted) -> None:
    if wanted is not None:
        raise ValueError(f"{path} holds one table. Leave out --hdu.")


def _read_text_table(path: Path, by_number: bool, wanted: Wanted) -> Table:
    text = read_text(path)
    if re.match(r"\s*<", text) and "VOTABLE" in text[:10000]:
        return read_votable(path, text, wanted)
    for pattern, kind in _OTHER_TEXT.items():
        if re.match(pattern, text):
            raise _not_read(path, kind)
    _require_no_choice(path, wanted)
    require_rows(path, text.count("\n") - 1)
    from .text_table import text_columns

    return read_described(path, text) or Table(text_columns(text, path, by_number))


def read_table(path: Path, by_number: bool, wanted: Wanted = None) -> Table:
    """``by_number`` says that the columns will be chosen so, and a bad header does no harm."""
    if is_fits(path):
        from .fits_table import read_fits

        return read_fits(path, wanted)
    start = first_bytes(path)
    if start.startswith(b"PK\x03\x04"):
        return array_tables.read_npz(path, wanted)
    if start.startswith(b"\x89HDF"):
        return array_tables.read_hdf5(path, wanted)
    if start.startswith(b"\x93NUMPY"):
        _require_no_choice(path, wanted)
        return array_tables.read_npy(path)
    if start.startswith(b"PAR1"):
        _require_no_choice(path, wanted)
        return array_tables.read_parquet(path)
    for magic, kind in _OTHER_BINARY.items():
        if start.startswith(magic):
            raise _not_read(path, kind)
    return _read_text_table(path, by_number, wanted)
