"""What history.json has. Commits are full hashes, and ratios are newer / older."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec

from lensbench._output.errors import UsageError
from lensbench._output.reading import Positive, read_json
from lensbench._timing.machine import Machine

FORMAT = 1
FILE = "history.json"


@dataclass(frozen=True)
class Commit:
    commit: str
    subject: str


@dataclass(frozen=True)
class Change:
    """One case between two commits. ``seconds`` is its time at the older."""

    state: Literal["changed", "same", "unclear"]
    ratio: Positive
    low: float | None
    high: float | None
    seconds: Positive


@dataclass(frozen=True)
class Failure:
    """A case, or with no ``case`` all of them, that could not be run at a commit."""

    commit: str
    case: str | None
    reason: str


@dataclass(frozen=True)
class Comparison:
    older: str
    newer: str
    changes: dict[str, Change]
    failures: list[Failure]


@dataclass(frozen=True)
class Span:
    """A change from the commit ``after`` to ``commit``.

    ``candidates`` are the commits that may have made a step: several, if some could not be run.
    """

    case: str
    after: str
    commit: str
    ratio: float
    low: float | None
    high: float | None
    candidates: list[str] | None = None


@dataclass(frozen=True)
class Point:
    commit: str
    seconds: float


@dataclass(frozen=True, kw_only=True)
class History:
    """``commits`` run from the oldest, and ``settings`` is a digest of what is measured.

    ``creeps`` are changes that no one commit explains. ``unclear`` spans were too noisy to tell.
    ``times`` has each case's time at the commits that were timed, by way of the paired ratios.
    """

    format: int = FORMAT
    kind: Literal["history"] = "history"
    complete: bool
    threshold: float
    settings: str
    machine: Machine
    steps: list[Span]
    creeps: list[Span]
    unclear: list[Span]
    times: dict[str, list[Point]]
    commits: list[Commit]
    comparisons: list[Comparison]


def read_history(path: Path) -> History:
    if not path.is_file():
        raise UsageError(f"There is no {path} to go on from. Check --out, or leave --resume out.")
    try:
        history = msgspec.convert(read_json(path), History)
    except msgspec.ValidationError as error:
        raise UsageError(f"{path} is not a history ({error}). Choose another --out.") from None
    if history.format > FORMAT:
        raise UsageError(f"{path} has format {history.format}. Upgrade lensbench to read it.")
    return history
