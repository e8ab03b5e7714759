import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lensmass
from lensbench._benchmark.cases.problems import FIELDS, field_mask
from truths import least_squares, relative_error

N = 256
Y, X = np.indices((N, N))
RNG = np.random.default_rng(0)
HARD = {field: {"mask": field_mask(field, (N, N))} for field in FIELDS} | {
    "slits": {"mask": (Y % 13 != 6) | (abs(X - (Y // 13 % 2) * N) < 5)},
    "dropout": {"mask": RNG.random((N, N)) < 0.75},
    "four decades": {"weights": 10 ** (2 * np.sin(X / 30) * np.cos(Y / 20))},
    "log-normal": {"weights": RNG.lognormal(size=(N, N))},
}


@given(st.tuples(st.integers(2, 13), st.integers(2, 13)), st.integers(0, 2**31), st.floats(0, 0.6))
@pytest.mark.parametrize("order", [2, 4])
def test_matches_weighted_dense_least_squares(order, shape, seed, empty):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((2, *shape))
    weights = 10 ** rng.uniform(-2, 2, shape)
    weights[1:][rng.random(shape)[1:] < empty] = 0
    u[:, weights == 0] = np.nan
    truth = least_squares(*u, (0.8, 1.3), weights > 0, order, weights=weights)
    values = lensmass.solve(*u, spacing=(0.8, 1.3), weights=weights, order=order, tol=1e-12)
    assert relative_error(values, truth) < 1e-9


@pytest.mark.parametrize("name", HARD)
def test_few_iterations(name):
    solution = lensmass.plan("multigrid", (N, N), **HARD[name]).solve(np.sin(X / 9) * Y, 1.0 * X)
    assert solution.iterations <= (15 if name in FIELDS else 30)
    assert 0 < solution.residual <= 1e-8


@pytest.mark.parametrize("light", [1e-4, 1e-12])
@pytest.mark.parametrize("joined", [False, True])
def test_light_pixels_are_solved_as_well_as_heavy_ones(light, joined):
    weights = np.where(X < 100, 1, light) * (joined | (X != 100))
    truth = 1.0 * X * Y
    values = lensmass.solve(Y, X, weights=weights)
    assert np.ptp((values - truth)[:, 101:]) < 1e-6 * truth.max()


def test_a_mask_and_weights_together_and_in_any_unit():
    rng = np.random.default_rng(1)
    u = rng.standard_normal((2, 9, 8))
    weights = rng.uniform(1, 9, (9, 8))
    mask = (weights < 8) & (X[:9, :8] > 1)
    solver = lensmass.plan(
        "multigrid", (9, 8), mask=mask, weights=np.where(mask, 1e300 * weights, np.nan)
    )
    truth = least_squares(*u, mask=mask, order=4, weights=weights)
    assert relative_error(pickle.loads(pickle.dumps(solver)).solve(*u).values, truth) < 1e-6


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.eye(4) - 0.5, r"negative, first at \[0, 1\]"),
        (np.full((4, 4), np.inf), "weights must be finite"),
        (np.ones((4, 5)), "weights has shape"),
        (1.0, "weights has shape"),
        (np.zeros((4, 4)), "zero everywhere"),
        (np.eye(4) + 1e-30, "rounding would hide"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        lensmass.plan("multigrid", (4, 4), weights=weights)


@pytest.mark.parametrize(
    "method", [each for each in lensmass.methods() if not lensmass.traits(each).takes_weights]
)
def test_other_methods_refuse_weights_by_name(method):
    with pytest.raises(ValueError, match=f"{method} takes no weights. Use multigrid"):
        lensmass.plan(method, (4, 4), weights=np.ones((4, 4)))


@pytest.mark.parametrize(
    ("field", "method"),
    [
        ({}, "dct"),
        ({"mask": X > 9}, "dct"),
        (HARD["disc"], "multigrid"),
        (HARD["disc"] | {"spacing": (1, 50)}, "dct"),
    ],
)
def test_with_no_method_named_the_fastest_is_taken(field, method):
    values = lensmass.solve(X * Y, X, **field)
    assert np.array_equal(values, lensmass.solve(X * Y, X, method, **field), equal_nan=True)


@pytest.mark.parametrize("n", [128, 512])
def test_memory_is_within_what_is_reserved(n):
    mask = np.random.default_rng(2).random((n, n)) < 0.7
    u = np.ones((n, n))
    lensmass.plan("multigrid", (n, n), mask=mask).solve(u, u)
    tracemalloc.start()
    lensmass.plan("multigrid", (n, n), mask=mask).solve(u, u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with pytest.raises(lensmass.TooLargeError):
        lensmass.plan("multigrid", (n, n), mask=mask, max_memory=peak)
    lensmass.plan("multigrid", (n, n), mask=mask, max_memory=2 * peak)


@pytest.mark.parametrize(("dtype", "tol", "bound"), [(float, 1e-10, 1e-8), ("float32", 1e-4, 2e-3)])
def test_nearly_even_weights_agree_with_uneven_ones_solver(dtype, tol, bound):
    """One pixel that is a hair under the limit sends the same field to the cycle."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2, 37, 50))
    weights = rng.uniform(0.6, 1, u[0].shape)
    weights[0, :2] = 1, 0.1
    gentle = lensmass.plan(None, weights.shape, (1, 1.5), weights=weights, dtype=dtype, tol=tol)
    weights[0, 1] -= 1e-12
    cycle = lensmass.plan(None, weights.shape, (1, 1.5), weights=weights, tol=1e-11)
    assert type(gentle) is not type(cycle)
    np.testing.assert_allclose(gentle.solve(*u).values, cycle.solve(*u).values, atol=bound)
