"""Sweeps and advice on a fake machine that has busy spells."""

import math
import random
import statistics
from bisect import bisect
from dataclasses import replace
from itertools import accumulate

import pytest

import fakes
import lensbench
from lensbench import Settings, read_run, write_run
from lensbench._benchmark.advice.api import advice_from_scratch
from lensbench._benchmark.advice.measure import Measurer
from lensbench._benchmark.advice.records import Needs
from lensbench._benchmark.sweep.rounds import new_run, rounds
from lensbench._timing.clock import Reading, ThreadTime, delay, probe_after_work, spin
from lensbench._timing.machine import NoiseMonitor

# Their quiet times differ by 10 at every size, and their busy ones by 6.6.
SLOW, FAST = "fakes:solver@unit=3e-5", "fakes:solver@unit=3e-6"
SLOWDOWNS = {SLOW: 1.05, FAST: 1.6}
SIZES = (16, 20, 24)
QUIET_PROBE = 1e-3  # longer than the real one, so that a wait takes fewer turns


class Machine:
    """A timeline on which quiet and busy spells alternate. Every reading moves it on."""

    def __init__(self, quiet_share, seed=0, spell_seconds=0.4, probe=QUIET_PROBE):
        self.now = 0.0
        self.probe = probe
        self.chance = random.Random(seed)
        self.quiet_share = quiet_share
        shares = [1 - quiet_share, quiet_share] * 5000
        lengths = (self.chance.expovariate(1) * 2 * spell_seconds * share for share in shares)
        self.changes = list(accumulate(lengths))

    def is_busy(self):
        if self.quiet_share in (0, 1):
            return not self.quiet_share
        return bisect(self.changes, self.now) % 2 == 0

    def start(self, _):
        self.now += 0.2
        bias = math.exp(self.chance.gauss(0, 0.02))  # each process has its own

        def read(call, loops):
            if call is spin:
                seconds = self.probe
                slowdown = 1.9
            else:
                method = worker.log[0][2][0].label  # of the first call, which loads it
                seconds = bias * (fakes.watch()(call, loops).wall % 7 or 1e-4)  # a quick set-up
                slowdown = SLOWDOWNS[method]
            seconds *= slowdown if self.is_busy() else 1
            seconds *= math.exp(self.chance.gauss(0, 0.02))
            self.now += seconds * loops
            return Reading(seconds, seconds, 0.0)

        worker = fakes.LocalWorker(read)
        return worker

    def go_on(self, run):
        return [run, *rounds(run, start=self.start, clock=lambda: self.now)][-1]

    def sweep(self, sizes=SIZES):
        return self.go_on(new_run(Settings((SLOW, FAST), sizes, rounds=3)))


@pytest.fixture(autouse=True)
def no_collections(monkeypatch):
    """Workers collect garbage between cases, which is slow in a process that holds pytest."""
    monkeypatch.setattr("gc.collect", lambda: 0)


def states(run):
    return {measurement.state for measurement in run.measurements}


def seconds_of_a_sweep(machine):
    machine.sweep()
    return machine.now


def test_an_always_quiet_machine_is_never_waited_for():
    run = Machine(quiet_share=1).sweep()
    assert states(run) == {"quiet"}
    assert {len(measurement.samples) for measurement in run.measurements} == {15}
    assert run.quiet_probe_seconds == pytest.approx(QUIET_PROBE, rel=0.03)


def test_a_machine_that_was_never_quiet_counts_as_steady():
    run = Machine(quiet_share=0).sweep()
    assert {len(measurement.samples) for measurement in run.measurements} == {15}


def test_ratios_on_a_sometimes_quiet_machine_are_the_quiet_ones():
    Machine(quiet_share=1).sweep()
    runs = [Machine(quiet_share=1 / 3, seed=seed, spell_seconds=0.1).sweep() for seed in range(6)]
    assert set().union(*map(states, runs)) == {"quiet"}
    assert [run.ratio(SLOW, FAST, n) for run in runs for n in SIZES] == pytest.approx(
        [10] * 18, rel=0.06
    )
    # The plain median, for comparison, is that of the busy machine.
    plain = [
        statistics.median(run.timed(SLOW)[16].samples)
        / statistics.median(run.timed(FAST)[16].samples)
        for run in runs
    ]
    assert statistics.median(plain) < 7.5


def test_the_intervals_cover_other_runs():
    Machine(quiet_share=1).sweep()
    first, *others = (Machine(0.5, seed, spell_seconds=0.1).sweep() for seed in range(5))
    for run in others:
        for one, other in zip(first.measurements, run.measurements, strict=True):
            assert one.low_seconds < other.seconds < one.high_seconds < 1.2 * one.seconds
        low, high = first.ratio_interval(SLOW, FAST, 16)
        assert low < run.ratio(SLOW, FAST, 16) < high


def test_a_run_inside_one_spell_is_marked_and_its_waiting_is_bounded():
    without_waiting = seconds_of_a_sweep(Machine(quiet_share=0))
    Machine(quiet_share=1).sweep()
    machine = Machine(quiet_share=0)
    run = machine.sweep()
    assert states(run) == {"busy"}
    assert 1.2 < machine.now / without_waiting < 1.5
    assert run.timed(FAST)[16].low_seconds < 3e-6 * 16**2
    assert run.ratio_interval(SLOW, FAST, 16) is None
    with pytest.warns(UserWarning, match="busy"):
        run.ratio(SLOW, FAST, 16)


