"""The sweep on a fake clock."""

import json
import os
import sys
from dataclasses import replace

import pytest

import fakes
from fakes import LocalWorker, made_run, watch
from lensbench import Settings, fit_orders, read_run, write_run
from lensbench._benchmark.analysis import summary
from lensbench._benchmark.analysis.claims import order_claims
from lensbench._benchmark.analysis.orders import fit
from lensbench._benchmark.sweep.resuming import extend, require_resumable
from lensbench._benchmark.sweep.rounds import new_run, rounds
from lensbench._benchmark.sweep.sizes import full_sizes, quick_sizes, size_class
from lensbench._timing.clock import Reading


def swept(*methods, sizes=(8, 16), log=None, **options):
    run = new_run(Settings(methods, sizes, **{"rounds": 2, "passes": 3} | options))
    return list(rounds(run, start=lambda threads: LocalWorker(log=log)))


def test_the_papers_rule_for_sizes():
    assert [size_class(n) for n in (121, 122, 400, 100)] == ["bad", "good", "other", "bad"]
    assert {121, 122} <= set(quick_sizes()) & set(full_sizes())
    assert min(full_sizes()) == 10
    assert max(full_sizes()) == 2048


def test_set_up_is_recorded_apart_from_the_call():
    small, large = swept("fakes:solver")[-1].measurements
    assert small.seconds == pytest.approx(64e-6)
    assert large.seconds == pytest.approx(256e-6)
    assert small.samples == pytest.approx([64e-6] * 6)
    assert small.sample_rounds == (0, 0, 0, 1, 1, 1)
    assert small.setup_seconds == pytest.approx(7)
    assert small.loops == round(0.01 / 64e-6)
    assert large.peak_bytes > 8 * 16**2
    assert 0 < large.error < small.error


@pytest.mark.parametrize("method", ["fakes:lazy", "fakes:lazy@record=true"])
def test_a_lazy_answer_is_computed_before_the_clock_stops(method):
    small, _ = swept(method)[-1].measurements
    assert small.seconds == pytest.approx(64e-6)


@pytest.mark.parametrize("method", ["scipy@oder=2", "dct@oder=2", "dct@order=3", "fakes:bare@a=1"])
def test_a_mistyped_option_is_bad_usage(method):
    with pytest.raises(ValueError, match=r"option|order"):
        swept(method)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets the peak be reset")
def test_real_workers_see_memory_of_c_with_many_files_open(python):
    code = """
        import os, resource, lensbench
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4096), most))
        files = [open(os.devnull) for _ in range(min(most - 100, 1100))]
        run = lensbench.sweep(lensbench.Settings("fakes:takes_memory_in_c", [16], 1, 1))
        print(run.measurements[0].peak_bytes)
    """
    peak_bytes = int(python(code, PYTHONPATH=os.pathsep.join(sys.path)))
    assert peak_bytes == pytest.approx(20e6, rel=0.15)


def test_each_round_has_fresh_workers_and_interleaves_them():
    log = []
    swept("fakes:solver", "fakes:solver@power=3", log=log)
    samples = [(worker, arguments[0]) for worker, name, arguments in log if name == "probed_sample"]
    assert len({worker for worker, _ in samples}) == 4
    assert all(len(set(samples[first : first + 4])) == 4 for first in range(0, 24, 4))
    assert {worker for worker, name, _ in log if name == "close"} == {w for w, _ in samples}


@pytest.mark.parametrize("sizes", [(32, 64, 128, 256), (256,)])
def test_a_slow_method_is_skipped_before_it_is_tried(sizes):
    log = []
    run = swept("fakes:solver@power=3", sizes=sizes, log=log, budget_seconds=0.5)[-1]
    assert set(run.timed("fakes:solver@power=3")) == set(sizes) & {32, 64}
    assert "over the time budget of 500 ms" in run.measurements[-1].reason
    assert max(each[1].u.shape[-1] for _, name, each in log if name == "prepare") == 64


