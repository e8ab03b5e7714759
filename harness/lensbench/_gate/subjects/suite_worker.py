"""Run a project's pytest-benchmark tests inside a worker, one sample at a time.

pytest and pytest-benchmark do all that they usually do: collection, fixtures, markers and the
fixture's own checks. Only the loop that times is ours, and it waits for the manager's word.

The manager asks to ``enter`` a test, for any number of ``sample`` s, and to ``leave``. The reply to
``enter`` is a dictionary: it has ``outcome`` if the test ended without timing anything. So has the
reply to any later request, once the test has ended.
"""

import gc
import io
import json
import os
from collections.abc import Callable, Generator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pytest
from pytest_benchmark.fixture import BenchmarkFixture

from lensbench._timing.clock import Reading, Sample, sample_of, stopwatch
from lensbench._timing.failures import described

if TYPE_CHECKING:
    from lensbench._timing.serve import Channel

# A project's own settings must not switch the benchmarks off, move them, or time them out.
_OVERRIDES = {
    "benchmark_enable": True, "benchmark_skip": False, "benchmark_compare": [],
    "benchmark_compare_fail": None, "benchmark_cprofile": None, "benchmark_json": None,
    "dist": "no", "tx": [], "timeout": 0, "reruns": 0, "usepdb": False,
}  # fmt: skip


