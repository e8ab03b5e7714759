"""Warnings about a user's data, carried as data.

Python's own record of warnings is shared by all threads, so it cannot say which call a warning
belongs to. Here each public call has its own list, which it stores in its result and then raises.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lensbench._output.errors import wording_for_caller

_LOG: ContextVar[list[str] | None] = ContextVar("warning_log", default=None)
# Held while Python's filters are changed, and while a warning passes through them.
_FILTERS_LOCK = threading.RLock()


def warn(text: str) -> None:
    """Add a warning, written with the command line's flags, to the log of the current call."""
    log = _LOG.get()
    if log is None:
        _raise_warning(text, stacklevel=3)
    elif text not in log:
        log.append(text)


@contextmanager
def warning_log(
    function: Callable[..., object], renamed: dict[str, str] | None = None
) -> Iterator[list[str]]:
    """Collect the warnings of one call of a public function, and raise them as it ends.

    By then the list has them in the caller's terms: as flags, or as the function's arguments.
    ``renamed`` has the flags whose argument goes by another name.
    """
    log: list[str] = []
    token = _LOG.set(log)
    try:
        with wording_for_caller(function, renamed) as reworded:
            yield log
    finally:
        _LOG.reset(token)
        log[:] = map(reworded, log)
        for text in log:
            _raise_warning(text, stacklevel=5)


def _raise_warning(text: str, stacklevel: int) -> None:
    with _FILTERS_LOCK:
        warnings.warn(text, stacklevel=stacklevel)


@contextmanager
def libraries_silenced() -> Iterator[None]:
    """Ignore the warnings of other libraries, such as astropy's about a header's cards."""
    with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
        yield
