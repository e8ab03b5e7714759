"""After a red gate: accepting a change, limits, causes, memory, and stopping early."""

import json
import random
import shlex
from pathlib import Path

import pytest

from lensbench._gate.causes import explain
from lensbench._gate.pairs import Profiles
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both
from lensbench._gate.timing import CaseProgress
from lensbench._timing.child import OutOfTimeError
from lensbench._timing.tracing import FunctionTime
from projects import CODE, SUITE, by_name, git

WORK = "src/mine/work.py"
TESTS = "tests/test_speed.py"
STEADY = "import time\ndef test_steady(benchmark):\n    benchmark(time.spend, 0.05)\n"
SETTINGS = '[tool.lensbench]\npytest = ["tests"]\n'


def test_a_trailer_accepts_what_is_slower_or_gone(suite):
    suite.write(TESTS, SUITE + STEADY)
    suite.commit()
    git("checkout", "-qb", "change")
    suite.edit("0.05", "0.1", WORK)
    suite.edit("test_steady", "test_renamed", TESTS)
    git("commit", "-qam", "Be thorough\n\nLensbench-Accept: *double\nLensbench-Accept: *typo")
    suite.commit()
    report = suite.check("--pytest", "tests", "--accept", "*steady")
    cases = by_name(report)
    assert report["status"] == 0
    assert cases["test_double"]["ratio"] == pytest.approx(2)
    assert [case["accepted_as"] for case in cases.values()] == ["regression", None, "gone"]
    assert ["'*typo' matches no case" in each for each in report["warnings"]] == [True]


@pytest.mark.parametrize(("edit", "status"), [("3 * x", 1), ("x / 0", 2)])
def test_a_wrong_or_broken_benchmark_cannot_be_accepted(suite, edit, status):
    suite.commit()
    suite.edit("2 * x", edit, WORK)
    assert suite.check("--pytest", "tests", "--accept", "*")["status"] == status


@pytest.mark.parametrize(("edit", "status"), [(("0.05", "0.1"), 0), (("order=4", "order=2"), 1)])
def test_a_solver_may_be_accepted_as_slower_but_not_as_less_accurate(project, edit, status):
    project.commit()
    project.edit(*edit)
    options = "--methods", "mine.solver:make", "--sizes", 48, "--accept", "mine.*"
    assert project.check(*options)["status"] == status


def test_the_project_holds_the_options_and_says_when_they_loosen(cli, suite, monkeypatch):
    suite.write("pyproject.toml", SETTINGS)
    suite.commit()
    suite.edit("0.05", "0.06", WORK)
    suite.write("pyproject.toml", SETTINGS + 'threshold = "30%"')
    monkeypatch.chdir("src")
    loose = cli("check")
    assert loose.status == 0
    assert "5% to 30%" in loose.out
    strict = cli("check", "--threshold", "10%")
    assert strict.status == 1
    assert "looser" not in strict.out


@pytest.mark.parametrize(("pattern", "status"), [("*test_double", 0), ("*test_other", 1)])
def test_the_project_s_threshold_for_a_pattern_holds_for_its_cases_alone(suite, pattern, status):
    suite.write("pyproject.toml", f'{SETTINGS}[tool.lensbench.thresholds]\n"{pattern}" = "30%"')
    suite.commit()
    suite.edit("0.05", "0.06", WORK)  # 20% slower
    assert suite.check()["status"] == status


def test_the_longest_pattern_has_its_way():
    limits = GateSettings(thresholds=(("*start*", 0.25), ("*test_start[big]", 0.01), ("*", 0.1)))
    names = "a.py::test_start[big]", "a.py::test_start[small]", "b"
    assert [limits.threshold_of(name) for name in names] == [0.01, 0.25, 0.1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('treshold = "5%"', "nearest known one is 'threshold'"),
        ("threshold = 5", "Write 5%"),
        ("max-pairs = 2", "from 6 to 1000"),
        ('memory = "yes"', "true or false"),
        ('thresholds = "5%"', "must be a table"),
        ("accept = [1]", "Give text"),
        ("timeout = ", "not valid TOML"),
    ],
)
def test_bad_settings(cli, suite, line, words):
    suite.commit()
    suite.write("pyproject.toml", f"\ufeff{SETTINGS}{line}\r\n")
    result = cli("check")
    assert result.status == 2, result.err
    assert words in result.err


def test_the_cause_is_named_and_the_last_line_reruns_the_failure(cli, suite):
    suite.explain_regressions(6)
    helper = "def checked(x):\n    time.spend(0)\n    return x\n"
    suite.write(WORK, CODE.replace("2 * x", "2 * checked(x)") + helper)
    suite.write(TESTS, SUITE + STEADY)
    suite.commit()
    suite.edit("time.spend(0)", "[time.spend(0.01) for _ in 'ab']", WORK)
    command = shlex.split(cli("check", "--pytest", "tests").out.splitlines()[-1])
    (case,) = json.loads(cli(*command[1:], "--json").out)["cases"]
    # The fake clock moves inside `spend`, which is no part of the project.
    (cause,) = case["explanation"]["causes"]
    assert (cause["function"], cause["touched"]) == ("checked", True)
    assert cause["through"] == "sitecustomize.spend"
    assert cause["share"] == pytest.approx(1)