class _Gated(BenchmarkFixture):  # type: ignore[misc]
    channel: "Channel"

    def __call__(self, function_to_benchmark: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        call, times = partial(function_to_benchmark, *args, **kwargs), list[float]()

        def take_turns() -> Any:
            first, loops = self._timed(call, 1).own, 1
            while (seconds := self._timed(call, loops).own) * loops < 1e-3 and loops < 10**5:
                loops *= 10
            times.append(seconds)
            self.channel.send({"first": first, "seconds": seconds, "rounds": None})
            while (request := self.channel.receive())[0] == "sample":
                sample = sample_of(partial(self._timed, call), request[1][0], seconds)
                times.append(sample.seconds)
                self.channel.send(tuple(sample))
            return call()

        return self._recorded(super().pedantic(take_turns), times)

    def pedantic(
        self,
        target: Callable[..., Any],
        args: Any = (),
        kwargs: Any = None,
        setup: Any = None,
        teardown: Any = None,
        rounds: Any = 1,
        warmup_rounds: Any = 0,
        iterations: Any = 1,
    ) -> Any:
        """Call the target exactly as often as pytest-benchmark would."""
        options = {"args": args, "kwargs": kwargs, "setup": setup, "rounds": rounds}
        options |= {"warmup_rounds": warmup_rounds} | ({"teardown": teardown} if teardown else {})
        if not isinstance(iterations, int) or iterations < 1 or (iterations > 1 and setup):
            return super().pedantic(target, iterations=iterations, **options)  # which refuses them
        readings: list[Reading] = []
        turn = _Rounds(self.channel, rounds, iterations)

        def one_round(*args: Any, **kwargs: Any) -> Any:
            results: list[Any] = []
            call = partial(target, *args, **kwargs)
            timed = len(readings) >= warmup_rounds
            if timed:
                turn.wait()
            keeping = (lambda: results.append(call())) if iterations == 1 else call
            readings.append(self._timed(keeping, iterations))
            if timed:
                turn.readings.append(readings[-1])
            return results[0] if results else None

        result = super().pedantic(one_round, **options)
        turn.finish()
        if iterations > 1:
            result = target(*args, **(kwargs or {}))
            if teardown:
                teardown(*args, **(kwargs or {}))
        return self._recorded(result, [each.own for each in readings[warmup_rounds:]])

    def _timed(self, call: Callable[[], object], loops: int) -> Reading:
        collecting = gc.isenabled()
        if getattr(self, "_disable_gc", False):
            gc.disable()
        try:
            return stopwatch(call, loops)
        finally:
            if collecting:
                gc.enable()

    def _recorded(self, result: Any, seconds: list[float]) -> Any:
        """A test that reads ``benchmark.stats`` must not see the time spent waiting for a turn."""
        self.stats.stats.data[:] = seconds
        return result


class _Rounds:
    """Deals the fixed rounds of a pedantic benchmark out as samples."""

    def __init__(self, channel: "Channel", rounds: int, iterations: int) -> None:
        self._channel, self._rounds, self._iterations = channel, rounds, iterations
        self._wanted: float = 0
        self._left = False
        self.readings: list[Reading] = []

    def wait(self) -> None:
        if len(self.readings) >= self._wanted and not self._left:
            self._reply()

    def finish(self) -> None:
        while not self._left:
            self._reply()

    def _reply(self) -> None:
        if self.readings:
            self._channel.send(tuple(Sample.of(self.readings, self._iterations)))
        else:
            ready = {"first": None, "seconds": None, "rounds": self._rounds}
            self._channel.send(None if self._wanted else ready)
        self.readings.clear()
        name, arguments = self._channel.receive()
        self._left = name != "sample"
        self._wanted = 0 if self._left else arguments[0]


class _Driver:
    """The plugin that runs the tests in the manager's order."""

    def __init__(self, channel: "Channel") -> None:
        self._channel = channel
        self._errors: dict[str, str] = {}
        self._result: dict[str, Any] = {}
        self._fixture: Any = None

    @pytest.hookimpl(tryfirst=True)
    def pytest_configure(self, config: Any) -> None:
        for name, value in _OVERRIDES.items():
            if hasattr(config.option, name):
                setattr(config.option, name, value)

    def pytest_exception_interact(self, node: Any, call: Any, report: Any) -> None:
        if report.when == "collect":
            error = call.excinfo.value
            self._errors[node.nodeid] = described(error.__cause__ or error)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_fixture_setup(self) -> Generator[None, Any]:
        outcome = yield
        if outcome.excinfo is None and isinstance(found := outcome.get_result(), BenchmarkFixture):
            found.__class__, found.channel, self._fixture = _Gated, self._channel, found

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: Any) -> Generator[None, Any]:
        report, error = (yield).get_result(), call.excinfo and call.excinfo.value
        if report.passed or self._result["outcome"] != "passed":
            return
        if report.skipped:
            self._result = {
                "outcome": "skipped",
                "message": getattr(report, "wasxfail", str(error)),
            }
            return
        wrong = call.when == "call" and isinstance(error, AssertionError | pytest.fail.Exception)
        message = described(error) if error else str(report.longrepr)
        self._result = {"outcome": "wrong" if wrong else "raised", "message": message}

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: Any) -> None:
        self._channel.record_faults()  # pytest has pointed them elsewhere
        items = {
            i.nodeid: i for i in session.items if "benchmark" in getattr(i, "fixturenames", ())
        }
        files = sorted({str(item.path) for item in items.values()})
        self._channel.send({"tests": list(items), "files": files, "errors": self._errors})
        while True:
            name, arguments = self._channel.receive()
            item = items.get(arguments[0]) if name == "enter" else None
            session._setupstate.teardown_exact(item)  # the order is not known in advance
            self._result, self._fixture = {"outcome": "absent", "message": "not collected"}, None
            if item is not None:
                self._result = {"outcome": "passed", "message": "it never calls its benchmark"}
                item.ihook.pytest_runtest_protocol(item=item, nextitem=item.parent)
            self._channel.send(self._result | self._labels())

    def _labels(self) -> dict[str, Any]:
        if self._fixture is None:
            return {}
        extra = json.loads(json.dumps(self._fixture.extra_info, default=str, skipkeys=True))
        return {"group": self._fixture.group and str(self._fixture.group), "extra_info": extra}


def run_suite(channel: "Channel", folder: str, arguments: list[str]) -> None:
    """Serve the manager from inside pytest. This returns only if pytest could not start."""
    if channel.guard is not None:
        channel.guard.cover_the_harness()
    if find_spec("pytest_cov") and not os.environ.get("PYTEST_DISABLE_PLUGIN_AUTOLOAD"):
        arguments = ["--no-cov", *arguments]
    os.environ.pop("PYTEST_XDIST_WORKER", None)  # pytest-benchmark would switch itself off
    os.chdir(folder)
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    said = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with redirect_stderr(said), redirect_stdout(said):
        pytest.main(["--capture=no", "--color=no", *arguments], plugins=[_Driver(channel)])
    said.seek(0)
    lines = [line.strip() for line in said if line.strip()]
    channel.send({"tests": [], "files": [], "errors": {"": " ".join(lines[-5:])[-500:]}})
