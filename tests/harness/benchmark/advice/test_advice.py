import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lensmass
from fakes import LocalWorker, made_run, watch
from lensbench import Settings
from lensbench._benchmark.advice.choice import Needs, advise
from lensbench._benchmark.advice.display import candidate_table
from lensbench._benchmark.advice.measure import measure_and_advise, retime_and_advise
from lensbench._benchmark.advice.model import Figure, Model
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.results import write_run
from lensbench._benchmark.sweep.rounds import new_run, rounds
from lensbench._timing.machine import this_machine
from truths import centres

LAWS = {
    "sor": lambda n: 1e-9 * n**3,
    "dct": lambda n: 5e-9 * lensmass.estimated_work(n),
    "dct-paper": lambda n: 2e-8 * lensmass.estimated_work(n, "dct-paper"),
}
RUN = made_run(LAWS)


def test_a_bad_number_is_left_and_a_good_one_kept():
    moved, kept = (advise(RUN, ["dct-paper"], Needs((n, n))) for n in (121, 122))
    assert (moved.recommended, kept.recommended) == (122, 122)
    assert "243, not 241" in moved.reason
    assert kept.reason.startswith("Keep 122")
    assert [each.shape[0] for each in moved.candidates] == list(range(121, 134))
    assert moved.candidates[1].factors == [[3] * 5]


def test_each_side_of_a_rectangle_is_chosen():
    assert advise(RUN, ["dct-paper"], Needs((121, 61))).recommended in [(122, 61), (122, 63)]
    assert advise(RUN, ["dct"], Needs((301, 512))).recommended == (301, 512)


def test_figures_are_marked_and_interpolated():
    model = Model(RUN, "sor")
    assert model.seconds((128, 128)).source == "measured"
    between = model.seconds((100, 100))
    assert (between.source, between.value) == ("predicted", pytest.approx(1e-3))
    assert model.memory((1000, 1000)).value == pytest.approx(1e8)


def test_the_largest_sizes_within_limits():
    advice = advise(RUN, list(LAWS), Needs(budget_seconds=1.001e-3, memory_bytes=4.001e6))
    assert (advice.ranges[0].largest_for_budget, advice.ranges[0].largest_for_memory) == (100, 200)
    assert (advice.method, advice.recommended) == ("dct", 200)


def test_calls_weigh_the_set_up():
    slow_start = made_run({"dct": LAWS["dct"]}, setup_seconds=1.0).measurements
    run = replace(RUN, measurements=(*RUN.timed("sor").values(), *slow_start))
    chosen = [advise(run, ["sor", "dct"], Needs((128, 128), calls=k)).method for k in (1, 10000)]
    assert chosen == ["sor", "dct"]


@pytest.mark.parametrize(
    ("needs", "binds", "free"),
    [
        (Needs(tolerance=1e-6, budget_seconds=1e-5, memory_bytes=1e12), "--budget", "--memory"),
        (Needs((400, 400), budget_seconds=1.0, memory_bytes=1e6), "--memory", "--budget"),
        (Needs(tolerance=1e-11, smoothing=1e-3), "--tolerance", "--budget"),
        (Needs(budget_seconds=1e-12), "--budget", "--memory"),
    ],
)
def test_the_need_that_binds_is_named(needs, binds, free):
    with pytest.raises(ValueError, match=f"{binds} binds") as caught:
        advise(RUN, ["dct"], needs)
    assert f"{free} binds" not in str(caught.value)


@pytest.fixture(scope="module")
def convergence():
    run = new_run(Settings(("dct", "dct@order=2", "dct-paper"), (23, 41, 63, 122, 221), 1, 1))
    return next(rounds(run, start=lambda threads: LocalWorker()))


@pytest.mark.parametrize(
    ("method", "tolerances"),
    [("dct", (1e-2, 1e-7)), ("dct@order=2", (3e-2, 1e-4)), ("dct-paper", (1e-2, 1e-4))],
)
def test_an_advised_size_meets_its_tolerance(convergence, method, tolerances):
    name, options = ("dct", {"order": 2}) if "@" in method else (method, {})
    for tolerance in np.geomspace(*tolerances, 17):
        n = advise(convergence, [method], Needs(tolerance=tolerance)).candidates[0].shape[0]
        problem = make_problem((n, n))
        values = lensmass.solve(*problem.exact, name, problem.spacing, **options)
        assert tolerance / 5 < abs(values - problem.truth).max() <= tolerance


