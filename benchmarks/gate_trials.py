"""Measure the gate's false alarms and catches, beside pytest-benchmark's on the same trials.

Usage: python benchmarks/gate_trials.py [--rows 0,1] [--scale 0.1]

Every other run is beside two busy processes.
"""

import argparse
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

WRAPPER = """
import time as _time
_solve = Solver.solve
def _wrapped(self, u1, u2):
    start = _time.perf_counter()
    solution = _solve(self, u1, u2)
    until = start + (_time.perf_counter() - start) * {factor}
    while _time.perf_counter() < until:
        pass
    return solution
Solver.solve = _wrapped
"""
# What is appended to each copy of the library. Base has the wrapper too, so that the slow copy
# differs from it by the slowdown alone.
COPIES = {
    "base": WRAPPER.format(factor=1),
    "identical": WRAPPER.format(factor=1),
    "10% slower": WRAPPER.format(factor=1.1),
    "5% slower": WRAPPER.format(factor=1.05),
    "faster but wrong": "\nSolver.solve = lambda self, u1, u2: Solution(0 * u1)\n",
    "broken import": "\nimport a_module_that_is_not_there\n",
}
SUITE = """
import numpy as np
import lensmass

def test_solve(benchmark):
    y, x = np.indices((256, 256)) - 127.5
    values = benchmark(lensmass.plan("dct", x.shape).solve, y, x).values
    np.testing.assert_allclose(values, x * y, atol=1e-6)
"""
WAYS = {"factory": ("--methods=dct", "--sizes=256"), "--pytest": ("--pytest=test_speed.py",)}
# Head, the way in, the threshold, and the number of runs.
TRIALS = [
    ("identical", "factory", "5%", 60),
    ("identical", "--pytest", "5%", 40),
    ("10% slower", "factory", "5%", 20),
    ("10% slower", "--pytest", "5%", 20),
    ("5% slower", "factory", "2%", 20),
    ("faster but wrong", "factory", "5%", 2),
    ("broken import", "factory", "5%", 2),
]
PEER_RUNS = 10  # the first of each row, which are enough to show the rate of its errors
OUTCOMES = {0: "pass", 1: "fail", 2: "broken", 3: "too noisy"}


@contextmanager
def busy(count):
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def status(*arguments, **options):
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, **options).returncode


def pytest_benchmark(base, head, threshold):
    """Save a baseline and compare with it, as its documentation says."""
    with tempfile.TemporaryDirectory() as storage:
        common = "pytest", "test_speed.py", f"--benchmark-storage={storage}"
        if status(*common, "--benchmark-autosave", cwd=base):
            raise SystemExit("The benchmark fails on the base. Is pytest-benchmark installed?")
        compare = "--benchmark-compare", f"--benchmark-compare-fail=median:{threshold}"
        return "fail" if status(*common, *compare, cwd=head) else "pass"


def trial(base, head, way, threshold, runs):
    ours, theirs, seconds = Counter(), Counter(), []
    options = "--base", base, "--head", head, "--threshold", threshold, *WAYS[way]
    options += ("--always-time",)  # or identical code would pass untimed
    for run in range(runs):
        with busy(2 * (run % 2)):
            start = time.perf_counter()
            ours[OUTCOMES[status("lensbench", "check", *options, cwd=head)]] += 1
            seconds.append(time.perf_counter() - start)
            if run < PEER_RUNS:
                theirs[pytest_benchmark(base, head, threshold)] += 1
        print(dict(ours), dict(theirs), f"{seconds[-1]:.0f} s", file=sys.stderr, flush=True)
    counts = [", ".join(f"{n} {what}" for what, n in c.most_common()) for c in (ours, theirs)]
    return counts[0], f"{statistics.median(seconds):.0f} s", counts[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", help="of the table, counted from 0. Default: all")
    parser.add_argument("--scale", type=float, default=1, help="the share of the runs to make")
    given = parser.parse_args()
    rows = [TRIALS[int(row)] for row in given.rows.split(",")] if given.rows else TRIALS

    print("| head | way in | threshold | lensbench check | median time | pytest-benchmark |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch) / str(index) for index, name in enumerate(COPIES)}
        for name, folder in folders.items():
            shutil.copytree(ROOT / "solvers/lensmass", folder / "lensmass")
            (folder / "test_speed.py").write_text(SUITE)
            with (folder / "lensmass/__init__.py").open("a") as file:
                file.write(COPIES[name])
        for name, way, threshold, runs in rows:
            count = math.ceil(runs * given.scale)
            results = trial(folders["base"], folders[name], way, threshold, count)
            print("|", " | ".join((name, way, threshold, *results)), "|", flush=True)


if __name__ == "__main__":
    main()
