"""`history`: the search on simulated comparisons, and the command on a real repository."""

import json
import math
import random
from dataclasses import replace
from pathlib import Path

import pytest

from lensbench._gate.history import measuring
from lensbench._gate.history.digest import has_same_settings, settings_digest
from lensbench._gate.history.display import history_text
from lensbench._gate.history.measuring import read_history
from lensbench._gate.history.search import Breakage, Change, Commit, Comparison
from lensbench._gate.settings import GateSettings
from lensbench._output.progress import silent
from lensbench._timing.machine import Machine
from projects import git

WORK = "src/mine/work.py"


def traced(times, broken=(), noise=0.012, seed=0):
    """``times`` has a function of the commit's number for each case. None is a case not there."""
    rng = random.Random(seed)

    def compare(older, newer, asked):
        ends = int(older), int(newer)
        if failed := [end for end in ends if end in broken]:
            return Comparison(older, newer, {}, [Breakage(str(failed[-1]), None, "no build")])
        changes = {}
        failures = []
        for case in asked or times:
            if lacking := [end for end in ends if times[case](end) is None]:
                failures += [Breakage(str(end), case, "not there") for end in lacking]
                continue
            ratio = times[case](ends[1]) / times[case](ends[0]) * math.exp(rng.gauss(0, noise))
            state = "changed" if abs(math.log(ratio)) > math.log(1.05) else "same"
            changes[case] = Change(state, ratio, None, None, times[case](ends[0]))
        return Comparison(older, newer, changes, failures)

    kept = []
    start = measuring.new_history([Commit(str(n), "") for n in range(65)], GateSettings())
    measuring.trace(start, GateSettings(), compare, kept.append, silent)
    return kept[-1]


@pytest.mark.parametrize("seed", range(40))
def test_one_or_two_steps_and_a_commit_that_does_not_build(seed):
    rng = random.Random(seed)
    broken, *steps = rng.sample(range(1, 64), 2 + seed % 2)
    found = traced({"a": lambda n: 1.15 ** sum(n >= s for s in steps)}, {broken}, seed=seed)
    assert len(found.steps) == len(steps)
    for step, planted in zip(found.steps, sorted(steps), strict=True):
        assert str(planted) in step.candidates
        assert set(step.candidates) <= {str(planted), str(broken)}
    assert len(steps) == 2 or len(found.comparisons) <= 10


def test_an_unchanged_history_has_no_step():
    found = traced({"a": lambda n: 1})
    assert found.steps == []
    assert found.creeps == []
    assert len(found.comparisons) == 2
    assert "cancel" in history_text(found)


def test_a_step_beside_broken_commits_is_placed_as_closely_as_it_can_be():
    found = traced({"a": lambda n: 2 if n < 32 else 1}, {31, 32})
    assert [(s.candidates, s.ratio < 1) for s in found.steps] == [(["31", "32", "33"], True)]
    assert "or 31, 32, which could not be timed" in history_text(found)


@pytest.mark.parametrize("total", [1.07, 1.3])
def test_a_creep_is_no_step(total):
    found = traced({"a": lambda n: total ** (n / 64)}, noise=0)
    assert found.steps == []
    assert [(c.after, c.commit, c.ratio) for c in found.creeps] == [("0", "64", total)]


def test_cases_share_comparisons_and_may_be_younger_than_the_range():
    def older(n):
        return 1 + (n >= 50)

    found = traced({"a": older, "b": older, "c": lambda n: None if n < 20 else 1 + (n >= 25)})
    assert [(s.case, s.commit) for s in found.steps] == [("c", "25"), ("a", "50"), ("b", "50")]
    assert "Timed only over 20..64: c" in history_text(found)
    assert len(traced({"a": older, "b": older}).comparisons) <= 8


@pytest.mark.parametrize("broken", [{0}, {64}, set(range(10)), set(range(20, 45))])
def test_broken_commits_anywhere(broken):
    assert [s.commit for s in traced({"a": lambda n: 1 + (n >= 50)}, broken).steps] == ["50"]


def test_the_command_loses_nothing_to_ctrl_c(cli, suite, monkeypatch):
    suite.commit()
    for edit in (("def double", "def def"), ("def def", "def double"), ("0.05", "0.1")):
        suite.edit(*edit, WORK)
        suite.commit()
    calls = []
    real = measuring.CommitComparer.__call__

    def compare(*arguments):
        calls.append(arguments[1:3])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(measuring.CommitComparer, "__call__", compare)
    command = "history", "main~3..main", "--pytest", "tests", "--json", "--out", "out"
    assert "--resume --out out" in cli(*command).err
    assert "--overwrite" in cli(*command).err
    assert "other commits or options" in cli(*command, "--resume", "--threshold", "9%").err
    result = cli(*command, "--resume")
    (step,) = json.loads(result.out)["steps"]
    assert result.status == 0
    assert step["commit"] == git("rev-parse", "main").strip()
    assert step["ratio"] == pytest.approx(2)
    assert len(calls) == len(set(calls)) + 1
    assert Path("out/history.png").read_bytes()[1:4] == b"PNG"


def test_a_history_is_saved_at_once_and_resumes_only_on_its_machine(cli, suite, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    suite.commit()
    suite.commit()
    monkeypatch.setattr(measuring.CommitComparer, "__call__", interrupt)
    command = "history", "main~1..main", "--pytest", "tests", "--out", "out"
    cli(*command)
    assert read_history(Path("out/history.json")).comparisons == []
    monkeypatch.setattr(measuring, "this_machine", lambda: Machine("Model 2", 8, 64))
    assert "another machine" in cli(*command, "--resume").err


@pytest.mark.parametrize(
    ("commits", "words"),
    [
        ("main", "no range"),
        ("main..main", "no commits"),
        ("nothing..main", "known revision"),
        ("main~1..main", "No two commits"),
    ],
)
def test_a_bad_range(cli, suite, commits, words):
    suite.commit()
    suite.commit()
    result = cli("history", commits, "--pytest", "nowhere")
    assert result.status == 2, result.err
    assert words in result.err


def test_the_released_format_opens(samples):
    assert read_history(samples / "history-format-1.json").steps


@pytest.mark.parametrize(
    ("released_digest", "options"),
    [("08189f3976ecc245", {}), ("f97be175790b8cd8", {"threshold": 0.2, "install": "x"})],
)
def test_the_digest_that_an_earlier_release_saved_still_names_its_options(released_digest, options):
    settings = GateSettings(pytest=("tests",), memory=False, **options)
    for digest in (released_digest, settings_digest(settings)):
        assert has_same_settings(digest, settings)
        assert has_same_settings(digest, replace(settings, max_time=5.0))
        assert not has_same_settings(digest, replace(settings, threshold=0.09))
