"""Whole calls at their defaults, interleaved with what a user would call instead.

Usage: python benchmarks/whole_job.py [shear once masks capacitance] [FILE.npz ...]

Each FILE.npz holds more masks for the last two parts, as boolean arrays.
"""

import sys
import time

import numpy as np
from scipy import fft

import lensmass
from lensbench._benchmark.cases.built_in import installed
from lensbench._benchmark.cases.methods import Method, load
from lensbench._benchmark.cases.problems import field_mask


def race(calls, rounds=21, seconds=0.02):
    """Return each call's typical time. They take turns, each after a call that warms the caches.

    Times are the first call's median, times the median ratio to it within a round. Separate medians
    could fall on either side of a slow spell.
    """
    np.ones(4_000_000)  # once this is freed glibc keeps its memory, which spares rivals page faults
    laps = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            loops = int(seconds / (time.perf_counter() - start)) + 1
            start = time.perf_counter()
            for _ in range(loops):
                call()
            laps[name].append((time.perf_counter() - start) / loops)
    first = np.array(next(iter(laps.values())))
    return {name: np.median(first) * np.median(lap / first) for name, lap in laps.items()}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def kaiser_squires(shape):
    """Three real FFTs with stored kernels, in place where SciPy allows. No padding, no checks."""
    ky, kx = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    squared = kx**2 + ky**2
    squared[0, 0] = np.inf
    plus, cross = (kx**2 - ky**2) / squared, 2 * kx * ky / squared

    def invert(g1, g2):
        modes, second = fft.rfft2(g1), fft.rfft2(g2)
        modes *= plus
        second *= cross
        modes += second
        return fft.irfft2(modes, shape, overwrite_x=True)

    return invert


def bump(n):
    """kappa and gamma of a weak Gaussian potential, which both methods must recover."""
    y, x = (np.indices((n, n)) - n / 2) / (n / 14)
    height = 1e-3 * np.exp(-(x**2 + y**2) / 2)
    return (x**2 + y**2 - 2) * height / 2, (x**2 - y**2) * height / 2, x * y * height


def shear():
    header(
        "N", "`kappa_from_shear`", "Kaiser-Squires", "ratio", "with `mean_kappa`", "the solve alone"
    )
    for n in (128, 256, 400, 401, 1024, 2048):
        (kappa, *g), rival, solver = bump(n), kaiser_squires((n, n)), lensmass.plan("dct", (n, n))
        calls = {
            "ours": lambda g=g: lensmass.kappa_from_shear(*g),
            "rival": lambda g=g, rival=rival: rival(*g),
            "mean": lambda g=g: lensmass.kappa_from_shear(*g, mean_kappa=0.0),
            "solve": lambda g=g, solver=solver: solver.solve(*g),
        }
        assert all(abs(calls[name]() - kappa).max() < 1e-5 for name in ("ours", "rival", "mean"))
        times = race(calls)
        ours, theirs, mean, solve = (f"{1e3 * time:.3g} ms" for time in times.values())
        row(n, ours, theirs, f"{times['rival'] / times['ours']:.1f}x", mean, solve)


def once():
    header("N", "repeated `solve` over the planned one", "the same on a disc")
    for n in (128, 256, 400, 1024):
        u, ratios = np.random.default_rng(0).standard_normal((2, n, n)), []
        for mask in (None, field_mask("disc", (n, n))):
            solver = lensmass.plan(None, (n, n), mask=mask)
            calls = {
                "once": lambda u=u, mask=mask: lensmass.solve(*u, mask=mask),
                "planned": lambda u=u, solver=solver: solver.solve(*u),
            }
            times = race(calls, 11)
            ratios.append(f"{times['once'] / times['planned']:.2f}x")
        row(n, *ratios)


def _masks():
    found = {field: field_mask(field, (512, 512)) for field in ("disc", "holes", "L", "islands")}
    for name in sys.argv[1:]:
        found |= dict(np.load(name)) if name.endswith(".npz") else {}
    return found


