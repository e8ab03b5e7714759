"""The plug-in, in one side's pytest, with this file in the gate's place. The clock is a fake."""

import os
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from lensbench._gate.causes import explain
from lensbench._gate.pairs import Profiles
from lensbench._gate.plugin.messages import Closed, Collected, Ended, Outcome, Ready, Start
from lensbench._gate.sides.roles import Both
from lensbench._timing.child import Child, Timeouts
from lensbench._timing.guard import Scope
from lensbench._timing.serve import Call
from lensbench._timing.tracing import FunctionTime

TIME = Call("time", (1, False), {})
HEADER = """import pytest, time, unittest
def work():
    time.spend(0.01)
    return 7
"""


@dataclass(frozen=True)
class Run:
    collected: Collected
    endings: dict[str, Ended]
    readings: dict[str, object]
    closed: Closed
    output: str

    def having(self, outcome):
        return {name for name, ended in self.endings.items() if ended.outcome is outcome}


def visit(child, call):
    """Return how the next test ends, and its first reading."""
    reply = child.ask(None)
    readings = []
    for request in (call, call, None):
        if isinstance(reply, Ended | Closed):
            break
        reply = child.ask(request)
        readings.append(reply)
    assert not isinstance(reply, Ready)
    return reply, next(iter(readings), None)


@pytest.fixture
def run(tmp_path):
    def run(tests="", files=None, options=(), plugins="pytest_benchmark.plugin", call=TIME):
        for name, text in {"test_it.py": HEADER + tests, "pytest.ini": "", **(files or {})}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        clock = Path(__file__).parents[2] / "virtual_time"
        variables = os.environ | {
            "PYTHONPATH": f"{tmp_path / 'site'}{os.pathsep}{clock}",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "PYTEST_PLUGINS": plugins,
        }
        start = Start(
            Scope((), {}, frozenset(), frozenset()),
            str(tmp_path),
            list(options),
            frozenset(),
            False,
        )
        program = "_lensbench._gate.plugin.start"
        endings = {}
        readings = {}
        child = Child(sys.executable, program, variables, Timeouts(), tmp_path, log=[])
        with closing(child):
            collected = child.ask(start)
            child.ask([test.name for test in collected.tests])
            reply = None
            for test in collected.tests:
                name = test.name.rpartition("::")[2]
                reply, readings[name] = visit(child, call)
                endings[name] = reply
            closed = reply if isinstance(reply, Closed) else child.ask(None)
        return Run(collected, endings, readings, closed, child.last_output)

    return run


# What the releases of pytest-codspeed have in common. When on, it would take the tests over.
CODSPEED = """import pytest
def pytest_addoption(parser):
    parser.addoption("--codspeed", action="store_true")
@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "codspeed_benchmark: time this test")
    assert not config.getoption("--codspeed"), "CodSpeed is on"
@pytest.fixture
def codspeed_benchmark():
    return BenchmarkFixture()
class BenchmarkFixture:
    def __init__(self):
        self.extra_info = {}
    def __call__(self, target, *args, **kwargs):
        raise NotImplementedError
"""
SINCE_4 = """    def pedantic(self, target, **options):
        raise NotImplementedError
"""
ALONE = """@pytest.fixture
def benchmark(codspeed_benchmark):
    return codspeed_benchmark
"""
CODSPEED_TESTS = """
def test_call(benchmark, pytestconfig):
    assert pytestconfig.getoption("--codspeed")
    assert benchmark(work) == 7
def test_decorator(codspeed_benchmark):
    @codspeed_benchmark
    def result():
        return work()
    assert result == 7
def test_pedantic(codspeed_benchmark):
    assert codspeed_benchmark.pedantic(work, rounds=3) == 7
@pytest.mark.codspeed_benchmark
def test_marker():
    work()
"""


@pytest.mark.parametrize(
    ("release", "beside"),
    [(CODSPEED + ALONE, ""), (CODSPEED + SINCE_4, "pytest_benchmark.plugin,")],
    ids=["2 and 3, alone", "4, beside pytest-benchmark"],
)
def test_codspeed(run, release, beside):
    files = {"site/pytest_codspeed/__init__.py": "", "site/pytest_codspeed/plugin.py": release}
    found = run(CODSPEED_TESTS, files, ["--codspeed"], f"{beside}pytest_codspeed.plugin")
    assert found.collected.errors == {}
    assert len(found.having(Outcome.TIMED)) == 4
    assert [sample.seconds for sample in found.readings.values()] == pytest.approx([0.01] * 4)


@pytest.mark.parametrize(
    ("name", "version", "needed"),
    [
        ("pytest", "6.2.5", "7.0"),
        ("pytest-benchmark", "3.1.1", "3.2"),
        ("pytest-codspeed", "1.2.2", "2.0"),
    ],
)
def test_a_tool_that_is_too_old(run, name, version, needed):
    file = f"site/{name.replace('-', '_')}-{version}.dist-info/METADATA"
    error = run(files={file: f"Name: {name}\nVersion: {version}"}).collected.errors[""]
    assert f"{name} {version} is too old" in error
    assert f"pip install '{name}>={needed}'" in error


