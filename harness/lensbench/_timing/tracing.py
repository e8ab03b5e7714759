"""Where a call's time and memory go. Both slow it down, so neither is done while it is timed."""

import cProfile
import tracemalloc
from collections.abc import Callable
from time import perf_counter  # bound now: a project may patch it
from types import CodeType
from typing import NamedTuple


class FunctionTime(NamedTuple):
    """The time in one Python function's own lines or, with ``compiled``, in that one callee."""

    file: str
    line: int
    name: str
    compiled: str
    calls: int
    seconds: float


def profile(call: Callable[[], object], loops: int) -> list[FunctionTime]:
    def repeat() -> None:
        for _ in range(loops):
            call()

    profiler = cProfile.Profile(perf_counter)
    profiler.runcall(repeat)
    found = []
    for entry in profiler.getstats():
        if not isinstance(entry.code, CodeType):
            continue  # a compiled function is listed under each of its callers
        where = entry.code.co_filename, entry.code.co_firstlineno, entry.code.co_name
        found.append(FunctionTime(*where, "", entry.callcount, entry.inlinetime))
        for callee in entry.calls or ():
            if isinstance(callee.code, str):
                found.append(FunctionTime(*where, callee.code, 0, callee.inlinetime))
    return found


def peak_bytes(call: Callable[[], object]) -> int:
    """The most that one call holds at once, of what Python and NumPy allocate."""
    tracemalloc.stop()  # the project may have started it
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
