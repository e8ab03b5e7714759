"""Each side is an ordinary pytest run in an ordinary checkout, and a pass carries its proof."""

import sysconfig
import venv
from pathlib import Path

import pytest

from projects import CODE, SUITE, by_name

WORK = "src/mine/work.py"
TESTS = "tests/test_speed.py"
ITS_WORLD = """import glob, os, subprocess, sys
def test_its_world(benchmark):
    top = subprocess.check_output(["git", "rev-parse", "--show-toplevel"], text=True).strip()
    assert os.path.samefile(top, ".") and os.path.isdir("scratch")
    assert not {"MALLOC_TRIM_THRESHOLD_", "BLIS_NUM_THREADS"} & set(os.environ)
    assert not {"numpy", "scipy", "lensbench"} & set(sys.modules)
    os.isatty(sys.stdout.fileno())
    assert open("out/last.txt").read().startswith("kept")
    open("out/last.txt", "a").write("more")
    benchmark(double, 1)
@pytest.mark.parametrize("id", [*glob.glob(os.path.abspath("tests/*.txt")), repr(object())])
def test_ids(benchmark, id):
    benchmark(double, 1)
"""
HOOKS = """import os
def pytest_sessionstart():
    os.mkdir("scratch")
def pytest_sessionfinish():
    os.rmdir("scratch")
"""
OTHER_WAYS = """
@pytest.mark.benchmark
def test_marker():
    double(1)
@pytest.mark.benchmark
def test_marker_and_request(request):
    double(1)
def test_by_name(request):
    request.getfixturevalue("benchmark")(double, 1)
@pytest.fixture
def timer(benchmark):
    return benchmark
def test_through_a_fixture(timer):
    timer(double, 1)
def test_ordinary(request):
    assert False
"""
LOCKED = """import fcntl
@pytest.fixture(scope="session", autouse=True)
def database():
    with open({!r}, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
"""
CHILD = """import subprocess, sys, time
def test_child(benchmark):
    subprocess.run([sys.executable, *{}, "-c", "import mine.other"], check=True)
    benchmark(time.spend, 0.05)
"""


def test_the_suite_lives_in_the_world_that_it_expects(suite, monkeypatch):
    monkeypatch.delenv("BLIS_NUM_THREADS", raising=False)
    suite.write(TESTS, SUITE + ITS_WORLD)
    suite.write("tests/conftest.py", HOOKS)
    suite.write("tests/sample.txt", "")
    suite.write(".gitignore", "out")
    suite.write("out/last.txt", "kept")
    suite.commit()
    report = suite.check("--pytest", "tests")
    assert report["verdicts"] == ["pass"] * 4, report["said"]
    assert "test_ids[tests/sample.txt]" in by_name(report)


def test_every_way_of_being_a_benchmark_is_timed(suite):
    suite.write(TESTS, SUITE + OTHER_WAYS)
    suite.commit()
    suite.edit("0.05", "0.1", WORK)
    report = suite.check("--pytest", "tests")
    assert report["verdicts"] == ["regression"] * 5
    assert "test_ordinary" not in by_name(report)


def test_a_shorter_sample_does_not_hide_slower_code(suite):
    reading = "lambda: [double(1) for _ in open('speed/sample.txt').read()]"
    suite.write("speed/test_it.py", SUITE.replace("double, x=2) == 4", f"{reading})"))
    suite.write("speed/sample.txt", "1234")
    suite.write("src/mine/unused.py", "")
    suite.commit()
    suite.write("speed/sample.txt", "12")
    suite.write("src/mine/unused.py", "# changed")
    suite.edit("0.05", "0.06", WORK)
    report = suite.check("--pytest", "speed/test_it.py")
    assert report["cases"][0]["ratio"] == pytest.approx(1.2)
    proof = report["proof"]
    assert proof["shared"] == ["speed/sample.txt"]
    assert proof["not_covered"] == ["src/mine/unused.py"]
    assert proof["changed_and_loaded"] == {"base": [WORK], "head": [WORK]}


