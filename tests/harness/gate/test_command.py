"""The gate on real repositories and workers, with a fake clock in the workers."""

import json
import os
import shutil
from pathlib import Path

import pytest

import lensmass
from lensbench._timing.child import is_readable
from projects import SOLVER, git

OWN = ("--methods", "mine.solver:make", "--sizes", 48)
SLOWER = ("COST = 0.05", "COST = 0.06")
REMEMBERING = """import itertools, numpy
calls, seen = itertools.count(1), set()
def new(value):
    key = numpy.asarray(value).tobytes()
    return key not in seen and not seen.add(key)
"""
MASKED = """import time
from lensbench._benchmark.cases.peers import sparse_lu
def make(shape, spacing, mask=None):
    solve = sparse_lu(shape, spacing, mask)
    return lambda u1, u2: time.spend(0.1 if mask is None else 0.05) or solve(u1, u2)
"""


@pytest.fixture
def solver(project):
    project.commit()
    return Path("src/mine/solver.py")


def test_each_side_loads_its_own_source(project, solver):
    solver.write_text(SOLVER + "# edited\n")
    report = project.check(*OWN)
    assert report["status"] == 0
    assert report["note"] == ""
    assert report["loaded"]["head"] == [
        str(p.resolve()) for p in (solver, solver.with_name("__init__.py"))
    ]
    assert Path(report["loaded"]["base"][0]).read_text() == SOLVER


@pytest.mark.parametrize(
    ("edit", "status", "words"),
    [
        (("* 1", "* 0"), 1, "wrong answer"),
        (("order=4", "order=2"), 1, "less accurate"),
        (("* 1", "+ 0 * len(bytearray(10**7))"), 1, "more memory"),
        (("from truths", "from nowhere"), 2, "'nowhere' (at mine/solver.py:2)"),
        (("def make", "def make make"), 2, "head: SyntaxError"),
        (
            ("time.spend(COST)", "1 / 0"),
            2,
            "head: ZeroDivisionError: division by zero (at mine/solver.py:6)",
        ),
        (("time.spend(COST)", "__import__('os').abort()"), 2, ") (at mine/solver.py:6)"),
        (("def make", "def renamed"), 2, "gone"),
    ],
)
def test_a_bad_head(cli, project, solver, edit, status, words):
    project.edit(*edit)
    result = cli("check", "--base", "HEAD", *OWN, "--out", "report")
    assert result.status == status
    assert words in result.out
    assert words in Path("report/check.md").read_text()
    assert json.loads(Path("report/check.json").read_text())["status"] == status


def test_a_hang_names_the_side_and_the_line(project, solver, monkeypatch):
    """The wait ends when the worker says that it hangs, so no clock decides."""
    flag = Path.cwd().with_name(f"{Path.cwd().name}-hanging")
    project.edit("time.spend(COST)", f"open({str(flag)!r}, 'w'); time.sleep(9999)")
    waited = []

    def wait(pipe, seconds):
        waited.append(seconds)
        while not flag.exists():
            if is_readable(pipe, 0.2):
                return True
        return is_readable(pipe, 5)

    monkeypatch.setattr("lensbench._timing.child.is_readable", wait)
    report = project.check(*OWN, "--timeout", 7)
    assert report["status"] == 2
    assert set(waited) == {7}
    assert "head: no answer within 7 s (at mine/solver.py:6)" in report["said"]


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (("* 1", "* 1"), SLOWER, "slower, and confirmed"),
        (("COST)", "COST * new(u1))"), SLOWER, "slower, and confirmed"),
        (
            ("0.05", "0.001"),
            ("spend(COST)", "spend(COST + (next(calls) % 700 == 0))"),
            "total time",
        ),
        (
            ("* 1", "* 1"),
            ("    def solve", "    time.spend(new(shape))\n    def solve"),
            "first set-up",
        ),
        (("* 1", "* 1"), ("    def solve", "    time.spend(new(0))\n    def solve"), "first use"),
    ],
    ids=["plain", "remembers every answer", "rare stall", "set-up once a shape", "set-up once"],
)
def test_nothing_hides_behind_the_sampling(project, before, after, words):
    project.edit(*before)
    project.edit("    return solve\n", "    return solve\n" + REMEMBERING)
    project.commit()
    project.edit(*after)
    report = project.check("--methods", "mine.solver:make", "--sizes", 12)
    assert report["status"] == 1
    assert words in report["said"]