HELPERS = """NAME = "benchmark"
def timed(asker, function):
    return asker.getfixturevalue(NAME)(function)
def labelled(request):
    return request.node.name
class Timer:
    def __init__(self, asker):
        self.asker = asker
    def time(self, function):
        return timed(self.asker, function)
"""
ASKING = """import helpers
@pytest.fixture(autouse=True, params=[1])
def everywhere(request):
    return request.param, helpers.labelled(request)
@pytest.fixture
def asker(request):
    return request.getfixturevalue("benchmark")
@pytest.fixture
def timer(benchmark):
    return benchmark
@pytest.fixture
def wrapped(request):
    return helpers.Timer(request)
def test_itself(request):
    request.getfixturevalue("benchmark")(work)
def test_fixture(asker):
    asker(work)
def test_other_name(request):
    request.getfixturevalue("timer")(work)
def test_helper(request):
    helpers.timed(request, work)
def test_object(wrapped):
    wrapped.time(work)
class TestClass:
    def timed(self, request):
        request.getfixturevalue("benchmark")(work)
    def test_method(self, request):
        self.timed(request)
    def test_ordinary_method(self, request): ...
@pytest.mark.parametrize("name", ["benchmark", "tmp_path"])
def test_parameter(request, name):
    request.getfixturevalue(name)(work)
def test_ordinary(tmp_path, capsys, monkeypatch): ...
def test_ordinary_asking(request):
    request.getfixturevalue("tmp_path")
"""


def test_only_tests_that_can_reach_the_fixture_are_run(run):
    found = run(ASKING, {"helpers.py": HELPERS})
    ways = ["itself", "fixture", "other_name", "helper", "object", "method"]
    expected = {f"test_{way}[1]" for way in ways} | {"test_parameter[1-benchmark]"}
    assert set(found.endings) == expected
    assert found.having(Outcome.TIMED) == expected


LAZY = """
async def fetch():
    work()
async def stream():
    yield work()
def lines():
    yield work()
class Later:
    def __await__(self):
        yield
def started():
    next(generator := lines())
    return generator
def test_call(benchmark):
    benchmark(fetch)
def test_pedantic(benchmark):
    benchmark.pedantic(fetch, rounds=3, warmup_rounds=1)
def test_iterations(benchmark):
    benchmark.pedantic(lines, iterations=3)
def test_dropped(benchmark):
    @benchmark
    def _():
        fetch()
def test_stream(benchmark):
    benchmark(stream)
def test_awaitable(benchmark):
    benchmark(Later)
def test_used_afterwards(benchmark):
    assert list(benchmark(lines)) == [7]
def test_started(benchmark):
    benchmark(started)
def test_consumed(benchmark):
    benchmark(lambda: list(lines()))
"""


def test_a_call_that_leaves_its_work_undone(run):
    found = run(LAZY, options=["-Werror"])
    assert {name: ended.unrun for name, ended in found.endings.items()} == {
        "test_call": "coroutine",
        "test_pedantic": "coroutine",
        "test_iterations": "generator",
        "test_dropped": "coroutine",
        "test_stream": "coroutine",
        "test_awaitable": "awaitable",
        "test_used_afterwards": "generator",
        "test_started": None,
        "test_consumed": None,
    }
    assert found.having(Outcome.TIMED) == set(found.endings)
    assert "never awaited" not in found.output


def test_files_of_benchmarks_that_are_skipped(run):
    skip = "import pytest\npytest.skip('no GPU', allow_module_level=True)\n"
    files = {
        "conftest.py": "import pytest\n@pytest.fixture\ndef timer(benchmark): ...",
        "test_fixture.py": skip + "def test(benchmark): ...",
        "test_marker.py": skip + "@pytest.mark.benchmark\ndef test(): ...",
        "test_timer.py": skip + "def test(timer): ...",
        "test_ordinary.py": skip + "def test(tmp_path): 'This is no benchmark.'",
        "gpu/conftest.py": skip,
        "gpu/test_inner.py": "def test(benchmark): ...",
    }
    expected = ["test_fixture.py", "test_marker.py", "test_timer.py", "gpu/test_inner.py"]
    assert run(files=files).collected.skipped == dict.fromkeys(expected, "no GPU")


UNUSUAL = """
@pytest.mark.benchmark
class TestAsync(unittest.IsolatedAsyncioTestCase):
    async def test_async(self):
        work()
def test_raises(benchmark):
    with pytest.raises(ZeroDivisionError):
        benchmark(lambda: 1 / 0)
def test_skips_what_raises(benchmark):
    try:
        benchmark(lambda: 1 / 0)
    except ZeroDivisionError:
        pytest.skip("not here")
"""