def test_what_is_deselected_is_counted_and_pytest_takes_arguments(cli, suite):
    suite.write(TESTS, SUITE + "@pytest.mark.slow\ndef test_slow(benchmark): benchmark(double, 1)")
    suite.write("pytest.ini", "[pytest]\naddopts = -m 'not slow'")
    suite.commit()
    result = cli("check", "--pytest", "tests", "--always-time")
    assert "1 timed, 0 skipped, 1 deselected" in result.out
    assert list(by_name(suite.check("--pytest", "tests", "--", "-m", "slow"))) == ["test_slow"]
    assert "unrecognized arguments" in suite.check("--pytest", "tests", "--", "--nonsense")["said"]


def test_a_fixture_that_only_one_process_can_hold(suite, tmp_path_factory):
    suite.write(TESTS, SUITE + LOCKED.format(str(tmp_path_factory.mktemp("lock") / "lock")))
    suite.commit()
    report = suite.check("--pytest", "tests")
    assert report["status"] == 2
    assert "--one-at-a-time" in report["said"]
    assert suite.check("--pytest", "tests", "--one-at-a-time")["status"] == 0


@pytest.fixture
def own_python(tmp_path_factory):
    """An environment with pytest, in which the working tree is installed as editable."""
    home = tmp_path_factory.mktemp("environment")
    venv.create(home, symlinks=True)
    (site,) = home.glob("lib/*/site-packages")
    (site / "places.pth").write_text(f"{Path('src').resolve()}\n{sysconfig.get_path('purelib')}")
    return home / "bin/python"


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["-I", "-B"], 2)])
def test_a_child_process_must_run_its_own_sides_code(suite, own_python, flags, status):
    suite.write("src/mine/other.py", "")
    suite.write(TESTS, CHILD.format(flags))
    suite.commit()
    suite.write("src/mine/other.py", "# changed")
    report = suite.check("--pytest", "tests", "--python", own_python)
    assert report["status"] == status, report["said"]
    if status == 0:
        assert report["proof"]["changed_and_loaded"]["base"] == ["src/mine/other.py"]
    else:
        assert "which is not this side's own" in report["said"]


def test_pytest_alone_is_enough(suite, own_python, monkeypatch):
    monkeypatch.delenv("PYTEST_PLUGINS")
    suite.commit()
    suite.edit("0.05", "0.1", WORK)
    assert suite.check("--pytest", "tests", "--python", own_python)["verdicts"] == ["regression"]


@pytest.mark.parametrize(
    ("test", "words"),
    [
        ("time.spend(0)", "none of the project"),
        ("import mine; runpy.run_path({work!r})", "not its own"),
        ("import mine; subprocess.run('bin/tool', check=True)", "FileNotFoundError"),
    ],
    ids=["nothing", "the working tree by its path", "an ignored program"],
)
def test_code_that_is_not_the_sides_own_is_no_pass(suite, test, words):
    line = test.format(work=str(Path(WORK).resolve()))
    benchmark = f"def test_it(benchmark):\n    {line}\n    benchmark(time.spend, 0.05)"
    suite.write(TESTS, f"import runpy, subprocess, time\n{benchmark}")
    suite.write(".gitignore", "bin")
    suite.write("bin/tool", "#!/bin/sh\n")
    Path("bin/tool").chmod(0o755)
    suite.commit()
    suite.write(WORK, CODE + "# changed")
    report = suite.check("--pytest", "tests")
    assert report["status"] == 2, report["said"]
    assert words in report["said"]


def test_checking_a_suite_imports_no_numerical_library(suite, python):
    suite.commit()
    code = """
        import sys, lensbench, lensbench._cli, lensbench._gate.decision as rule
        rule.LOOKS = (2, 3, 64)
        status = lensbench.check("main", pytest="tests").status
        print(status, {"numpy", "scipy", "numba"} & set(sys.modules))
    """
    assert python(code) == "0 set()"


def test_a_python_that_will_not_do(cli, suite, tmp_path_factory):
    suite.commit()
    assert "does not run as Python" in cli("check", "--pytest", "tests", "--python", "none").err
    venv.create(home := tmp_path_factory.mktemp("bare"), symlinks=True)
    assert "has no pytest" in cli("check", "--pytest", "tests", "--python", home).err
