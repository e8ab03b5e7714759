"""What a benchmark calls, and how that gets from the benchmark fixture into our timing loop.

A target is a function to call as often as the gate likes, or a pedantic benchmark's rounds.
"""

import gc
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from ..._timing.clock import Reading, Sample, stopwatch
from ..._timing.tracing import FunctionTime, peak_bytes, profile

_FROZEN_BY_PYTHON = 2000  # objects: Python 3.12 counts a few hundred of its own as frozen
_SLOW = 0.05  # seconds: such a call is not made once more, merely for its result
Work = Callable[[], Any]


@contextmanager
def _old_objects_aside(is_first_call: bool) -> Iterator[None]:
    """A full collection that falls due in one side's first call would fall there in every pair."""
    if not is_first_call or gc.get_freeze_count() > _FROZEN_BY_PYTHON:  # the project's stay so
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class Target:
    """What a benchmark calls. ``times`` has the seconds per call of each batch so far.

    The gate calls `time`, `measure_peak_memory` and `profile`. They return None once no rounds are
    left.
    """

    rounds: int | None = None
    pauses_gc = False
    is_traced = False  # for memory or a profile, so ``times`` lacks some of its calls
    has_compiled = False  # in its first call

    def __init__(self) -> None:
        self.times: list[float] = []
        self._result: Any = None

    def _batches(self, loops: int) -> Iterator[tuple[Work, int]]:
        """Yield a call and how often to make it, with any set-up and teardown around that."""
        raise NotImplementedError

    def finish(self) -> Any:
        """Make the calls that the test still expects, and return its result."""
        raise NotImplementedError

    def _keeping(self, call: Work) -> Work:
        def keep() -> None:
            self._result = call()

        return keep

    @contextmanager
    def _gc_as_asked(self) -> Iterator[None]:
        resumes = self.pauses_gc and gc.isenabled()
        if resumes:
            gc.disable()
        try:
            yield
        finally:
            if resumes:
                gc.enable()

    @contextmanager
    def _noting_compilation(self) -> Iterator[None]:
        """Note whether a call imports or compiles, which accounts for a slow first call."""
        modules = len(sys.modules)
        seconds: list[float] = []
        numba = sys.modules.get("numba.core.event")
        with numba.install_timer("numba:compiler_lock", seconds.append) if numba else nullcontext():
            yield
        self.has_compiled = bool(seconds) or len(sys.modules) > modules or "jax" in sys.modules

    def _sample(self, loops: int) -> Sample | None:
        readings: list[Reading] = []
        calls = 0
        for call, calls in self._batches(loops):
            is_first_call = not (self.times or readings)
            noting = self._noting_compilation() if is_first_call else nullcontext()
            with noting, self._gc_as_asked(), _old_objects_aside(is_first_call):
                readings.append(stopwatch(call, calls))
        self.times += [reading.own for reading in readings]
        return Sample.of(readings, calls) if readings else None

    def time(self, loops: int, warm: bool) -> Sample | None:
        """Time one batch of calls.

        ``loops`` are calls, or the rounds of a pedantic benchmark, which has none to spare.
        """
        warming = self._sample(1) if warm and self.rounds is None else None
        sample = self._sample(loops)
        return None if sample is None else sample.after(warming)

    def measure_peak_memory(self) -> int | None:
        self.is_traced = True
        peaks = [peak_bytes(call) for call, _ in self._batches(1)]
        return peaks[0] if peaks else None

    def profile(self, loops: int) -> list[FunctionTime] | None:
        self.is_traced = True
        profiles = [profile(call, calls) for call, calls in self._batches(loops)]
        return [function for functions in profiles for function in functions] or None


class Repeated(Target):
    """A benchmark's function that may be called any number of times."""

    def __init__(self, call: Work) -> None:
        super().__init__()
        self._call = call

    def _batches(self, loops: int) -> Iterator[tuple[Work, int]]:
        if self.times:
            yield self._call, loops
        else:  # only the first call keeps its result, since that takes time
            yield self._keeping(self._call), loops

    def finish(self) -> Any:
        if self.times and self.times[-1] >= _SLOW:
            return self._result
        return self._call()


