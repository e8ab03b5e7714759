"""Measure the advice: how near its sizes are to the fastest, and its predictions to the truth.

Usage: python benchmarks/advice_trials.py picks METHOD [COUNT]
       python benchmarks/advice_trials.py predictions METHOD RUN

METHOD may be advice_trials:mirrored, a solver with no rule. RUN is a full sweep from this machine.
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


def advice(n, method, *options):
    command = [sys.executable, "-m", "lensbench", "advise", str(n), "--method", method, "--json"]
    return json.loads(subprocess.run([*command, *options], capture_output=True, check=True).stdout)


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
        chosen = {"advise": advice(n, method)["recommended"], "next_fast_len": next_fast_len(n)}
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


def predictions(method, run):
    """At seeded sizes that the run lacks, each against a timing made straight afterwards."""
    saved = lensbench.read_run(run).timed(method)
    sizes = [n for n in range(50, 1001) if n not in saved]
    ratios = {"time": [], "time with --no-retime": [], "memory": []}
    for n in np.random.default_rng(0).choice(sizes, 20, replace=False).tolist():
        if method == "dct-paper":
            lensmass.plan(method, (n, n))  # now, so that no planning comes between the two
        stale, fresh = (
            advice(n, method, "--from", run, option)["candidates"][0]
            for option in ("--no-retime", "--retime")
        )
        truth = measured([n], method, 2)[n]
        ratios["time"].append(fresh["seconds"]["value"] / truth.seconds)
        ratios["time with --no-retime"].append(stale["seconds"]["value"] / truth.seconds)
        ratios["memory"].append(fresh["peak_bytes"]["value"] / truth.peak_bytes)
        print(n, [round(each[-1], 2) for each in ratios.values()], file=sys.stderr, flush=True)
    for name, each in ratios.items():
        within = sum(abs(ratio - 1) <= 0.25 for ratio in each)
        print(f"{method}, {name}: {within} of 20 within 25%; {min(each):.2f} to {max(each):.2f}")


if __name__ == "__main__":
    part, method, *rest = sys.argv[1:]
    rest = [Path(rest[0]).resolve()] if part == "predictions" else rest
    os.chdir(Path(__file__).parent)  # so that the workers find this module
    {"picks": picks, "predictions": predictions}[part](method, *rest)
