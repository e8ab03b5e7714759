"""What the gate needs of anything that it times: a pytest suite, or a set of solvers.

A `Source` starts a `Runner`, which is one side's process. That sets up one case after another, each
as a `CaseTimer`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from lensbench._timing.child import Child
from lensbench._timing.clock import Sample
from lensbench._timing.tracing import FunctionTime

from .decision import Measure
from .plugin.messages import Collected, Ended
from .sides.roles import Both, Role
from .sides.usage import Usage
from .verdicts import Metrics


class CaseTimer(Protocol):
    """One case that is set up in one side's process, ready to be timed. A crash does not raise.

    A request gives None once the case has ended, or has no rounds left.

    Attributes
    ----------
    rounds
        How many a pedantic benchmark has. Any other can be called at will.
    starts
        The seconds of whatever was timed on the way to the first call.
    metrics
        What is known that needs no clock.
    """

    rounds: int | None
    starts: dict[Measure, float]
    metrics: Metrics

    def time(self, loops: int, warm: bool = False) -> Sample | None:
        """Take a turn. The first includes any set-up. ``warm`` asks for one call before."""

    def profile(self, loops: int) -> list[FunctionTime] | None: ...

    def measure_peak_memory(self) -> int | None:
        """Return the peak memory of one call."""

    def leave(self) -> Ended: ...


class Runner(Protocol):
    """One side's process. `collect`, `plan` and `finish` may raise `SideError`."""

    child: Child | None
    is_alive: bool
    has_hung: bool

    def collect(self) -> Collected: ...

    def plan(self, names: Sequence[str]) -> None:
        """Say which cases will be started, in order."""

    def start_case(self, name: str) -> CaseTimer: ...

    def finish(self) -> Usage:
        """Let the process end its work, and return the files that it has used."""

    def close(self) -> None: ...


class Source(Protocol):
    """Starts the processes in which some cases run.

    ``tops`` hold the sides' files. In one pair, a case is set up ``setups_per_pair`` times.
    """

    setups_per_pair: int

    @property
    def tops(self) -> Both[Path]: ...

    def has(self, role: Role) -> bool:
        """Say whether that side has anything to run."""

    def start(self, role: Role, pair: int | None, files: Sequence[str] = ()) -> Runner:
        """Start one side's process.

        ``pair`` is None for the dry run. Any ``files`` are the only ones to collect.
        """
