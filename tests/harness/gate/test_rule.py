"""The decision rule keeps its stated risks, in seeded simulations."""

import itertools
import math
import random

import pytest
from scipy import stats

from lensbench._gate.decision import Trial, interval
from lensbench._gate.student import t_quantile

LIMIT = 1.05


def normal(rng, spread):
    return iter(lambda: rng.gauss(0, spread), None)


def heavy_tailed(rng, spread):
    """One pair in ten is five times as noisy."""
    return (each * (5 if rng.random() < 0.1 else 1) for each in normal(rng, spread))


def with_spells(rng, spread):
    """Now and then, one side is a fifth slower for two pairs in a row."""
    while True:
        shift = rng.choice((-0.2, 0.2)) if rng.random() < 0.04 else 0
        yield from (shift + each for each in itertools.islice(normal(rng, spread), 2))


def decided(log_ratios, ratio=1.0, cases=1, **options):
    trial = Trial(LIMIT, cases, **options)
    while trial.state == "open":
        trial.add(math.log(ratio) + next(log_ratios))
    return trial


@pytest.mark.parametrize("noise", [normal, heavy_tailed, with_spells])
@pytest.mark.parametrize("most_pairs", [24, 96])
def test_a_case_at_the_limit_seldom_passes_or_fails(noise, most_pairs):
    pairs = noise(random.Random(0), 0.035)
    states = [decided(pairs, LIMIT, most_pairs=most_pairs).state for _ in range(4000)]
    assert states.count("pass") <= 0.015 * len(states)
    assert states.count("regression") <= 0.015 * len(states)


@pytest.mark.parametrize(("cases", "noise"), [(100, normal), (1000, normal), (100, heavy_tailed)])
def test_a_large_unchanged_suite_passes(cases, noise):
    pairs = noise(random.Random(0), 0.035)
    suites = (
        all(decided(pairs, 1, cases).state == "pass" for _ in range(cases)) for _ in range(100)
    )
    assert sum(suites) >= 99


@pytest.mark.parametrize("noise", [normal, heavy_tailed, with_spells])
def test_a_tenth_is_caught_among_a_hundred(noise):
    pairs = noise(random.Random(0), 0.035)
    assert [decided(pairs, 1.1, 100).state for _ in range(200)].count("regression") >= 198


@pytest.mark.parametrize("spread", [0.02, 0.1, 0.3])
def test_no_noise_makes_false_alarms_common(spread):
    pairs = normal(random.Random(0), spread)
    assert [decided(pairs).state for _ in range(1000)].count("regression") <= 5


def test_a_regression_must_repeat_in_new_processes():
    assert decided(itertools.chain([0.5] * 6, itertools.repeat(0.0))).state == "pass"
    assert len(decided(itertools.repeat(0.5)).log_ratios) == 9


def test_more_cases_need_more_evidence_for_a_regression_only():
    def pairs(ratio, cases):
        return len(decided(itertools.cycle([-0.03, 0.0, 0.03]), ratio, cases).log_ratios)

    assert pairs(1.0, 1) == pairs(1.0, 1000)
    assert pairs(1.1, 1) < pairs(1.1, 1000)


@pytest.mark.parametrize("most_pairs", [6, 7, 24, 150])
def test_the_limit_on_pairs_is_kept(most_pairs):
    trial = decided(itertools.cycle([-0.1, 0.1]), LIMIT, most_pairs=most_pairs)
    assert (trial.state, len(trial.log_ratios)) == ("unclear", most_pairs)
    assert decided(itertools.repeat(0.5), most_pairs=most_pairs).state == "regression"


def test_the_interval_matches_scipys():
    values = [0.01, -0.02, 0.9, 0.03, 0.0, 0.02, -0.01, 0.015, 0.04, -0.5]
    found = interval(values, 0.025)
    assert found.centre == pytest.approx(stats.trim_mean(values, 0.2))
    yuen = stats.ttest_ind(values, [0.0] * 10, trim=0.2, equal_var=False).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(yuen))


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 39, 600])
@pytest.mark.parametrize("risk", [0.2, 0.002, 1e-6])
def test_students_quantiles_match_scipys(freedom, risk):
    assert t_quantile(freedom, risk) == pytest.approx(stats.t.isf(risk, freedom), rel=1e-6)
