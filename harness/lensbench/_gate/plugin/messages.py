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

Unrun = Literal["coroutine", "awaitable", "generator"]


@dataclass(frozen=True)
class Start:
    """The request to start pytest in the checkout at ``top``.

    If ``files`` are given, no other file of tests is collected. ``typed`` are the arguments as the
    user gave them, since some suites look for those in ``sys.argv``.
    """

    scope: Scope
    top: str
    arguments: list[str]
    files: frozenset[str]
    wants_audit: bool
    typed: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Test:
    """A test, with a ``name`` that is the same on both sides, in a ``file`` relative to the top.

    One that is not certain to be a benchmark must be run, to see if it asks for the fixture.
    """

    name: str
    file: str = ""
    is_certain: bool = True


@dataclass(frozen=True)
class Collected:
    """What pytest has collected.

    ``errors`` are by file, or under "" for pytest's own. ``deselected`` counts benchmarks.
    ``skipped`` has the reason for each file of benchmarks that was skipped at collection.
    ``modules`` are the files that have benchmarks, selected or not, relative to the top.
    """

    tests: list[Test] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    deselected: int = 0
    skipped: dict[str, str] = field(default_factory=dict)
    modules: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Ready:
    """The reply of a test that has reached its benchmark. A pedantic one has ``rounds``."""

    rounds: int | None


class Outcome(Enum):
    """The way in which a test ended, such as passed or skipped."""

    TIMED = "timed"
    SKIPPED = "skipped"
    WRONG = "wrong"  # an assertion failed, or a solver's answer is wrong
    RAISED = "raised"
    ABSENT = "absent"
    UNFIT = "unfit"  # the other side's test does not run on this side's code


@dataclass(frozen=True)
class Ended:
    """How a test ended. ``unrun`` says what its call returned, if that has yet to do its work."""

    outcome: Outcome
    message: str = ""
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    unrun: Unrun | None = None
    has_compiled: bool = False


@dataclass(frozen=True)
class Closed:
    """The last reply, with pytest's ``status``, and the ``cause`` if it stopped early."""

    status: int
    audit: Audit
    cause: str = ""