@pytest.mark.parametrize("smoothing", [0.01, 0.05, 0.15])
def test_the_tolerance_holds_for_another_map_of_that_smoothing(convergence, smoothing):
    n = advise(convergence, ["dct"], Needs(tolerance=1e-4, smoothing=smoothing)).recommended
    x, y = centres((n, n), (1 / n, 1 / n))
    x, y = x - smoothing, y - 0.4
    truth = -0.7 * np.exp(-(x**2 + y**2) / (2 * smoothing**2))
    values = lensmass.solve(-x * truth / smoothing**2, -y * truth / smoothing**2, spacing=1 / n)
    assert abs(values - truth + truth.mean()).max() < 1e-4


def on_a_fake_clock(slowdown=1.0):
    def run_sweep(settings, progress):
        worker = lambda threads: LocalWorker(watch(lambda: slowdown))  # noqa: E731
        return next(rounds(new_run(settings), start=worker))

    return run_sweep


def test_a_method_with_no_rule_has_its_candidates_timed_and_no_more_claimed():
    def advised(method, n):
        return measure_and_advise([method], Needs((n, n)), run_sweep=on_a_fake_clock())

    moved = advised("fakes:likes_small_factors", 61)
    assert moved.recommended == 64
    assert {each.seconds.source for each in moved.candidates} == {"measured"}
    kept = advised("fakes:solver", 101)
    assert f"as good as any of the {len(kept.candidates)} sizes timed" in kept.reason
    assert "nothing is known of the sizes that were not timed" in kept.reason
    declined = advised("fakes:even_only", 61)
    assert declined.recommended % 2 == 0
    assert "61, the size asked for, is not implemented" in declined.reason


def test_a_saved_run_says_nothing_of_a_peers_neighbouring_sizes():
    advice = advise(made_run({"scipy": lambda n: 1e-8 * n**2}), ["scipy"], Needs((101, 101)))
    assert [each.shape for each in advice.candidates] == [(101, 101)]
    assert "compared with no other" in advice.reason


def test_the_drift_since_a_saved_run_is_taken_out():
    saved = made_run({"sor": lambda n: 1e-6}, (20, 24, 32))  # the fake clock's least reading
    advice = retime_and_advise(saved, ["sor"], Needs((24, 24)), run_sweep=on_a_fake_clock(1.5))
    assert advice.drift == pytest.approx(1.5)
    assert advice.candidates[0].seconds == Figure(pytest.approx(1.5e-6), "predicted")


def test_the_table_keeps_the_rows_that_matter():
    advice = advise(RUN, ["dct-paper"], Needs((400, 400)))
    sizes = [row[0] for row in candidate_table(advice).rows]
    assert (len(sizes), len(advice.candidates)) == (10, 41)
    assert {"400", f"{advice.recommended} *"} <= set(sizes)


def test_no_timing_when_asked_not_to(cli):
    write_run(made_run(LAWS, machine=this_machine()), Path("run"))
    assert (
        json.loads(cli("advise", 100, "--from", "run", "--no-retime", "--json").out)["drift"]
        is None
    )


def test_from_a_saved_run(cli):
    write_run(RUN, Path("run"))
    result = cli("advise", 100, "--method", "dct-paper", "--from", "run", "--json", "--plot")
    assert 100 < json.loads(result.out)["recommended"] <= 110
    assert "another machine" in result.err
    assert Path("advice.png").exists()
    needs = "--field", "10arcmin", "--smoothing", "30arcsec", "--tolerance", 1e-4, "--memory", "2GB"
    assert "smallest N for --tolerance" in cli("advise", *needs, "--from", "run").out
    assert "no times for kernel" in cli("advise", 100, "--method", "kernel", "--from", "run").err


def test_measuring(cli):
    advice = json.loads(cli("advise", 31, "--json").out)
    assert 31 <= advice["recommended"] <= 34
    assert advice["candidates"][0]["seconds"]["source"] == "measured"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Give a size"),
        (("big",), "whole number"),
        ((10**6,), "Sizes run from"),
        ((400, "--method", "fft"), "Unknown method"),
        ((400, "--field", "10arcmin"), "together"),
        (("--tolerance", "nan"), "--tolerance"),
        (("--field", 10, "--smoothing", "1arcmin", "--tolerance", 1), "with a unit"),
        ((400, "--plot", "--out", "a.txt"), ".png"),
    ],
)
def test_bad_usage(cli, options, message):
    result = cli("advise", *options)
    assert result.status == 2
    assert message in result.err
