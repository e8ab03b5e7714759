"""Weights and pixels of every accepted range, against arithmetic with 60 digits."""

import warnings
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import ndimage

import lensmass


def exact(u1, u2, weights, dy):
    """The problem of order 2, by Gaussian elimination, with dx = 1."""
    ny, nx = weights.shape
    with localcontext(prec=60):
        w, a, b = (np.vectorize(Decimal)(each).ravel() for each in (weights, u1, u2))
        matrix = np.full((ny * nx, ny * nx + 1), Decimal(0))
        for p in range(ny * nx):
            along_x = (p + 1, a, Decimal(1), p % nx < nx - 1)
            along_y = (p + nx, b, Decimal(dy), p // nx < ny - 1)
            for q, u, step, exists in (along_x, along_y):
                if exists and w[p] and w[q]:
                    weight = w[p] * w[q] / (w[p] + w[q]) / step**2
                    row = np.array([-1, 1, step * (u[p] + u[q]) / 2])
                    matrix[p, [p, q, -1]] -= weight * row
                    matrix[q, [p, q, -1]] += weight * row
        for p in range(ny * nx):
            matrix[p, p] += Decimal("1e-48")  # which fixes each region's constant
            for q in range(p + 1, min(p + nx + 1, ny * nx)):
                matrix[q, p:] -= matrix[q, p] / matrix[p, p] * matrix[p, p:]
        values = np.full(ny * nx, Decimal(0))
        for p in reversed(range(ny * nx)):
            values[p] = (matrix[p, -1] - matrix[p, :-1] @ values) / matrix[p, p]
    values = values.astype(float).reshape(ny, nx)
    labels, count = ndimage.label(weights > 0)
    means = (
        ndimage.mean(values, labels, range(count + 1))
        if (weights == 0).any()
        else [0, values.mean()]
    )
    return np.where(weights > 0, values - np.take(means, labels), np.nan)


def random_weights(rng, shape):
    decades = rng.uniform(0, 14.9)
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    depths = [
        rng.random(shape),
        rng.random(shape) < 0.5,
        abs(x - 0.5) < 0.15,
        x,
        np.sin(np.pi * x) ** 2,
        (x - 0.5) ** 2 * 2 + (y - 0.5) ** 2 * 2,
        np.maximum(rng.random(shape) < 0.3, abs(y - 0.5) < 0.1) * rng.random(),
    ]
    weights = 10.0 ** (-decades * depths[rng.integers(len(depths))])
    return weights * (rng.random(shape) < rng.choice([1, 1, 0.85]))


@pytest.mark.parametrize("seed", range(120))
def test_any_accepted_weights_give_the_exact_answer(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(4, 12, 2))
    weights = random_weights(rng, shape)
    dy = 10 ** rng.choice([0, 0, rng.uniform(-2, 2), rng.uniform(-6, 6)])
    u1, u2 = rng.normal(size=(2, *shape)) / [[[1]], [[dy]]]
    truth = exact(u1, u2, weights, dy)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = lensmass.solve(u1, u2, spacing=(dy, 1), weights=weights, order=2)
    contrast = max(dy, 1 / dy) ** 2 / weights[weights > 0].min() * weights.max()
    if said:
        assert contrast > 1e15  # only then may a warning take the place of a right answer
    else:
        assert np.nanmax(abs(found - truth)) < 1e-5 * np.nanmax(abs(truth))


@pytest.mark.parametrize("method", [None, "dct", "multigrid", "sor", "kernel"])
@pytest.mark.parametrize("dy", [1e-5, 1e-3, 20, 300, 1e5])
def test_oblong_pixels_under_a_mask_are_right_or_warned_of(method, dy):
    disc = np.hypot(*(np.indices((10, 10)) - 4.5)) < 4.8
    u1, u2 = np.random.default_rng(0).normal(size=(2, 10, 10)) / [[[1]], [[dy]]]
    with warnings.catch_warnings(record=True, action="always") as said:
        solver = lensmass.plan(method, disc.shape, (dy, 1), disc, order=2)
    if said:
        assert method in ("sor", "kernel")
    else:
        np.testing.assert_allclose(
            solver.solve(u1, u2).values, exact(u1, u2, 1.0 * disc, dy), atol=1e-5
        )


def quadratic(n):
    """Every rule is exact for it, so it is the answer for any weights."""
    y, x = (np.indices((n, n)) + 0.5) / n
    values = 0.3 * x + x * y - 0.7 * y**2
    return values - values.mean(), (0.3 + y) / n, (x - 1.4 * y) / n


@pytest.mark.parametrize("floor", [1e-4, 1e-6, 1e-14])
def test_counts_with_a_floor_take_few_iterations(floor):
    truth, u1, u2 = quadratic(200)
    counts = np.maximum(np.random.default_rng(0).poisson(1.0, truth.shape), floor)
    found = lensmass.plan(None, truth.shape, weights=counts).solve(u1, u2)
    assert found.iterations < 40
    np.testing.assert_allclose(found.values, truth, atol=1e-6)


def test_a_smooth_taper_through_many_decades():
    truth, u1, u2 = quadratic(128)
    weights = 10 ** (-14 * np.hypot(*(np.indices(truth.shape) - 63.5)) ** 2 / 8065)
    np.testing.assert_allclose(lensmass.solve(u1, u2, weights=weights), truth, atol=1e-6)
