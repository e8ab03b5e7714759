"""check --pytest, on suites as people write them. The workers have a fake clock."""

import pytest

from projects import CODE, SUITE, by_name

EVERYTHING = """
@pytest.fixture(scope="module")
def shared():
    return 3

@pytest.mark.parametrize("x", [1, 2])
@pytest.mark.benchmark(group="numbers", disable_gc=True)
def test_parameters(benchmark, shared, x, tmp_path):
    benchmark.extra_info["x"] = x
    assert benchmark(double, shared * x) == 6 * x
    assert benchmark.stats.stats.mean == pytest.approx(0.05)

def test_pedantic(benchmark):
    log = []
    def setup():
        double(0), log.append("setup")
        return (len(log),), {}
    result = benchmark.pedantic(double, setup=setup, teardown=log.append, rounds=3, warmup_rounds=1)
    assert (result, log) == (14, ["setup", 1, "setup", 3, "setup", 5, "setup", 7])

def test_iterations(benchmark):
    log = []
    call = lambda: log.append(1) or double(len(log))
    assert benchmark.pedantic(call, rounds=2, iterations=3) == 14

def test_misuse(benchmark):
    benchmark(double, 1)
    with pytest.raises(Exception, match="only be used once"):
        benchmark(double, 1)

@pytest.mark.skip(reason="not today")
def test_skipped(benchmark):
    benchmark(double, 1)

def test_no_benchmark():
    assert False
"""


def test_the_fixture_as_pytest_benchmark_documents_it(suite):
    suite.write("tests/test_speed.py", SUITE + EVERYTHING)
    suite.write("pytest.ini", "[pytest]\naddopts = --benchmark-disable --benchmark-min-rounds=9")
    suite.commit()
    report = suite.check("--pytest", "tests")
    cases = by_name(report)
    assert report["status"] == 0
    assert len(cases) == 7
    assert cases.pop("test_skipped")["verdict"] == "skipped"
    for case in cases.values():
        assert case["verdict"] == "pass"
        assert case["head"]["seconds"] == pytest.approx(0.05)
    labelled = cases["test_parameters[2]"]
    assert labelled["group"] == "numbers"
    assert labelled["extra_info"] == {"x": 2}
    assert list(by_name(suite.check("--pytest", "tests", "-k", "double"))) == ["test_double"]


@pytest.mark.parametrize("layout", ["installed", "pythonpath", "conftest", "inside the package"])
def test_slower_code_is_caught_however_the_suite_finds_it(suite, tmp_path_factory, layout):
    path = "src/mine" if layout == "inside the package" else "tests"
    suite.write("src/mine/test_inner.py", SUITE.replace("mine.work", ".work"))
    if layout == "pythonpath":
        suite.write("pytest.ini", "[pytest]\npythonpath = src")
    if layout == "conftest":
        suite.write("tests/conftest.py", "import sys; sys.path.insert(0, __file__[:-17] + 'src')")
    suite.commit()
    suite.edit("0.05", "0.06", "src/mine/work.py")
    if layout == "installed":
        suite.install(tmp_path_factory.mktemp("site"))
    report = suite.check("--pytest", path)
    assert report["status"] == 1
    assert report["cases"][0]["ratio"] == pytest.approx(1.2)


def test_heads_tests_run_on_both_sides(suite):
    suite.commit()
    suite.edit("double, x=2) == 4", "lambda: double(double(1))) == 4", "tests/test_speed.py")
    (case,) = suite.check("--pytest", "tests")["cases"]
    assert case["verdict"] == "pass"
    assert case["base"]["seconds"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("file", "edit", "verdicts", "words"),
    [
        ("src/mine/work.py", ("2 * x", "3 * x"), ["wrong"], "test_speed.py:5"),
        ("src/mine/work.py", ("2 * x", "x / 0"), ["broken"], "head: ZeroDivisionError"),
        ("src/mine/work.py", ("2 * x", "__import__('os').abort()"), ["broken"], "mine/work.py:4"),
        ("src/mine/work.py", ("def double", "def twice"), ["broken", "gone"], "ImportError"),
        ("tests/test_speed.py", ("def test_double", "def test_twice"), ["pass", "gone"], ""),
        ("tests/test_speed.py", ("def test", "@pytest.mark.skip\ndef test"), ["gone"], ""),
    ],
    ids=["wrong", "raises", "crashes", "no import", "renamed", "newly skipped"],
)
def test_a_bad_head(suite, file, edit, verdicts, words):
    suite.commit()
    suite.edit(*edit, file)
    report = suite.check("--pytest", "tests")
    assert report["verdicts"] == verdicts
    assert report["status"] == (1 if "wrong" in verdicts else 2)
    assert words in report["said"]


@pytest.mark.parametrize(("cost", "verdict"), [("0.05", "pass"), ("0.1", "regression")])
def test_a_new_benchmark_does_not_stop_the_old_ones_in_its_file(suite, cost, verdict):
    suite.package()
    suite.commit()
    suite.write("src/mine/work.py", CODE.replace("0.05", cost) + "twice = double")
    added = "from mine.work import twice\ndef test_twice(benchmark):\n    benchmark(twice, 1)"
    suite.write("tests/test_speed.py", SUITE + added)
    report = suite.check("--pytest", "tests")
    assert report["verdicts"] == [verdict, "new"]
    assert report["note"] == ""


def test_a_renamed_function_cannot_be_compared_and_is_not_green(suite):
    suite.commit()
    suite.edit("double", "twice", "src/mine/work.py")
    suite.edit("import double", "import twice as double", "tests/test_speed.py")
    report = suite.check("--pytest", "tests")
    assert report["verdicts"] == ["not compared"]
    assert report["status"] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--pytest", "nowhere"), "is not in the working tree"),
        (("--pytest", "tests", "-k", "nothing"), "no test that uses"),
        (("--pytest", "/"), "outside"),
        (("-k", "x"), "Give that too"),
        (("--pytest", "tests", "--sizes", 8), "choose with -k"),
        (("--pytest", "tests", "--build"), "Leave --build out"),
    ],
)
def test_bad_usage(cli, suite, options, message):
    suite.commit()
    result = cli("check", "--base", "main", *options)
    assert result.status == 2
    assert message in result.err
