import itertools
import logging
import os
import shutil
import signal
import weakref
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from lensbench._maps.simulation.ensemble import (
    Engine,
    Moments,
    _DaskCluster,
    accumulate,
    dask_engine,
)
from lensbench._maps.simulation.ensemble_files import finish_ensemble, read_ensemble
from lensbench._maps.simulation.observation import Scene, Setup
from lensbench._maps.simulation.simulation import inner

SMALL = Scene.of(Setup(size=16, density=10, smoothing=1))
OPTIONS = ("--size", 16, "--density", 10, "--smoothing", "1arcmin")


def at_once(function, *arguments):
    future = Future()
    future.set_result(function(*arguments))
    return future


def total(scene, count):
    *_, last = accumulate(scene, Moments.empty(scene.setup.size), count, Engine(at_once, lambda: 1))
    return last


def test_the_moments_are_numpys():
    maps = [SMALL.reconstruct(SMALL.observe(index)) for index in range(47)]
    result = total(SMALL, 47)
    assert result.mean == pytest.approx(np.mean(maps, axis=0))
    assert result.variance == pytest.approx(np.var(maps, axis=0, ddof=1))


def test_the_scatter_agrees_with_the_noise_model():
    scene = Scene.of(Setup(size=64))
    result = total(scene, 200)
    weak_limit = 0.3 / np.sqrt(8 * np.pi * 70 * 0.5**2)
    assert np.sqrt(inner(result.variance).mean()) == pytest.approx(weak_limit, rel=0.15)
    assert abs(inner(result.mean - scene.smoothed_kappa())).max() < weak_limit / 2


def test_few_batches_are_held_however_many_there_are():
    alive = weakref.WeakSet()

    def submit(function, scene, first, stop):
        alive.add(future := at_once(Moments, stop - first, np.zeros(1), np.zeros(1)))
        return future

    steps = accumulate(SMALL, Moments.empty(1), 10**5, Engine(submit, lambda: 2))
    assert max(len(alive) for _ in steps) <= 5


def test_any_number_of_workers_and_a_resumed_run_give_the_same_bits(cli):
    def stop(share, doing):
        if share > 0.5:
            raise KeyboardInterrupt

    engine, clock = Engine(at_once, lambda: 1), itertools.count(step=9).__next__
    with pytest.raises(KeyboardInterrupt):
        finish_ensemble(SMALL, Moments.empty(16), 70, engine, Path("a"), stop, clock)
    assert read_ensemble(Path("a/ensemble.fits"))[2].count == 40
    assert "seed was 0" in cli("ensemble", "--resume", "--out", "a", "--seed", 1).err
    assert "--resume" in cli("ensemble", "--out", "a").err
    assert cli("ensemble", "--resume", "--out", "a", "--workers", 1).status == 0
    assert cli("ensemble", *OPTIONS, "-n", 70, "--out", "b", "--workers", 2).status == 0
    for folder in "ab":
        assert np.array_equal(
            fits.getdata(f"{folder}/ensemble.fits", "VARIANCE"), total(SMALL, 70).variance
        )


def test_a_checkpoint_of_format_1_resumes(cli, samples):
    Path("a").mkdir()
    shutil.copy(samples / "ensemble-format-1.fits", "a/ensemble.fits")
    Path("a/ensemble.png").write_text("edited")
    assert read_ensemble(Path("a/ensemble.fits"))[2].count == 20
    assert cli("ensemble", "--resume", "--out", "a", "--workers", 1).status == 0
    assert Path("a/ensemble.png").read_text() == "edited"
    assert fits.getdata("a/ensemble.fits", "VARIANCE") == pytest.approx(total(SMALL, 30).variance)


def test_an_ensemble_is_saved_before_its_first_batch(cli, samples, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("a").mkdir()
    shutil.copy(samples / "ensemble-format-1.fits", "a/ensemble.fits")
    monkeypatch.setattr("lensbench._maps.simulation.ensemble_files.accumulate", interrupt)
    cli("ensemble", *OPTIONS, "-n", 7, "--out", "a", "--overwrite")
    _, wanted, done = read_ensemble(Path("a/ensemble.fits"))
    assert wanted == 7
    assert done.count == 0


def test_a_truncated_checkpoint_is_explained(cli, samples):
    Path("a").mkdir()
    Path("a/ensemble.fits").write_bytes((samples / "ensemble-format-1.fits").read_bytes()[:9000])
    assert "cut short" in cli("ensemble", "--resume", "--out", "a").err


@pytest.mark.parametrize(("lost", "words"), [("scheduler", "Lost the"), ("worker", "no worker")])
def test_a_lost_cluster_is_explained(cli, monkeypatch, lost, words):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, protocol="tcp://", **options) as cluster,
    ):

        def lose(share, doing):
            if share == 0.01:
                cluster.sync(
                    (cluster.scheduler if lost == "scheduler" else cluster.workers[0]).close
                )

        monkeypatch.setattr("lensbench._maps.simulation.ensemble._PATIENCE", 3)
        monkeypatch.setattr("lensbench._output.progress._lines", lambda: lose)
        where = "--scheduler", cluster.scheduler_address, "--out", "a"
        result = cli("ensemble", *OPTIONS, "-n", 2000, *where)
    assert result.status == 2
    assert words in result.err
    assert "--resume --out a" in result.err
    assert read_ensemble(Path("a/ensemble.fits"))[2].count >= 20


def test_dasks_own_tracebacks_are_not_logged(caplog):
    """The client's logger has a level of its own, and logs one when a scheduler is killed."""
    distributed, logger = (
        pytest.importorskip("distributed"),
        logging.getLogger("distributed.client"),
    )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    caplog.set_level("WARNING", logger.name)
    with distributed.LocalCluster(n_workers=1, protocol="tcp://", **options) as cluster:
        with dask_engine(cluster.scheduler_address):
            assert not logger.isEnabledFor(logging.ERROR)
        assert logger.isEnabledFor(logging.ERROR)


def test_dask_survives_a_killed_worker():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        dask_engine(cluster.scheduler_address) as engine,
    ):
        victim = cluster.workers[0].pid
        for result in accumulate(SMALL, Moments.empty(16), 300, engine):
            if result.count == 60:
                os.kill(victim, signal.SIGKILL)
    expected = total(SMALL, 300)
    assert np.array_equal(result.mean, expected.mean)
    assert np.array_equal(result.squares, expected.squares)


def test_a_result_that_is_slow_to_arrive_is_fetched_once():
    pytest.importorskip("distributed")
    fetches = []

    class SlowFuture:
        def exception(self, timeout):
            return None

        def result(self, timeout):
            fetches.append(timeout)
            assert len(fetches) == 1
            if timeout < 30:
                raise TimeoutError
            return "the batch"

    client = SimpleNamespace(status="running", scheduler=SimpleNamespace(ncores=None))
    client.sync = lambda *_, **__: {"worker": 1}
    assert _DaskCluster(client, "here").result(SlowFuture()) == "the batch"
