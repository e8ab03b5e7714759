"""The figures for `dct` that ``lensbench peers`` does not give.

Usage: python benchmarks/dct_targets.py [targets sizes threads large start transforms]
"""

import math
import os
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import fft

import lensbench
import lensmass
from lensbench._benchmark.cases.peers import ducc0_recipe, scipy_recipe
from lensbench._timing.child import steady_environment
from lensbench._timing.clock import spin, stopwatch
from lensbench._timing.machine import NoiseMonitor, is_quiet

NOISE_MONITOR = NoiseMonitor()


def swept(methods, sizes, rounds=3, passes=15, **options):
    settings = lensbench.Settings(methods, tuple(sizes), rounds, passes, 10.0, 8e9, **options)
    return lensbench.sweep(settings)


def sizes():
    for first in (393, 1017):
        timed = swept(("dct",), range(first, first + 16)).timed("dct")
        cost = [each.seconds / n**2 for n, each in timed.items()]
        print(f"N = {first} to {first + 15}: worst over best per pixel {max(cost) / min(cost):.2f}")


def quiet_times(calls, seconds=0.1):
    """The calls take turns, each between two probes, until all have some quiet samples."""
    laps = [[] for _ in calls]
    began = time.perf_counter()
    while True:
        for call, own in zip(calls, laps, strict=True):
            loops = max(1, round(1e-3 / stopwatch(call, 1).own))  # which warms the caches too
            before = stopwatch(spin, 1).own
            lap = stopwatch(call, loops).own
            probe = max(before, stopwatch(spin, 1).own)
            NOISE_MONITOR.note(probe)
            own.append((lap, probe))
        spent = time.perf_counter() - began
        if spent > seconds:
            level = NOISE_MONITOR.level
            quiet = [[lap for lap, probe in own if is_quiet(probe, level)] for own in laps]
            if min(map(len, quiet)) >= 5:
                return [statistics.median(each) for each in quiet]
            if spent > 120:
                raise SystemExit("The machine was busy for two minutes. Try again later.")
            seconds += 0.2


def call_of(solve, shape, dtype=np.float64):
    return partial(solve, *np.random.default_rng(0).standard_normal((2, *shape), dtype))


def lead(n, fields=(), dtype=np.float64):
    """SciPy's time over ours."""
    ours = lensmass.plan("dct", (n, n), dtype=dtype).solve
    theirs = scipy_recipe((n, n), 1.0, dtype=dtype)
    times = quiet_times([call_of(solve, (*fields, n, n), dtype) for solve in (ours, theirs)])
    return times[1] / times[0]


def lead_over_ducc0(n):
    solvers = lensmass.plan("dct", (n, n)).solve, ducc0_recipe((n, n), 1.0)
    ours, theirs = quiet_times([call_of(solve, (n, n)) for solve in solvers])
    return theirs / ours


def targets():
    """The table of docs/speed.md. It is kindest to SciPy where N has only small factors."""
    # Elsewhere SciPy slows by far more than `dct` does.
    smooth = [n for n in range(129, 1025) if fft.next_fast_len(n) == n]
    every = [*range(32, 129), *smooth]
    best = [n for n in range(32, 1025) if fft.next_fast_len(n, real=True) == n]
    jobs = {
        "a stack of 400 fields, every N from 4 to 15": (partial(lead, fields=[400]), range(4, 16)),
        "a stack of 100 fields, every N from 16 to 64": (
            partial(lead, fields=[100]),
            range(16, 65),
        ),
        "one field, N from 32 to 1024": (lead, every),
        "the same in float32": (partial(lead, dtype=np.float32), every),
        "one field against ducc0, SciPy's best N from 32 to 1024": (lead_over_ducc0, best),
    }
    print("| job | least | median | most |\n|---|---|---|---|")
    for job, (measure, sizes) in jobs.items():
        ratios = {n: measure(n) for n in sizes}
        ends = [f"{ratios[n]:.2f} (N = {n})" for n in sorted(ratios, key=ratios.get)]
        median = statistics.median(ratios.values())
        print(f"| {job} | {ends[0]} | {median:.2f} | {ends[-1]} |", flush=True)
        print({n: round(ratio, 2) for n, ratio in ratios.items()}, file=sys.stderr)


def threads():
    run = swept(("dct", "dct@threads=2", "dct@dtype=float32"), [2048], passes=25)
    print(f"N = 2048: two threads {run.ratio('dct', 'dct@threads=2', 2048):.2f}x as fast as one")
    print(f"N = 2048: float32 {run.ratio('dct', 'dct@dtype=float32', 2048):.2f}x as fast")


def large():
    timed = swept(("dct",), [512, 4096], rounds=1).timed("dct")
    small, big = (each.seconds / (n**2 * math.log(n)) for n, each in timed.items())
    print(f"N = 4096: time per N^2 log N {big / small:.2f}x that at 512")
    print(f"N = 4096: a plan and a call take {timed[4096].peak_bytes / 8 / 4096**2:.2f} arrays")


def start():
    code = "import lensmass, numpy; u = numpy.ones((400, 400)); lensmass.solve(u, u)"
    for name, arguments in (("solve", ["-c", code]), ("--help", ["-m", "lensbench", "--help"])):
        laps = []
        for _ in range(8):
            before = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            laps.append(time.perf_counter() - before)
        print(f"new process, {name}: {statistics.median(laps[1:]):.2f} s")


def transforms():
    """One cosine transform of each row of a block in cache. A complex FFT takes two rows."""
    import ducc0
    import numba
    import pyfftw

    from lensmass._fast import fourier

    @numba.njit
    def own(rows, count, scratch, steps, twiddles):
        fourier.transform(rows, count, scratch, steps, twiddles)

    for n in (256, 384, 400, 1024):
        rows, out = (pyfftw.zeros_aligned((40, n + 8))[:, :n] for _ in range(2))
        pairs = [pyfftw.zeros_aligned((20, n + 4), complex)[:, :n] for _ in range(2)]
        packed = pyfftw.zeros_aligned((20, 2 * (n + fourier.GAP)))
        calls = {
            "ours": partial(own, packed, 20, *fourier.workspace(n, packed.dtype)),
            "FFTW complex": pyfftw.FFTW(*pairs, flags=["FFTW_ESTIMATE"]).execute,
            "FFTW real-to-real": pyfftw.FFTW(rows, out, direction=["FFTW_REDFT10"]).execute,
            "ducc0": lambda rows=rows, out=out: ducc0.fft.dct(rows, 2, axes=(1,), out=out),
            "scipy.fft": lambda rows=rows: fft.dct(rows, overwrite_x=True),
        }
        rows[:] = 0
        laps = {name: [] for name in calls}
        for _ in range(500):
            for name, call in calls.items():
                before = time.perf_counter()
                call()
                laps[name].append(time.perf_counter() - before)
        medians = {name: statistics.median(lap) for name, lap in laps.items()}
        print(f"N = {n}:", {k: round(v / medians["ours"], 1) for k, v in medians.items()})


if __name__ == "__main__":
    # As in a sweep's workers: one thread, and an allocator that spares SciPy any page faults.
    if not steady_environment(1).items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | steady_environment(1))
    parts = {f.__name__: f for f in (targets, sizes, threads, large, start, transforms)}
    for name in sys.argv[1:] or parts:
        parts[name]()
