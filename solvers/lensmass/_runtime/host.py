"""The machine that this runs on. Work that would not fit in its memory is refused beforehand."""

import math
import os
import platform
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._errors import TooLargeError

_ALWAYS_FITS = 64e6  # bytes; below this, asking the system costs more than it can save
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# In each version of cgroups: the limit, the use, and the part of that which can be taken back.
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
_VERSION_2 = "memory.max", "memory.current", "inactive_file"


def _room_in(folder: Path, limit: str, used: str, spare: str) -> float:
    room = math.inf
    with suppress(OSError, ValueError, KeyError):
        room = float((folder / limit).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        room -= float((folder / used).read_text()) - float(counts[spare])
    return room


def _cgroup_rooms() -> Iterator[float]:
    """A container's limit is at the root, and a batch job's on the way down to this process."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if {"", "memory"} & set(controllers.split(",")):
                own = Path(path.lstrip("/"))
                is_version_1 = bool(controllers)  # only that names them
                top = _CGROUPS / "memory" if is_version_1 else _CGROUPS
                names = _VERSION_1 if is_version_1 else _VERSION_2
                yield from (_room_in(top / ancestor, *names) for ancestor in (own, *own.parents))


def available_memory() -> float:
    """Four fifths of the least that the system, any cgroup and any ulimit leave."""
    import psutil

    rooms = [float(psutil.virtual_memory().available), *_cgroup_rooms()]
    if sys.platform == "linux":
        process = psutil.Process()
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(limit - used)
    return 0.8 * max(min(rooms), 0)


def _in_units(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def require_memory(
    what: str,
    needed: float,
    remedy: str,
    *,
    limit: float | None = None,
    growth: Callable[[int], float] | None = None,
) -> None:
    """Raise TooLargeError if ``needed`` bytes are more than ``limit`` or than is available.

    ``growth(N)`` is what an N x N grid takes, so that the message can give the largest that fits.
    """
    if limit is None:
        if needed <= _ALWAYS_FITS:
            return
        limit = available_memory()
    if needed <= limit:
        return
    if growth is not None:
        largest = bisect_right(range(1, 10**7), limit, key=growth)
        remedy = f"The largest N that fits is {largest}. {remedy}"
    raise TooLargeError(
        f"{what} needs {_in_units(needed)} of memory, and {_in_units(limit)} is available. {remedy}"
    )


@dataclass(frozen=True)
class Host:
    """What the library knows of this machine.

    Attributes
    ----------
    processor
        Its model's name.
    memory
        The bytes that a job may take now: the default of the option ``max_memory``.
    cache
        The folder for what is kept between runs.
    """

    processor: str
    memory: float
    cache: Path


def processor() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if "model name" in line).partition(":")[2].strip()
    return platform.processor() or platform.machine()


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("LENSBENCH_CACHE") or platformdirs.user_cache_dir("lensbench"))


def host() -> Host:
    """Describe this machine, as it is now.

    Returns
    -------
    Host
        With the ``processor``, the ``memory`` in bytes that a job may take, and the
        ``cache`` folder.

    Examples
    --------
    >>> lensmass.host().memory > 0
    True
    """
    return Host(processor(), available_memory(), cache_folder())
