"""One table, for the terminal, for Markdown and for the report. Its cells are always text."""

import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = "-"
BUSY = "*"  # after a figure that rests on a time with no quiet samples


_NUMBER = r"(?<![^\s(])([-+]?\d[\d.]*(?:e[-+]\d+)?)"  # a word of its own, and no part of a name
_SYMBOLS = (
    (rf"{_NUMBER} us\b", "\\1 \N{MICRO SIGN}s"),
    (rf"{_NUMBER}x(?![\w/])", "\\1\N{MULTIPLICATION SIGN}"),
    (r"\bN x N\b", "N \N{MULTIPLICATION SIGN} N"),
    (r"\bN\^2\b", "N²"),
    (r"\bN\^3\b", "N³"),
    (r"\bN\^4\b", "N⁴"),
    (r"\b2N - 1\b", "2N \N{MINUS SIGN} 1"),
    (r"\blap K = div u\b", "∇²K = ∇·u"),
)


@dataclass(frozen=True)
class Table:
    """A table of text for the terminal, for Markdown or for HTML.

    A table of sentences gives ``columns``, the most that it may take on screen.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    columns: int | None = None


def printable(text: str) -> str:
    """Keep escape sequences and line breaks in users' names off the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def typeset(text: str, names: Sequence[str] = ()) -> str:
    """Replace us, x and ^ in figures with their proper symbols. ``names`` are left as they are."""
    for name in names:
        if name and name in text:
            return name.join(typeset(part, names) for part in text.split(name))
    for pattern, symbol in _SYMBOLS:
        text = re.sub(pattern, symbol, text)
    return text


def for_terminal(text: str, names: Sequence[str] = ()) -> str:
    """Typeset a text if it goes to a terminal that can show the symbols. A pipe gets ASCII."""
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    return typeset(text, names) if sys.stdout.isatty() and is_unicode else text


def show_paragraph(text: str, indent: str = "", names: Sequence[str] = ()) -> None:
    """Print a text, folded to the terminal and to at most 100 columns."""
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else 100
    text = for_terminal(printable(text), names)
    print(textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False))


def show(table: Table) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid

    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table.header:
        grid.add_column(printable(name), overflow="fold")
    for row in table.rows:
        # The first column names the row, often in a user's own words.
        first, *cells = map(printable, row)
        grid.add_row(first, *map(for_terminal, cells))
    # In a file, no row is folded unless the table asks for it.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 400
    if table.columns:
        width = min(width, table.columns)
        grid.show_lines = True  # a blank line tells one folded row from the next
    console = Console(width=width, markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(grid)
    print(printable(table.title))
    for line in captured.get().splitlines():
        print(line.rstrip())
    if table.note:
        print(textwrap.fill(table.note, width))
    print()


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace("@", "@&#8203;")


def markdown(table: Table) -> str:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    body = "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in rows)
    parts = [f"### {markdown_text(table.title)}", body, markdown_text(table.note)]
    return "\n\n".join(filter(None, parts)) + "\n"


def unit_for(value: float, units: Sequence[tuple[str, float]]) -> tuple[str, float]:
    """The name and size of the largest unit in which the value is at least 1, or the smallest."""
    for name, size in units:
        if value >= size:
            return name, size
    return units[-1]


def _scaled(value: float | None, units: Sequence[tuple[str, float]]) -> str:
    if value is None:
        return MISSING
    value = float(f"{value:.3g}")  # first, so that 999.9 ms becomes 1 s
    unit, scale = unit_for(value, units)
    return f"{value / scale:g} {unit}"


def duration(seconds: float | None) -> str:
    return _scaled(seconds, (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)))


def memory(size: float | None) -> str:
    return _scaled(size, (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)))


def number(value: float | None, spec: str = ".1e") -> str:
    return MISSING if value is None else format(value, spec)


def times(ratio: float | None) -> str:
    if ratio is None:
        return MISSING
    rounded = float(f"{ratio:.3g}")
    return f"{rounded:g}x"


def marked(text: str, is_busy: bool) -> str:
    return text + BUSY if is_busy else text


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with its noun, such as "1 case" or "2 cases"."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def some_of(names: Sequence[str], most: int = 3, separator: str = ", ") -> str:
    """The first few names, and a count of the rest."""
    shown = separator.join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
