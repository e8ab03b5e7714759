"""The plug-in. pytest runs the tests as it always does, and each waits for the gate's word."""

import inspect
import json
import os
import warnings
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from pathlib import Path
from types import GeneratorType
from typing import Any

import pytest

from ..._timing.failures import MisuseError, described, own_fault
from ..._timing.serve import Parent
from . import messages as said
from .discovery import CaseNamer, has_benchmarks, has_fixture, has_marker, may_ask
from .messages import Ended, Outcome
from .targets import PlainFixture, Repeated, Target, take_over_fixtures

_Wrapper = Generator[None, Any, None]
_NEVER_CALLED = "it never calls its benchmark, or that is neither pytest-benchmark's nor CodSpeed's"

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
    "continue_on_collection_errors": True,
    "dist": "no",
    "maxfail": 0,
    "reruns": 0,
    "stepwise": False,
    "tx": [],
    "usepdb": False,
}


def _cause(error: BaseException) -> str:
    """Describe an error that came from outside any test."""
    # pytest wraps what went wrong in the import of a test file, a conftest.py or a plug-in.
    if error.__cause__ and type(error).__name__.endswith(("CollectError", "ImportFailure")):
        error = error.__cause__
    if isinstance(error, pytest.UsageError):
        lines = [line.strip() for line in str(error).splitlines()]
        words = " ".join(line for line in lines if not line.startswith(("usage:", "rootdir:")))
        return (
            f"pytest refuses to run: {words.rstrip('.')}. Check pytest's settings and the "
            "arguments after --, and install any plug-in that they need."
        )
    return own_fault(error) or described(error)


def _failure(call: pytest.CallInfo[None], report: pytest.TestReport) -> Ended:
    if call.excinfo is None:  # as when a strict xfail passes
        return Ended(Outcome.SKIPPED if report.skipped else Outcome.RAISED, str(report.longrepr))
    error = call.excinfo.value
    if report.skipped:
        return Ended(Outcome.SKIPPED, getattr(report, "wasxfail", str(error)))
    if fault := own_fault(error, callers=("clock.py", "targets.py", "tracing.py")):
        return Ended(Outcome.RAISED, fault)
    is_wrong = call.when == "call" and isinstance(error, AssertionError | pytest.fail.Exception)
    return Ended(Outcome.WRONG if is_wrong else Outcome.RAISED, described(error))


def _unrun(result: Any) -> said.Unrun | None:
    """Say what a call's result is, if that has yet to do its work."""
    kind = type(result)  # isinstance would wake a lazy object
    if issubclass(kind, Coroutine | AsyncGenerator):
        return "coroutine"
    if issubclass(kind, Awaitable):
        if hasattr(kind, "done"):  # a future
            return None if result.done() else "coroutine"
        return "awaitable"  # it may be a finished result that can also be awaited, as Dask's can
    if issubclass(kind, Generator):
        # A compiled generator does not tell whether it has started.
        has_started = kind is GeneratorType and inspect.getgeneratorstate(result) != "GEN_CREATED"
        return None if has_started else "generator"
    return None


def _rerunnable(item: Any) -> Callable[[], None]:
    """An `IsolatedAsyncioTestCase` refuses a second run while it holds its first, closed runner."""
    runtest: Callable[[], None] = item.runtest
    if not hasattr(getattr(item, "instance", None), "_asyncioRunner"):
        return runtest

    def run() -> None:
        item.instance._asyncioRunner = None
        runtest()

    return run


@dataclass
class _Running:
    """What is known of the test that is running.

    ``served`` is how its benchmark ended, and ``failure`` is what pytest has held against it.
    """

    fixture: Any = None
    served: Ended | None = None
    failure: Ended | None = None
    is_judged: bool = True
    dropped_coroutines: int = 0

    def ending(self) -> Ended:
        ended = self.failure or self.served
        if ended is None:
            return Ended(Outcome.SKIPPED, _NEVER_CALLED)
        if group := getattr(self.fixture, "group", None):
            ended = replace(ended, group=str(group))
        if extra_info := getattr(self.fixture, "extra_info", None):
            # It may hold the project's own objects, which the gate could not unpickle.
            as_json = json.dumps(extra_info, default=str, skipkeys=True)
            ended = replace(ended, extra_info=json.loads(as_json))
        if self.served is None:
            return ended
        return replace(ended, unrun=self.served.unrun, has_compiled=self.served.has_compiled)


