"""The decision rule keeps its stated risks, in seeded simulations."""

import itertools
import math
import random
from types import SimpleNamespace

import pytest
from scipy import stats

from lensbench._gate.cases import Case
from lensbench._gate.decision import (
    Measure,
    SequentialTest,
    interval,
    looks_up_to,
    prior_variances,
)
from lensbench._gate.evidence import Evidence
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both
from lensbench._gate.timing import CaseProgress
from lensbench._timing.clock import Sample
from lensbench._timing.student import t_quantile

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


def decided(noise, ratio=1.0, cases=1, **options):
    trial = SequentialTest(LIMIT, cases, **options)
    log_ratios = []
    while trial.state == "open":
        while len(log_ratios) < trial.next_look:
            log_ratios.append(math.log(ratio) + next(noise))
        trial.judge(log_ratios)
    return SimpleNamespace(state=trial.state, log_ratios=log_ratios)


def one_pair(rng, ratio, spread, outliers):
    """Four turns and a first call. Each process has a bias, and a turn may meet a stall."""

    def side(seconds):
        seconds *= math.exp(rng.gauss(0, spread / math.sqrt(2)))
        turns = [seconds * (4 if rng.random() < outliers else 1) for _ in range(5)]
        return [Sample(turn, 0, turn, turn, turn, 1) for turn in turns]

    first, *turns = map(Both, side(0.01), side(0.01 * ratio))
    return Evidence([turns], {Measure.FIRST_CALL: Both(first.base.total, first.head.total)})


def whole_suite(ratios, spreads, outliers=0.0, seed=0, most_pairs=96):
    """Whole cases, with all their measures, that lend each other their variance."""
    rng = random.Random(seed)
    settings = GateSettings(max_pairs=most_pairs)
    cases = [
        CaseProgress(Case(str(number)), settings, len(ratios)) for number in range(len(ratios))
    ]
    results = {}
    prior = {}
    for look in looks_up_to(most_pairs):
        waiting = [
            row for row in zip(cases, ratios, spreads, strict=True) if not results.get(row[0])
        ]
        for case, ratio, spread in waiting:
            while len(case.evidence) < look:
                case.add(one_pair(rng, ratio, spread, outliers))
        prior = prior or prior_variances([case.series for case in cases])
        for case, _, _ in waiting:
            results[case] = case.decide(prior)
    return [results[case] for case in cases]


def unequal(spread, count):
    """The noisiest sixth is over twice as noisy as the quietest."""
    rng = random.Random(1)
    return [spread * math.exp(rng.gauss(0, 0.4)) for _ in range(count)]


@pytest.mark.parametrize("outliers", [0, 0.02])
def test_whole_cases_at_the_limit_seldom_pass(outliers):
    cases = whole_suite([LIMIT] * 1500, unequal(0.015, 1500), outliers, most_pairs=12)
    verdicts = [case.verdict for case in cases]
    assert verdicts.count("pass") <= 0.015 * len(cases)
    assert "regression" not in verdicts


def test_a_noisy_case_among_quiet_ones_keeps_its_risk():
    ratios = [LIMIT] * 600 + [1.0] * 3000
    cases = whole_suite(ratios, [0.04] * 600 + [0.01] * 3000, most_pairs=8)
    assert [case.verdict for case in cases[:600]].count("pass") <= 0.015 * 600


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_suite_with_outliers_passes_but_for_its_slower_case(seed):
    slower, *rest = whole_suite([1.15] + [1.0] * 199, unequal(0.015, 200), 0.02, seed)
    assert slower.verdict == "regression"
    assert {case.verdict for case in rest} == {"pass"}


def test_quiet_cases_pass_at_the_first_look_by_lending_their_variance():
    together = whole_suite([1.0] * 100, [0.012] * 100)
    alone = [whole_suite([1.0], [0.012], seed=seed)[0] for seed in range(100)]
    assert sum(len(case.evidence) == 4 for case in together) > 90
    assert sum(len(case.evidence) == 4 for case in alone) < 60


def test_the_lent_variance_is_the_true_one():
    rng = random.Random(0)
    cases = [{Measure.CALL: [rng.gauss(0, 0.02) for _ in range(4)]} for _ in range(3000)]
    assert prior_variances(cases)[Measure.CALL].value == pytest.approx(0.02**2, rel=0.1)


