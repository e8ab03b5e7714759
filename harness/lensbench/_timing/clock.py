"""The one place that reads the time. Tests put a fake clock in its stead."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from time import perf_counter, process_time, thread_time  # bound now: a project may patch them
from typing import NamedTuple

_WARM_BELOW = 0.1  # a shorter call is run once first, since its rivals have emptied the caches


class Reading(NamedTuple):
    """Seconds: on the wall, on the processor, queueing for a processor, and in other threads."""

    wall: float
    cpu: float
    queued: float
    elsewhere: float = 0.0

    @property
    def own(self) -> float:
        """Wall time less what other processes took. Unlike CPU time, it still counts a sleep."""
        # A process cannot have run for less than its CPU time, or for more than the wall time.
        running = max(self.wall - self.queued, self.cpu)
        return max(min(self.wall, running), 1e-12)  # never 0, since logarithms are taken


class Sample(NamedTuple):
    """Seconds per call, from one turn. ``total`` is for all its ``calls``, any warm-up included.

    ``main`` is the part of ``cpu`` that the calling thread took.
    """

    seconds: float
    waiting: float
    cpu: float
    main: float
    total: float
    calls: int

    @classmethod
    def of(cls, readings: Sequence[Reading], loops: int) -> "Sample":
        """From readings of equally many calls."""
        count = len(readings)
        own = sum(each.own for each in readings) / count
        wall = sum(each.wall for each in readings) / count
        cpu = sum(each.cpu for each in readings) / count
        elsewhere = sum(each.elsewhere for each in readings) / count
        calls = loops * count
        return cls(own, max(wall - own, 0), cpu, cpu - elsewhere, own * calls, calls)


Stopwatch = Callable[[Callable[[], object], int], Reading]
"""Calls a function some number of times, and returns the time per call."""


@cache
def _scheduler(process: int) -> int:
    return os.open(f"/proc/{process}/schedstat", os.O_RDONLY)


def _queued() -> float:
    """The seconds that this process has waited for a core. Only Linux tells."""
    with suppress(OSError, ValueError, IndexError):
        return int(os.pread(_scheduler(os.getpid()), 128, 0).split()[1]) / 1e9
    return 0.0


def knows_waiting() -> bool:
    """Say whether this system tells how long a process has waited for a core."""
    return _queued() > 0


def stopwatch(call: Callable[[], object], loops: int) -> Reading:
    # The wall clock is read last and first, so that it counts none of the other readings.
    queued = _queued()
    main = thread_time()
    cpu = process_time()
    wall = perf_counter()
    for _ in range(loops):
        call()
    wall = perf_counter() - wall
    cpu = process_time() - cpu
    main = thread_time() - main
    queued = _queued() - queued
    return Reading(wall / loops, cpu / loops, queued / loops, max(cpu - main, 0) / loops)


def sample_of(
    timed: Callable[[int], Reading], loops: int, estimate: float, batch: int | None = None
) -> Sample:
    """Take one turn of about ``loops`` calls, at most ``batch`` at a time.

    The call that warms the caches is not typical, but it counts in the total: it may be the one
    that stalls.
    """
    warming = []
    if estimate < _WARM_BELOW:
        warming.append(timed(1).own)
    batches = math.ceil(loops / (batch or loops))
    calls = loops // batches
    sample = Sample.of([timed(calls) for _ in range(batches)], calls)
    return sample._replace(total=sample.total + sum(warming), calls=sample.calls + len(warming))
