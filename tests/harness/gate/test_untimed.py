"""A change to documentation alone needs no timing. The workers have a fake clock."""

import sys
from pathlib import Path

import pytest

from lensbench._gate.decision import LOOKS
from lensbench._gate.settings import Shard, matches_path
from projects import CODE, SUITE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it asks Linux's kernel")

# Each way takes the cost from docs/.
WAYS = """import ctypes, os, subprocess, time
FOLDER = os.path.join(os.path.dirname(__file__), "..", "..", "docs")
FILE = os.path.join(FOLDER, "cost")

def from_c():
    libc, text = ctypes.CDLL(None), ctypes.create_string_buffer(9)
    libc.read(libc.open(FILE.encode(), 0), text, 8)
    return float(text.value)

COST = 0.05 * {cost}
def double(x):
    time.spend(COST)
    return 2 * x
"""


def test_a_change_to_the_docs_passes_untimed(suite):
    child = "import subprocess, sys\nsubprocess.run([sys.executable, '-c', 'pass'])\n"
    suite.write("tests/conftest.py", child)  # a Python is watched like its parent
    suite.write("README.md", "Doubles.")
    suite.write("docs/index.md", "Doubles.")
    suite.commit()
    suite.write("README.md", "Doubled.")
    suite.write("docs/new/page.md", "Doubled.")
    suite.write("NEWS.md", "Python and pytest list this folder, but the project does not.")
    both = ("--pytest", "tests", "--methods", "mine.solver:make", "--sizes", 16)
    report = suite.check(*both, always_time=False)
    assert report["verdicts"] == ["pass", "pass"]
    assert report["proof"]["same_program"] == 2
    assert report["proof"]["timed"] == 0
    assert "documentation (docs/**, *.md)" in report["proof"]["untimed_rule"]


@pytest.mark.parametrize(
    ("cost", "file"),
    [
        ("float(open(FILE).read())", "docs/cost"),
        ("from_c()", "docs/cost"),
        ("len(os.listdir(FOLDER))", "docs/more"),
        ("(1 + any('or' in name for name in os.listdir(FOLDER + '/..')))", "more.md"),
        ("float(subprocess.check_output(['cat', FILE]))", "docs/cost"),
        ("(1 + os.path.exists(FOLDER + '/../slowly'))", "slowly"),
    ],
    ids=[
        "data file",
        "read from C",
        "listed folder",
        "listed top",
        "child program",
        "mere existence",
    ],
)
def test_a_slowdown_that_is_in_no_module_is_caught(suite, cost, file):
    suite.write("src/mine/work.py", WAYS.format(cost=cost))
    suite.write("docs/cost", "1")
    suite.commit()
    suite.write(file, "2")
    (case,) = suite.check("--pytest", "tests", always_time=False)["cases"]
    assert case["verdict"] == "regression"
    assert case["ratio"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        ("data/unused.csv", (), "neither documentation nor in paths-ignore"),
        ("data/unused.csv", ("--paths-ignore", "**/*.csv"), None),
        ("src/mine/unused.csv", ("--paths-ignore", "**/*.csv"), "inside a package"),
    ],
)
def test_any_other_change_is_timed_unless_the_project_ignores_it(suite, path, options, words):
    suite.commit()
    suite.write(path, "")
    proof = suite.check("--pytest", "tests", *options, always_time=False)["proof"]
    assert proof["timed"] == (words is not None)
    assert (words or "the project's paths-ignore") in (proof["why_timed"] or proof["untimed_rule"])


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [("*.md", ["a.md"]), ("**.md", ["a.md", "b/a.md"]), ("b/", ["b/a.md", "b/c/d"]), ("b", [])],
)
def test_patterns_are_as_in_a_workflow(pattern, matched):
    paths = ["a.md", "b/a.md", "b/c/d"]
    assert [path for path in paths if matches_path(Path(path), pattern)] == matched


def test_pairs_that_collide_go_on_one_at_a_time(suite, monkeypatch, tmp_path_factory):
    """Two runs of one side fail if they overlap, as they would over a port of that side's own."""
    monkeypatch.setattr("lensbench._gate.pairs.free_lanes", lambda _: 2)
    hook = """import fcntl, pytest
@pytest.fixture(autouse=True)
def exclusive():
    with open(__file__) as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
"""
    suite.write("tests/conftest.py", hook)
    suite.commit()
    assert suite.check("--pytest", "tests")["verdicts"] == ["pass"]


def test_three_lanes_confirm_a_regression_within_six_pairs(suite, monkeypatch):
    monkeypatch.setattr("lensbench._gate.pairs.free_lanes", lambda _: 3)
    monkeypatch.setattr("lensbench._gate.decision.LOOKS", LOOKS)  # the real ones
    suite.commit()
    suite.write("src/mine/work.py", CODE.replace("0.05", "0.5"))
    assert suite.check("--pytest", "tests", "--max-pairs", "6")["verdicts"] == ["regression"]


def test_shards_split_the_cases_and_an_empty_one_passes(suite):
    suite.write("tests/test_speed.py", SUITE)
    suite.commit()
    reports = [
        suite.check("--pytest", "tests", "--shard", part, always_time=False)
        for part in ("1/2", "2/2")
    ]
    assert [report["status"] for report in reports] == [0, 0]
    assert sorted(len(report["cases"]) for report in reports) == [0, 1]


def test_every_case_is_in_one_shard_and_the_shards_are_of_a_size():
    names = [f"test_speed.py::test_work[{number}]" for number in range(400)]
    shards = [list(filter(Shard(number, 4).holds, names)) for number in (1, 2, 3, 4)]
    assert sorted(name for shard in shards for name in shard) == sorted(names)
    assert min(map(len, shards)) > 75


@pytest.mark.parametrize("shard", ["0/4", "5/4", "2", "a/b"])
def test_a_bad_shard_is_refused(cli, shard):
    assert "such as 2/4" in cli("check", "--shard", shard).err


def test_the_check_says_how_long_it_will_take(cli, suite):
    suite.write("src/mine/work.py", CODE.replace("0.05", "10"))
    suite.commit()
    result = cli(
        "check", "--base", "main", "--pytest", "tests", "--always-time", "--max-time", "30s"
    )
    assert "which a verdict needs, will take about" in result.err
    assert "but --max-time leaves" in result.err
