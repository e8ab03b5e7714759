"""What a check is asked to do. Each option is stated once, with the reader that checks it."""

import hashlib
import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from numbers import Integral
from pathlib import PurePath
from typing import Any

from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError

from .decision import MOST_PAIRS

OptionValues = dict[str, Any]
"""The options that were given, checked and under the names of `GateSettings`."""

_FIELDS = ("square", "disc", "L", "holes", "islands")
_LEAST_PAIRS = 6
_DOCUMENTATION = (
    "docs/**",
    "doc/**",
    ".github/**",
    "*.md",
    "*.rst",
    "LICENSE*",
    "LICENCE*",
    "COPYING*",
)
_LONGEST_WAIT = 1e6  # seconds: the system's calls overflow on a far longer one


def _text(option: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{option} is {value!r}. Give text, in quotes.")
    return str(value)


def _texts(option: str, value: object) -> tuple[str, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return tuple(_text(option, element) for element in value)
    return (_text(option, value),)


def _path_patterns(option: str, value: object) -> tuple[str, ...]:
    patterns = _texts(option, value)
    for pattern in patterns:
        if pattern.startswith("!"):
            raise UsageError(
                f"{option} has {pattern!r}, but ! is not supported. List what to ignore."
            )
    return patterns


def _shell_words(option: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, str):
        return _texts(option, value)
    try:
        return tuple(shlex.split(value))
    except ValueError as error:
        raise UsageError(f"{option} cannot be read: {error}. Check its quotes.") from None


def _methods(option: str, value: object) -> tuple[str, ...]:
    labels = (label.strip() for text in _texts(option, value) for label in text.split(","))
    return tuple(dict.fromkeys(labels))


def _switch(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"{option} is {value!r}. Give true or false.")
    return value


def _count(least: int) -> Callable[[str, object], int]:
    def checked(option: str, value: object) -> int:
        if not isinstance(value, Integral) or not least <= int(value) <= 1000:
            raise UsageError(f"{option} is {value!r}. Give a whole number from {least} to 1000.")
        return int(value)

    return checked


def _sizes(option: str, value: object) -> tuple[int, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = ",".join(map(str, value))
    return parse.sizes(str(value))


def _field(option: str, value: object) -> str:
    for name in _FIELDS:
        if str(value).lower() == name.lower():
            return name
    raise UsageError(f"{option} is {value!r}. Choose from {', '.join(_FIELDS)}.")


def _seconds(option: str, value: Any) -> float:
    if isinstance(value, str) and value[-1:].isdigit():  # a bare number is in seconds
        value = f"{value}s"
    return min(parse.seconds(option, value), _LONGEST_WAIT)


@dataclass(frozen=True)
class Shard:
    """One of several parts of a suite, counted from 1."""

    number: int = 1
    count: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"

    def holds(self, case: str) -> bool:
        """Say whether a case belongs to this shard.

        By its name alone, so that every job and both sides agree, whatever else they find.
        """
        digest = hashlib.sha256(case.encode(errors="replace")).digest()
        return int.from_bytes(digest) % self.count == self.number - 1


def _shard(option: str, value: object) -> Shard:
    found = re.fullmatch(r"(\d{1,4})/(\d{1,4})", str(value).strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise UsageError(f"{option} is {value!r}. Give a part and their number, such as 2/4.")
    return Shard(int(found[1]), int(found[2]))


def _thresholds(option: str, value: object) -> tuple[tuple[str, float], ...]:
    if not isinstance(value, Mapping):
        raise UsageError(f'{option} must be a table, with lines such as "*test_start*" = "25%".')
    shares = [parse.share(f"{option}: {pattern}", share) for pattern, share in value.items()]
    return tuple(zip(_texts(option, list(value)), shares, strict=True))


Reader = Callable[[str, Any], object]
"""Takes an option's name, for its messages, and a value from a flag, a file or a caller."""


def _option(read: Reader, default: Any = None) -> Any:
    return field(default=default, metadata={"read": read})


def matches(name: str, pattern: str) -> bool:
    """Say whether a case's name matches a pattern.

    As in fnmatch. Brackets may also stand for themselves, as they do in pytest's names.
    """
    return name == pattern or any(
        fnmatchcase(name, spelling) for spelling in (pattern, pattern.replace("[", "[[]"))
    )


def matches_path(path: PurePath, pattern: str) -> bool:
    """Say whether a path matches a pattern.

    As in GitHub's workflows: * stays within a folder, and ** does not. docs/ is docs/**.
    """
    pattern = f"{pattern}**" if pattern.endswith("/") else pattern
    wildcards = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*"}
    parts = re.split(r"(\*\*/|\*\*|\*)", pattern.removeprefix("./").removeprefix("/"))
    expression = "".join(wildcards.get(part) or re.escape(part) for part in parts)
    return re.fullmatch(expression, path.as_posix(), re.DOTALL) is not None


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    return any(matches(name, pattern) for pattern in patterns)


@dataclass(frozen=True)
class GateSettings:
    """The options of `lensbench check`. Times are in seconds.

    Attributes
    ----------
    methods
        With no methods and no suite, all those of the library on either side.
    threshold, thresholds
        The slowdown that counts as a regression, as a share, and others for some patterns.
    build
        None builds only where source will not do.
    threads
        None is one thread for a factory, and the environment's own choice for a suite.
    """

    base: str | None = _option(_text)
    methods: tuple[str, ...] = _option(_methods, ())
    sizes: tuple[int, ...] = _option(_sizes, ())
    field: str | None = _option(_field)
    pytest: tuple[str, ...] = _option(_texts, ())
    keyword: str | None = _option(_text)
    pytest_args: tuple[str, ...] = _option(_shell_words, ())
    only: tuple[str, ...] = _option(_texts, ())
    accept: tuple[str, ...] = _option(_texts, ())
    shard: Shard = _option(_shard, Shard())  # noqa: RUF009 (it is frozen)
    always_time: bool = _option(_switch, False)
    threshold: float = _option(parse.share, 0.05)
    thresholds: tuple[tuple[str, float], ...] = _option(_thresholds, ())
    memory: bool = _option(_switch, False)
    python: str | None = _option(_text)
    base_python: str | None = _option(_text)
    install: str | None = _option(_text)
    threads: int | None = _option(_count(1))
    one_at_a_time: bool = _option(_switch, False)
    build: bool | None = _option(_switch)
    isolate: bool = _option(_switch, False)
    max_pairs: int = _option(_count(_LEAST_PAIRS), MOST_PAIRS)
    max_time: float | None = _option(_seconds)
    timeout: float = _option(_seconds, 120.0)
    paths_ignore: tuple[str, ...] | None = _option(_path_patterns)

    @property
    def ignored_paths(self) -> tuple[str, ...]:
        """The patterns of the paths whose change alone needs no timing."""
        return (*_DOCUMENTATION, *(self.paths_ignore or ()))

    @property
    def has_factories(self) -> bool:
        return bool(self.methods) or not self.pytest

    def threshold_of(self, case: str) -> float:
        """The longest pattern that matches is taken to be the most specific."""
        shares = {pattern: share for pattern, share in self.thresholds if matches(case, pattern)}
        return shares[max(shares, key=len)] if shares else self.threshold

    def wants(self, case: str) -> bool:
        return self.shard.holds(case) and (not self.only or matches_any(case, self.only))


READERS: dict[str, Reader] = {
    option.name: option.metadata["read"] for option in fields(GateSettings)
}


def flag_of(name: str) -> str:
    return "-k" if name == "keyword" else f"--{name.replace('_', '-')}"


def is_given(value: object) -> bool:
    """Say whether an option was given. None and an empty list mean that it was not."""
    return bool(value) if isinstance(value, list | tuple) else value is not None


def given_options(arguments: Mapping[str, object]) -> OptionValues:
    """Pick the options out of a function's arguments, and check them."""
    given = {
        name: value for name, value in arguments.items() if name in READERS and is_given(value)
    }
    return {name: READERS[name](flag_of(name), value) for name, value in given.items()}
