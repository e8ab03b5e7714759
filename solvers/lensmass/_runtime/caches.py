"""What is kept to save time: plans in memory, and files on disk.

The one-shot calls `keep` what they have set up, and `borrow` it for their next call. It is lent to
one caller at a time, so threads neither share buffers nor wait for each other.

A file is read whole and unchanged, or not at all. No failure to read or write one is an error.
"""

import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

MOST_ENTRIES = 16
MOST_BYTES = 256e6


class _Kept(NamedTuple):
    """A cached plan, with its size in bytes."""

    key: Any
    value: Any
    size: float


_kept: list[_Kept] = []  # the least recently used first
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lock._at_fork_reinit)  # type: ignore[attr-defined]


def borrow(key: Any) -> Any:
    """Take out what was kept under an equal key, or return None."""
    with _lock:
        for index in reversed(range(len(_kept))):
            if _kept[index].key == key:
                return _kept.pop(index).value
    return None


def keep(key: Any, value: Any, size: float) -> None:
    if size <= MOST_BYTES:
        with _lock:
            _kept.append(_Kept(key, value, size))
            while (
                len(_kept) > MOST_ENTRIES or sum(kept_key.size for kept_key in _kept) > MOST_BYTES
            ):
                del _kept[0]


def _checksum(body: bytes, salt: bytes) -> bytes:
    import hashlib  # here, as tempfile is below, to keep `import lensmass` light

    return hashlib.sha256(salt + body).hexdigest().encode()


def read_checked(path: Path, salt: bytes = b"") -> bytes:
    """Return what was written with this salt, or nothing."""
    with suppress(OSError):
        checksum, _, body = path.read_bytes().partition(b"\0")
        if checksum == _checksum(body, salt):
            return body
    return b""


def write_checked(path: Path, body: bytes, salt: bytes = b"") -> None:
    import tempfile

    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.write_bytes(_checksum(body, salt) + b"\0" + body)
            draft.replace(path)
