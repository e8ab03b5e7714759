"""Saved plans save time, and can cost nothing else."""

import sys
import threading

import numpy as np
import pytest

import lensmass

pyfftw = pytest.importorskip("pyfftw")
U = np.random.default_rng(0).standard_normal((2, 11, 13))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSBENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "_current_frames", lambda: {0: None})  # the test runner has threads
    pyfftw.forget_wisdom()
    return tmp_path / "cache"


def planned():
    return lensmass.plan("dct-paper", (11, 13)).solve(*U).values


def test_wisdom_is_saved_and_reused(cache):
    planned()
    (saved,) = cache.iterdir()
    learnt = set(pyfftw.export_wisdom()[0].splitlines())
    file = saved.stat().st_ino
    pyfftw.forget_wisdom()
    planned()
    assert set(pyfftw.export_wisdom()[0].splitlines()) == learnt
    assert saved.stat().st_ino == file


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[::-1]])
def test_broken_wisdom_is_replaced(cache, damage):
    expected = planned()
    (saved,) = cache.iterdir()
    broken = damage(saved.read_bytes())
    saved.write_bytes(broken)
    assert planned() == pytest.approx(expected)
    assert saved.read_bytes() != broken


def test_a_cache_that_cannot_be_made(cache):
    cache.write_text("a file is in the way")
    assert planned() == pytest.approx(lensmass.solve(*U, "dct-paper"))


def test_the_one_shot_solve_does_not_measure(cache):
    lensmass.solve(*U, "dct-paper")
    assert not cache.exists()


def test_wisdom_is_left_alone_while_another_thread_might_plan(cache, monkeypatch):
    monkeypatch.setattr(sys, "_current_frames", lambda: {0: None, 1: None})
    planned()
    assert not cache.exists()


def test_no_other_thread_can_plan_while_one_does(cache, monkeypatch):
    from lensmass._runtime import fftw

    make_plan = fftw.pyfftw.FFTW
    got_in = []

    def try_to_get_in():
        got_in.append(fftw._LOCK.acquire(blocking=False))
        if got_in[-1]:
            fftw._LOCK.release()

    def watched(*arguments, **options):
        other = threading.Thread(target=try_to_get_in)
        other.start()
        other.join()
        return make_plan(*arguments, **options)

    monkeypatch.setattr(fftw.pyfftw, "FFTW", watched)
    lensmass.plan("dct-paper", (11, 13), planning="estimate")
    assert got_in == [False] * 3
