"""The two sides of a comparison."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

from lensbench._output.errors import UsageError
from lensbench._timing.failures import FailureKind, HangError, WorkerError

Value = TypeVar("Value")


class Role(IntEnum):
    """Base or head. It is the index of a `Both`."""

    BASE = 0
    HEAD = 1

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    @property
    def other(self) -> "Role":
        return Role(1 - self)


class Both(NamedTuple, Generic[Value]):
    """A pair of values, one for base and one for head."""

    base: Value
    head: Value

    @staticmethod
    def of(values: Mapping[Role, Value]) -> "Both[Value]":
        return Both(values[Role.BASE], values[Role.HEAD])


class SideError(Exception):
    """One side could not be built or run."""

    def __init__(self, role: Role, reason: str, kind: FailureKind = "raised") -> None:
        super().__init__(f"{role}: {reason}")
        self.role = role
        self.reason = reason[:900]
        self.kind = kind

    @staticmethod
    def of(role: Role, error: WorkerError) -> "SideError":
        if isinstance(error, HangError):
            return SideError(role, f"{error}. If it is only slow, raise --timeout", "died")
        return SideError(role, str(error), error.kind)


class NoCasesError(UsageError):
    """The error that one side, or both, has none of the cases that were to be timed."""

    def __init__(self, message: str, *roles: Role) -> None:
        super().__init__(message)
        self.roles = roles


def roles_in_turn(index: int) -> list[Role]:
    """Which side goes first alternates from one pair to the next."""
    first = Role(index % 2)
    return [first, first.other]
