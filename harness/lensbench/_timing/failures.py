"""How a worker's trouble is told to the process that drives it."""

import os
import re
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from .modules import is_installed

Failure = Literal["absent", "declined", "raised", "wrong", "died"]
"""``declined`` is a case that the solver does not take: too large, or not implemented."""

Frame = tuple[str, int]
_HARNESS = Path(__file__).parents[1]
_STANDARD = Path(os.__file__).parent


class AbsentError(ValueError):
    """This source has no such method."""


class WorkerError(Exception):
    def __init__(self, kind: Failure, message: str) -> None:
        super().__init__(message[:700])
        self.kind = kind


class HangError(WorkerError):
    """A worker gave no answer in time."""


def place(frames: Sequence[Frame]) -> str:
    """Name the innermost frame of the user's code, or else of a library. Innermost comes first.

    The path is cut short, since it may be saved in a results file.
    """
    places = [(Path(file), line) for file, line in frames if _is_worth_naming(file)]
    if not places:
        return ""
    file, line = min(places, key=lambda each: is_installed(each[0]))  # the user's own come first
    if file.with_name("__init__.py").exists():
        return f" (at {file.parent.name}/{file.name}:{line})"
    return f" (at {file.name}:{line})"


def _is_worth_naming(file: str) -> bool:
    """Neither generated code, nor the harness, nor the standard library."""
    path = Path(file)
    if file.startswith("<") or path.is_relative_to(_HARNESS):
        return False
    return is_installed(path) or not path.is_relative_to(_STANDARD)


def dumped_frames(dump: str) -> list[Frame]:
    """Read what faulthandler wrote."""
    return [(file, int(line)) for file, line in re.findall(r'File "(.*)", line (\d+)', dump)]


def described(error: BaseException) -> str:
    frames = [
        (each.filename, each.lineno or 0) for each in traceback.extract_tb(error.__traceback__)
    ]
    if isinstance(error, SyntaxError) and error.filename:
        frames.append((error.filename, error.lineno or 0))
    summary = f"{type(error).__name__}: {error}".removesuffix(": ")
    return summary[:400] + place(frames[::-1])


def failure(error: BaseException) -> tuple[Failure, str]:
    if isinstance(error, AbsentError):
        return "absent", str(error)
    name = type(error).__name__
    # By name, since the library that raised it may be another revision's.
    if isinstance(error, MemoryError | NotImplementedError) or name == "TooLargeError":
        return "declined", f"{name}: {error}".removesuffix(": ")
    return "raised", described(error)
