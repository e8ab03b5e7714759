"""How far two results in docs/paper.md depend on choices that the paper leaves open.

Usage: python benchmarks/paper_checks.py
"""

import statistics
import time

import numba
import numpy as np

import lensmass
from lensbench._benchmark.cases.problems import make_problem
from lensbench._maps.simulation.observation import Setup
from lensbench._maps.simulation.simulation import ring, simulate
from lensmass._methods import sor_plain as _sor_plain


def rival():
    """The same plain loop, with the compiler free to reorder its sums."""
    loops = {"as written": _sor_plain._sweep}
    loops["reordered"] = numba.njit(fastmath=True)(_sor_plain._sweep.py_func)
    solver, u = lensmass.plan("sor-plain", (122, 122)), make_problem((122, 122)).noisy
    laps = {name: [] for name in loops}
    for _ in range(9):
        for name, _sor_plain._sweep in loops.items():
            start = time.perf_counter()
            solver.solve(*u)
            laps[name].append(time.perf_counter() - start)
    written, reordered = map(statistics.median, laps.values())
    print(f"Reordered, the plain loop is {written / reordered:.1f}x as fast")


def edge():
    print("| N | one pixel in, over the edge: median (range) |")
    for n in (64, 128, 256, 400):
        residuals = [simulate(Setup(size=n, seed=seed)).residual for seed in range(20)]
        shares = np.array([ring(residual, 1) / ring(residual, 0) for residual in residuals])
        spread = f"{np.median(shares):.0%} ({shares.min():.0%} to {shares.max():.0%})"
        print(f"| {n} | {spread} |", flush=True)
    u = np.ones((128, 128))
    gap = lensmass.solve(u, 0 * u, "dct-paper")[0] - lensmass.solve(u, 0 * u, "sor-plain")[0]
    print("u = (1, 0), in pixels: first", gap[:3].round(2), "and last", gap[:-4:-1].round(2))


if __name__ == "__main__":
    rival()
    edge()
