"""How the two sides of a pair take turns, and the evidence that comes of it."""

import math
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

from lensbench._timing.child import Child
from lensbench._timing.clock import Sample

from .sides.roles import Both, Role

TURN_SECONDS = 0.004  # short, so that the machine's speed hardly moves between the two sides


class Measure(Enum):
    """What is compared."""

    CALL = "typical call"
    TOTAL = "total time"
    SET_UP = "set-up"
    FIRST_CALL = "first set-up and call"
    FIRST_USE = "first use in a process"


@dataclass
class Evidence:
    """From one pair. Each of its ``runs`` is a series of turns, and ``starts`` are in seconds."""

    runs: list[list[Both[Sample]]] = field(default_factory=list)
    starts: dict[Measure, Both[float]] = field(default_factory=dict)

    @property
    def log_ratio(self) -> float:
        """Of the typical call, head over base."""
        medians = [
            statistics.median(math.log(turn.head.seconds / turn.base.seconds) for turn in run)
            for run in self.runs
        ]
        return statistics.median(medians)

    def _samples(self, role: Role) -> list[Sample]:
        return [turn[role] for run in self.runs for turn in run]

    def typical(self, role: Role) -> float:
        return statistics.median(sample.seconds for sample in self._samples(role))

    def mean(self, role: Role) -> float:
        samples = self._samples(role)
        return sum(each.total for each in samples) / sum(each.calls for each in samples)


def loops_in_a_turn(call_seconds: float, turn_seconds: float = TURN_SECONDS) -> int:
    return max(1, round(turn_seconds / max(call_seconds, 1e-8)))


def turns_to_fill(seconds: float, call_seconds: float, loops: int, least_calls: int = 0) -> int:
    """An even number, so that each side goes first equally often."""
    calls = max(seconds / max(call_seconds, 1e-8), least_calls)
    calls_in_a_turn = loops + 1  # one warms the caches
    return 2 * max(1, math.ceil(calls / calls_in_a_turn / 2))


def in_abba_order(roles: Sequence[Role], turns: int) -> Iterator[Sequence[Role]]:
    """Who goes first alternates, which cancels a steady drift."""
    for _ in range(turns):
        yield roles
        roles = roles[::-1]


def soak(take_turn: Callable[[], Sample | None], seconds: float) -> list[Sample]:
    """Let one side run for far more calls than a pair makes, to meet any rare stall."""
    samples: list[Sample] = []
    most_turns = 2 * seconds / TURN_SECONDS
    while seconds > 0 and len(samples) < most_turns:
        sample = take_turn()
        if sample is None:
            break
        samples.append(sample)
        seconds -= sample.total
    return samples


@contextmanager
def sharing_a_core(children: Sequence[Child], pair: int, single_threaded: bool) -> Iterator[bool]:
    """On one core, whatever slows that core slows both sides alike. Yields whether they do.

    Code that uses threads is left free, since one core would hide what they gain.
    """
    if not (children and single_threaded and hasattr(os, "sched_getaffinity")):
        yield False
        return
    cores = sorted(os.sched_getaffinity(0))
    # The core changes every second pair, so that each side goes first on each core.
    core = cores[pair // 2 % len(cores)]
    for child in children:
        child.pin([core])
    try:
        yield True
    finally:
        for child in children:
            child.pin(cores)