def _noise(shape):
    """The u of both tables, since the count of iterations depends on it."""
    return np.random.default_rng(0).standard_normal((2, *shape))


def _against_rivals(mask, rivals):
    u = _noise(mask.shape)
    box = np.ascontiguousarray(u[:, mask.any(axis=1).argmax() :, mask.any(axis=0).argmax() :])
    box = box[:, : np.ptp(mask.nonzero()[0]) + 1, : np.ptp(mask.nonzero()[1]) + 1].copy()
    solver, plain = (
        lensmass.plan("multigrid", mask.shape, mask=mask),
        lensmass.plan("dct", box[0].shape),
    )
    call = race({"mask": lambda: solver.solve(*u), "box": lambda: plain.solve(*box)}, 9)

    def whole(name):
        made = load(Method(name))(mask.shape, spacing=1.0, mask=mask)
        return getattr(made, "solve", made)(*u)

    times = race({name: lambda name=name: whole(name) for name in ("multigrid", *rivals)}, 5, 0)
    ours = times.pop("multigrid")
    own = (
        solver.solve(*u).iterations,
        f"{1e3 * call['mask']:.3g} ms",
        f"{call['mask'] / call['box']:.0f}x",
    )
    return *own, f"{1e3 * ours:.3g} ms", *(f"{time / ours:.1f}x" for time in times.values())


def _smooth_weights(n):
    y, x = np.indices((n, n)) / n
    return 10 ** (2 * np.sin(7 * x) * np.cos(9 * y))


def _iterations(n, **field):
    return lensmass.plan("multigrid", (n, n), **field).solve(*_noise((n, n))).iterations


def masks():
    rivals = ["dct", *filter(installed, ("cholmod", "pyamg", "splu"))]
    names = (f"`{name}`" for name in rivals)
    header("mask", "iterations", "a call", "over `dct` on the box", "with set-up", *names)
    for name, mask in _masks().items():
        row(name, *_against_rivals(mask, rivals))
    sizes = 128, 512, 2048
    header("iterations at N =", *sizes)
    for field in ("square", "disc", "L", "holes", "islands"):
        row(field, *(_iterations(n, mask=field_mask(field, (n, n))) for n in sizes))
    row("weights over four decades", *(_iterations(n, weights=_smooth_weights(n)) for n in sizes))


def _capacitance_row(mask):
    names = ["multigrid", "capacitance", *filter(installed, ["cholmod"])]

    def planned(name):
        made = load(Method(name))(mask.shape, spacing=1.0, mask=mask)
        return getattr(made, "solve", made)

    try:
        solvers = {name: planned(name) for name in names}
    except lensmass.TooLargeError:
        return ["refused"] + [""] * 5
    u = _noise(mask.shape)
    call = race({name: lambda solve=solve: solve(*u) for name, solve in solvers.items()}, 9)
    setup = race({name: lambda name=name: planned(name) for name in names}, 3, 0)
    saved = call["multigrid"] - call["capacitance"]
    calls_to_repay = (setup["capacitance"] - setup["multigrid"]) / saved
    return [
        f"{1e3 * call['capacitance']:.3g} ms",
        f"{1e3 * setup['capacitance']:.3g} ms",
        f"{call['multigrid'] / call['capacitance']:.1f}x",
        int(np.ceil(calls_to_repay)) if saved > 0 else "never",
        *(f"{times.get('cholmod', np.nan) / times['capacitance']:.1f}x" for times in (call, setup)),
    ]


def capacitance():
    rivals = "`multigrid`'s call", "calls to repay the set-up", "`cholmod`'s call", "its set-up"
    header("mask", "a call", "set-up", *rivals)
    for name, mask in _masks().items():
        row(name, *_capacitance_row(mask))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (shear, once, masks, capacitance)}
    for name in [each for each in sys.argv[1:] if not each.endswith(".npz")] or parts:
        parts[name]()
