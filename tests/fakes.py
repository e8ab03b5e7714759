"""A fake clock, workers that live in this process, and solvers with known behaviour."""

import ctypes
import os
import threading
from dataclasses import replace
from functools import wraps

import numpy as np

from lensbench._benchmark.cases.solver_worker import SolverWorker
from lensbench._benchmark.sweep.results import Measurement, Run, Settings
from lensbench._benchmark.sweep.sizes import prime_factors, size_class
from lensbench._timing.clock import Reading, spin
from lensbench._timing.failures import WorkerError, failure
from lensbench._timing.machine import Machine
from truths import plain_dct


class _Clock(threading.local):
    """Only the solvers below move it. Each thread has its own, as each worker has."""

    now = 0.0


Clock = _Clock()
PROBE_SECONDS = 1e-4


def watch(scale=lambda: 1.0):
    def read(call, loops):
        if call is spin:  # this machine is always quiet
            return Reading(PROBE_SECONDS, PROBE_SECONDS, 0.0)
        Clock.now = 0.0  # or a reading's rounding would depend on the tests that ran before
        call()  # every call costs the same
        seconds = max(Clock.now, 1e-6) * scale()
        return Reading(seconds, seconds, 0.0)

    return read


class BriefWorker(SolverWorker):
    """A real solver takes no fake time, so filling a sample would take thousands of calls."""

    def code(self):
        """To list all the modules of the process that holds pytest would be slow."""
        return {"fakes": "unchanged"}

    def first_use(self, task):
        """The process that holds pytest has children of its own."""
        return replace(super().first_use(task), uses_processes=False)

    def probed_sample(self, key, wait=None):
        self._cases[key] = replace(self._cases[key], loops=min(self._cases[key].loops, 4))
        return super().probed_sample(key, wait)

    def sample(self, key, loops, warm):
        return super().sample(key, min(loops, 4), warm)


class LocalWorker:
    compiled = None  # the sizes that the worker now being called has compiled for

    def __init__(self, stopwatch=None, log=None):
        self.bench = BriefWorker(stopwatch or watch(), seed=0)
        self.log = [] if log is None else log
        self._compiled = set()

    def call(self, method, *arguments, **keywords):
        self.log.append((self, method.__name__, arguments))
        LocalWorker.compiled = self._compiled
        try:
            return getattr(self.bench, method.__name__)(*arguments, **keywords)
        except Exception as error:
            raise WorkerError(*failure(error)) from error

    def close(self):
        self.log.append((self, "close", ()))


def use_local_workers(monkeypatch, seconds_per_pixel):
    """Run sweeps and advice in this process, where any solver's time is in proportion to N^2."""
    set_up = BriefWorker._set_up

    def charged_set_up(worker, task):
        solve = set_up(worker, task)

        @wraps(solve)
        def charged(first, *others):
            Clock.now += seconds_per_pixel * np.size(first)
            return solve(first, *others)

        return charged

    monkeypatch.setattr(BriefWorker, "_set_up", charged_set_up)
    for starter in ("sweep.rounds.start_worker", "advice.measure.Process"):
        monkeypatch.setattr(f"lensbench._benchmark.{starter}", lambda *_, **__: LocalWorker())
    monkeypatch.setattr("gc.collect", lambda: 0)  # it is slow in a process that holds pytest


def solver(shape, spacing, power=2, unit=1e-6, gain=1.0):
    """Takes ``unit`` N^power seconds a call, and 7 s to set up."""
    Clock.now += 7

    def solve(u1, u2):
        Clock.now += unit * shape[0] ** power
        return gain * plain_dct(u1, u2, (spacing, spacing))

    return solve


class Later:
    """An array that is computed when it is read, as those of Dask and JAX are."""

    def __init__(self, compute):
        self._compute = compute

    def __array__(self, dtype=None, copy=None):
        return self._compute()


class LazyRecord(Later):
    """As xarray's are, when they hold an array of Dask's."""

    values = property(np.asarray)


