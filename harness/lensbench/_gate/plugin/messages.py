"""What the gate and the plug-in say to each other. Each request gets one reply.

::

    the gate            the plug-in
    Start               Collected
    Plan                Done
      Enter             Ready, or Ended if the test times nothing      (for each test of the plan)
        Time            Timed, or Done if no rounds are left
        Profile         Profiled, or Done
        Weigh           Weighed, or Done
      Leave             Ended
    Finish              Closed

A test that fails replies Ended, and a pytest that stops replies Closed, whatever was asked.
"""

import pickle
from dataclasses import dataclass, field
from enum import Enum
from typing import IO, Any

from ..._timing.clock import Sample
from ..._timing.guard import Audit, Scope
from ..._timing.tracing import FunctionTime

HARNESS_NAME = __name__.partition(".")[0]


@dataclass(frozen=True)
class Start:
    """``top`` is the checkout's. If ``files`` are given, no other file of tests is collected."""

    scope: Scope
    top: str
    arguments: list[str]
    files: frozenset[str] | None = None


@dataclass(frozen=True)
class Test:
    """``name`` is the same on both sides, and ``file`` is relative to the checkout's top.

    A test that ``may_ask`` for fixtures by name must be run, to see if it asks for the benchmark's.
    """

    name: str
    file: str
    has_fixture: bool
    has_marker: bool
    may_ask: bool


@dataclass(frozen=True)
class Collected:
    """``errors`` are by file, or under "" for pytest's own. ``deselected`` counts benchmarks."""

    tests: list[Test] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    deselected: int = 0


@dataclass(frozen=True)
class Plan:
    """The tests to run, in order. Those in ``whole`` use no fixture, and are timed whole."""

    names: list[str]
    whole: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Enter:
    """Run the next test, up to its benchmark."""


@dataclass(frozen=True)
class Ready:
    """``rounds`` is how many a pedantic benchmark has."""

    rounds: int | None


@dataclass(frozen=True)
class Time:
    """``loops`` are calls, or a pedantic benchmark's rounds. ``warm`` asks for one call before."""

    loops: int
    warm: bool = False


@dataclass(frozen=True)
class Timed:
    sample: Sample


@dataclass(frozen=True)
class Profile:
    loops: int


@dataclass(frozen=True)
class Profiled:
    functions: list[FunctionTime]


@dataclass(frozen=True)
class Weigh:
    """Measure the memory of one call."""


@dataclass(frozen=True)
class Weighed:
    peak_bytes: int


@dataclass(frozen=True)
class Done:
    pass


@dataclass(frozen=True)
class Leave:
    """Let the test go on to its end."""


class Outcome(Enum):
    TIMED = "timed"
    SKIPPED = "skipped"
    WRONG = "wrong"  # an assertion failed
    RAISED = "raised"
    ABSENT = "absent"


@dataclass(frozen=True)
class Ended:
    outcome: Outcome
    message: str = ""
    group: str | None = None
    extra_info: dict[str, Any] | None = None


@dataclass(frozen=True)
class Finish:
    audit: bool


@dataclass(frozen=True)
class Closed:
    """``status`` is pytest's own."""

    status: int
    audit: Audit


Request = Start | Plan | Enter | Time | Profile | Weigh | Leave | Finish
Reply = Collected | Ready | Timed | Profiled | Weighed | Done | Ended | Closed


class _Unpickler(pickle.Unpickler):
    """The two ends have the same records, under different names for the harness."""

    def find_class(self, module: str, name: str) -> Any:
        package, dot, rest = module.partition(".")
        if package.endswith("lensbench"):
            module = HARNESS_NAME + dot + rest
        return super().find_class(module, name)


def send(pipe: IO[bytes], message: Request | Reply) -> None:
    pipe.write(pickle.dumps(message, protocol=5))
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    return _Unpickler(pipe).load()
