"""Put our timing loop into the benchmark fixture, whoever provides that.

The fixture keeps its own checks and records. It sees one round, in which the gate takes its turns.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from .targets import Pedantic, Repeated, Target

Serve = Callable[[Target, Any], Any]
"""Lets the gate time a target, which was given to that fixture. Returns the target's result."""


class PlainFixture:
    """Stands in where the environment has pytest alone."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.group: str | None = None
        self.extra_info: dict[str, Any] = {}

    def pedantic(self, target: Callable[[], Any]) -> Any:
        return target()


def _take_over(fixture_class: Any, serve: Serve) -> None:
    their_pedantic = fixture_class.pedantic

    def in_one_round(fixture: Any, target: Target) -> Any:
        fixture.cprofile = False  # it would call for that round again
        result = their_pedantic(fixture, partial(serve, target, fixture))
        recorded = getattr(fixture, "stats", None)
        if recorded is not None and target.times:
            recorded.stats.data[:] = target.times  # without the waits between turns
        return result

    def call(fixture: Any, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:  # only then, since a partial adds to the time of each call
            function = partial(function, *args, **kwargs)
        return in_one_round(fixture, Repeated(function, getattr(fixture, "_disable_gc", False)))

    def pedantic(fixture: Any, /, *args: Any, **kwargs: Any) -> Any:
        target = Pedantic(*args, **kwargs)
        target.pauses_gc = getattr(fixture, "_disable_gc", False)
        return in_one_round(fixture, target)

    fixture_class.__call__ = call
    fixture_class.pedantic = pedantic


def take_over_fixtures(serve: Serve) -> None:
    """Call it once pytest has loaded its plug-ins."""
    _take_over(PlainFixture, serve)
    for module in ("pytest_benchmark.fixture", "pytest_codspeed.plugin"):
        if module in sys.modules:
            _take_over(sys.modules[module].BenchmarkFixture, serve)