def test_five_busy_runs_do_not_wear_the_quiet_level_away():
    Machine(quiet_share=1).sweep()
    assert [states(Machine(0, seed).sweep([16])) for seed in range(5)] == [{"busy"}] * 5


def test_a_level_that_never_returns_is_forgotten():
    Machine(quiet_share=1, probe=QUIET_PROBE / 2).sweep([16])
    machine = Machine(quiet_share=1)
    noise_monitor = NoiseMonitor(clock=lambda: machine.now)
    noise_monitor.note(QUIET_PROBE)
    assert noise_monitor.level == pytest.approx(QUIET_PROBE / 2, rel=0.05)
    machine.now += 200
    noise_monitor.remember()
    assert states(Machine(quiet_share=1).sweep([16])) == {"quiet"}


def test_a_freak_probe_sets_no_level():
    noise_monitor = NoiseMonitor([QUIET_PROBE / 3] * 2 + [QUIET_PROBE] * 20)
    assert noise_monitor.level == QUIET_PROBE


def test_resuming_tops_a_run_up_and_keeps_every_sample(tmp_path):
    unaware = Machine(quiet_share=0).sweep()
    Machine(quiet_share=1).sweep([16])  # which shows that the first run was a busy one
    write_run(unaware, tmp_path)
    run = Machine(quiet_share=1).go_on(read_run(tmp_path))
    assert states(run) == {"quiet"}
    assert run.ratio(SLOW, FAST, 24) == pytest.approx(10, rel=0.06)
    assert run.measurements[0].samples[:15] == unaware.measurements[0].samples
    assert list(rounds(run)) == []


def test_a_top_up_records_the_drift_and_leaves_the_quiet_cases():
    quiet = Machine(quiet_share=1).sweep()
    busy = Machine(quiet_share=0).sweep()
    mixed = replace(quiet, measurements=(*quiet.measurements[:-1], busy.measurements[-1]))
    run = Machine(quiet_share=1, probe=1.15 * QUIET_PROBE).go_on(mixed)
    assert states(run) == {"quiet"}
    assert run.measurements[0].samples == quiet.measurements[0].samples
    assert run.extensions[0].drift == pytest.approx(1.15, rel=0.03)


def test_a_long_call_goes_by_its_faster_samples():
    """It can hide a spell between two quiet probes."""
    hidden = iter([1.4, 1, 1.5, 1, 1.45])

    def start(_):
        def scale():
            return next(hidden) if worker.log[-1][1] == "probed_sample" else 1

        worker = fakes.LocalWorker(fakes.watch(scale))
        return worker

    (run,) = rounds(new_run(Settings("fakes:solver@unit=0.001875", [8], rounds=1)), start=start)
    assert statistics.median(run.measurements[0].samples) == pytest.approx(0.12 * 1.4)
    assert run.measurements[0].seconds == pytest.approx(0.12)


@pytest.mark.parametrize("quiet_share", [0, 0.5, 1])
def test_advice_for_a_budget_holds_in_a_spell(quiet_share):
    Machine(quiet_share=0.5, spell_seconds=0.1).sweep([16])
    machine = Machine(quiet_share, seed=1)
    noise_monitor = NoiseMonitor(clock=lambda: machine.now)
    measurer = Measurer(
        Needs(budget_seconds=0.02), start=machine.start, noise_monitor=noise_monitor
    )
    advice = advice_from_scratch([FAST], measurer)
    in_a_spell = SLOWDOWNS[FAST] * 3e-6 * advice.recommended**2
    assert 0.01 < in_a_spell <= 0.02
    assert "busy" in " ".join(advice.notes)


def test_an_interrupted_sweep_keeps_its_finished_rounds(monkeypatch):
    monkeypatch.setattr(
        "lensbench._benchmark.sweep.rounds.start_worker", lambda *_, **__: fakes.LocalWorker()
    )

    def press_ctrl_c(share, step):
        if step.startswith("round 3"):
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="after round 2 of 5"):
        run = lensbench.sweep(Settings(FAST, [8]), press_ctrl_c)
    assert len(run.measurements[0].samples) == 10


@pytest.mark.parametrize(
    ("wall", "threads", "own"),
    [
        (3, [(1, 0.5)], 2.5),  # one thread, which also sleeps
        (2, [(1, 1), (1, 1)], 1),  # both cores are shared with other programs
        (2, [(1, 0), (1, 1)], 1),  # one is, and the other thread waits for the first
        (2, [(1, 1)] * 4, 2),  # four threads on two idle cores have only themselves to blame
    ],
)
def test_the_waiting_of_threads_is_left_out(wall, threads, own):
    assert wall - delay(wall, [ThreadTime(*thread) for thread in threads], cores=2) == own


@pytest.mark.parametrize(("slow_spins", "expected"), [(12, 1.0), (1000, 1.4)])
def test_a_brief_after_effect_of_a_call_is_no_busy_spell(slow_spins, expected):
    spins = iter(slow_spins * [1.4] + 100 * [1.0])

    def watch(call, loops):
        seconds = sum(next(spins) for _ in range(loops)) / loops
        return Reading(seconds, seconds, 0.0)

    assert probe_after_work(watch, before=1.0) == expected
