"""The one place that reads the time. Tests put a fake clock in its stead."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

WARM_BELOW = 0.1  # a shorter call is run once first, since its rivals have emptied the caches
_PROBE_TURNS = 2500  # about 0.1 ms
_SLOWER_PROBE = 1.15  # times its earlier time
_RECOVERY_SPINS = 32
_THREADED_SHARE = 0.05  # of the CPU time: less in other threads is mere housekeeping


class _Clocks(NamedTuple):
    """The real clock functions, saved before a test suite can replace them.

    Bound now, and kept in a record: freezegun replaces them in every module that holds one.
    """

    wall: Callable[[], float] = time.perf_counter
    process: Callable[[], float] = time.process_time
    thread: Callable[[], float] = time.thread_time


CLOCKS = _Clocks()
NO_TIME = 1e-12  # seconds, in place of 0, since logarithms are taken


class Reading(NamedTuple):
    """Elapsed seconds: on the wall, on the processor, queueing, and in other threads.

    Seconds: on the wall, on the processor, lost in queueing for one, and in other threads.

    ``is_whole`` is false if threads ended meanwhile, since their queueing can no longer be read.
    ``all_queued`` is that of all the threads together.
    """

    wall: float
    cpu: float
    queued: float
    elsewhere: float = 0.0
    is_whole: bool = True
    all_queued: float = 0.0

    @property
    def own(self) -> float:
        """Wall time less what other processes took. Unlike CPU time, it still counts a sleep."""
        # A thread cannot have run for less than its CPU time, or for more than the wall time.
        running = max(self.wall - self.queued, self.cpu - self.elsewhere)
        return max(min(self.wall, running), NO_TIME)

    def over(self, calls: int) -> "Reading":
        """Return the reading for each of so many calls."""
        return Reading(
            self.wall / calls,
            self.cpu / calls,
            self.queued / calls,
            self.elsewhere / calls,
            self.is_whole,
            self.all_queued / calls,
        )


class Sample(NamedTuple):
    """One timing of a batch of calls, in seconds per call.

    ``main`` is the part of ``cpu`` that the calling thread took.
    """

    seconds: float
    waiting: float
    cpu: float
    main: float
    total: float
    calls: int
    is_whole: bool = True
    all_queued: float = 0.0

    @classmethod
    def of(cls, readings: Sequence[Reading], loops: int) -> "Sample":
        """Return the sample from the readings of equally many calls."""
        count = len(readings)
        own = sum(reading.own for reading in readings) / count
        wall = sum(reading.wall for reading in readings) / count
        cpu = sum(reading.cpu for reading in readings) / count
        elsewhere = sum(reading.elsewhere for reading in readings) / count
        calls = loops * count
        is_whole = all(reading.is_whole for reading in readings)
        all_queued = sum(reading.all_queued for reading in readings) / count
        waiting = max(wall - own, 0)
        return cls(own, waiting, cpu, cpu - elsewhere, own * calls, calls, is_whole, all_queued)

    def after(self, warming: "Sample | None") -> "Sample":
        """A call that warms the caches is not typical, but it may be the one that stalls."""
        if warming is None:
            return self
        return self._replace(total=self.total + warming.total, calls=self.calls + warming.calls)


Stopwatch = Callable[[Callable[[], object], int], Reading]
"""Calls a function some number of times, and returns the time per call."""


class ThreadTime(NamedTuple):
    """The seconds that a thread has run, and those that it has waited for a core."""

    ran: float = 0.0
    queued: float = 0.0

    @classmethod
    def of(cls, schedstat: bytes) -> "ThreadTime":
        ran, queued, _ = schedstat.split()
        return cls(int(ran) / 1e9, int(queued) / 1e9)


@cache
def _scheduler(process: int) -> int:
    return os.open(f"/proc/{process}/schedstat", os.O_RDONLY)


def _queued() -> float:
    """The seconds that the main thread has waited for a core. Only Linux tells."""
    with suppress(OSError, ValueError):
        return ThreadTime.of(os.pread(_scheduler(os.getpid()), 128, 0)).queued
    return 0.0


def knows_waiting() -> bool:
    """Say whether this system tells how long a process has waited for a core."""
    return _queued() > 0


def _thread_times() -> dict[str, ThreadTime]:
    found = {}
    for file in Path("/proc/self/task").glob("*/schedstat"):
        with suppress(OSError, ValueError):  # the thread has just ended
            found[file.parent.name] = ThreadTime.of(file.read_bytes())
    return found


def delay(wall: float, threads: Sequence[ThreadTime], cores: int) -> float:
    """Estimate by how much the threads' queueing lengthened a call. It is exact for one thread.

    Threads queue side by side, so their waits do not add up. The call lost at least the longest
    wait, and about the share of their time that all of them spent in queues.
    """
    ran = sum(thread.ran for thread in threads)
    queued = sum(thread.queued for thread in threads)
    if queued <= 0:
        return 0.0
    longest_wait = max(thread.queued for thread in threads)
    lost = min(max(longest_wait, wall * queued / (ran + queued)), queued)
    # Threads that outnumber the cores queue behind each other, and that is the call's own time.
    least = max(ran / cores, *(thread.ran for thread in threads))
    return max(min(lost, wall - least), 0.0)


class _ThreadAwareStopwatch:
    """A stopwatch that also counts the time of the process's other threads.

    Reading every thread takes time, so it begins once a call is seen to use others.
    """

    def __init__(self) -> None:
        self._is_threaded = False

    def __call__(self, call: Callable[[], object], loops: int) -> Reading:
        before = _thread_times() if self._is_threaded else {}
        perf_counter, process_time, thread_time = CLOCKS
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

        elsewhere = max(cpu - main, 0)
        is_whole = True
        all_queued = queued
        if elsewhere > _THREADED_SHARE * cpu:
            self._is_threaded = True
            if before:
                threads = []
                for thread, now in _thread_times().items():
                    then = before.get(thread, ThreadTime())
                    threads.append(ThreadTime(now.ran - then.ran, now.queued - then.queued))
                is_whole = sum(thread.ran for thread in threads) > cpu - elsewhere / 2
                all_queued = sum(thread.queued for thread in threads)
                if is_whole:
                    queued = delay(wall, threads, len(os.sched_getaffinity(0)))
            if not (before and is_whole):  # the main thread may have queued behind the others
                queued = 0.0
        return Reading(wall, cpu, queued, elsewhere, is_whole, all_queued).over(loops)


stopwatch: Stopwatch = _ThreadAwareStopwatch()


def spin() -> None:
    """The probe of `machine`: arithmetic in plain Python, which hardly touches the caches."""
    total = 0
    for turn in range(_PROBE_TURNS):
        total += turn * turn % 7


def probe_after_work(watch: Stopwatch, before: float) -> float:
    """Time the probe just after some work, given its time ``before`` that work.

    Some code slows what follows it. On AMD's Zen 3, the probe takes 1.5 times as long for 4 ms
    after a relaxation's loop, however quiet the machine. So a slower probe is repeated after that.
    """
    seconds = watch(spin, 1).own
    if seconds <= _SLOWER_PROBE * before:
        return seconds
    watch(spin, _RECOVERY_SPINS)
    return min(seconds, watch(spin, 1).own)


@dataclass(frozen=True)
class Wait:
    """A request to wait for a quiet machine before a sample is taken.

    Take a sample only once a probe is faster than ``below``, and wait at most ``seconds``.
    """

    below: float
    seconds: float

    def succeeds(self, watch: Stopwatch) -> bool:
        # It does not sleep between probes, since a core is slow for a while after it wakes.
        waited = 0.0
        while waited < self.seconds:
            reading = watch(spin, 1)
            if reading.own < self.below:
                return True
            waited += reading.wall
        return False
