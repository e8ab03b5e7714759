"""Keep FFTW's measured plans between runs. Any failure here costs planning time only."""

import hashlib
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

from .checked_files import read_checked, write_checked
from .fftw import others_may_be_planning, planner, pyfftw
from .host import cache_folder, processor

_SEPARATOR = b"\0"  # between the precisions


@cache
def _machine_key() -> str:
    """Wisdom holds for one processor and build, and home folders are shared between machines."""
    identity = f"{platform.machine()} {processor()} {version('pyfftw')}"
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _load(path: Path) -> bytes:
    body = read_checked(path)
    if body and not others_may_be_planning():
        pyfftw.import_wisdom(tuple(body.split(_SEPARATOR)))
    return body


def _exported() -> bytes:
    if others_may_be_planning():
        return b""
    return _SEPARATOR.join(pyfftw.export_wisdom())


@contextmanager
def remembered_plans() -> Iterator[None]:
    """Plans made inside start from the saved wisdom, and add to it.

    pyFFTW keeps its planner's lock to itself, and reads and writes wisdom without it. That can
    abort the process. So wisdom is left alone while another thread might be planning.
    """
    path = cache_folder() / f"wisdom-{_machine_key()}"
    with planner():
        saved = set(_load(path).split(b"\n"))
        yield
        if not set(_exported().split(b"\n")) <= saved | {b""}:
            _load(path)  # another process may have added to it meanwhile
            if wisdom := _exported():
                write_checked(path, wisdom)