def test_the_kernel_is_skipped_for_memory():
    run = swept("kernel", sizes=(30, 121), memory_bytes=1e8)[-1]
    assert [measurement.status for measurement in run.measurements] == ["ok", "skipped"]
    assert "memory budget of 100 MB" in run.measurements[1].reason


@pytest.mark.parametrize(
    ("method", "status", "reason"),
    [
        ("fakes:solver@gain=2", "failed", "wrong answer"),
        ("fakes:scribbler", "failed", "wrote to its input"),
        ("fakes:returns@what=holes", "failed", "NaN"),
        ("fakes:returns@what=shape", "failed", "shape"),
        ("fakes:returns@what=none", "failed", "NoneType"),
        ("sor@max_iterations=2", "failed", "did not converge"),
        ("fakes:greedy", "skipped", "not that much"),
    ],
)
def test_one_methods_trouble_leaves_the_rest(method, status, reason):
    bad, good = swept(method, "fakes:bare", sizes=(24,))[-1].measurements
    assert bad.status == status
    assert bad.seconds is None
    assert good.status == "ok"
    assert reason in bad.reason


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ("sign", "The sign is reversed"),
        ("flip", "The sign of u2"),
        ("pixels", "multiply K by spacing**1"),
        ("twice", "multiply K by spacing**-1"),
        ("swap", "swapped"),
        ("transpose", "The answer is transposed"),
        ("inputs", "u1 and u2 are transposed"),
        ("tuple", "returned a tuple"),
    ],
)
def test_a_plain_slip_is_named(slip, cause):
    (failed,) = swept(f"fakes:slipped@slip={slip}", sizes=(24,), rounds=1)[-1].measurements
    assert cause in failed.reason
    assert "--max-error" not in failed.reason


@pytest.mark.parametrize(("gain", "is_rough"), [(0.8, True), (0, False), (3, False)])
def test_only_a_rough_answer_is_pointed_to_max_error(gain, is_rough):
    (failed,) = swept(f"fakes:solver@gain={gain}", sizes=(24,), rounds=1)[-1].measurements
    assert failed.reason.endswith("--max-error above that" if is_rough else "is allowed")


def test_max_error_keeps_a_rough_answer_and_fails_a_rougher_one(tmp_path):
    methods = "fakes:solver", "fakes:solver@gain=0.8", "fakes:solver@gain=0.6"
    write_run(swept(*methods, sizes=(24,), max_error="30%")[0], tmp_path)
    (resumed,) = rounds(read_run(tmp_path), start=lambda threads: LocalWorker())
    exact, rough, rougher = resumed.measurements
    assert exact.solve_error < 1e-12
    assert rough.solve_error == pytest.approx(0.2, rel=0.1)
    assert rougher.status == "failed"

    asked = replace(resumed.settings, sizes=(26,))
    extended = extend(resumed, asked, start=lambda threads: LocalWorker())
    assert list(extended.timed(methods[1])) == [24, 26]
    with pytest.raises(ValueError, match=r"max_error was 0\.3"):
        extend(resumed, replace(asked, max_error=0.5))


@pytest.mark.parametrize("max_error", [0, -1, 30, "30", "much", float("nan")])
def test_a_senseless_max_error_is_refused(max_error):
    with pytest.raises(ValueError, match="%"):
        swept("scipy", max_error=max_error)


@pytest.mark.parametrize("method", ["fakes:compiling", "fakes:compiling_once"])
def test_set_up_includes_compilation_for_each_size_in_each_round(method):
    for measurement in swept(method, sizes=(6, 20))[
        -1
    ].measurements:  # a quick call, and a slow one
        assert measurement.setup_samples == pytest.approx([7 + 2] * 2)


