"""Problems of a user's own, and plain functions for them whose time is on the fake clock."""

import os
from pathlib import Path

import numpy as np

from fakes import Clock
from lensbench import NeumannProblem, Problem
from lensbench._benchmark.sweep.sizes import prime_factors


def shuffled(n):
    if calls := os.environ.get("PROBLEM_CALLS"):
        with Path(calls).open("a") as log:
            log.write(f"{n}\n")
    return Problem(np.random.default_rng(0).permutation(n).tolist(), truth=list(range(n)))


def unseeded(n):
    return Problem(np.random.default_rng().normal(size=n))


def number(n):
    return Problem(n)


def pair(size):
    rows, columns = size
    return Problem(np.ones((rows, columns)))


def only_even(n):
    if n % 2:
        raise NotImplementedError("even sizes only")
    return number(n) if n != 50 else 1 / 0


def parabola(n):
    """The trapezoid rule's error is 1 / (6 (n - 1)^2)."""
    x = np.linspace(0, 1, n)
    return Problem(x**2, x, truth=1 / 3, error=lambda answer, truth: answer - truth)


def ring(n, sign=1):
    """A weighted ring on oblong pixels, with NaN outside it and a truth whose mean is not zero."""
    y, x = (np.indices((n, n)) + 0.5) / n
    x = 2 * x
    radius = np.hypot(x - 1, y - 0.5)
    mask = (radius > 0.15) & (radius < 0.9)
    return NeumannProblem(
        np.where(mask, 3 * np.cos(3 * x) * y, np.nan),
        np.sin(3 * x),
        truth=7 + sign * np.sin(3 * x) * y,
        spacing=(1 / n, 2 / n),
        mask=mask,
        weights=1 + x,
    )


def noise(n):
    rng = np.random.default_rng(0)
    return NeumannProblem(*rng.normal(size=(2, n, n)), weights=rng.uniform(0.1, 1, (n, n)))


def sort_in_place(values):
    """Sorted input takes a hundredth of the time."""
    Clock.now += len(values) * (1e-8 if values == sorted(values) else 1e-6)
    values.sort()
    return values


def lazy_sort(values):
    Clock.now += len(values) * 1e-6
    yield from sorted(values)


def backwards(values):
    return sorted(values, reverse=True)


def nothing(values):
    values.sort()


def total(values, gain=1):
    return gain * np.sum(values)


def logarithmic(n):
    Clock.now += 1e-5 * np.log(n + 1)
    return n


def like_an_fft(n):
    Clock.now += 1e-10 * n * sum(prime_factors(n)) ** 0.5
    return n


def planned(shape, threads=4):
    Clock.now += 7
    return lambda values: (shape, threads)


def ignores_weights(shape, spacing, weights):
    import lensmass

    return lensmass.plan("dct", shape, spacing)
