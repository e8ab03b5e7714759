"""Repeat one sweep, beside perfplot and pytest-benchmark on the same cases, each with its defaults.

Usage: python benchmarks/repeatability.py [--repeats 5] [--out FOLDER]

It needs perfplot, and takes about a minute for each repeat. The machine's speed drifts for all
methods alike, so each run is divided by its own geometric mean. A case's spread is then its longest
time over its shortest, less one.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lensbench
from lensbench._benchmark.cases.methods import Method, load
from lensbench._benchmark.cases.problems import make_problem

METHODS = ("sor-plain", "sor", "dct-paper", "dct", "scipy")
SIZES = (41, 63, 88, 122)
CASES = list(itertools.product(METHODS, SIZES))

SUITE = """
import pytest
from repeatability import CASES, call_of

@pytest.mark.parametrize(("method", "n"), CASES)
def test_solve(benchmark, method, n):
    benchmark(call_of(method, n))
"""
PERFPLOT = """
import sys, numpy, perfplot
from repeatability import METHODS, SIZES, call_of

setups = [lambda n, method=method: call_of(method, n) for method in METHODS]
kernels = [lambda call: call()] * len(METHODS)
found = perfplot.bench(kernels, SIZES, setups, equality_check=None, show_progress=False)
numpy.save(sys.argv[1], found.timings_s)
"""


def call_of(method, n):
    """One case, set up and compiled, as a function of nothing."""
    problem = make_problem((n, n))
    solver = load(Method(method))((n, n), spacing=problem.spacing, mask=None)
    solve = getattr(solver, "solve", solver)
    u1, u2 = problem.noisy
    solve(u1, u2)
    return lambda: solve(u1, u2)


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, cwd=Path(__file__).parent, check=True, stdout=subprocess.DEVNULL)


def by_lensbench(folder):
    sizes = ",".join(map(str, SIZES))
    options = ["--methods", ",".join(METHODS), "--sizes", sizes, "--out", folder]
    python("-m", "lensbench", "sweep", *options)
    run = lensbench.read_run(folder)
    return [run.timed(method)[n].seconds for method, n in CASES]


def by_perfplot(folder):
    python("-c", PERFPLOT, folder / "perfplot.npy")
    return np.load(folder / "perfplot.npy").ravel()


def by_pytest_benchmark(folder):
    suite = folder / "test_cases.py"
    suite.write_text(SUITE)
    saved = folder / "pytest.json"
    python("-m", "pytest", "-p", "no:cacheprovider", suite, f"--benchmark-json={saved}")
    return [each["stats"]["median"] for each in json.loads(saved.read_text())["benchmarks"]]


def spreads(times):
    """Of each case, from ``times[run, case]``."""
    logs = np.log(times)
    logs -= logs.mean(axis=1, keepdims=True)
    return np.expm1(np.ptp(logs, axis=0))


def describe_machine(runs):
    states = [
        state
        for run in runs
        for measurement in run.measurements
        for state in measurement.sample_states
    ]
    busy_cases = sum(
        measurement.state == "busy" for run in runs for measurement in run.measurements
    )
    print(f"\n{runs[0].machine}")
    print(f"{states.count('busy') / len(states):.0%} of lensbench's samples met a busy machine.")
    print(f"{busy_cases} of its {len(runs) * len(CASES)} times had no quiet sample.")
    covered = [
        one.low_seconds <= other.seconds <= one.high_seconds
        for first, second in itertools.permutations(runs, 2)
        for one, other in zip(first.measurements, second.measurements, strict=True)
    ]
    print(f"One run's intervals covered {np.mean(covered):.0%} of the other runs' times.")


def compare(repeats, out):
    tools = {
        "lensbench": by_lensbench,
        "perfplot": by_perfplot,
        "pytest-benchmark": by_pytest_benchmark,
    }
    times = {name: [] for name in tools}
    seconds = dict.fromkeys(tools, 0.0)
    folders = [out / str(repeat) for repeat in range(repeats)]
    for folder in folders:  # the tools take turns, so that all meet the same machine
        folder.mkdir(parents=True)
        for name, tool in tools.items():
            began = time.perf_counter()
            times[name].append(tool(folder))
            seconds[name] += (time.perf_counter() - began) / repeats

    print(f"{'':18}{'typical':>8}{'worst':>8}{'a run takes':>13}")
    for name in tools:
        spread = spreads(np.array(times[name]))
        print(f"{name:18}{np.median(spread):8.1%}{spread.max():8.1%}{seconds[name]:11.0f} s")
    describe_machine([lensbench.read_run(folder) for folder in folders])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", type=Path, help="a new folder in which to keep the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(options.repeats, (options.out or Path(scratch)).resolve())
