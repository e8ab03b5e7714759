"""How a worker's trouble is told to the process that drives it."""

import re
import traceback
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal

from .guard import HARNESS, is_installed, is_standard

FailureKind = Literal["absent", "declined", "raised", "wrong", "died"]
"""``declined`` is a case that the solver does not take: too large, or not implemented."""

CodeLine = tuple[str, int]


class NoSuchMethodError(ValueError):
    """The error that this version of the code has no such method."""


class MisuseError(RuntimeError):
    """The project has used the harness wrongly."""


class WorkerError(Exception):
    """A worker process failed or raised an exception."""

    def __init__(self, kind: FailureKind, message: str) -> None:
        super().__init__(message[:700])
        self.kind = kind


class HangError(WorkerError):
    """A worker gave no answer in time."""


def _is_pythons(file: str) -> bool:
    """Generated code, or the standard library."""
    return file.startswith("<") or is_standard(Path(file))


def _innermost(frames: Sequence[CodeLine]) -> str:
    """Name the innermost frame of the user's code, or else of a library. Innermost comes first.

    The path is cut short, since it may be saved in a results file.
    """
    places = [(Path(file), line) for file, line in frames if not _is_pythons(file)]
    places = [(file, line) for file, line in places if not file.is_relative_to(HARNESS)]
    if not places:
        return ""
    file, line = min(places, key=lambda each: is_installed(each[0]))  # the user's own come first
    package = f"{file.parent.name}/" if file.with_name("__init__.py").exists() else ""
    return f" (at {package}{file.name}:{line})"


def last_whereabouts(dump: str) -> str:
    """Say where a process was, from the stacks that faulthandler wrote."""
    frames = re.findall(r'File "(.*)", line (\d+)', dump)
    return _innermost([(file, int(line)) for file, line in frames])


def described(error: BaseException) -> str:
    stack = traceback.extract_tb(error.__traceback__)
    frames = [(frame.filename, frame.lineno or 0) for frame in stack]
    if isinstance(error, SyntaxError) and error.filename:
        frames.append((error.filename, error.lineno or 0))
    summary = f"{type(error).__name__}: {error}".removesuffix(": ")[:400]
    statement = (stack[-1].line or "") if stack else ""
    if isinstance(error, AssertionError) and re.match(r"assert\b", statement):
        # Its message is empty, or has only values, so the statement must say what was expected.
        values = " ".join(summary.split())
        return f"{values}, from `{statement}`{_innermost(frames[-1:])}"
    return summary + _innermost(frames[::-1])


def own_fault(error: BaseException, callers: Collection[str] = ()) -> str:
    """Describe an error that arose in the harness itself. For any other, return "".

    ``callers`` name files that call the project's code. Its errors may seem to come from them.
    """
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if not _is_pythons(frame.filename)]
    # The guard refuses another side's module as Python would refuse a missing one.
    is_refusal = isinstance(error, ModuleNotFoundError) and "this side's code" in str(error)
    if not frames or is_refusal or isinstance(error, MisuseError):
        return ""
    file = Path(frames[-1].filename)
    if not file.is_relative_to(HARNESS) or file.name in callers:
        return ""
    return (
        f"a fault of lensbench, and not of the project: {type(error).__name__}: {error} "
        f"(at {file.name}:{frames[-1].lineno}). Please report it, with your version of pytest."
    )


def failure(error: BaseException) -> tuple[FailureKind, str]:
    if isinstance(error, NoSuchMethodError):
        return "absent", str(error)
    name = type(error).__name__
    # By name, since the library that raised it may be another revision's.
    if isinstance(error, MemoryError | NotImplementedError) or name == "TooLargeError":
        return "declined", f"{name}: {error}".removesuffix(": ")
    return "raised", described(error)
