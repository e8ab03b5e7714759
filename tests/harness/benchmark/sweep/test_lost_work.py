"""Workers that are killed or hang, and interrupted extensions, lose no finished round."""

import json
import pickle
from dataclasses import replace

import pytest

from fakes import LocalWorker
from lensbench import Settings, read_run, write_run
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.running import default_timeout
from lensbench._benchmark.sweep.resuming import resumed
from lensbench._benchmark.sweep.rounds import new_run, rounds
from lensbench._timing.failures import HangError, WorkerError

HANG = HangError("died", "no answer within 5 s")
KILL = WorkerError("died", "the worker crashed (Killed)")
SWEEP = ("sweep", "--methods", "fakes:solver", "--rounds", 3, "--passes", 2, "--out", "r")


class Troubled:
    """Starts workers that raise ``error`` in set-up from ``size`` up, and counts how often."""

    def __init__(self, error, size):
        self.error = error
        self.size = size
        self.raised = 0

    def __call__(self, *_, **__):
        worker = LocalWorker()
        healthy_call = worker.call

        def call(method, *arguments, **keywords):
            if any(hasattr(task, "u") and len(task.u[0]) >= self.size for task in arguments):
                self.raised += 1
                raise self.error
            return healthy_call(method, *arguments, **keywords)

        worker.call = call
        return worker


def healthy(*_, **__):
    return LocalWorker()


def finished(run, start):
    return [run, *rounds(run, start=start)][-1]


def after_two_rounds(sizes):
    run = new_run(Settings("fakes:solver", sizes, rounds=3, passes=2))
    return list(rounds(run, start=healthy))[1]


def test_a_killed_worker_keeps_its_earlier_rounds_and_is_retried(tmp_path):
    write_run(finished(after_two_rounds([8, 24]), Troubled(KILL, 24)), tmp_path)
    run = read_run(tmp_path)
    killed = run.measurements[1]
    assert killed.status == "failed"
    assert killed.sample_rounds == (0, 0, 1, 1)

    run = finished(resumed(run, run.settings), healthy)
    assert [case.status for case in run.measurements] == ["ok", "ok"]
    assert [case.sample_rounds for case in run.measurements] == [(0, 0, 1, 1, 2, 2)] * 2


@pytest.mark.parametrize(
    ("sizes", "hangs_from", "statuses"),
    [
        ((24, 40, 48), 40, ["ok", "failed", "skipped"]),
        ((200, 400), 32, ["failed", "skipped"]),  # in a trial on the way to the first size
        ((24, 40), 4, ["failed", "skipped"]),  # in the warm-up
    ],
)
def test_a_hang_is_waited_for_once(sizes, hangs_from, statuses):
    start = Troubled(HANG, hangs_from)
    run = finished(new_run(Settings("fakes:solver", sizes, rounds=3, timeout="5s")), start)
    assert [case.status for case in run.measurements] == statuses
    assert resumed(run, run.settings) == run
    assert start.raised == 1

    run = finished(resumed(run, replace(run.settings, timeout=50)), healthy)
    assert {case.status for case in run.measurements} == {"ok"}


def test_a_late_hang_leaves_the_larger_sizes_their_earlier_rounds():
    start = Troubled(HANG, 24)
    hung, larger = finished(after_two_rounds([24, 40]), start).measurements
    assert start.raised == 1
    assert hung.failure == "hung"
    assert larger.status == "ok"
    assert len(larger.samples) == 4


def test_the_default_timeout_follows_from_the_budget():
    assert [default_timeout(Method("mine:solver"), budget) for budget in (0.1, 1, 5)] == [
        60,
        60,
        300,
    ]


@pytest.mark.parametrize("again", [("--resume",), ("--extend", "--sizes", 12)])
def test_an_interrupted_extension_keeps_its_rounds(cli, monkeypatch, blank_figures, again):
    starter = "lensbench._benchmark.sweep.rounds.start_worker"
    monkeypatch.setattr(starter, healthy)
    cli(*SWEEP, "--sizes", 8)
    (old,) = read_run("r").measurements

    def until_the_second_round(*_, **__):
        if not read_run("r").complete:
            raise KeyboardInterrupt
        return LocalWorker()

    monkeypatch.setattr(starter, until_the_second_round)
    cli("sweep", "--out", "r", "--extend", "--sizes", 12)
    assert read_run("r").measurements[1].sample_rounds == (0, 0)

    monkeypatch.setattr(starter, healthy)
    assert cli("sweep", "--out", "r", *again).status == 0
    kept, added = read_run("r").measurements
    assert kept.samples == old.samples
    assert added.sample_rounds == (0, 0, 1, 1, 2, 2)


@pytest.mark.parametrize(
    "name", ["cpu_samples", "sample_rounds", "waiting_samples", "sample_states", "probe_samples"]
)
def test_a_file_with_too_few_of_some_samples_can_be_resumed(tmp_path, name):
    write_run(after_two_rounds([8]), tmp_path)
    document = json.loads((tmp_path / "sweep.json").read_text())
    del document["measurements"][0][name][1:]
    (tmp_path / "sweep.json").write_text(json.dumps(document))
    (case,) = finished(read_run(tmp_path), healthy).measurements
    assert case.seconds == pytest.approx(64e-6)


def test_a_released_pickle_of_settings_has_the_new_fields(samples):
    settings = pickle.loads((samples / "settings-0.1.pickle").read_bytes())
    assert replace(settings, rounds=2) == Settings({"Direct": "dct-paper"}, [16], rounds=2)
    assert new_run(settings).stands_for == {"Direct": "dct-paper"}