def test_an_import_that_one_case_no_longer_needs_is_not_held_against_the_next(project):
    lazy = """
def first(shape, spacing):
    time.spend(new("a heavy import"))
    return make(shape, spacing)
def second(shape, spacing):
    time.spend(new("a heavy import") * 1.0)
    return make(shape, spacing)
"""
    project.write("src/mine/solver.py", SOLVER + REMEMBERING + lazy)
    project.commit()
    slower = "return lambda *u: time.spend(0.01) or make(shape, spacing)(*u)"  # stays in play
    project.edit('time.spend(new("a heavy import"))', slower)
    options = "--methods", "mine.solver:first,mine.solver:second", "--sizes", 12
    assert project.check(*options)["verdicts"] == ["regression", "pass"]
    project.edit("* 1.0", "* 2.0")
    assert project.check(*options)["verdicts"] == ["regression", "regression"]


def test_the_default_check_has_a_masked_field(project):
    project.write("src/mine/solver.py", MASKED)
    project.commit()
    project.edit("else 0.05", "else 0.12")
    report = project.check("--methods", "mine.solver:make")
    assert report["verdicts"] == ["pass", "regression"]
    assert report["cases"][1]["case"] == "mine.solver:make N=128 disc"


def test_new_cases_fail_nothing_and_untimed_ones_never_pass(project, solver):
    project.write("adapter.py", "from mine.solver import make")
    assert project.check("--methods", "adapter:make")["verdicts"] == ["new"]
    assert project.check("--methods", "adapter:make")["status"] == 0
    assert project.check("--methods", "adaptor:make", "--sizes", 8)["status"] == 2
    project.edit("* 1", "* 0")
    project.commit()
    project.edit("* 0", "* 1")
    report = project.check(*OWN)
    assert report["status"] == 2
    assert report["verdicts"] == ["not compared"]


def test_a_working_tree_that_is_behind_is_compared_with_the_merge_base(project, solver):
    git("branch", "change")
    project.edit("0.05", "0.09")
    project.commit()
    git("checkout", "-q", "change")
    project.edit(*SLOWER)
    project.commit()
    report = project.check(*OWN)
    assert report["status"] == 1
    assert "merge base" in report["note"]
    assert project.check(*OWN, "--head", "change")["status"] == 0


def test_the_library_is_loaded_from_folders_and_never_from_the_installed_copy(cli):
    for side in ("old", "new"):
        shutil.copytree(Path(lensmass.__file__).parent, f"{side}/solvers/lensmass")
    source = Path("new/solvers/lensmass/_methods/dct_paper.py")
    source.write_text(source.read_text().replace("(k / squared)", "(-k / squared)"))
    options = "--methods", "dct-paper,fifth", "--sizes", 23, "--json"
    result = cli("check", "--base", "old", "--head", "new", *options)
    assert result.status == 1
    assert [case["verdict"] for case in json.loads(result.out)["cases"]] == [
        "wrong",
        "gone",
    ]

    Path("empty").mkdir()
    assert cli("check", "--base", "empty", "--head", "new", *options).status == 2
    assert "no file in empty" in cli("check", "--base", "empty", "--head", "new").err
    Path("new/solvers/lensmass/__init__.py").write_text("import nowhere")
    assert cli("check", "--base", "old", "--head", "new").status == 2


@pytest.mark.parametrize("name", ["nothing", "--output=stolen", "a; touch stolen", ""])
def test_an_unknown_revision(cli, solver, name):
    result = cli("check", f"--base={name}", *OWN)
    assert result.status == 2
    assert "git fetch" in result.err
    assert not Path("stolen").exists()


def test_a_shallow_clone_gets_its_remedy(cli, solver, monkeypatch):
    git("commit", "-qm", "second", "--allow-empty")
    git("clone", "-q", "--depth=1", Path.cwd().as_uri(), "clone")
    monkeypatch.chdir("clone")
    assert "--unshallow" in cli("check", "--base", "HEAD~1", *OWN).err


def test_a_name_that_is_both_a_folder_and_a_revision(cli, solver):
    Path("main").mkdir()
    assert "both a folder and a git revision" in cli("check", "--base", "main", *OWN).err


def test_a_check_gives_both_sides_its_threads(project):
    project.edit("def make(shape, spacing):", "def make(shape, spacing, threads=1):")
    project.edit("spend(COST)", "spend(COST / threads)")
    project.commit()
    (case,) = project.check(*OWN, "--threads", 2)["cases"]
    assert case["base"]["seconds"] == pytest.approx(0.025)
    assert case["head"]["seconds"] == pytest.approx(0.025)


@pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
    reason="needs a choice of cores",
)
def test_single_threaded_sides_are_timed_on_one_core(project):
    """Here a call costs 10 ms for each core that it may use."""
    project.edit("import time", "import os, time")
    project.edit("spend(COST)", "spend(0.01 * len(os.sched_getaffinity(0)))")
    project.commit()
    (case,) = project.check(*OWN)["cases"]
    assert case["base"]["seconds"] == pytest.approx(0.01)
    assert case["head"]["seconds"] == pytest.approx(0.01)
