"""Measure the advice: whether it keeps its limits, and how near its sizes are to the fastest.

Usage: python benchmarks/advice_trials.py budgets
       python benchmarks/advice_trials.py memory
       python benchmarks/advice_trials.py picks METHOD [COUNT]

METHOD may be advice_trials:mirrored, a user's solver written in NumPy.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.fft import next_fast_len

import lensbench
import lensmass
from lensbench._benchmark.cases.methods import Method, load
from lensbench._benchmark.sweep.sizes import prime_factors


def mirrored(shape, spacing):
    """A user's solver, whose fast sizes are not SciPy's: NumPy's FFT on the field doubled."""
    ny, nx = shape
    along_y, along_x = (4 * np.sin(np.pi / 2 / n * np.arange(2 * n)) ** 2 for n in shape)
    eigenvalues = -(along_y[:, None] + along_x[: nx + 1])
    eigenvalues[0, 0] = np.inf

    def solve(u1, u2):
        source = np.diff(u1[:, 1:] + u1[:, :-1], prepend=0, append=0)
        source += np.diff(u2[1:] + u2[:-1], axis=0, prepend=0, append=0)
        doubled = np.pad(source * spacing / 2, ((0, ny), (0, nx)), "symmetric")
        return np.fft.irfft2(np.fft.rfft2(doubled) / eigenvalues, doubled.shape)[:ny, :nx]

    return solve


# A user's script, with nothing of the harness in it but the solver. It prints the median time of a
# call, and how far the process grew for the inputs, the set-up and one call.
PLAIN_SCRIPT = """
import re, statistics, sys, time
import numpy as np
import lensmass

case, n = sys.argv[1], int(sys.argv[2])

def solver(n):
    if case == "dct":
        return lensmass.plan("dct", (n, n)).solve
    if case == "disc":
        x = (np.arange(n) + 0.5) / n - 0.5
        return lensmass.plan(None, (n, n), mask=x**2 < 0.25 - x[:, None] ** 2).solve
    if case == "scipy":
        from lensbench._benchmark.cases.peers import scipy_recipe
        return scipy_recipe((n, n), 1.0)
    from advice_trials import mirrored
    return mirrored((n, n), 1.0)

def kilobytes(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

solver(20)(*np.ones((2, 20, 20)))
before = kilobytes("VmRSS")
u1, u2 = np.random.default_rng(1).normal(size=(2, n, n))
solve = solver(n)
solve(u1, u2)
grown = 1024 * (kilobytes("VmHWM") - before)
laps = []
while len(laps) < 3 or sum(laps) < 0.5:
    start = time.perf_counter()
    solve(u1, u2)
    laps.append(time.perf_counter() - start)
print(statistics.median(laps), grown)
"""
CASES = {
    "dct": ("--method", "dct"),
    "scipy": ("--method", "scipy"),
    "mirrored": ("--method", "advice_trials:mirrored"),
    "disc": ("--method", "multigrid", "--mask", "disc"),
}


def advised_size(*options):
    command = [sys.executable, "-m", "lensbench", "advise", *map(str, options), "--json"]
    done = subprocess.run(command, capture_output=True, check=True)
    return json.loads(done.stdout)["recommended"]


def follow_the_advice(option, unit, limits, column):
    """Ask for each limit, and see what share of it the advised size takes in a plain process."""
    print(f"| {option} | from a half to 1.2 times the limit | least | most |")
    print("|---|---|---|---|")
    for case, options in CASES.items():
        shares = []
        for limit in limits:
            n = advised_size(*options, option, f"{limit:.4g}{unit}")
            output = subprocess.check_output([sys.executable, "-c", PLAIN_SCRIPT, case, str(n)])
            shares.append(float(output.split()[column]) / limit)
            print(case, f"{limit:.3g}", n, f"{shares[-1]:.2f}", file=sys.stderr, flush=True)
        within = sum(0.5 <= share <= 1.2 for share in shares)
        print(f"| {case} | {within} of {len(shares)} | {min(shares):.2f} | {max(shares):.2f} |")


def budgets():
    """Ten seeded budgets from 0.5 ms to 100 ms."""
    limits = 5e-4 * 200 ** np.random.default_rng(0).random(10)
    follow_the_advice("--budget", "s", limits, column=0)


def memory():
    """Five seeded limits from 20 MB to 600 MB."""
    limits = 2e7 * 30 ** np.random.default_rng(0).random(5)
    follow_the_advice("--memory", "B", limits, column=1)


def screened(n, method):
    """Time one size roughly, on estimated plans. Planning them all would take hours."""
    options = {"planning": "estimate"} if method == "dct-paper" else {}
    solver = load(Method(method))((n, n), spacing=1.0, mask=None, **options)
    solve, u, laps = getattr(solver, "solve", solver), np.ones((n, n)), []
    while len(laps) < 7 and sum(laps) < 0.1:
        start = time.perf_counter()
        solve(u, u)
        laps.append(time.perf_counter() - start)
    return min(laps)


def measured(sizes, method, rounds):
    settings = lensbench.Settings((method,), tuple(sizes), rounds, 9, 10.0, 8e9)
    return lensbench.sweep(settings).timed(method)


def picks(method, count=10):
    """For seeded primes, screen every size to 10% above, and time the best beside each pick."""
    primes = [n for n in range(50, 1001) if prime_factors(n) == [n]]
    excess = {}
    for n in np.random.default_rng(0).choice(primes, int(count), replace=False).tolist():
        chosen = {"advise": advised_size(n, "--method", method), "next_fast_len": next_fast_len(n)}
        if method in lensmass.methods():
            chosen["next_fast_size"] = lensmass.next_fast_size(n, method)
        sizes = range(n, n + n // 10 + 1)
        finalists = sorted(sizes, key=lambda size: screened(size, method))[:4]
        timed = measured({*finalists, *chosen.values()}, method, 2)
        fastest = min(timed[size].seconds for size in timed if size in sizes)
        for name, size in chosen.items():
            excess.setdefault(name, []).append(timed[size].seconds / fastest)
        print(n, chosen, f"{excess['advise'][-1]:.2f}", file=sys.stderr, flush=True)
    for name, ratios in excess.items():
        within = sum(ratio <= 1.15 for ratio in ratios)
        print(f"{method}, {name}: {within} of {count} within 15%; worst {max(ratios):.2f}x")


if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    os.chdir(Path(__file__).parent)  # so that the workers find this module
    {"budgets": budgets, "memory": memory, "picks": picks}[part](*arguments)
