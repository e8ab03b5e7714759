"""The cores and the memory that a check may use, within the limits of any container."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_PROCESSORS = Path("/sys/devices/system/cpu")
_OWN_CGROUP = Path("/proc/self/cgroup")


def _cgroup_folders() -> Iterator[Path]:
    """Yield this process's control groups and their parents, whose limits hold for it too."""
    with suppress(OSError):
        for line in _OWN_CGROUP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            inner = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (inner, *inner.parents))


def _pairs_of_numbers(*layouts: tuple[str, ...]) -> Iterator[tuple[int, int]]:
    """Yield the two numbers that some files of a control group hold, wherever a limit is set."""
    for folder in _cgroup_folders():
        for names in layouts:
            with suppress(OSError, ValueError):  # an unset limit is the word "max"
                words = " ".join((folder / name).read_text() for name in names).split()
                first, second = map(int, words)
                if first > 0:
                    yield first, second


def _physical_core(processor: int) -> str:
    with suppress(OSError):
        return (_PROCESSORS / f"cpu{processor}/topology/thread_siblings_list").read_text()
    return str(processor)


def usable_physical_cores() -> list[int]:
    """Return one processor of each physical core, and no more than the quota of CPU time covers.

    Two pairs on one core's hardware threads would slow each other, and no clock would show it.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = sorted(os.sched_getaffinity(0)) if has_affinity else range(os.cpu_count() or 1)
    cores: dict[str, int] = {}
    for processor in allowed:
        cores.setdefault(_physical_core(processor), processor)
    quotas = _pairs_of_numbers(("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    most = min((quota // period for quota, period in quotas), default=len(cores))
    return list(cores.values())[: max(most, 1)]


def usable_memory() -> int:
    """Return the bytes that are free."""
    import psutil

    limits = _pairs_of_numbers(
        ("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes")
    )
    return min([psutil.virtual_memory().available, *(limit - used for limit, used in limits)])
