"""Where a call's time and memory go. Both slow it down, so neither is done while it is timed."""

import cProfile
import dis
import os
import re
import sys
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from .clock import CLOCKS

_JUMPS = {*dis.hasjrel, *dis.hasjabs}


class FunctionTime(NamedTuple):
    """The time in one Python function's own lines or, with ``compiled``, in that one callee.

    ``callees`` has the file, line and name of each Python function that it called, and the time
    spent in those calls. A function with no loop can be slow only in code that it calls.
    """

    file: str
    line: int
    name: str
    compiled: str
    calls: int
    seconds: float
    callees: tuple[tuple[str, int, str, float], ...] = ()
    has_loop: bool = True


def _place(code: CodeType) -> tuple[str, int, str]:
    return code.co_filename, code.co_firstlineno, code.co_name


def _has_loop(code: CodeType) -> bool:
    jumps = (step for step in dis.get_instructions(code) if step.opcode in _JUMPS)
    return any(jump.argval <= jump.offset for jump in jumps)


def profile(call: Callable[[], object], loops: int) -> list[FunctionTime]:
    def repeat() -> None:
        for _ in range(loops):
            call()

    profiler = cProfile.Profile(CLOCKS.wall)
    profiler.runcall(repeat)
    found = []
    for entry in profiler.getstats():
        code = entry.code
        if not isinstance(code, CodeType):
            continue  # a compiled function is listed under each of its callers
        callees = []
        for callee in entry.calls or ():
            if isinstance(callee.code, CodeType):
                callees.append((*_place(callee.code), callee.totaltime))
            else:
                found.append(FunctionTime(*_place(code), callee.code, 0, callee.inlinetime))
        own = FunctionTime(*_place(code), "", entry.callcount, entry.inlinetime)
        found.append(own._replace(callees=tuple(callees), has_loop=_has_loop(code)))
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


def high_water_mark(process: int) -> int | None:
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process}/status").read_text()):
            return 1024 * int(found[1])
    return None


def peak_resident_bytes() -> int:
    """The most that this process has held in memory, since `forget_the_peak` where that works."""
    import resource  # which Windows lacks

    if peak := high_water_mark(os.getpid()):  # on Linux, getrusage would count the parent too
        return peak
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and the others kilobytes
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def return_free_memory() -> None:
    """Make glibc give up what was freed, so that taking it again shows in the resident size."""
    import ctypes

    with suppress(AttributeError):  # another allocator, which keeps little
        ctypes.CDLL(None).malloc_trim(0)


def forget_the_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # on Linux, this resets VmHWM


def _ended_children() -> int:
    """Return the page faults of this process's ended children. Every process has some."""
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_minflt


def _has_children() -> bool:
    if not hasattr(os, "waitid"):  # macOS, before Python 3.13
        with suppress(ImportError):
            import psutil

            return bool(psutil.Process().children())
        return False
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # which reaps none
    except ChildProcessError:
        return False
    return True


class ChildProcesses:
    """Tells whether this process has had children since it was made. Their memory is not seen."""

    def __init__(self) -> None:
        self._before = _ended_children()

    def were_used(self) -> bool:
        return _has_children() or _ended_children() > self._before
