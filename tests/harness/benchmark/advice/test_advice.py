import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import lensbench
import lensmass
from fakes import LocalWorker, made_run, watch
from lensbench import Settings, write_run
from lensbench._benchmark.advice.api import advice_from_run, advice_from_scratch
from lensbench._benchmark.advice.choice import propose
from lensbench._benchmark.advice.measure import Measurer
from lensbench._benchmark.advice.messages import advice_from, candidate_table
from lensbench._benchmark.advice.model import Model
from lensbench._benchmark.advice.records import Estimate, Needs
from lensbench._benchmark.cases.fields import field_of
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.rounds import new_run, rounds
from lensbench._benchmark.sweep.sizes import prime_factors
from lensbench._timing.machine import this_machine
from truths import centres, plain_dct

LAWS = {
    "sor": lambda n: 1e-9 * n**3,
    "dct": lambda n: 5e-9 * lensmass.estimated_work(n),
    "dct-paper": lambda n: 2e-8 * lensmass.estimated_work(n, "dct-paper"),
}
RUN = made_run(LAWS)


def advise(run, methods, needs):
    """From the saved times alone."""
    return advice_from([propose(Model.of_run(run, method), needs) for method in methods], needs)


def test_a_bad_number_is_left_and_a_good_one_kept():
    moved, kept = (advise(RUN, ["dct-paper"], Needs((n, n))) for n in (121, 122))
    assert moved.recommended == 122
    assert kept.recommended == 122
    assert "243, not 241" in moved.reason
    assert kept.reason.startswith("Keep 122")
    assert [candidate.shape[0] for candidate in moved.candidates] == list(range(121, 134))
    assert moved.candidates[1].factors == [[3] * 5]


def test_each_side_of_a_rectangle_is_chosen():
    assert advise(RUN, ["dct-paper"], Needs((121, 61))).recommended in [(122, 61), (122, 63)]
    assert advise(RUN, ["dct"], Needs((301, 512))).recommended == (301, 512)


def test_figures_are_marked_and_interpolated():
    model = Model.of_run(RUN, "sor")
    assert model.seconds((128, 128)).source == "measured"
    between = model.seconds((100, 100))
    assert between.source == "predicted"
    assert between.value == pytest.approx(1e-3)
    assert model.memory((1000, 1000)).value == pytest.approx(1e8 + 16e6)  # with u1 and u2


def test_the_largest_sizes_within_limits():
    advice = advise(RUN, list(LAWS), Needs(budget_seconds=1.001e-3, memory_bytes=116 * 200**2 + 1))
    assert advice.ranges[0].largest_for_budget == 100
    assert advice.ranges[0].largest_for_memory == 200
    assert advice.method == "dct"
    assert advice.recommended == 200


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
    with pytest.raises(ValueError, match=binds) as caught:
        advise(RUN, ["dct"], needs)
    assert free not in str(caught.value)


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


def on_a_fake_clock(needs, slowdown=1.0):
    """``slowdown`` is how much slower a user's own process is than a sweep's worker."""

    def start(method):
        def scale():
            is_plain = any(name == "prepare_plainly" for _, name, _ in worker.log)
            return slowdown if is_plain else 1.0

        worker = LocalWorker(watch(scale))
        return worker

    return Measurer(needs, start=start)


@pytest.mark.parametrize("method", ["fakes:solver", "fakes:likes_small_factors"])
@pytest.mark.parametrize("budget", [0.02, 0.15])
def test_a_size_for_a_budget_was_timed_as_a_user_would_run_it(method, budget):
    advice = advice_from_scratch([method], on_a_fake_clock(Needs(budget_seconds=budget), 3))
    n = advice.recommended
    cost = 3e-6 * n**2 * (1 if method == "fakes:solver" else prime_factors(n)[-1])
    assert budget / 2 < cost <= budget
    (chosen,) = (candidate for candidate in advice.candidates if candidate.shape == advice.shape)
    assert chosen.seconds == Estimate(pytest.approx(cost), "measured")
    assert "Do not pad" in advice.notes[0]


def test_without_a_rule_or_retiming_the_size_is_one_of_the_runs():
    run = made_run({"scipy": lambda n: 1e-8 * n**2})
    assert advise(run, ["scipy"], Needs(budget_seconds=2e-3)).recommended == 256


def test_a_much_faster_size_just_below_is_mentioned():
    advice = advise(RUN, ["dct-paper"], Needs((124, 124)))
    assert advice.smaller.shape == (123, 123)  # 2N - 1 = 5 x 7 x 7
    assert any("N = 123" in note for note in advice.notes)


def test_a_method_with_no_rule_has_its_candidates_timed_and_no_more_claimed():
    def advised(method, n):
        return advice_from_scratch([method], on_a_fake_clock(Needs((n, n))))

    moved = advised("fakes:likes_small_factors", 61)
    assert moved.recommended == 64
    assert {candidate.seconds.source for candidate in moved.candidates} == {"measured"}
    kept = advised("fakes:solver", 101)
    assert f"as good as any of the {len(kept.candidates)} sizes timed" in kept.reason
    assert "nothing is known of the sizes that were not timed" in kept.reason
    declined = advised("fakes:even_only", 61)
    assert declined.recommended % 2 == 0
    assert "61, the size asked for, is not implemented" in declined.reason


