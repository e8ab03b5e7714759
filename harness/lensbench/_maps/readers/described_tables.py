"""Text that describes its own layout, which astropy reads: VOTable, ECSV, IPAC and the like."""

import io
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .columns import Table, columns_of_table
from .opening import parsing, read_text, require_rows
from .several_tables import Candidate, Wanted, read_chosen

_CHARACTERS_SEEN = 200_000


@dataclass(frozen=True)
class Layout:
    """``mark`` is a pattern that the start of such a file has, and no plain table does."""

    name: str
    reader: str
    mark: str


_JOURNAL = Layout("as a journal's table", "cds", r"^Byte-by-byte Description")
_LAYOUTS = (
    Layout("ECSV", "ecsv", r"\A\s*# %ECSV"),
    # Header lines between bars, and then rows without any.
    Layout("IPAC", "ipac", r"\A(\\.*\n|\s*\n)*(\|.*\| *\n){1,4} [^|\n]*$"),
    _JOURNAL,
    Layout("AASTeX", "aastex", r"^\s*\\startdata"),
    Layout("LaTeX", "latex", r"^\s*\\begin\{tabular"),
    Layout("RDB", "rdb", r"\A(#.*\n)*.*\n\d*[NS](\t\d*[NS])+$"),
    Layout("DAOPHOT", "daophot", r"^#N .*\n#U .*\n#F "),
    Layout("HEASARC's TDAT", "tdat", r"^<HEADER>"),
    Layout("reStructuredText", "rst", r"\A(=+ +)+=+ *\n.*\n=[= ]+$"),
    Layout("as a table between bars", "fixed_width", r"\A\|.*\| *\n\|[^\n|]*\d[^\n|]*\|"),
)


def _readme_for(path: Path) -> Path | None:
    """The CDS keeps a table's layout in a file ReadMe beside it."""
    readme = path.with_name("ReadMe")
    if not readme.is_file() or readme.stat().st_size > _CHARACTERS_SEEN:
        return None
    heading = rf"(?m)^Byte-by-byte Description of file:.*\b{re.escape(path.name)}\b"
    if not re.search(heading, readme.read_text("latin-1")):
        return None
    return readme


def read_described(path: Path, text: str) -> Table | None:
    """Return None for plain text, whose layout has to be worked out."""
    start = text[:_CHARACTERS_SEEN]
    layout = next((each for each in _LAYOUTS if re.search(each.mark, start, re.MULTILINE)), None)
    lines: Any = None
    if layout is None and (readme := _readme_for(path)):
        layout = _JOURNAL
        lines = _with_description(read_text(readme), path.name, text)
    if layout is None:
        return None
    from astropy.io import ascii

    with parsing(path, layout.name):
        table = ascii.read(lines or text.strip("\n").split("\n"), format=layout.reader, guess=False)
    return Table(columns_of_table(table), dict(table.meta))


def _with_description(readme: str, name: str, text: str) -> list[str]:
    """Put a table's part of the ReadMe above its rows, as the journals do."""
    lines = readme.split("\n")
    first = next(n for n, line in enumerate(lines) if line.startswith("Byte-by") and name in line)
    rules = [n for n in range(first, len(lines)) if lines[n].startswith("------")]
    end = len(lines)
    if rules:  # the description ends with its third rule
        end = rules[:3][-1] + 1
    return [*lines[first:end], *text.rstrip("\n").split("\n")]


def _of_votable(file: Any, element: Any) -> Table:
    columns = columns_of_table(element.to_table(use_names_over_ids=True))
    if len(columns) != len(element.fields):  # a column of pairs was split
        return Table(columns)
    systems = list(file.iter_coosys())
    for column, field in zip(columns, element.fields, strict=True):
        for system in systems:
            if field.ref == system.ID or (not field.ref and len(systems) == 1):
                column.cards["RADESYS"] = str(system.system).removeprefix("eq_")
                column.cards["EQUINOX"] = system.equinox
    return Table(columns)


def read_votable(path: Path, text: str, wanted: Wanted) -> Table:
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*\bhref", text):
        raise ValueError(f"{path} only points to its data. Save it with the rows inside.")
    require_rows(path, text.count("<TR"))
    with parsing(path, "VOTable"):
        in_utf8 = re.sub(r"\A\s*<\?xml[^>]*>", '<?xml version="1.0"?>', text).encode()
        file = votable.parse(io.BytesIO(in_utf8), verify="ignore")
        wide = [each for each in file.iter_tables() if len(each.fields) >= 3]
        candidates = [
            Candidate(number, each.name or "", len(each.array), partial(_of_votable, file, each))
            for number, each in enumerate(wide, 1)
        ]
        return read_chosen(path, candidates, wanted)