@pytest.mark.parametrize("noise", [normal, heavy_tailed, with_spells])
@pytest.mark.parametrize("most_pairs", [24, 96])
def test_a_case_at_the_limit_seldom_passes_or_fails(noise, most_pairs):
    pairs = noise(random.Random(0), 0.035)
    states = [decided(pairs, LIMIT, most_pairs=most_pairs).state for _ in range(4000)]
    assert states.count("within") <= 0.015 * len(states)
    assert states.count("beyond") <= 0.015 * len(states)


@pytest.mark.parametrize(("cases", "noise"), [(100, normal), (1000, normal), (100, heavy_tailed)])
def test_a_large_unchanged_suite_passes(cases, noise):
    pairs = noise(random.Random(0), 0.035)
    suites = (
        all(decided(pairs, 1, cases).state == "within" for _ in range(cases)) for _ in range(100)
    )
    assert sum(suites) >= 99


@pytest.mark.parametrize("noise", [normal, heavy_tailed, with_spells])
def test_a_tenth_is_caught_among_a_hundred(noise):
    pairs = noise(random.Random(0), 0.035)
    assert [decided(pairs, 1.1, 100).state for _ in range(200)].count("beyond") >= 198


@pytest.mark.parametrize("spread", [0.02, 0.1, 0.3])
def test_no_noise_makes_false_alarms_common(spread):
    pairs = normal(random.Random(0), spread)
    assert [decided(pairs).state for _ in range(1000)].count("beyond") <= 5


def test_a_regression_must_repeat_in_new_processes():
    assert decided(itertools.chain([0.5] * 4, itertools.repeat(0.0))).state == "within"
    assert len(decided(itertools.repeat(0.5)).log_ratios) == 6


def test_more_cases_need_more_evidence_for_a_regression_only():
    def pairs(ratio, cases):
        return len(decided(itertools.cycle([-0.03, 0.0, 0.03]), ratio, cases).log_ratios)

    assert pairs(1.0, 1) == pairs(1.0, 1000)
    assert pairs(1.1, 1) < pairs(1.1, 1000)


@pytest.mark.parametrize("most_pairs", [6, 7, 24, 150])
def test_the_limit_on_pairs_is_kept(most_pairs):
    trial = decided(itertools.cycle([-0.1, 0.1]), LIMIT, most_pairs=most_pairs)
    assert trial.state == "unclear"
    assert len(trial.log_ratios) == most_pairs
    assert decided(itertools.repeat(0.5), most_pairs=most_pairs).state == "beyond"


def test_the_interval_matches_scipys():
    values = [0.01, -0.02, 0.9, 0.03, 0.0, 0.02, -0.01, 0.015, 0.04, -0.5]
    found = interval(values, 0.025)
    assert found.centre == pytest.approx(stats.trim_mean(values, 0.2))
    yuen = stats.ttest_ind(values, [0.0] * 10, trim=0.2, equal_var=False).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(yuen))


@pytest.mark.parametrize("df", [1, 2, 3, 8, 39, 600])
@pytest.mark.parametrize("risk", [0.2, 0.002, 1e-6])
def test_students_quantiles_match_scipys(df, risk):
    assert t_quantile(df, risk) == pytest.approx(stats.t.isf(risk, df), rel=1e-6)


@pytest.mark.parametrize("ratio", [1.0, 1.04, 1.05, 1.063, 1.1])
def test_the_interval_that_is_shown_is_the_one_that_decided(ratio):
    results = whole_suite([ratio] * 60, unequal(0.01, 60), most_pairs=12)
    for result in results:
        low, high = math.exp(result.change.low), math.exp(result.change.high)
        assert (high <= LIMIT) == (result.verdict == "pass")
        assert (low > LIMIT) == (result.verdict == "regression")


def skewed(rng, spread):
    """Only head meets delays. They are exponential, and shifted to a trimmed mean of zero."""
    trimmed_mean = stats.expon.expect(lb=-math.log(0.8), ub=-math.log(0.2), conditional=True)
    return iter(lambda: spread * (rng.expovariate(1) - trimmed_mean), None)


def test_with_skewed_noise_a_case_at_the_limit_passes_at_most_5_times_in_100():
    pairs = skewed(random.Random(0), 0.035)
    states = [decided(pairs, LIMIT).state for _ in range(4000)]
    assert states.count("within") <= 0.05 * len(states)
    assert states.count("beyond") <= 0.015 * len(states)
