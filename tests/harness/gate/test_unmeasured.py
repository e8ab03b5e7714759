"""What was not measured is not green. The workers have a fake clock."""

import gc
import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from lensbench._gate.cases import Case
from lensbench._gate.evidence import Evidence
from lensbench._gate.plugin.targets import Repeated
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both
from lensbench._gate.timing import CaseProgress
from lensbench._timing.clock import Sample
from projects import SUITE, by_name

UNMEASURED = """
import sys, time

def test_frozen(benchmark, monkeypatch):
    real = time.perf_counter
    for module in list(sys.modules.values()):  # as freezegun does it
        for name, value in list(getattr(module, "__dict__", {}).items()):
            if value is real:
                monkeypatch.setattr(module, name, lambda: 0.0)
    benchmark(double, 1)

def test_still(benchmark):
    benchmark(int)

def test_used_up(benchmark):
    queue = [1]
    benchmark(lambda: double(queue.pop()) if queue else time.spend(1e-5))
"""


def test_a_clock_that_is_patched_or_stands_still_and_an_input_that_is_used_up(suite):
    suite.write("tests/test_speed.py", SUITE + UNMEASURED)
    suite.commit()
    report = suite.check("--pytest", "tests")
    cases = by_name(report)
    assert cases["test_frozen"]["head"]["seconds"] == pytest.approx(0.05)
    assert cases["test_still"]["verdict"] == "not compared"
    assert "clock stood still" in cases["test_still"]["notes"][0]
    (warning,) = report["warnings"]
    assert "test_used_up, the first call" in warning


def test_a_fault_of_the_environment_is_not_heads(suite):
    suite.write("tests/test_speed.py", "import absent_package\n" + SUITE)
    suite.commit()
    (case,) = suite.check("--pytest", "tests")["cases"]
    assert case["verdict"] == "broken"
    assert case["at_fault"] is None
    assert "absent_package" in case["notes"][0]
    assert "--install" in case["notes"][1]


def test_out_keeps_the_logs_and_the_profiles(cli, suite):
    suite.commit()
    suite.edit("0.05", "0.1", "src/mine/work.py")
    suite.explain_regressions(1)
    assert cli("check", "--base", "main", "--pytest", "tests", "--out", "kept").status == 1
    assert "1 passed" in Path("kept/base.log").read_text()
    (profiles,) = json.loads(Path("kept/profiles.json").read_text()).values()
    assert "double" in [function["name"] for function in profiles["head"][0]]


def test_head_cannot_drop_sizes_unnoticed(project):
    settings = '[tool.lensbench]\nmethods = ["mine.solver:make"]\nsizes = [16, 20]\n'
    project.write("pyproject.toml", settings)
    project.commit()
    project.edit("16, 20", "16", "pyproject.toml")
    assert "sizes has changed" in project.check()["warnings"][0]


@pytest.mark.parametrize(
    ("waiting", "queued", "verdict"),
    [(0, 0, "pass"), (1, 2, "unclear"), (0, 6, "pass")],
    ids=["idle cores", "crowded cores", "more threads than cores"],
)
def test_threads_that_wait_for_other_programs_never_pass(monkeypatch, waiting, queued, verdict):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    sample = Sample(seconds=1, waiting=waiting, cpu=2, main=1, total=1, calls=1, all_queued=queued)
    case = CaseProgress(Case("a"), GateSettings(), cases=1)
    for _ in range(4):
        case.add(Evidence([[Both(sample, sample)]], {}))

    result = case.decide({})

    assert result.verdict == verdict
    assert any("--threads 1" in note for note in result.notes) == (verdict == "unclear")


def test_windows_is_told_at_once(cli, monkeypatch):
    monkeypatch.setattr("lensbench._timing.child.os", SimpleNamespace(name="nt"))
    assert "WSL" in cli("check").err
    assert "WSL" in cli("history", "a..b").err
    assert "WSL" in cli("sweep").err


def test_a_collection_that_falls_due_in_the_first_call_visits_no_old_objects(monkeypatch):
    old = ["made before the benchmark"]
    visited = []
    gc.unfreeze()  # whatever a worker that lived in this process has frozen
    monkeypatch.setattr("gc.get_freeze_count", lambda: 375)  # as in a fresh Python 3.12
    target = Repeated(lambda: visited.append(any(each is old for each in gc.get_objects())))
    target.time(1, warm=False)
    target.time(1, warm=False)
    assert visited == [False, True]