class Plugin:
    """The gate's pytest plug-in. Its ``errors`` are as in `Collected`."""

    def __init__(self, parent: Parent, start: said.Start) -> None:
        self.errors: dict[str, str] = {}
        self.has_collected = False
        self._parent = parent
        self._start = start
        self._namer = CaseNamer(start.top)
        self._names: dict[pytest.Item, str] = {}
        self._skipped: dict[str, str] = {}
        self._deselected = 0
        self._modules: set[str] = set()  # of the benchmarks that were deselected
        self._asked_for_codspeed = False
        self._running = _Running()

    def stop(self, error: BaseException) -> None:
        """Note what has stopped pytest. The gate itself stops it with an interrupt."""
        if not isinstance(error, KeyboardInterrupt):
            self.errors.setdefault("", _cause(error))

    def _serve(self, target: Target, fixture: Any) -> Any:
        running = self._running
        if running.served:
            raise MisuseError("A benchmark fixture can only be used once in a test.")
        running.fixture = fixture
        running.served = Ended(Outcome.TIMED)
        running.dropped_coroutines = 0
        self._parent.reply(said.Ready(target.rounds))
        try:
            while (call := self._parent.request()) is not None:
                self._parent.reply(call.on(target))
            result = target.finish()
        except BaseException as error:
            running.served = Ended(
                Outcome.RAISED,
                f"the benchmarked call raised {described(error)}, and the test caught that. To "
                "time a call that raises, move pytest.raises into the function that is benchmarked",
            )
            raise
        # A stray coroutine may be older garbage. One for each batch comes from the call.
        drops_coroutines = running.dropped_coroutines >= max(len(target.times), 1)
        unrun = "coroutine" if drops_coroutines else _unrun(result)
        running.served = Ended(Outcome.TIMED, unrun=unrun, has_compiled=target.has_compiled)
        # The test may go on to check benchmark.stats, which a traced call cannot fill.
        # Its checks count in all the other runs.
        running.is_judged = not target.is_traced
        return result

    def _count_dropped(self, coroutine: object) -> None:
        self._running.dropped_coroutines += 1

    @pytest.fixture
    def benchmark(self, request: pytest.FixtureRequest) -> PlainFixture:
        """Provide the ``benchmark`` fixture, if no other plug-in does.

        Any other plug-in's fixture of this name is registered later, and so overrides it.
        """
        return PlainFixture(request.node.name)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_cmdline_parse(self) -> _Wrapper:
        """Wrap the loading of the plug-ins, the settings and the first conftest files."""
        os.environ.pop("CODSPEED_ENV", None)
        outcome = yield
        if outcome.excinfo is not None:
            self.stop(outcome.excinfo[1])

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_load_initial_conftests(self, early_config: Any) -> _Wrapper:
        early_config.known_args_namespace.cov_source = []  # coverage would slow every line
        yield

    @pytest.hookimpl(hookwrapper=True)
    def pytest_cmdline_main(self, config: pytest.Config) -> _Wrapper:
        """Wrap the whole pytest session.

        This is all the rest. CodSpeed reads its option before `pytest_configure` could act.
        """
        self._asked_for_codspeed = getattr(config.option, "codspeed", False)
        config.option.codspeed = False
        outcome = yield
        if outcome.excinfo is not None:
            self.stop(outcome.excinfo[1])

    def pytest_internalerror(self, excinfo: pytest.ExceptionInfo[BaseException]) -> None:
        self.stop(excinfo.value)

    def pytest_keyboard_interrupt(self, excinfo: pytest.ExceptionInfo[BaseException]) -> None:
        self.stop(excinfo.value)  # pytest.exit comes this way too

    @pytest.hookimpl(tryfirst=True)
    def pytest_configure(self, config: pytest.Config) -> None:
        for name, value in _OVERRIDES.items():
            if hasattr(config.option, name):
                setattr(config.option, name, value)
        if getattr(config.option, "randomly_seed", None) == "default":
            config.option.randomly_seed = 0  # both sides must draw the same inputs
        config.addinivalue_line("markers", "benchmark: time this test")

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> None:
        # CodSpeed has seen its option off. The project may skip its benchmarks unless it is on.
        session.config.option.codspeed = self._asked_for_codspeed
        # Python calls this to warn that a coroutine was never awaited.
        warnings._warn_unawaited_coroutine = self._count_dropped  # type: ignore[attr-defined]
        take_over_fixtures(self._serve)

    @pytest.hookimpl(optionalhook=True, tryfirst=True)
    def pytest_timeout_set_timer(self) -> bool:
        """A test spends much of its time waiting for its turn. The gate has its own timeout."""
        return True

    def pytest_ignore_collect(self, collection_path: Path) -> bool | None:
        wanted = self._start.files
        if not wanted or collection_path.is_dir() or collection_path.name == "__init__.py":
            return None
        is_wanted = os.path.relpath(collection_path, self._start.top) in wanted
        return None if is_wanted else True  # False would overrule the project's own hooks

    @pytest.hookimpl(hookwrapper=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> _Wrapper:
        outcome = yield
        if outcome.excinfo is not None or not outcome.get_result().skipped:
            return
        _, _, reason = outcome.get_result().longrepr
        path = collector.path  # a folder, if its conftest.py skips
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            if file.name != "conftest.py" and has_benchmarks(file, collector):
                self._skipped[self._namer.file(file)] = reason.removeprefix("Skipped: ")

    def pytest_itemcollected(self, item: pytest.Item) -> None:
        self._names[item] = self._namer.name(item)

    def pytest_deselected(self, items: Sequence[pytest.Item]) -> None:
        benchmarks = [item for item in items if has_fixture(item) or has_marker(item)]
        self._deselected += len(benchmarks)
        self._modules.update(os.path.relpath(item.path, self._start.top) for item in benchmarks)

    def pytest_exception_interact(self, node: Any, call: Any, report: Any) -> None:
        if report.when == "collect":
            self.errors[self._namer.file(node.path)] = _cause(call.excinfo.value)

    def _test(self, item: pytest.Item) -> said.Test:
        if item not in self._names:  # a plug-in made it after collection
            self.pytest_itemcollected(item)
        file = os.path.relpath(item.path, self._start.top)
        return said.Test(self._names[item], file, has_fixture(item) or has_marker(item))

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtestloop(self, session: pytest.Session) -> _Wrapper:
        self._parent.record_faults()  # pytest has pointed them elsewhere
        items = [i for i in session.items if has_fixture(i) or has_marker(i) or may_ask(i)]
        tests = [self._test(item) for item in items]
        modules = sorted(self._modules | {test.file for test in tests})
        collected = said.Collected(tests, self.errors, self._deselected, self._skipped, modules)
        self._parent.reply(collected)
        self.has_collected = True
        names: list[str] = self._parent.request()
        self._parent.reply(None)
        by_name = {self._names[item]: item for item in items}
        session.items[:] = [by_name[name] for name in names]
        outcome = yield
        if outcome.excinfo is None:
            self._parent.request()  # the word to finish

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self) -> _Wrapper:
        self._parent.request()  # the word to go on
        self._running = _Running()
        outcome = yield
        if outcome.excinfo is None:
            self._parent.reply(self._running.ending())

    def _timed_whole(self, function: Callable[..., Any], item: pytest.Item) -> Callable[..., Any]:
        @wraps(function)
        def test(*args: Any, **kwargs: Any) -> Any:
            if may_ask(item):  # only running it will tell
                result = function(*args, **kwargs)
                if self._running.served:
                    return result
            return self._serve(Repeated(partial(function, *args, **kwargs)), None)

        return test

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self, item: Any) -> _Wrapper:
        if has_marker(item) and not has_fixture(item):
            # The bare function, where it can be called so, leaves pytest's own overhead out.
            is_plain = type(item) is pytest.Function and not inspect.iscoroutinefunction(item.obj)
            if is_plain:
                item.obj = self._timed_whole(item.obj, item)
            else:
                item.runtest = self._timed_whole(_rerunnable(item), item)
        yield

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> _Wrapper:
        report = (yield).get_result()
        running = self._running
        # Subtests report before their test does, and it alone says whether it was skipped.
        if call.when == "call" and running.failure and running.failure.outcome is Outcome.SKIPPED:
            running.failure = None
        if not report.passed and running.is_judged and running.failure is None:
            running.failure = _failure(call, report)
