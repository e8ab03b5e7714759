"""The direct method for masks, against a sparse factorisation that knows nothing of it."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import lensmass
from truths import least_squares, relative_error

Y, X = np.indices((45, 61))
RADIUS = np.hypot(X - 30, Y - 22)


def random_mask(seed):
    noise = np.random.default_rng(seed).standard_normal(X.shape)
    return ndimage.gaussian_filter(noise, seed / 2) > -0.05


MASKS = {
    "slit": ~((X == 30) & (Y < 40)),
    "slit right across": X != 30,
    "islands": (X % 20 < 15) & (Y % 15 < 11),
    "ring": (RADIUS > 8) & (RADIUS < 20),
    "rings in rings": RADIUS % 6 < 4,
    **{f"random {seed}": random_mask(seed) for seed in range(6)},
}


def sparse_solution(u1, u2, spacing, mask):
    """Solve the normal equations of the trapezoid rule, with one pixel of each region fixed."""
    index = np.arange(mask.size).reshape(mask.shape)
    identity = sparse.identity(mask.size, format="csr")
    gradients = []
    slopes = []
    for u, inside, at, step in ((u1, mask, index, spacing[1]), (u2.T, mask.T, index.T, spacing[0])):
        has_edge = inside[:, 1:] & inside[:, :-1]
        gradients.append((identity[at[:, 1:][has_edge]] - identity[at[:, :-1][has_edge]]) / step)
        slopes.append((u[:, 1:] + u[:, :-1])[has_edge] / 2)
    gradient = sparse.vstack(gradients)
    regions = ndimage.label(mask)[0].ravel()
    is_fixed = ~mask.ravel()
    is_fixed[np.unique(regions, return_index=True)[1]] = True
    matrix = gradient.T @ gradient + sparse.diags(is_fixed.astype(float))
    values = spsolve(matrix.tocsc(), gradient.T @ np.concatenate(slopes))
    means = np.bincount(regions, values) / np.bincount(regions)
    return np.where(mask, (values - means[regions]).reshape(mask.shape), np.nan)


def noise(*shape):
    return np.random.default_rng(0).standard_normal((2, *shape))


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (1.0, 7.0), (3.0, 0.5)])
@pytest.mark.parametrize("name", MASKS)
def test_agrees_with_a_sparse_direct_solve(name, spacing):
    mask = MASKS[name]
    u = noise(*mask.shape)
    solution = lensmass.plan("capacitance", mask.shape, spacing, mask, order=2).solve(*u)
    assert relative_error(solution.values, sparse_solution(*u, spacing, mask)) < 1e-8
    assert solution.iterations is None


@pytest.mark.parametrize("name", MASKS)
def test_agrees_with_dense_least_squares_at_fourth_order(name):
    mask = MASKS[name][12:32, 20:43]
    u = noise(*mask.shape)
    values = lensmass.solve(*u, "capacitance", (1.0, 3.0), mask)
    assert relative_error(values, least_squares(*u, (1.0, 3.0), mask, order=4)) < 1e-8


def test_each_field_of_a_stack_has_its_own_solution():
    mask = MASKS["ring"]
    u = noise(70, *mask.shape)  # more than go through the matrix at once
    stack = lensmass.solve(*u, "capacitance", mask=mask, order=2)
    for field in (0, 63, 64, 69):
        assert relative_error(stack[field], sparse_solution(*u[:, field], (1, 1), mask)) < 1e-8


def test_a_long_outline_is_refused_with_the_method_to_use():
    mask = np.random.default_rng(0).random((300, 300)) < 0.7
    with pytest.raises(lensmass.TooLargeError, match="Use multigrid"):
        lensmass.plan("capacitance", mask.shape, mask=mask)


@pytest.mark.parametrize(("fields", "is_direct"), [(1, False), (40, True)])
def test_a_stack_is_solved_directly_where_that_repays_the_set_up(fields, is_direct):
    y, x = np.indices((128, 128))
    mask = np.hypot(x - 64, y - 64) < 60
    u = noise(fields, *mask.shape)
    direct = lensmass.solve(*u, "capacitance", mask=mask)
    assert np.array_equal(lensmass.solve(*u, mask=mask), direct, equal_nan=True) == is_direct