def lazy(shape, spacing, record=False):
    solve = solver(shape, spacing)
    kind = LazyRecord if record else Later
    return lambda u1, u2: kind(lambda: solve(u1, u2))


def takes_memory_in_c(shape, spacing):
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p

    def solve(u1, u2):
        block = ctypes.c_void_p(libc.malloc(20_000_000))
        ctypes.memset(block, 1, 20_000_000)
        libc.free(block)
        return plain_dct(u1, u2, (spacing, spacing))

    return solve


def bare(shape):
    return lambda u1, u2: plain_dct(u1, u2, (1 / shape[0],) * 2)


def scribbler(shape, spacing):
    return lambda u1, u2: np.add(u1, u2, out=u1)


def returns(shape, what):
    answers = {"holes": np.full(shape, np.nan), "shape": np.zeros((2, 2)), "none": None}
    return lambda u1, u2: answers[what]


def greedy(shape):
    raise MemoryError("not that much")


def likes_small_factors(shape, spacing):
    return solver(shape, spacing, unit=1e-6 * prime_factors(shape[0])[-1])


def even_only(shape, spacing):
    if shape[0] % 2:
        raise NotImplementedError("even sizes only")
    return solver(shape, spacing)


def power_of_two_plus_one(shape, spacing):
    if any((n - 1) & (n - 2) for n in shape):
        raise NotImplementedError("only 2^k + 1")
    return solver(shape, spacing)


def tiled(shape, spacing, tile=48):
    """It declines only when it is called."""
    solve = solver(shape, spacing)

    def checked(u1, u2):
        if shape[0] % tile:
            raise NotImplementedError("whole tiles only")
        return solve(u1, u2)

    return checked


def compiling(shape, spacing, compiled=None):
    """Its first call takes 2 s more. Sizes in the set ``compiled`` are spared that."""
    solve = solver(shape, spacing, unit=1e-3)
    compiled = set() if compiled is None else compiled

    def call(u1, u2):
        Clock.now += 0 if shape in compiled else 2
        compiled.add(shape)
        return solve(u1, u2)

    return call


def compiling_once(shape, spacing):
    """As with a jit at the top of a module, each worker compiles once for each size."""
    return compiling(shape, spacing, LocalWorker.compiled)


def slipped(shape, spacing, slip):
    solve = solver(shape, spacing)
    return {
        "sign": lambda u1, u2: -solve(u1, u2),
        "flip": lambda u1, u2: solve(u1, -u2),
        "pixels": lambda u1, u2: solve(u1, u2) / spacing,
        "twice": lambda u1, u2: solve(u1, u2) * spacing,
        "swap": lambda u1, u2: solve(u2, u1),
        "transpose": lambda u1, u2: solve(u1, u2).T,
        "inputs": lambda u1, u2: solve(u1.T, u2.T),
        "tuple": lambda u1, u2: (solve(u1, u2), 3),
    }[slip]


def crashes_at_12(shape, spacing):
    print("a solver may print")
    return os.abort() if shape[0] == 12 else solver(shape, spacing)


def made_run(laws, sizes=(32, 64, 128, 256, 512), machine=None, jitter=0.0, seed=0, **fields):
    """A run whose methods follow given functions of N."""
    rng = np.random.default_rng(seed)
    measurements = []
    for method, law in laws.items():
        for n in sizes:
            samples = (law(n) * np.exp(jitter * rng.standard_normal(5))).tolist()
            known = {
                "seconds": float(np.median(samples)),
                "cpu_seconds": law(n),
                "samples": tuple(samples),
                "sample_rounds": (0, 1, 2, 3, 4),
                "setup_seconds": 1e-5 * n,
                "peak_bytes": 100 * n**2,
                "exact_error": 1e4 / n**4,
                "exact_rms_error": 1e3 / n**4,
                "error": 1 / n**2,
            }
            measurements.append(Measurement(method, n, size_class(n), "ok", **known | fields))
    return Run(
        machine=machine or Machine("Model 1", 2, 8),
        settings=Settings(tuple(laws), tuple(sizes)),
        rounds_done=5,
        measurements=tuple(measurements),
    )
