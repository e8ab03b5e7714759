"""What the gate times: pytest suites, and factories."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from lensbench._gate.cases import Case
from lensbench._gate.sides.roles import Both
from lensbench._output.progress import Progress
from lensbench._timing.tracing import FunctionTime

PROFILE_ROUNDS = 7
PROFILE_SECONDS = 0.03  # of each round, as timed without the profiler


@dataclass(frozen=True)
class Profiles:
    """Several rounds of ``loops`` calls on each side. ``tops`` are where the sides' files were."""

    case: Case
    rounds: Both[list[list[FunctionTime]]]
    loops: int
    tops: Both[Path]


class Subject(Protocol):
    """``cases`` fills during the first look, so that a check that is stopped can name them."""

    cases: list[Case]

    def first_look(self, progress: Progress) -> None:
        """Find the cases, run each once, and settle those that need no timing."""

    def measure(self, waiting: Sequence[Case], pair: int) -> None:
        """Give those of its own cases the evidence of one fresh pair of processes."""

    def profiles(self, cases: Sequence[Case]) -> Iterator[Profiles]:
        """Profile those of its own cases."""