def explained(folder, base, head, edited="", changed=("a.py",)):
    """Each side has the seconds of twenty functions, and five noisy rounds."""
    rng = random.Random(0)
    rounds = []
    for side, times in (("base", base), ("head", head)):
        shift = 3 * (side == "head")  # head's functions lie further down the file
        bodies = [
            f"def f{n}():\n    return {int(edited == f'f{n}' and shift)}\n" for n in range(20)
        ]
        (file := folder / side / "a.py").parent.mkdir()
        file.write_text("\n" * shift + "".join(bodies))
        places = [(str(file), 2 * n + 2 + shift, "<genexpr>", "", 9) for n in range(20)]
        rounds.append(
            [
                [
                    FunctionTime(*place, seconds * rng.uniform(1, 1.3))
                    for place, seconds in zip(places, times, strict=True)
                ]
                for _ in range(5)
            ]
        )
    profiles = Profiles("a", Both(*rounds), 1, Both(folder / "base", folder / "head"))
    return explain(profiles, Both(None, None), [folder / name for name in changed])


def test_the_function_that_grew_is_named_with_its_line(tmp_path):
    head = [2.5 if n == 7 else 1 for n in range(20)]
    (cause,) = explained(tmp_path, [1] * 20, head, "f7").causes
    assert cause.function == "f7"
    assert cause.file == "a.py"
    assert cause.line == 18
    assert cause.touched


def test_time_that_is_spread_thinly_names_nothing(tmp_path):
    found = explained(tmp_path, [1] * 20, [1.5] * 20)
    assert found.causes == ()
    assert "thinly" in found.note


def test_time_in_compiled_code_is_said_to_be(tmp_path):
    assert "compiled" in explained(tmp_path, [1] * 20, [9] + [1] * 19, changed=["a.c"]).note


def test_a_wrapper_is_not_blamed_for_the_compiled_code_that_it_calls(tmp_path):
    rounds = []
    for side, seconds in (("base", 1e-3), ("head", 3e-3)):
        (file := tmp_path / side / "a.py").parent.mkdir()
        file.write_text(
            f"def wrapper():\n    return kernel()\ndef kernel():\n    return {seconds}\n"
        )
        rounds.append([[FunctionTime(str(file), 1, "wrapper", "", 1, seconds, has_loop=False)]])
    profiles = Profiles("a", Both(*rounds), 1, Both(tmp_path / "base", tmp_path / "head"))

    found = explain(profiles, Both(None, None), [Path("a.py")])

    assert found.causes[0].compiled == "compiled code"
    assert "edited kernel (a.py)" in found.note


def test_a_trailer_counts_in_the_middle_of_a_squashed_message(suite):
    suite.commit()
    git("checkout", "-qb", "change")
    suite.edit("0.05", "0.1", WORK)
    git("commit", "-qam", "Squash\n\n* Check\n\nLensbench-Accept: *double\n\n* Answer the review")
    assert suite.check("--pytest", "tests")["verdicts"] == ["accepted"]


def test_a_profile_that_crashes_leaves_the_verdict(suite):
    suite.explain_regressions(6)
    suite.commit()
    crash = "sys.getprofile() or getattr(sys, 'monitoring', 0) and sys.monitoring.get_tool(2)"
    slower = f"import os, sys; ({crash}) and os.abort(); time.spend(0.1)"
    suite.edit("time.spend(0.05)", slower, WORK)
    (case,) = suite.check("--pytest", "tests")["cases"]
    assert case["verdict"] == "regression"
    assert case["explanation"]["note"] == "the profile failed"


def test_memory_counts_numpys_arrays(suite):
    suite.write(WORK, "import numpy\n" + CODE.replace("2 * x", "2 * x + 0 * numpy.ones(9)[0]"))
    suite.commit()
    suite.edit("ones(9)", "ones(10**6)", WORK)
    (case,) = suite.check("--pytest", "tests", "--memory")["cases"]
    assert case["verdict"] == "regression"
    assert case["ratio"] == pytest.approx(1)
    assert case["head"]["peak_bytes"] == pytest.approx(8e6, rel=0.01)


@pytest.mark.parametrize(("stop", "status"), [(OutOfTimeError, 3), (KeyboardInterrupt, 130)])
def test_a_check_that_is_stopped_prints_what_it_has(cli, suite, monkeypatch, stop, status):
    def add(case, evidence):
        real(case, evidence)
        raise stop

    real = CaseProgress.add
    monkeypatch.setattr(CaseProgress, "add", add)
    suite.commit()
    result = cli("check", "--pytest", "tests", "--accept", "*", "--always-time")
    assert result.status == status
    assert result.out[:10] == "No verdict"
    assert "+0.0%" in result.out


def test_a_time_limit_that_is_already_over_is_no_pass(suite):
    suite.commit()
    report = suite.check("--pytest", "tests", "--max-time", "1us")
    assert report["status"] == 3
    assert report["stopped"] == "out of time"


def test_the_benchmark_that_uses_up_the_time_limit_is_named(suite, monkeypatch):
    def out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr("lensbench._gate.dry_run._attempt", out_of_time)
    suite.commit()
    report = suite.check("--pytest", "tests")
    assert report["status"] == 3
    assert "test_double" in report["cases"][0]["notes"][1]


def test_a_very_slow_benchmark_gets_a_warning_and_waits_for_the_rest(cli, suite, monkeypatch):
    def add(case, evidence):
        order.append(case._case.name.partition("::")[2])
        real(case, evidence)

    order = []
    real = CaseProgress.add
    monkeypatch.setattr(CaseProgress, "add", add)
    slow = "import time\ndef test_slow(benchmark):\n    benchmark(time.spend, 30)\n"
    suite.write(TESTS, slow + SUITE)
    suite.commit()
    result = cli("check", "--pytest", "tests", "--always-time")
    assert result.status == 0
    assert "test_slow takes 30 s a call" in result.err
    assert order == ["test_double", "test_double", "test_slow", "test_slow"]
