"""What a check is asked to do."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from .decision import MOST_PAIRS


def matches(name: str, pattern: str) -> bool:
    """As in fnmatch. Brackets may also stand for themselves, as they do in pytest's names."""
    return name == pattern or any(
        fnmatchcase(name, spelling) for spelling in (pattern, pattern.replace("[", "[[]"))
    )


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    return any(matches(name, pattern) for pattern in patterns)


@dataclass(frozen=True)
class Limits:
    """The slowdown that counts as a regression, as a share, and others for some patterns."""

    threshold: float = 0.05
    by_pattern: tuple[tuple[str, float], ...] = ()

    def of(self, name: str) -> float:
        """The longest pattern that matches is taken to be the most specific."""
        shares = {pattern: share for pattern, share in self.by_pattern if matches(name, pattern)}
        if not shares:
            return self.threshold
        return shares[max(shares, key=len)]


@dataclass(frozen=True)
class GateSettings:
    """The options of `lensbench check`. Times are in seconds.

    Attributes
    ----------
    methods
        With no methods and no suite, all those of the library on either side.
    build
        None builds only where source will not do.
    threads
        None is one thread for a factory, and the environment's own choice for a suite.
    two_sided
        For a history. A case then counts as a regression if its typical call has changed in
        either direction, and nothing else is judged.
    """

    methods: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    field: str | None = None
    pytest: tuple[str, ...] = ()
    keyword: str | None = None
    pytest_args: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    accept: tuple[str, ...] = ()
    limits: Limits = Limits()
    memory: bool = False
    python: str | None = None
    threads: int | None = None
    one_at_a_time: bool = False
    build: bool | None = None
    isolate: bool = False
    max_pairs: int = MOST_PAIRS
    max_time: float | None = None
    timeout: float = 120.0
    two_sided: bool = False

    @property
    def has_factories(self) -> bool:
        return bool(self.methods) or not self.pytest

    @property
    def modules(self) -> list[str]:
        """The modules of the methods that were named."""
        modules = []
        for label in self.methods:
            name, _, _ = label.partition("@")
            module, colon, _ = name.partition(":")
            if not colon:
                module = "lensmass"
            modules.append(module)
        return modules

    def wants(self, case: str) -> bool:
        return not self.only or matches_any(case, self.only)
