"""Measure the sweep and the advice on functions from NumPy and SciPy.

Usage: python benchmarks/any_function.py ratios [REPEATS]
       python benchmarks/any_function.py picks [COUNT]

``ratios`` times three functions at three sizes, by lensbench and by perfplot, each with its
defaults. It gives the spread of the ratio between each two functions at each size: its largest
value in any run over its least, less one. It needs perfplot.

``picks`` asks for advice on an FFT at seeded primes. It then times every size up to a tenth larger
in a plain loop, and says how much slower than the fastest the advised size is.
"""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft, signal

import lensbench
from lensbench._benchmark.sweep.sizes import prime_factors

SIZES = (128, 256, 512)


def images(n):
    return lensbench.Problem(np.random.default_rng(0).normal(size=(n, n)))


# The three give different answers, which a sweep would report. So they return none.
def sort(image):
    np.sort(image, axis=None)


def product(image):
    np.matmul(image, image)


def convolution(image):
    signal.fftconvolve(image, image[:15, :15])


FUNCTIONS = (sort, product, convolution)
PERFPLOT = """
import sys, numpy, perfplot
from any_function import FUNCTIONS, SIZES, images

setup = lambda n: images(n).arguments[0]
found = perfplot.bench(FUNCTIONS, SIZES, setup, equality_check=None, show_progress=False)
numpy.save(sys.argv[1], found.timings_s)
"""


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


def by_lensbench(folder):
    labels = [f"any_function:{function.__name__}" for function in FUNCTIONS]
    options = ["--methods", ",".join(labels), "--sizes", ",".join(map(str, SIZES))]
    python(
        "-m", "lensbench", "sweep", "--problem", "any_function:images", *options, "--out", folder
    )
    run = lensbench.read_run(folder)
    return [[run.timed(label)[n].seconds for n in SIZES] for label in labels]


def by_perfplot(folder):
    python("-c", PERFPLOT, folder / "perfplot.npy")
    return np.load(folder / "perfplot.npy")


def ratios(repeats=5):
    tools = {"lensbench": by_lensbench, "perfplot": by_perfplot}
    times = {name: [] for name in tools}
    for _ in range(repeats):  # the tools take turns, so that both meet the same machine
        with tempfile.TemporaryDirectory() as folder:
            for name, tool in tools.items():
                times[name].append(tool(Path(folder)))
    for name, runs in times.items():
        logs = np.log(runs)  # as [run, function, size]
        pairs = itertools.combinations(range(len(FUNCTIONS)), 2)
        spreads = np.expm1([np.ptp(logs[:, a] - logs[:, b], axis=0) for a, b in pairs])
        within = f"{(spreads <= 0.05).sum()} of {spreads.size} within 5%"
        print(f"{name}: typical {np.median(spreads):.1%}, worst {spreads.max():.1%}, {within}")
        print(np.round(100 * spreads, 1), file=sys.stderr)


def plain_times(sizes, passes=15):
    """Return the lower quartile of each size's time, with no part of lensbench's timing."""
    laps = {n: [] for n in sizes}
    for _ in range(passes):
        for n in sizes:
            (image,) = images(n).arguments
            fft.fft2(image)
            start = time.perf_counter()
            fft.fft2(image)
            laps[n].append(time.perf_counter() - start)
    return {n: statistics.quantiles(laps[n])[0] for n in sizes}


def picks(count=10):
    primes = [n for n in range(100, 1001) if prime_factors(n) == [n]]
    options = ["--problem", "any_function:images", "--method", "scipy.fft:fft2", "--json"]
    excesses = []
    for n in np.random.default_rng(0).choice(primes, count, replace=False).tolist():
        advised = json.loads(python("-m", "lensbench", "advise", n, *options))["recommended"]
        screened = plain_times(range(n, n + n // 10 + 1), passes=2)
        finalists = sorted(screened, key=screened.get)[:8]
        times = plain_times({*finalists, advised})
        excesses.append(times[advised] / min(times.values()))
        print(n, advised, min(times, key=times.get), f"{excesses[-1]:.2f}", file=sys.stderr)
    within = sum(excess <= 1.15 for excess in excesses)
    print(f"{within} of {count} within 15% of the fastest size; worst {max(excesses):.2f}x")


if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    os.chdir(Path(__file__).parent)  # so that the workers find this module
    {"ratios": ratios, "picks": picks}[part](*map(int, arguments))
