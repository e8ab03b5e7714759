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
LOCAL_CLUSTER = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
IN_THIS_PROCESS = LOCAL_CLUSTER | {"n_workers": 1, "protocol": "tcp://", "processes": False}


def at_once(function, *arguments):
    future = Future()
    future.set_result(function(*arguments))
    return future


SERIAL = Engine(at_once, slots=lambda: 1)


def total(scene, count):
    *_, last = accumulate(scene, Moments.empty(scene.setup.size), count, SERIAL)
    return last


def saved_count(folder):
    return fits.getheader(f"{folder}/ensemble.fits")["NDONE"]


@pytest.fixture
def old_ensemble(cli, samples):
    """The folder a, with 20 of 30 realisations as the first release saved them."""
    Path("a").mkdir()
    return Path(shutil.copy(samples / "ensemble-format-1.fits", "a/ensemble.fits"))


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
        future = at_once(Moments, stop - first, np.zeros(1), np.zeros(1))
        alive.add(future)
        return future

    steps = accumulate(SMALL, Moments.empty(1), 10**5, Engine(submit, lambda: 2))
    assert max(len(alive) for _ in steps) <= 5


def test_any_number_of_workers_and_a_resumed_run_give_the_same_bits(cli):
    def stop(share, doing):
        if share > 0.5:
            raise KeyboardInterrupt

    clock = itertools.count(step=9).__next__  # so that every batch is saved
    with pytest.raises(KeyboardInterrupt):
        finish_ensemble(SMALL, Moments.empty(16), 70, SERIAL, Path("resumed"), stop, clock)
    assert saved_count("resumed") == 40

    assert cli("ensemble", "--resume", "--out", "resumed", "--workers", 1).status == 0
    assert cli("ensemble", *OPTIONS, "-n", 70, "--out", "whole", "--workers", 2).status == 0
    expected = total(SMALL, 70).variance
    assert np.array_equal(fits.getdata("resumed/ensemble.fits", "VARIANCE"), expected)
    assert np.array_equal(fits.getdata("whole/ensemble.fits", "VARIANCE"), expected)


def test_resuming_with_other_settings_is_refused(cli, old_ensemble):
    assert "seed was 0" in cli("ensemble", "--resume", "--out", "a", "--seed", 1).err


def test_a_saved_ensemble_is_not_replaced_unasked(cli, old_ensemble):
    assert "--resume" in cli("ensemble", "--out", "a").err
    assert saved_count("a") == 20


def test_a_checkpoint_of_format_1_resumes(cli, old_ensemble):
    Path("a/ensemble.png").write_text("edited")
    assert cli("ensemble", "--resume", "--out", "a", "--workers", 1).status == 0
    assert Path("a/ensemble.png").read_text() == "edited"
    assert fits.getdata(old_ensemble, "VARIANCE") == pytest.approx(total(SMALL, 30).variance)


def test_an_ensemble_is_saved_before_its_first_batch(cli, old_ensemble, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("lensbench._maps.simulation.ensemble_files.accumulate", interrupt)
    result = cli("ensemble", *OPTIONS, "-n", 7, "--out", "a", "--overwrite")
    assert result.status == 130
    _, wanted, done = read_ensemble(old_ensemble)
    assert wanted == 7
    assert done.count == 0


def test_a_truncated_checkpoint_is_explained(cli, old_ensemble):
    old_ensemble.write_bytes(old_ensemble.read_bytes()[:9000])
    assert "cut short" in cli("ensemble", "--resume", "--out", "a").err


@pytest.mark.parametrize(("lost", "words"), [("scheduler", "Lost the"), ("worker", "no worker")])
def test_a_lost_cluster_is_explained(cli, monkeypatch, lost, words):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(**IN_THIS_PROCESS) as cluster,
    ):
        victim = cluster.scheduler if lost == "scheduler" else cluster.workers[0]

        def lose(share, doing):
            is_first_batch = share == 0.01
            if is_first_batch:
                cluster.sync(victim.close)

        monkeypatch.setattr("lensbench._maps.simulation.ensemble._TIMEOUT", 3)
        monkeypatch.setattr("lensbench._output.progress._lines", lambda: lose)
        where = "--scheduler", cluster.scheduler_address, "--out", "a"
        result = cli("ensemble", *OPTIONS, "-n", 2000, *where)
    assert result.status == 2
    assert words in result.err
    assert "--resume --out a" in result.err
    assert saved_count("a") >= 20


def test_dasks_own_tracebacks_are_not_logged(caplog):
    """The client's logger has a level of its own, and logs one when a scheduler is killed."""
    distributed = pytest.importorskip("distributed")
    logger = logging.getLogger("distributed.client")
    caplog.set_level("WARNING", logger.name)
    with distributed.LocalCluster(**IN_THIS_PROCESS) as cluster:
        with dask_engine(cluster.scheduler_address):
            assert not logger.isEnabledFor(logging.ERROR)
        assert logger.isEnabledFor(logging.ERROR)


def test_dask_survives_a_killed_worker():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL_CLUSTER) as cluster,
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