def largest_error(method, n):
    problem = make_problem((n, n))
    values = lensmass.solve(*problem.exact, method, problem.spacing)
    return abs(values - problem.truth).max()


@pytest.mark.parametrize("tolerance", [5e-3, 1e-3, 1e-5])
def test_a_tolerance_is_met_from_a_run_of_coarse_grids(tolerance):
    (run,) = rounds(new_run(Settings("dct", (23, 41), 1, 1)), start=lambda threads: LocalWorker())
    advice = advise(run, ["dct"], Needs(tolerance=tolerance))
    assert largest_error("dct", advice.recommended) <= tolerance
    assert "The error is predicted" in advice.notes[-1]


def test_the_error_is_measured_at_the_advised_size():
    """The survey of so slow a solver ends on grids that are too coarse to predict from."""
    advice = advice_from_scratch(["fakes:solver@unit=2e-5"], on_a_fake_clock(Needs(tolerance=5e-3)))
    problem = make_problem(advice.shape)
    error = abs(plain_dct(*problem.exact, (problem.spacing,) * 2) - problem.truth).max()
    assert 2.5e-3 < error <= 5e-3
    assert "The error is measured" in " ".join(advice.notes)


@pytest.mark.parametrize(
    ("method", "needs", "size"),
    [
        ("fakes:power_of_two_plus_one", Needs(budget_seconds=0.05), 129),  # a call takes N^2 us
        ("fakes:power_of_two_plus_one", Needs(budget_seconds=0.017), 129),
        ("fakes:power_of_two_plus_one", Needs((70, 70)), 129),
        ("fakes:power_of_two_plus_one", Needs((20, 40)), (33, 65)),
        ("fakes:power_of_two_plus_one", Needs(tolerance=5e-3), 65),
        ("fakes:tiled", Needs(budget_seconds=0.03), 144),
        ("fakes:tiled", Needs((100, 100)), 144),
    ],
)
def test_a_solver_of_few_sizes_is_advised_one_of_them(method, needs, size):
    assert advice_from_scratch([method], on_a_fake_clock(needs)).recommended == size


def test_a_limit_on_memory_gives_a_size_that_the_solver_takes():
    measurer = on_a_fake_clock(Needs(memory_bytes=2e6))
    assert advice_from_scratch(["fakes:tiled"], measurer).recommended % 48 == 0


def test_a_sparse_mask_gets_advice():
    mask = np.zeros((200, 200), bool)
    mask[11:16, 11:16] = mask[170:175, 101:106] = True
    measurer = on_a_fake_clock(Needs((200, 200), field=field_of(mask)))
    assert advice_from_scratch(["splu"], measurer).candidates[0].is_timed


def test_a_mask_never_vanishes_on_a_coarse_grid():
    mask = np.zeros((100, 100), bool)
    mask[1, 98] = True
    assert np.argwhere(field_of(mask).mask((4, 4))).tolist() == [[0, 3]]


def test_a_much_faster_size_further_above_is_mentioned():
    advice = advise(RUN, ["dct-paper"], Needs((100, 100)))
    assert advice.larger.shape == (113, 113)  # 2N - 1 = 15 x 15
    assert any("N = 113" in note for note in advice.notes)
    assert candidate_table(advice).rows[-1][0] == "113"
    assert advise(RUN, ["dct-paper"], Needs((122, 122))).larger is None


def test_such_a_size_is_found_by_timing_where_there_is_no_rule():
    advice = advice_from_scratch(["fakes:likes_small_factors"], on_a_fake_clock(Needs((55, 55))))
    assert advice.recommended == 60
    assert advice.larger.shape == (64, 64)


@pytest.mark.parametrize(("free", "is_said"), [(1e8, True), (2e8, False)])
def test_more_memory_than_the_machine_has_is_said(monkeypatch, free, is_said):
    host = replace(lensmass.host(), memory=free)
    monkeypatch.setattr(lensmass, "host", lambda: host)
    advice = advise(RUN, ["sor"], Needs((1000, 1000)))
    assert ("needs 116 MB, but this machine has" in str(advice)) == is_said


def test_a_budget_beside_calls_is_explained_at_the_start(cli):
    write_run(RUN, Path("run"))
    result = cli("advise", "--budget", "1s", "--calls", 10000, "--from", "run")
    opening = result.err.splitlines()[0]
    assert "10000 calls may take 10000 s" in opening
    assert "give a budget of 100us" in opening


def test_the_set_up_of_advice_includes_compilation():
    advice = advice_from_scratch(["fakes:compiling"], on_a_fake_clock(Needs((8, 8))))
    assert advice.candidates[0].setup_seconds.value == pytest.approx(7 + 2)


def test_a_named_method_in_a_saved_run_keeps_its_rule(tmp_path):
    run = made_run({"The paper's": LAWS["dct-paper"]})
    write_run(replace(run, stands_for={"The paper's": "dct-paper"}), tmp_path)
    with pytest.warns(UserWarning, match="another machine"):
        advice = lensbench.advise(121, "The paper's", run=tmp_path)
    assert advice.recommended == 122


