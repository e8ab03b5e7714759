"""The default measure of any function's error, and the checks on a user's Neumann problem."""

import math

import numpy as np
import pytest
from scipy import sparse

from lensbench import NeumannProblem
from lensbench._benchmark.cases.agreement import default_error, rounding_of
from lensbench._benchmark.cases.answers import defect
from lensbench._benchmark.cases.problems import GridProblem
from truths import least_squares

ONES = np.ones((4, 4))


@pytest.mark.parametrize(
    ("answer", "truth", "error"),
    [
        ([3, 4.5], np.array([3, 4]), 0.1),
        (3 + 4.5j, 3 + 4j, 0.1),
        ([1.1e200], [1e200], 0.1),
        ([0.3, 0.3], [0, 0], 0.3),
        ([np.nan, 1.1], [np.nan, 1], 0.1),
        ([np.nan, 1], [1, 1], math.inf),
        ([1, 1], [np.inf, 1], math.inf),
        (np.ones(3), np.ones((3, 1)), math.inf),
        ((np.array([1e9]), np.array([1.1])), (np.array([1e9]), np.array([1.0])), 0.1),
        ({"a": 1.1, "b": "x"}, {"b": "x", "a": 1}, 0.1),
        ({"a": 1}, {"b": 1}, math.inf),
        (["a", "b"], ["a", "b"], 0),
        (["a", "b"], ["a"], math.inf),
        ({1, 2}, {2, 1}, 0),
        (10**30 + 1, 10**30, math.inf),
        (sparse.csr_array(1.1 * ONES), ONES, 0.1),
    ],
)
def test_the_default_error(answer, truth, error):
    assert default_error(answer, truth) == pytest.approx(error)


def test_rounding_follows_the_coarsest_real_numbers():
    assert rounding_of([1, 2], "text") == 0
    assert rounding_of([1.0], [2]) == 1e-6
    assert rounding_of(ONES, {"a": ONES.astype(np.complex64)}) == 1e-3


@pytest.mark.parametrize("order", [2, 4])
def test_the_check_of_weights_and_oblong_pixels_agrees_with_dense_least_squares(order):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2, 11, 14))
    mask = rng.random((11, 14)) > 0.1
    weights = rng.uniform(1, 100, mask.shape)
    solution = least_squares(*u, (0.5, 2.0), mask, order, weights=weights * mask)
    problem = GridProblem(
        u=u,
        spacing=(0.5, 2.0),
        mask=mask,
        weights=weights,
        scale=np.nanstd(solution),
        first_order_error=0,
    )
    assert defect(solution, problem, order) < 1e-10
    assert defect(0.99 * solution, problem, order) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"u2": np.ones((4, 5))}, "u2 has shape"),
        ({"u1": np.ones(4)}, "at least 2 x 2"),
        ({"u2": ONES * 1j}, "real numbers"),
        ({"truth": ONES * np.nan}, "truth has NaN"),
        ({"spacing": -1}, "positive"),
        ({"spacing": (1, 2, 3)}, "positive"),
        ({"mask": ONES / 2}, "True and False"),
        ({"weights": -ONES}, "negative"),
        ({"weights": 0 * ONES}, "No pixel has data"),
    ],
)
def test_a_bad_neumann_problem_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        NeumannProblem(**{"u1": ONES, "u2": ONES} | options)
