"""`check`: from what a user asks, to the gate's settings and its verdict."""

from collections.abc import Iterable
from pathlib import Path

from lensbench._output import quantities as parse
from lensbench._output.errors import names_arguments
from lensbench._output.progress import Progress, silent

from .comparison import compare_sides
from .settings import GateSettings
from .sides.sources import find_sides
from .verdicts import Check


@names_arguments({"-k": "keyword"})
def check(
    base: str | Path,
    head: str | Path | None = None,
    *,
    methods: Iterable[str] = (),
    pytest: Iterable[str] = (),
    keyword: str | None = None,
    sizes: Iterable[int] = (),
    threshold: float | str = 0.05,
    field: str | None = None,
    threads: int = 1,
    max_pairs: int = 24,
    build: bool | None = None,
    isolate: bool = False,
    timeout: float | str = 120.0,
    progress: Progress = silent,
) -> Check:
    """Time two versions of a project against each other, and return what ``--json`` prints."""
    settings = GateSettings(
        methods=tuple(methods),
        sizes=tuple(sizes),
        threshold=parse.share("--threshold", threshold),
        threads=threads,
        field=field,
        most_pairs=max_pairs,
        pytest=tuple(pytest),
        keyword=keyword,
        build=build,
        isolate=isolate,
        timeout=min(parse.seconds("--timeout", timeout), 1e6),
    )
    if keyword is not None and not settings.pytest:
        raise ValueError("-k chooses among the tests of --pytest. Give that too.")
    if settings.pytest and not settings.methods and (settings.sizes or field):
        raise ValueError("--sizes and --field are for --methods. With --pytest, choose with -k.")
    sides = find_sides(str(base), None if head is None else str(head))
    return compare_sides(*sides, settings, progress)
