"""Advice on a user's own problem, and what the advice says of grids and of the machine."""

import json

import numpy as np
import pytest

import fakes
import lensbench
import lensmass
from fakes import LocalWorker, made_run, watch
from lensbench._benchmark.advice.api import advice_from_scratch
from lensbench._benchmark.advice.measure import Measurer
from lensbench._benchmark.advice.records import Needs
from lensbench._benchmark.sweep.sizes import prime_factors, smooth_numbers
from lensbench._timing.clock import Reading, spin

RUN = made_run({"dct-paper": lambda n: 1e-9 * lensmass.estimated_work(n, "dct-paper")})


@pytest.fixture(autouse=True)
def local_workers(cli, monkeypatch):
    fakes.use_local_workers(monkeypatch, seconds_per_pixel=0)


def test_smooth_numbers_are_those_with_small_factors():
    for prime in (2, 5, 13):
        by_division = [n for n in range(900, 2100) if prime_factors(n)[-1] <= prime]
        assert smooth_numbers(900, 2099, prime) == by_division


@pytest.mark.parametrize("n", [251, 100_000_007])
def test_a_fast_size_is_found_for_any_function(n):
    advice = lensbench.advise(n, "own:like_an_fft", problem="own:number")
    assert n < advice.recommended <= 1.1 * n
    assert prime_factors(advice.recommended)[-1] <= 7
    assert "unchecked" in str(advice)


def test_the_largest_size_within_a_budget():
    advice = lensbench.advise(None, "own:sort_in_place", budget="30ms", problem="own:shuffled")
    assert 0.72 * 30000 <= advice.recommended <= 30000  # a call takes n microseconds


def test_the_smallest_size_within_a_tolerance():
    advice = lensbench.advise(None, "numpy:trapezoid", tolerance=1e-6, problem="own:parabola")
    assert 410 <= advice.recommended <= 1.1 * 410  # where 1 / (6 (n - 1)^2) falls below 1e-6


def test_a_rectangle_gives_the_problem_pairs(cli):
    result = cli("advise", "40x30", "--problem", "own:pair", "--method", "numpy:sum", "--json")
    assert json.loads(result.out)["recommended"] == [40, 30]


def test_a_neumann_problem_gets_a_method_that_takes_it(cli):
    result = cli("advise", 32, "--problem", "own:ring")
    assert "Use n = 32 with multigrid" in result.out
    assert "K" not in result.out.split()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("32 --problem own:number", "Give --method"),
        ("32 --problem own:shuffled --method own:backwards", "failed at n = 32: wrong answer"),
        ("--problem own:number --method builtins:abs --tolerance 1", "no truth"),
        ("32 --problem own:ring --mask disc", "leave them out"),
        ("32 --method numpy.fft:fft2", "give its own inputs with --problem"),
        ("32 --method fakes:solver@gain=0.7", "give a --max-error"),
    ],
)
def test_bad_usage(cli, options, words):
    result = cli("advise", *options.split())
    assert result.status == 2
    assert words in result.err


def test_max_error_admits_a_rough_solver():
    assert lensbench.advise(32, "fakes:solver@gain=0.8", max_error="30%").recommended == 32


@pytest.mark.filterwarnings("ignore:These times")
def test_oblong_pixels_come_with_the_two_spacings_that_keep_the_answer_right():
    advice = lensbench.advise((121, 63), "dct-paper", run=RUN)
    assert advice.shape == (122, 63)
    spacing = eval(str(advice).partition("spacing=")[2].partition(", where")[0], {"h": 1.0})
    y = (np.indices(advice.shape)[0] + 0.5) * 121 / 122
    values = lensmass.solve(0 * y, 0 * y + 1, spacing=spacing)
    np.testing.assert_allclose(values, y - y.mean(), atol=1e-9)
    assert "spacing" not in str(lensbench.advise(121, "dct-paper", run=RUN))


@pytest.mark.filterwarnings("ignore:These times")
@pytest.mark.parametrize(("budget", "is_met"), [("1s", True), ("100us", False)])
def test_it_says_if_the_users_own_grid_meets_the_limits(budget, is_met):
    advice = lensbench.advise(121, "dct-paper", budget=budget, run=RUN)
    assert ("Your own size, 121, should meet the limits too" in str(advice)) == is_met


def test_a_crowded_machine_is_warned_of():
    def crowded(call, loops):
        seconds = watch()(call, loops).wall
        return (
            Reading(seconds, seconds, 0)
            if call is spin
            else Reading(3 * seconds, seconds, 2 * seconds)
        )

    measurer = Measurer(Needs(budget_seconds=0.01), start=lambda _: LocalWorker(crowded))
    with pytest.warns(UserWarning, match="crowded"):
        advice = advice_from_scratch(["fakes:solver"], measurer)
    assert "waiting for 67% of the time" in str(advice)
    assert "may miss the budget" in str(advice)