def test_a_saved_run_says_nothing_of_a_peers_neighbouring_sizes():
    advice = advise(made_run({"scipy": lambda n: 1e-8 * n**2}), ["scipy"], Needs((101, 101)))
    assert [candidate.shape for candidate in advice.candidates] == [(101, 101)]
    assert "compared with no other" in advice.reason


def test_the_drift_since_a_saved_run_is_taken_out():
    saved = made_run({"fakes:solver": lambda n: 1e-6 * n**2}, machine=this_machine())
    measurer = on_a_fake_clock(Needs((64, 64)), slowdown=1.5)
    advice = advice_from_run(saved, ["fakes:solver"], measurer, retime=True)
    assert advice.drift == pytest.approx(1.5, rel=0.02)


def test_three_point_derivatives_need_a_finer_grid(convergence):
    exact, rough = (
        advise(convergence, ["dct"], Needs(tolerance=1e-3, derivatives=kind))
        for kind in ("exact", "three-point")
    )
    problem = make_problem(rough.shape)
    values = lensmass.solve(*problem.clean, spacing=problem.spacing)
    assert 2e-4 < abs(values - problem.truth).max() <= 1e-3
    assert rough.recommended > 2 * exact.recommended
    assert "for exact u" in exact.notes[-1]


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.fits", "M.FITS.gz"])
def test_a_mask_reads_the_same_however_it_was_saved(tmp_path, name):
    mask = np.tri(12, 20, 4, dtype=bool)
    path = tmp_path / name
    if name.endswith("npy"):
        np.save(path, mask)
    elif name.endswith("npz"):
        np.savez(path, mask=mask, other=~mask)
    else:
        weights = np.where(mask, 2.5, np.nan)
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(weights[None])]).writeto(path)
    field = field_of(path)
    assert field.shape(40) == (24, 40)
    assert np.array_equal(field.mask((24, 40)), np.kron(mask, np.ones((2, 2), bool)))


def test_the_table_keeps_the_rows_that_matter():
    advice = advise(RUN, ["dct-paper"], Needs((400, 400)))
    sizes = [row[0] for row in candidate_table(advice).rows]
    assert len(sizes) == 10
    assert len(advice.candidates) == 41
    assert {"400", str(advice.recommended)} <= set(sizes)


def test_rows_that_break_a_limit_are_marked():
    advice = advise(RUN, ["dct-paper"], Needs((121, 121), budget_seconds=2e-3))
    marks = {row[0]: row[-1] for row in candidate_table(advice).rows}
    assert marks["121"] == "over --budget"
    assert marks["122"] == "recommended"


def test_an_error_names_the_argument_in_python_and_the_flag_in_a_command(cli):
    with pytest.raises(ValueError, match=r"^tolerance is") as caught:
        lensbench.advise(tolerance=-1)
    assert "--" not in str(caught.value)
    assert "--tolerance is" in cli("advise", "--tolerance", -1).err


def test_no_timing_when_asked_not_to(cli):
    write_run(made_run(LAWS, machine=this_machine()), Path("run"))
    advice = json.loads(cli("advise", 100, "--from", "run", "--no-retime", "--json").out)
    assert advice["drift"] is None


def test_from_a_saved_run(cli):
    write_run(RUN, Path("run"))
    result = cli("advise", 100, "--method", "dct-paper", "--from", "run", "--json", "--plot")
    assert json.loads(result.out)["recommended"] == min(range(100, 111), key=LAWS["dct-paper"])
    assert "another machine" in result.err
    assert Path("advice.png").exists()
    needs = "--field", "10arcmin", "--smoothing", "30arcsec", "--tolerance", 1e-4, "--memory", "2GB"
    assert "smallest N for --tolerance" in cli("advise", *needs, "--from", "run").out
    assert "no times for kernel" in cli("advise", 100, "--method", "kernel", "--from", "run").err


def test_real_workers_time_the_size_and_its_neighbours(cli):
    """This holds whatever the times are. The choice among them is tested on the fake clock."""
    advice = json.loads(cli("advise", 31, "--json").out)
    timed = [each for each in advice["candidates"] if each["seconds"]["source"] == "measured"]
    seconds = {each["shape"][0]: each["seconds"]["value"] for each in timed}
    assert {31, 32} <= set(seconds)
    fastest = min(seconds, key=seconds.get)
    is_near_enough = seconds[31] <= 1.05 * seconds[fastest]  # so the size asked for is kept
    assert advice["recommended"] == (31 if is_near_enough else fastest)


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
        ((400, "--mask", "star"), "neither a file nor one of"),
        ((400, "--mask", __file__), "not a FITS"),
        ((400, "--mask", "disc", "--method", "dct-paper"), "takes no mask"),
        (("--tolerance", 1e-3, "--derivatives", "five"), "three-point"),
        ((400, "--plot", "--out", "a.txt"), ".png"),
    ],
)
def test_bad_usage(cli, options, message):
    result = cli("advise", *options)
    assert result.status == 2
    assert message in result.err
