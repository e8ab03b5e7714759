"""Keep what the one-shot calls have set up, for their next call.

An entry is lent to one caller at a time, so threads neither share buffers nor wait for each other.
"""

import os
import threading
from typing import Any, NamedTuple

MOST_ENTRIES = 16
MOST_BYTES = 256e6


class _Entry(NamedTuple):
    key: Any
    value: Any
    size: float


_entries: list[_Entry] = []  # the least recently used first
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lock._at_fork_reinit)  # type: ignore[attr-defined]


def borrow(key: Any) -> Any:
    """Take out what was kept under an equal key, or return None."""
    with _lock:
        for index in reversed(range(len(_entries))):
            if _entries[index].key == key:
                return _entries.pop(index).value
    return None


def keep(key: Any, value: Any, size: float) -> None:
    if size <= MOST_BYTES:
        with _lock:
            _entries.append(_Entry(key, value, size))
            while len(_entries) > MOST_ENTRIES or sum(each.size for each in _entries) > MOST_BYTES:
                del _entries[0]
