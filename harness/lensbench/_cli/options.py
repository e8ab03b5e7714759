"""Options and behaviour that several commands share."""

import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Resume = Annotated[bool, Option("--resume", help="Go on with a saved run.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="Of the random numbers.")]
Folder = Annotated[
    Path | None, Option(metavar="DIR", help="Where to write. Default: a new folder in runs/.")
]
RunPath = Annotated[Path, Argument(metavar="RUN", help="A sweep's folder, or its sweep.json.")]


def text(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help)


def count(help: str, least: int = 1, most: int = 1000) -> Any:
    return Option(min=least, max=most, metavar="N", help=help)


def output_folder(
    out: Path | None, name: str, resume: bool = False
) -> AbstractContextManager[Path]:
    from lensbench._output.files import locked, numbered_folder

    return locked(out or numbered_folder(Path("runs") / name, latest=resume))


def wrote(*paths: Path, left: Sequence[Path] = (), within: Path | None = None) -> None:
    """Name the files that were written, with their folder only once if it is given as ``within``.

    ``left`` are the files that were due to be renewed, and were not.
    """
    from lensbench._output.progress import warn

    if left:
        warn(
            f"Left alone in case of edits, and so possibly out of date: {', '.join(map(str, left))}"
            f". To renew, use: --resume --overwrite --out {left[0].parent}"
        )
    written = [path for path in paths if path not in left]
    if written and within is not None:
        sentence = f"Wrote {', '.join(path.name for path in written)} in {within}"
        print(
            textwrap.fill(sentence, 100, break_long_words=False, break_on_hyphens=False),
            file=sys.stderr,
        )
    elif written:
        print(f"Wrote {', '.join(map(str, written))}", file=sys.stderr)


@contextmanager
def resumable(folder: Path, remedy: str = "") -> Iterator[None]:
    """Say how to go on after Ctrl-C. That is by --resume, unless another ``remedy`` is given."""
    try:
        yield
    except KeyboardInterrupt:
        remedy = remedy or f"add: --resume --out {folder}"
        print(f"Interrupted. To go on, {remedy}", file=sys.stderr)
        raise
