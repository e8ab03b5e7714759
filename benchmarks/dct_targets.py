"""The figures for `dct` that ``lensbench peers`` does not give.

Usage: python benchmarks/dct_targets.py [sizes padding threads large start recipe transforms]
"""

import math
import os
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft

import lensbench
import lensmass


def swept(methods, sizes, rounds=3, passes=15, **options):
    settings = lensbench.Settings(methods, tuple(sizes), rounds, passes, 10.0, 8e9, **options)
    return lensbench.sweep(settings)


def sizes():
    for first in (393, 1017):
        timed = swept(("dct",), range(first, first + 16)).timed("dct")
        cost = [each.seconds / n**2 for n, each in timed.items()]
        print(f"N = {first} to {first + 15}: worst over best per pixel {max(cost) / min(cost):.2f}")


def padding():
    for n in (121, 127, 199, 255, 399, 511, 700, 1023, 2047):
        fast = lensmass.transform_length(n)
        timed = swept(("dct",), [n, fast]).timed("dct")
        print(f"N = {n}: {timed[n].seconds / timed[fast].seconds:.2f}x the time at {fast}")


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


def plain_recipe(shape, spacing):
    """The SciPy recipe as it is usually written, with temporaries. `scipy` works in place."""
    along_y, along_x = (2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in shape)
    eigenvalues = along_y[:, None] + along_x
    eigenvalues[0, 0] = np.inf
    inverse = spacing / eigenvalues

    def solve(u1, u2):
        across, up = (u1[:, 1:] + u1[:, :-1]) / 2, (u2[1:] + u2[:-1]) / 2
        divergence = np.zeros(shape)
        divergence[:, :-1] += across
        divergence[:, 1:] -= across
        divergence[:-1] += up
        divergence[1:] -= up
        return fft.idctn(fft.dctn(divergence) * inverse)

    return solve


def recipe():
    os.chdir(Path(__file__).parent)  # so that the workers find this module
    run = swept(("dct", "scipy", "dct_targets:plain_recipe"), [128, 256, 384, 400, 512, 1024, 2048])
    for method in run.methods[1:]:
        print(method, {n: round(run.ratio(method, "dct", n), 1) for n in run.settings.sizes})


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
            "ours": partial(own, packed, 20, *fourier.plan(n, packed.dtype)),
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
        medians = {name: statistics.median(each) for name, each in laps.items()}
        print(f"N = {n}:", {k: round(v / medians["ours"], 1) for k, v in medians.items()})


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sizes, padding, threads, large, start, recipe, transforms)}
    for name in sys.argv[1:] or parts:
        parts[name]()