def test_names_survive_a_file_and_a_named_method_can_be_extended(tmp_path):
    named = {"Slow, but sure": "fakes:solver@power=3", "mine:own": fakes.bare}
    (run,) = rounds(new_run(Settings(named, [8], 1)), start=lambda threads: LocalWorker())
    write_run(run, tmp_path)
    saved = read_run(tmp_path)
    assert saved == run
    assert '"Slow, but sure",8' in (tmp_path / "sweep.csv").read_text()
    assert summary.time_table(saved).header[2:] == list(named)

    run = extend(saved, replace(saved.settings, sizes=[10]), start=lambda threads: LocalWorker())
    assert run.timed("Slow, but sure")[10].seconds == pytest.approx(1e-3)
    assert run.measurements[-1].reason == "it was a function in a Python session"


def test_a_method_keeps_its_traits_under_a_name_of_the_users():
    laws = {"Direct": lambda n: n**2.0, "Slow": lambda n: n**3.0}
    run = made_run(laws, full_sizes())
    run = replace(run, stands_for={"Direct": "dct-paper", "Slow": "sor-plain"})
    assert list(fit_orders(run)) == ["Direct", "Direct, bad N", "Slow"]
    assert [row[1] for row in summary.exponent_table(run).rows] == ["2, times log N"] * 2 + ["3"]
    assert [claim.holds for claim in order_claims(run)] == [None, True, True]


@pytest.mark.parametrize(
    ("methods", "words"),
    [({"dct": fakes.bare}, "built-in"), ({3: "dct"}, "Give a name"), ({"A": 3}, "or functions")],
)
def test_a_bad_dictionary_is_refused(methods, words):
    with pytest.raises(ValueError, match=words):
        Settings(methods, [8])


def test_a_declined_size_is_marked_so_and_is_recognised_in_an_old_file(tmp_path):
    write_run(swept("fakes:even_only", sizes=(9, 10))[-1], tmp_path)
    document = json.loads((tmp_path / "sweep.json").read_text())
    assert [each.pop("declined") for each in document["measurements"]] == [True, False]
    (tmp_path / "sweep.json").write_text(json.dumps(document))
    assert [measurement.declined for measurement in read_run(tmp_path).measurements] == [
        True,
        False,
    ]


def test_a_size_that_is_not_implemented_is_skipped_with_its_reason():
    odd, even = swept("fakes:even_only", sizes=(9, 10))[-1].measurements
    assert odd.status == "skipped"
    assert even.status == "ok"
    assert "even sizes only" in odd.reason


def test_plain_relaxation_passes_the_time_budget_up_to_its_reach():
    run = swept("sor-plain", "sor", sizes=(32, 40, 48), budget_seconds=1e-9, plain_reach=40)[-1]
    assert list(run.timed("sor-plain")) == [32, 40]
    assert list(run.timed("sor")) == [32]


def test_time_spent_waiting_for_a_core_is_left_out_and_reported():
    def crowded(call, loops):
        seconds = watch()(call, loops).wall
        return Reading(3 * seconds, seconds, 2 * seconds)

    (run,) = rounds(
        new_run(Settings(("fakes:solver",), (8,), 1)), start=lambda _: LocalWorker(crowded)
    )
    assert run.measurements[0].seconds == pytest.approx(64e-6)
    assert run.measurements[0].setup_seconds == pytest.approx(7)
    assert "waiting for 67% of the time. That wait is left out" in summary.cautions(run)[0]


def test_threads_and_sleep_count_as_the_wall_has_them():
    assert Reading(wall=1.0, cpu=2.0, queued=0.0).own == 1
    assert Reading(wall=3.0, cpu=1.0, queued=0.5).own == 2.5


def test_a_masked_field_skips_methods_without_masks():
    run = swept("dct", "dct-paper", sizes=(16,), field="disc")[-1]
    assert run.measurements[0].iterations > 1
    assert run.measurements[1].reason == "it takes no mask"


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    first, whole = swept("fakes:solver")
    write_run(first, tmp_path)
    assert read_run(tmp_path) == first
    (resumed,) = rounds(read_run(tmp_path), start=lambda threads: LocalWorker())
    assert resumed.complete
    assert resumed.measurements[1].samples == pytest.approx(whole.measurements[1].samples)


