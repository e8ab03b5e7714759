"""The gate's decisions, on a fake clock with drift, outliers and a bias for each process."""

import itertools
import math
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import fakes
from lensbench._gate.evidence import Evidence, calls_to_meet_stalls, is_single_threaded
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both, Role
from lensbench._gate.sides.sources import Side
from lensbench._gate.sides.usage import Usage
from lensbench._gate.timing import time_benchmarks
from lensbench._gate.verdicts import (
    Finding,
    Metrics,
    exit_status,
    worsened,
)
from lensbench._gate_extras.factories import Factories
from lensbench._output.progress import silent
from lensbench._timing.clock import Sample

SIDE = Side("tests", Path(fakes.__file__).parent)


def checked(slowdown=1.0, *, bias=0.0, drift=0.0, outliers=0.0, setup=1.0, seed=0):
    rng = random.Random(seed)
    ticks = itertools.count()

    def start(role, is_first):
        chance = random.Random(rng.random())  # each worker has its own, as a process has
        own = math.exp(chance.gauss(0, bias))

        def scale():
            machine = math.exp(drift * math.sin(next(ticks) / 60))
            return own * machine * (4 if chance.random() < outliers else 1)

        def stopwatch(call, loops):
            reading = fakes.watch(scale)(call, loops)
            factor = (setup if reading.wall > 1 else slowdown) if role is Role.HEAD else 1
            return type(reading)(reading.wall * factor, reading.cpu * factor, 0)

        return fakes.LocalWorker(stopwatch), Usage

    settings = GateSettings(methods=("fakes:solver@unit=3e-4",), sizes=(8,))
    factories = Factories(Both(SIDE, SIDE), settings, SimpleNamespace(start=start, tops=None))
    timed = time_benchmarks(factories.dry_run(silent).benchmarks, settings, silent)
    cases = [result.finding(settings) for result in timed.results.values()]
    return SimpleNamespace(status=exit_status(cases), cases=cases)


@pytest.fixture(autouse=True)
def no_collections(monkeypatch):
    """Workers collect garbage between cases, which is slow in a process that holds pytest."""
    monkeypatch.setattr("gc.collect", lambda: 0)


@pytest.fixture(autouse=True)
def one_side_after_the_other(monkeypatch):
    """The sides share the fake machine's drift, so their order must not be left to threads."""
    monkeypatch.setattr(
        "lensbench._timing.child.ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1)
    )


NOISES = [{"bias": 0.015}, {"drift": 0.7}, {"outliers": 0.02}]
NOISES.append(NOISES[0] | NOISES[1] | NOISES[2])


@pytest.mark.parametrize("noise", NOISES, ids=str)
def test_equal_code_passes_and_a_tenth_slower_fails(noise):
    assert [checked(1.0, seed=seed, **noise).status for seed in range(3)] == [0] * 3
    assert [checked(1.1, seed=seed, **noise).status for seed in range(3)] == [1] * 3


def test_frequent_outliers_raise_no_alarm_and_hide_no_slowdown():
    """One call in seven takes four times as long."""
    for seed in range(2):
        (case,) = checked(1.0, seed=seed, outliers=0.15).cases
        assert case.verdict == "pass"
        assert case.ratio == pytest.approx(1)
        assert checked(1.1, seed=seed, outliers=0.15).status == 1


def without_memory(case):
    """Memory is really measured, in the process that holds pytest, so no seed fixes it."""
    base = replace(case.base, peak_bytes=None)
    head = replace(case.head, peak_bytes=None)
    return replace(case, base=base, head=head)


def test_one_seed_gives_one_result():
    (first,) = checked(1.1, seed=1, **NOISES[-1]).cases
    (second,) = checked(1.1, seed=1, **NOISES[-1]).cases
    assert without_memory(first) == without_memory(second)


def test_a_large_bias_is_too_noisy_to_tell():
    statuses = [checked(bias=0.4, seed=seed).status for seed in range(5)]
    assert statuses.count(3) >= 3
    assert 1 not in statuses


def test_the_ratio_is_reported_and_faster_is_no_failure():
    result = checked(0.5)
    assert result.status == 0
    assert result.cases[0].ratio == pytest.approx(0.5)


@pytest.mark.parametrize(("ratio", "is_faster"), [(0.2, True), (0.9, True), (0.97, False)])
def test_a_gain_is_named_once_it_is_as_sure_as_a_regression(ratio, is_faster):
    (case,) = checked(ratio, bias=0.01).cases
    assert case.verdict == "pass"
    assert case.faster == is_faster


def test_a_slower_set_up_fails():
    assert checked(setup=1.2).status == 0
    assert "slower set-up: 7 s to 21 s" in checked(setup=3).cases[0].notes


def test_errors_iterations_and_memory():
    base = Metrics(rms_error=1e-6, iterations=100, peak_bytes=10**7)
    assert worsened(base, Metrics(rms_error=1.05e-6, iterations=101, peak_bytes=11 * 10**6)) == []
    reasons = worsened(base, Metrics(rms_error=2e-6, iterations=110, peak_bytes=2 * 10**7))
    assert [text.partition(":")[0] for text in reasons] == [
        "less accurate",
        "more iterations",
        "more memory",
    ]


@pytest.mark.parametrize(
    ("verdicts", "status"),
    [
        (["pass", "new", "skipped"], 0),
        (["new"], 0),
        (["pass", "not compared"], 2),
        (["pass", "gone"], 2),
        (["skipped"], 2),
        (["unclear", "wrong", "broken"], 1),
        (["pass", "broken", "unclear"], 2),
        (["not compared"], 2),
        ([], 2),
        (["pass", "unclear"], 3),
        (["pass", "accepted"], 0),
    ],
)
def test_exit_status(verdicts, status):
    assert exit_status([Finding("case", verdict) for verdict in verdicts]) == status


def soaked(stall=0.0, main=1.0):
    """Twenty turns of ten calls of 1 ms. The first turn also has the stall."""
    times = [1e-3 + stall / 10] + [1e-3] * 19
    return [Sample(time, 0, time, main * time, 10 * time, 10) for time in times]


@pytest.mark.parametrize(
    ("base", "head", "calls"),
    [(0, 0, 0), (0, 0.03, 200), (0.03, 0.03, 0), (0.03, 0, 0), (0, 0.006, 0)],
)
def test_only_a_stall_that_is_new_at_head_lengthens_the_pairs(base, head, calls):
    pair = Evidence([list(map(Both, soaked(base), soaked(head)))], {})
    assert calls_to_meet_stalls([pair], limit=1.05) == calls


@pytest.mark.parametrize(("main", "alone"), [(1.0, True), (0.5, False)])
def test_code_that_uses_other_cores_is_not_held_to_one(main, alone):
    assert is_single_threaded(soaked(main=main)) == alone
