import numpy as np
import pytest

import lensmass
from lensbench._benchmark.cases.problems import field_mask
from truths import least_squares, relative_error

METHODS = [method for method in lensmass.methods() if lensmass.traits(method).takes_masks]
Y, X = np.indices((15, 18))
MASKS = {
    "disc": np.hypot(X - 8, Y - 7) <= 7,
    "L": (X < 6) | (Y < 5),
    "holes": ~((X % 5 == 2) & (Y % 4 == 1)),
    "islands": (X % 7 < 5) & (Y != 6),
    "lone pixels": ((X + Y) % 2 == 0) | (X < 4),
    "only lone pixels": (X + Y) % 2 == 0,
    "a box": (X > 3) & (Y > 8),
    "one pixel": (X == 17) & (Y == 14),
    "one pair": (Y == 3) & (X < 2),
    "ragged": np.random.default_rng(1).random(X.shape) < 0.65,
    "snake": (Y % 2 == 0) | (np.where(Y % 4 == 1, 0, 17) == X),
}


def noise(mask):
    return np.where(mask, np.random.default_rng(0).standard_normal((2, *mask.shape)), np.nan)


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize(
    ("method", "order"),
    [
        (method, order)
        for method in METHODS
        for order in (2, 4)
        if order <= lensmass.traits(method).order
    ],
)
def test_matches_dense_least_squares(method, name, order):
    mask = MASKS[name]
    spacing = (1.3, 0.8)
    u = noise(mask)
    values = lensmass.solve(*u, method, spacing, mask, order=order, tol=1e-12)
    assert relative_error(values, least_squares(*u, spacing, mask, order)) < 1e-10


@pytest.mark.parametrize("n", [128, 300])
@pytest.mark.parametrize("field", ["disc", "L", "holes"])
def test_dct_needs_few_iterations(field, n):
    mask = field_mask(field, (n, n))
    solution = lensmass.plan("dct", (n, n), mask=mask).solve(*noise(mask))
    assert 1 < solution.iterations <= 25
    assert solution.residual <= 1e-8


@pytest.mark.parametrize("share", [0.5, 0.6, 0.8])  # percolation is at 0.593
def test_ragged_masks_converge(share):
    mask = np.random.default_rng(2).random((70, 70)) < share
    quick = [
        method for method in METHODS if method != "kernel" and lensmass.traits(method).order == 4
    ]
    sor, *others = (lensmass.solve(*noise(mask), method, mask=mask) for method in quick)
    assert max(relative_error(values, sor) for values in others) < 1e-5


@pytest.mark.parametrize("options", [{"max_iterations": 2}, {"tol": 1e-30}])
@pytest.mark.parametrize("method", ["dct", "multigrid"])
def test_no_convergence_is_an_error(method, options):
    with pytest.raises(lensmass.ConvergenceError):
        lensmass.solve(*noise(MASKS["disc"]), method, mask=MASKS["disc"], **options)


@pytest.mark.parametrize("method", METHODS)
def test_nan_inside_the_mask_is_refused(method):
    with pytest.raises(ValueError, match="finite"):
        lensmass.solve(*noise(MASKS["disc"]), method, mask=MASKS["L"])


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_keeps_its_own_mask_and_takes_stacks(method):
    mask = MASKS["islands"].copy()
    u = noise(mask)
    solver = lensmass.plan(method, mask.shape, mask=mask)
    truth = least_squares(*u, (1, 1), mask, lensmass.traits(method).order)
    mask[:] = False
    stack = solver.solve(*np.stack([u, 0 * u, 2 * u], axis=1)).values
    assert relative_error(stack, np.array([truth, 0 * truth, 2 * truth])) < 1e-6


def test_dct_paper_names_the_methods_that_take_a_mask():
    with pytest.raises(ValueError, match="kernel, sor, dct, multigrid"):
        lensmass.plan("dct-paper", X.shape, mask=MASKS["disc"])


@pytest.mark.parametrize("method", ["dct", "multigrid"])
def test_only_the_bounding_box_counts(method):
    margins = ((500, 3), (9, 700))
    mask = np.pad(MASKS["disc"], margins)
    u = noise(mask)
    solver = lensmass.plan(method, mask.shape, mask=mask, max_memory=1e5)  # too little for it all
    alone = lensmass.solve(*u[:, 500:515, 9:27], method, mask=MASKS["disc"])

    expected = np.pad(alone, margins, constant_values=np.nan)
    np.testing.assert_array_equal(solver.solve(*u).values, expected)
    # A bad value is named by its place in the whole grid.
    u[1, 507, 17] = np.inf
    with pytest.raises(ValueError, match=r"u2 .* at \[507, 17\]"):
        solver.solve(*u)
