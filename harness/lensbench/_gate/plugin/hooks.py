"""The plug-in. pytest runs the tests as it always does, and each waits for the gate's word."""

import inspect
import json
import os
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import pytest

from ..._timing.failures import described
from ..._timing.parent import Parent
from . import messages as said
from .fixtures import PlainFixture, take_over_fixtures
from .messages import Ended, Outcome
from .names import Namer
from .targets import Repeated, Target

_NAMES = ("benchmark", "codspeed_benchmark")  # of the fixtures, and of the markers

# A project's settings must not switch the benchmarks off, move them to other processes, repeat or
# stop them, or save their times, which are not what pytest-benchmark would have measured.
_OVERRIDES: dict[str, object] = {
    "benchmark_autosave": None,
    "benchmark_compare": [],
    "benchmark_compare_fail": None,
    "benchmark_enable": True,
    "benchmark_histogram": [],
    "benchmark_json": None,
    "benchmark_save": None,
    "benchmark_skip": False,
    "codspeed": False,
    "continue_on_collection_errors": True,
    "dist": "no",
    "maxfail": 0,
    "reruns": 0,
    "stepwise": False,
    "tx": [],
    "usepdb": False,
}


def _has_fixture(item: pytest.Item) -> bool:
    return any(name in getattr(item, "fixturenames", ()) for name in _NAMES)


def _has_marker(item: pytest.Item) -> bool:
    return any(item.get_closest_marker(name) for name in _NAMES)


def _may_ask(item: pytest.Item) -> bool:
    return "request" in getattr(item, "fixturenames", ())


def _failure(call: pytest.CallInfo[None], report: pytest.TestReport) -> Ended:
    error = None
    message = str(report.longrepr)
    if call.excinfo is not None:
        error = call.excinfo.value
        message = described(error)
    if report.skipped:
        return Ended(Outcome.SKIPPED, getattr(report, "wasxfail", str(error)))
    if call.when == "call" and isinstance(error, AssertionError | pytest.fail.Exception):
        return Ended(Outcome.WRONG, message)
    return Ended(Outcome.RAISED, message)


class Plugin:
    def __init__(self, parent: Parent, start: said.Start) -> None:
        self._parent = parent
        self._start = start
        self._namer = Namer(start.top)
        self._names: dict[pytest.Item, str] = {}
        self._errors: dict[str, str] = {}
        self._deselected = 0
        self._failure: Ended | None = None  # of the test that is running,
        self._timed: list[Any] = []  # and the fixture that it has used

    def _serve(self, target: Target, fixture: Any) -> Any:
        if self._timed:
            raise RuntimeError("A benchmark fixture can only be used once in a test.")
        self._timed.append(fixture)
        self._parent.reply(said.Ready(target.rounds))
        while (call := self._parent.request()) is not None:
            self._parent.reply(call.on(target))
        return target.finish()

    @pytest.fixture
    def benchmark(self, request: pytest.FixtureRequest) -> PlainFixture:
        """Any other plug-in's fixture of this name is registered later, and so overrides it."""
        return PlainFixture(request.node.name)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_load_initial_conftests(self, early_config: Any) -> Generator[None, Any, None]:
        early_config.known_args_namespace.cov_source = []  # coverage would slow every line
        yield

    @pytest.hookimpl(tryfirst=True)
    def pytest_configure(self, config: pytest.Config) -> None:
        for name, value in _OVERRIDES.items():
            if hasattr(config.option, name):
                setattr(config.option, name, value)
        if getattr(config.option, "randomly_seed", None) == "default":
            config.option.randomly_seed = 0  # both sides must draw the same inputs
        os.environ.pop("CODSPEED_ENV", None)
        config.addinivalue_line("markers", "benchmark: time this test")
        take_over_fixtures(self._serve)

    @pytest.hookimpl(optionalhook=True, tryfirst=True)
    def pytest_timeout_set_timer(self) -> bool:
        """A test spends much of its time waiting for its turn. The gate has its own timeout."""
        return True

    def pytest_ignore_collect(self, collection_path: Path) -> bool | None:
        wanted = self._start.files
        if not wanted or collection_path.is_dir() or collection_path.name == "__init__.py":
            return None
        if os.path.relpath(collection_path, self._start.top) in wanted:
            return None  # False would overrule the project's own hooks
        return True

    def pytest_itemcollected(self, item: pytest.Item) -> None:
        self._names[item] = self._namer.name(item)

    def pytest_deselected(self, items: Sequence[pytest.Item]) -> None:
        self._deselected += sum(_has_fixture(item) or _has_marker(item) for item in items)

    def pytest_exception_interact(self, node: Any, call: Any, report: Any) -> None:
        if report.when == "collect":
            error = call.excinfo.value
            self._errors[self._namer.file(node.path)] = described(error.__cause__ or error)

    def _test(self, item: pytest.Item) -> said.Test:
        if item not in self._names:  # a plug-in made it after collection
            self.pytest_itemcollected(item)
        file = os.path.relpath(item.path, self._start.top)
        return said.Test(self._names[item], file, _has_fixture(item) or _has_marker(item))

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, Any, None]:
        self._parent.record_faults()  # pytest has pointed them elsewhere
        items = [i for i in session.items if _has_fixture(i) or _has_marker(i) or _may_ask(i)]
        tests = [self._test(item) for item in items]
        self._parent.reply(said.Collected(tests, self._errors, self._deselected))
        names: list[str] = self._parent.request()
        self._parent.reply(None)
        by_name = {self._names[item]: item for item in items}
        session.items[:] = [by_name[name] for name in names]
        outcome = yield
        if outcome.excinfo is None:
            self._parent.request()  # the word to finish

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self) -> Generator[None, Any, None]:
        self._parent.request()  # the word to go on
        self._failure = None
        self._timed.clear()
        outcome = yield
        if outcome.excinfo is None:
            self._parent.reply(self._ending())

    def _ending(self) -> Ended:
        if not self._timed:
            return self._failure or Ended(Outcome.SKIPPED, "it never calls its benchmark")
        (fixture,) = self._timed
        ended = self._failure or Ended(Outcome.TIMED)
        if group := getattr(fixture, "group", None):
            ended = replace(ended, group=str(group))
        if extra_info := getattr(fixture, "extra_info", None):
            # It may hold the project's own objects, which the gate could not unpickle.
            as_json = json.dumps(extra_info, default=str, skipkeys=True)
            ended = replace(ended, extra_info=json.loads(as_json))
        return ended

    def _timed_whole(self, function: Callable[..., Any], may_ask: bool) -> Callable[..., Any]:
        @wraps(function)
        def test(*args: Any, **kwargs: Any) -> Any:
            if may_ask:  # for the fixture, by its name. Only running it will tell
                result = function(*args, **kwargs)
                if self._timed:
                    return result
            return self._serve(Repeated(partial(function, *args, **kwargs)), None)

        return test

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self, item: Any) -> Generator[None, Any, None]:
        if _has_marker(item) and not _has_fixture(item):
            # The bare function, where it can be called so, leaves pytest's own overhead out.
            is_plain = type(item) is pytest.Function and not inspect.iscoroutinefunction(item.obj)
            if is_plain:
                item.obj = self._timed_whole(item.obj, _may_ask(item))
            else:
                item.runtest = self._timed_whole(item.runtest, _may_ask(item))
        yield

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Generator[None, Any, None]:
        report = (yield).get_result()
        if not report.passed and self._failure is None:
            self._failure = _failure(call, report)