class Pedantic(Target):
    """A benchmark's function that is called exactly as pytest-benchmark's ``pedantic`` would."""

    rounds: int

    def __init__(
        self,
        target: Callable[..., Any],
        args: Any = (),
        kwargs: Any = None,
        setup: Work | None = None,
        teardown: Callable[..., Any] | None = None,
        rounds: int = 1,
        warmup_rounds: int = 0,
        iterations: int = 1,
    ) -> None:
        if rounds < 1 or iterations < 1 or warmup_rounds < 0:
            raise ValueError(
                "rounds and iterations must be positive, and warmup_rounds at least 0."
            )
        if iterations > 1 and setup is not None:
            raise ValueError("A pedantic benchmark with a setup can have only one iteration.")
        super().__init__()
        self._target = target
        self._arguments = args, kwargs or {}
        self._setup = setup
        self._teardown = teardown
        self._iterations = iterations
        self._warmups_left = warmup_rounds
        self.rounds = rounds
        self._rounds_left = rounds

    @contextmanager
    def _round(self) -> Iterator[Work]:
        made = None if self._setup is None else self._setup()
        if made and any(self._arguments):
            raise TypeError("Give args and kwargs either directly or through setup, not both.")
        args, kwargs = made or self._arguments
        yield partial(self._target, *args, **kwargs)
        if self._teardown is not None:
            self._teardown(*args, **kwargs)

    def _batches(self, loops: int) -> Iterator[tuple[Work, int]]:
        while self._warmups_left:
            self._warmups_left -= 1
            with self._round() as call:
                stopwatch(call, self._iterations)
        for _ in range(min(loops, self._rounds_left)):
            self._rounds_left -= 1
            with self._round() as call:
                if self._iterations == 1:
                    yield self._keeping(call), 1
                else:  # pytest-benchmark takes the result from one more call, as `finish` does
                    yield call, self._iterations

    def finish(self) -> Any:
        self._sample(self._rounds_left)
        if self._iterations > 1:
            with self._round() as call:
                self._result = call()
        return self._result


Serve = Callable[[Target, Any], Any]
"""Lets the gate time a target, which was given to that fixture. Returns the target's result."""


class PlainFixture:
    """A minimal ``benchmark`` fixture, for an environment without pytest-benchmark."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.group: str | None = None
        self.extra_info: dict[str, Any] = {}


def _take_over(fixture_class: Any, serve: Serve) -> None:
    def call(fixture: Any, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:  # only then, since a partial adds to the time of each call
            function = partial(function, *args, **kwargs)
        return serve(Repeated(function), fixture)

    def pedantic(fixture: Any, /, *args: Any, **kwargs: Any) -> Any:
        return serve(Pedantic(*args, **kwargs), fixture)

    fixture_class.__call__ = call
    fixture_class.pedantic = pedantic


def _rounds_of(target: Target, least: int) -> list[float]:
    """Return the times for ``benchmark.stats``, without the waits between turns.

    pytest-benchmark calibrates with the cold call, and then makes at least so many rounds. Where
    the gate has made fewer calls, their times are repeated, since more could take minutes.
    """
    if target.rounds is not None:
        return target.times
    warm = target.times[1:] or target.times
    return warm * math.ceil(max(least, 1) / len(warm))


def _in_one_round(their_pedantic: Any, serve: Serve, target: Target, fixture: Any) -> Any:
    """Run the work as a single round of pytest-benchmark's fixture.

    pytest-benchmark keeps its checks and records. It sees one round, with all the turns.
    """
    target.pauses_gc = fixture._disable_gc
    fixture.cprofile = False  # it would call for that round again
    result = their_pedantic(fixture, partial(serve, target, fixture))
    if fixture.stats is not None and target.times:
        fixture.stats.stats.data[:] = _rounds_of(target, fixture._min_rounds)
    return result


def take_over_fixtures(serve: Serve) -> None:
    """Call it once pytest has loaded its plug-ins."""
    _take_over(PlainFixture, serve)
    if codspeed := sys.modules.get("pytest_codspeed.plugin"):
        _take_over(codspeed.BenchmarkFixture, serve)
    if benchmark := sys.modules.get("pytest_benchmark.fixture"):
        theirs = benchmark.BenchmarkFixture
        _take_over(theirs, partial(_in_one_round, theirs.pedantic, serve))