def test_resuming_refuses_another_machine_or_other_settings():
    run = swept("fakes:solver")[0]
    require_resumable(run, run.settings)
    with pytest.raises(ValueError, match="another machine"):
        require_resumable(replace(run, machine=replace(run.machine, fingerprint="x")), run.settings)
    with pytest.raises(ValueError, match="other versions"):
        require_resumable(replace(run, machine=replace(run.machine, python="2")), run.settings)
    with pytest.raises(ValueError, match="which code"):
        require_resumable(replace(run, code={}), run.settings)
    with pytest.raises(ValueError, match="seed was 0"):
        require_resumable(run, replace(run.settings, seed=1))


def test_the_fit_leaves_out_the_overhead():
    run = made_run({"m": lambda n: 1e-4 + 1e-9 * n**3}, (10, 20, 40, 80, 160, 320, 640))
    found = fit(list(run.timed("m").values()))
    assert found.first == 80
    assert found.exponent == pytest.approx(3, abs=0.1)
    assert not fit(list(run.timed("m").values())[-2:]).is_clear


def test_the_interval_covers_the_truth_as_often_as_it_says():
    runs = (made_run({"m": lambda n: n**2.5}, jitter=0.2, seed=seed) for seed in range(300))
    fits = [fit(list(run.timed("m").values())) for run in runs]
    assert 270 < sum(fit.low < 2.5 < fit.high for fit in fits) < 297


def test_noise_and_a_shared_processor_are_reported():
    assert summary.cautions(made_run({"m": lambda n: 1.0}, jitter=0.02)) == []
    assert "noisy" in summary.cautions(made_run({"m": lambda n: 1.0}, jitter=0.4))[0]
    assert "50%" in summary.cautions(made_run({"m": lambda n: 1.0}, cpu_seconds=0.5))[0]
    two = made_run(dict.fromkeys("ab", lambda n: 1.0), jitter=0.4)
    assert "a typical ratio between methods by" in summary.cautions(two)[0]


def test_a_wide_interval_is_not_shown_and_judges_no_claim():
    laws = {"kernel": lambda n: n**4.0, "sor-plain": lambda n: n**3.0}
    rough = made_run(laws, (32, 41, 63), jitter=0.5)
    unclear = "too few sizes to tell: add N = 48, 96"
    assert repr(fit_orders(rough)["kernel"]) == unclear
    assert {row[2] for row in summary.exponent_table(rough).rows} == {unclear}
    assert {claim.holds for claim in order_claims(rough)} == {None}
    assert [claim.holds for claim in order_claims(made_run(laws))].count(True) == 2


@pytest.mark.parametrize(("slowdown", "is_reported"), [(1.0, False), (1.5, True)])
def test_an_extension_keeps_the_old_times_and_measures_the_drift(slowdown, is_reported):
    old = swept("fakes:solver")[-1]
    asked = replace(old.settings, methods=("fakes:solver@power=3",), sizes=(12,))
    new = extend(old, asked, start=lambda threads: LocalWorker(watch(lambda: slowdown)))
    assert set(old.measurements) <= set(new.measurements)
    assert [list(new.timed(method)) for method in new.methods] == [[8, 12, 16]] * 2
    assert new.timed("fakes:solver")[12].seconds == pytest.approx(144e-6 * slowdown)
    assert new.extensions[0].drift == pytest.approx(slowdown)
    assert bool(summary.cautions(new)) == is_reported


def test_what_cannot_be_extended_is_refused():
    unfinished, whole = swept("fakes:solver")
    with pytest.raises(ValueError, match="unfinished"):
        extend(unfinished, replace(whole.settings, sizes=(9,)))
    with pytest.raises(ValueError, match="already has"):
        extend(whole, whole.settings)
    with pytest.raises(ValueError, match="seed was 0"):
        extend(whole, replace(whole.settings, sizes=(9,), seed=1))