def test_unusual_benchmarks(run):
    found = run(UNUSUAL)
    assert found.having(Outcome.TIMED) == {"test_async"}
    assert found.readings["test_async"].seconds == pytest.approx(0.01)
    assert found.having(Outcome.SKIPPED) == {"test_skips_what_raises"}
    assert found.having(Outcome.RAISED) == {"test_raises"}
    assert "move pytest.raises into" in found.endings["test_raises"].message


SUBTESTS = """
def test_skipped_subtest(benchmark, subtests):
    benchmark(work)
    with subtests.test():
        pytest.skip()
def test_failed_subtest(benchmark, subtests):
    with subtests.test():
        pytest.skip()
    with subtests.test():
        assert benchmark(work) == 8
@pytest.mark.benchmark
class TestCase(unittest.TestCase):
    def test_skipped_unittest(self):
        work()
        with self.subTest():
            self.skipTest("")
    def test_all_skipped(self):
        self.skipTest("")
"""


@pytest.mark.skipif(pytest.version_tuple < (9,), reason="subtests came with pytest 9")
def test_a_skipped_subtest_is_no_skipped_benchmark(run):
    found = run(SUBTESTS)
    assert found.having(Outcome.TIMED) == {"test_skipped_subtest", "test_skipped_unittest"}
    assert found.having(Outcome.WRONG) == {"test_failed_subtest"}
    assert found.having(Outcome.SKIPPED) == {"test_all_skipped"}


STATS = """
def test_call(benchmark):
    benchmark(work)
    assert benchmark.stats.stats.median == pytest.approx(0.01)
def test_pedantic(benchmark):
    benchmark.pedantic(work, rounds=2)
    assert benchmark.stats["max"] == pytest.approx(0.01)
def test_broken(benchmark):
    benchmark(lambda: 1 / 0)
"""


@pytest.mark.parametrize(
    "call",
    [Call("measure_peak_memory", (), {}), Call("profile", (1,), {})],
    ids=["memory", "profile"],
)
def test_stats_are_not_held_against_a_traced_run(run, call):
    assert run(STATS, call=call).having(Outcome.TIMED) == {"test_call", "test_pedantic"}


HOOK = "def pytest_collection_modifyitems():\n    {}"
OUR_FAULT = "import sys\nsys.modules['_lensbench._gate.plugin.hooks'].may_ask = None"


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"conftest.py": "ready = False\nassert ready"}, "from `assert ready` (at conftest.py:2)"),
        ({"conftest.py": "import absent"}, "No module named 'absent' (at conftest.py:1)"),
        (
            {"pytest.ini": "[pytest]\naddopts = -p odd", "site/odd.py": "1 / 0"},
            "zero (at odd.py:1)",
        ),
        ({"pytest.ini": "[pytest]\naddopts = --odd"}, "unrecognized arguments: --odd"),
        ({"conftest.py": HOOK.format("{}['key']")}, "KeyError: 'key' (at conftest.py:2)"),
        ({"conftest.py": "import pytest\n" + HOOK.format("pytest.exit('no server')")}, "no server"),
        ({"conftest.py": OUR_FAULT, "test_it.py": "def test(): ..."}, "a fault of lensbench"),
    ],
    ids=["assert", "conftest", "plug-in", "usage", "internal", "exit", "ours"],
)
def test_what_stops_pytest_is_named(run, files, words):
    assert words in run(files=files).collected.errors[""]


def test_what_stops_pytest_in_a_test_is_named(run):
    hook = "def pytest_runtest_logreport():\n    1 / 0"
    found = run("def test(benchmark): ...", {"conftest.py": hook})
    assert found.closed.cause == "ZeroDivisionError: division by zero (at conftest.py:2)"


FUNCTIONS = """class Unit:
    def steady(self):
        return 1{comment}
    @property
    def edited(self):
        return {value}
    def newly_called(self):
        return 3
{newer}
"""


@pytest.mark.parametrize("side", ["base", "head"])
def test_changed_functions_in_syntax_that_is_newer_than_ours(tmp_path, side):
    rounds = []
    for value, role in enumerate(("base", "head")):
        # No Python parses this yet.
        newer = "def first[T](items: T?) -> T: ..." if role == side else ""
        file = tmp_path / role / "a.py"
        file.parent.mkdir()
        file.write_text(FUNCTIONS.format(comment="  # why" * value, value=value, newer=newer))
        called = [(2, "steady"), (4, "edited"), (7, "newly_called")][: 2 + value]
        rounds.append([[FunctionTime(str(file), *place, "", 1, 1 + value) for place in called]])
    profiles = Profiles("a", Both(*rounds), 1, Both(tmp_path / "base", tmp_path / "head"))
    causes = explain(profiles, Both(None, None), [tmp_path / "a.py"]).causes
    touched = {cause.function: cause.touched for cause in causes}
    assert touched == {"Unit.steady": False, "Unit.edited": True, "Unit.newly_called": False}
