"""One table, for the terminal, for Markdown and for the report. Its cells are always text."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = "-"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def printable(text: str) -> str:
    """Keep escape sequences and line breaks in users' names off the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def show(table: Table) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid

    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table.header:
        grid.add_column(printable(name), overflow="fold")
    for row in table.rows:
        grid.add_row(*map(printable, row))
    width = None if sys.stdout.isatty() else 400
    console = Console(width=width, markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(grid)
    lines = [table.title, *captured.get().splitlines(), *([table.note] if table.note else [])]
    print(printable(lines[0]), *(line.rstrip() for line in lines[1:]), sep="\n", end="\n\n")


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace("@", "@&#8203;")


def markdown(table: Table) -> str:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    body = "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in rows)
    parts = [f"### {markdown_text(table.title)}", body, markdown_text(table.note)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _scaled(value: float | None, units: Sequence[tuple[str, float]]) -> str:
    if value is None:
        return MISSING
    value = float(f"{value:.3g}")
    unit, scale = next((each for each in units if value >= each[1]), units[-1])
    return f"{value / scale:g} {unit}"


def duration(seconds: float | None) -> str:
    return _scaled(seconds, (("s", 1), ("ms", 1e-3), ("us", 1e-6)))


def memory(size: float | None) -> str:
    return _scaled(size, (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)))


def number(value: float | None, spec: str = ".1e") -> str:
    return MISSING if value is None else format(value, spec)


def times(ratio: float | None) -> str:
    return MISSING if ratio is None else f"{float(f'{ratio:.3g}'):g}x"


def some_of(names: Sequence[str], most: int = 3) -> str:
    """The first few names, and a count of the rest."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
