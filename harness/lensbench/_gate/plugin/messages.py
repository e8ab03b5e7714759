"""What the gate and the plug-in say to each other. Each request gets one reply.

::

    the gate            the plug-in
    Start               Collected
    the names to run    None
      None              Ready, or Ended if the test times nothing      (for each of those tests)
        a Call          what that method of the `targets.Target` returns
      None              Ended
    None                Closed

A test that fails replies Ended, and a pytest that stops replies Closed, whatever was asked.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Literal

from ..._timing.guard import Audit, Scope


@dataclass(frozen=True)
class Start:
    """``top`` is the checkout's. If ``files`` are given, no other file of tests is collected."""

    scope: Scope
    top: str
    arguments: list[str]
    files: frozenset[str]
    wants_audit: bool


@dataclass(frozen=True)
class Test:
    """``name`` is the same on both sides, and ``file`` is relative to the checkout's top.

    One that is not certain to be a benchmark must be run, to see if it asks for the fixture.
    """

    name: str
    file: str = ""
    is_certain: bool = True


@dataclass(frozen=True)
class Collected:
    """``errors`` are by file, or under "" for pytest's own. ``deselected`` counts benchmarks.

    ``skipped`` has the reason for each file of benchmarks that was skipped at collection.
    """

    tests: list[Test] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    deselected: int = 0
    skipped: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Ready:
    """``rounds`` is how many a pedantic benchmark has."""

    rounds: int | None


class Outcome(Enum):
    TIMED = "timed"
    SKIPPED = "skipped"
    WRONG = "wrong"  # an assertion failed, or a solver's answer is wrong
    RAISED = "raised"
    ABSENT = "absent"
    UNFIT = "unfit"  # the other side's test does not run on this side's code


@dataclass(frozen=True)
class Ended:
    """``unrun`` says what the call returned, if that has yet to do its work."""

    outcome: Outcome
    message: str = ""
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    unrun: Literal["coroutine", "generator"] | None = None


@dataclass(frozen=True)
class Closed:
    """``status`` is pytest's own. ``cause`` is the error that stopped it early, if one did."""

    status: int
    audit: Audit
    cause: str = ""
