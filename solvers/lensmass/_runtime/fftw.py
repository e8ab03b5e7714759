"""FFTW, through pyFFTW, made safe for threads and forks. Importing this needs pyFFTW.

FFTW's planner, its wisdom and the destruction of a plan all change state that the process shares.
pyFFTW's own lock does not cover them all, so every use of the three goes through `_planner`.
"""

import hashlib
import os
import platform
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, machinery, util
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._types import Array
from .caches import read_checked, write_checked
from .host import cache_folder, processor

_CORE = "pyfftw.pyfftw"
_SEPARATOR = b"\0"  # between the wisdom of one precision and the next


def _load_core() -> Any:
    """Import pyFFTW's compiled core, without the rest of its package.

    The package also imports SciPy's and Dask's FFT modules, to imitate them. That would double the
    time that a new process needs for its first solve.
    """
    package = None if "pyfftw" in sys.modules else util.find_spec("pyfftw")
    spec = package and machinery.PathFinder.find_spec(_CORE, package.submodule_search_locations)
    if spec is None or spec.loader is None:
        return import_module("pyfftw")
    core = util.module_from_spec(spec)
    spec.loader.exec_module(core)
    if "pyfftw" not in sys.modules:  # a later import must go the whole way, and gets this core
        sys.modules.pop(_CORE, None)
    return core


pyfftw = _load_core()
_LOCK = threading.RLock()
_UNUSED: deque[Any] = deque()  # plans that wait to be destroyed
_FIRST_PROCESS = os.getpid()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release)
    os.register_at_fork(after_in_child=_LOCK._at_fork_reinit)  # type: ignore[attr-defined]


@contextmanager
def _planner() -> Iterator[None]:
    with _LOCK:
        _UNUSED.clear()
        yield


def _others_may_be_planning() -> bool:
    """Whether another thread could be making a plan of the caller's own, outside our lock."""
    return "pyfftw" in sys.modules and len(sys._current_frames()) > 1


def usable_threads(wanted: int) -> int:
    """Return how many threads FFTW may use in this process.

    In a forked child, FFTW would wait for ever for the threads that its parent had.
    """
    return wanted if os.getpid() == _FIRST_PROCESS else 1


class Transform:
    """A plan from one array to another. The options are those of ``pyfftw.FFTW``."""

    def __init__(self, source: Array, target: Array, **options: Any) -> None:
        self._plans = []
        with _planner():
            self._plans.append(pyfftw.FFTW(source, target, **options))

    def __call__(self) -> None:
        self._plans[0].execute()

    def __del__(self, lock: Any = _LOCK, unused: deque[Any] = _UNUSED) -> None:
        # A finaliser may run anywhere, so it must not wait. The next planner clears what is left.
        unused.append(self.__dict__.pop("_plans", None))
        if lock.acquire(blocking=False):
            unused.clear()
            lock.release()


@cache
def _machine_key() -> str:
    """Wisdom holds for one processor and build, and home folders are shared between machines."""
    identity = f"{platform.machine()} {processor()} {version('pyfftw')}"
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _import_wisdom(path: Path) -> bytes:
    body = read_checked(path)
    if body and not _others_may_be_planning():
        pyfftw.import_wisdom(tuple(body.split(_SEPARATOR)))
    return body


def _export_wisdom() -> bytes:
    return b"" if _others_may_be_planning() else _SEPARATOR.join(pyfftw.export_wisdom())


@contextmanager
def remembered_plans() -> Iterator[None]:
    """Plans made inside start from the saved wisdom, and add to it. A failure costs only time.

    pyFFTW keeps its planner's lock to itself, and reads and writes wisdom without it. That can
    abort the process. So wisdom is left alone while another thread might be planning.
    """
    path = cache_folder() / f"wisdom-{_machine_key()}"
    with _planner():
        saved = set(_import_wisdom(path).split(b"\n"))
        yield
        if not set(_export_wisdom().split(b"\n")) <= saved | {b""}:
            _import_wisdom(path)  # another process may have added to it meanwhile
            if wisdom := _export_wisdom():
                write_checked(path, wisdom)
