"""Every method in the registry, against closed forms and dense least squares."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lensmass
from lensmass._methods import registry
from truths import centres, least_squares, relative_error, smooth_field

ALL = lensmass.methods()
DISCRETE = [method for method in ALL if lensmass.traits(method).order == 4]
shapes = st.tuples(st.integers(2, 14), st.integers(2, 14))
spacings = st.tuples(st.floats(0.3, 3), st.floats(0.3, 3))
seeds = st.integers(0, 2**31)


def tolerance(method):
    return 1e-10 if method in ("kernel", "dct", "dct-paper") else 1e-6


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((2, *shape))


def test_the_four_methods_are_listed():
    assert ALL[:4] == ("kernel", "sor", "dct", "dct-paper")


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (3, 4), (7, 3), (11, 19), (18, 13)])
@pytest.mark.parametrize("method", DISCRETE)
def test_matches_dense_least_squares(method, shape, order):
    u = noise(shape)
    values = lensmass.solve(*u, method, spacing=(0.7, 1.9), order=order)
    assert relative_error(values, least_squares(*u, (0.7, 1.9), order=order)) < tolerance(method)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("method", DISCRETE)
def test_the_largest_error_falls_with_the_order(method, order):
    errors = []
    for n in (20, 40):
        truth, *u = smooth_field(n)
        values = lensmass.solve(*u, method, spacing=1 / n, order=order, tol=1e-11)
        errors.append(abs(values - truth).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("method", ALL)
def test_the_appendix_example(method):
    n = 32
    h = np.pi / n
    values = lensmass.solve(np.ones((n, n)), np.zeros((n, n)), method, spacing=h)
    allowed = h / 2 if lensmass.traits(method).order == 1 else tolerance(method)
    assert abs(values - (centres((n, n), (h, h))[0] - np.pi / 2)).max() < allowed


def test_dct_paper_is_exact_for_its_own_cosines():
    (ny, nx) = (9, 14)
    (dy, dx) = (0.5, 2.0)
    y, x = np.indices((ny, nx)) * np.array([dy, dx])[:, None, None]
    a = 2 * np.pi * 3 / ((2 * nx - 1) * dx)
    b = 2 * np.pi * 2 / ((2 * ny - 1) * dy)
    truth = np.cos(a * x) * np.cos(b * y)
    u = -a * np.sin(a * x) * np.cos(b * y), -b * np.cos(a * x) * np.sin(b * y)
    values = lensmass.solve(*u, "dct-paper", spacing=(dy, dx))
    assert relative_error(values, truth - truth.mean()) < 1e-13


@pytest.mark.parametrize("method", ALL)
@given(shapes, spacings, seeds, st.floats(-5, 5))
def test_linearity(method, shape, spacing, seed, factor):
    u = noise(shape, seed)
    v = noise(shape, seed + 1)
    a, b, both = (lensmass.solve(*w, method, spacing) for w in (u, v, u + factor * v))
    assert both == pytest.approx(a + factor * b, abs=100 * tolerance(method))


@pytest.mark.parametrize("method", ALL)
@given(shapes, spacings, seeds)
def test_transposition(method, shape, spacing, seed):
    u1, u2 = noise(shape, seed)
    turned = lensmass.solve(u2.T, u1.T, method, spacing[::-1])
    assert relative_error(turned.T, lensmass.solve(u1, u2, method, spacing)) < tolerance(method)


@pytest.mark.parametrize("method", DISCRETE)  # a mirror of length 2N - 1 treats its ends unequally
@given(shapes, spacings, seeds)
def test_reflection(method, shape, spacing, seed):
    u1, u2 = noise(shape, seed)
    mirrored = lensmass.solve(-u1[:, ::-1], u2[:, ::-1], method, spacing)[:, ::-1]
    assert relative_error(mirrored, lensmass.solve(u1, u2, method, spacing)) < tolerance(method)


@pytest.mark.parametrize("method", ALL)
def test_results_are_new_arrays_and_calls_are_independent(method):
    solver = lensmass.plan(method, (9, 12))
    u = noise((9, 12))
    before = u.copy()
    first = solver.solve(*u)
    kept = first.values.copy()
    solver.solve(*noise((9, 12), 1))
    again = solver.solve(*u)
    assert np.array_equal(u, before)
    assert np.array_equal(first.values, kept)
    assert np.array_equal(again.values, kept)
    assert again.iterations == first.iterations
    assert first.values.flags.owndata
    assert abs(kept.mean()) < 1e-14


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("method", ALL)
def test_a_stack_is_its_fields_one_by_one(method, threads):
    u1, u2 = noise((5, 10, 7))
    stack = lensmass.solve(u1, u2, method, threads=threads)
    singles = np.array([lensmass.solve(a, b, method) for a, b in zip(u1, u2, strict=True)])
    assert relative_error(stack, singles) < 1e-13
    assert lensmass.solve(u1[:0], u2[:0], method).shape == (0, 10, 7)


@pytest.mark.parametrize("method", ALL)
def test_float32(method):
    u = noise((21, 26))
    values = lensmass.solve(*u, method, dtype="float32")
    assert values.dtype == np.float32
    assert relative_error(values, lensmass.solve(*u, method)) < 2e-5


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_the_scale_of_u_does_not_matter(method, scale):
    u = noise((8, 9))
    scaled = lensmass.solve(*u * scale, method)
    assert relative_error(scaled, scale * lensmass.solve(*u, method)) < 1e-7


@pytest.mark.parametrize("method", ALL)
def test_a_solver_can_be_shared_between_threads(method):
    solver = lensmass.plan(method, (24, 24))
    fields = [noise((24, 24), s) for s in range(16)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda u: solver.solve(*u).values, fields))
    assert np.array_equal(results, [solver.solve(*u).values for u in fields])


@pytest.mark.parametrize("n", [32, 100])
def test_sor_takes_about_five_n_sweeps(n):
    solution = lensmass.plan("sor", (n, n)).solve(*smooth_field(n)[1:])
    assert 4 * n < solution.iterations < 5.5 * n
    assert 0 < solution.residual <= 1e-8


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (7, 3), (11, 19), (18, 13)])
def test_plain_relaxation_matches_dense_least_squares_on_the_papers_field(shape):
    u = noise(shape)
    values = lensmass.solve(*u, "sor-plain", spacing=(0.7, 1.9), tol=1e-12)
    assert relative_error(values, least_squares(*u, (0.7, 1.9), first_edges=0.5)) < 1e-9


@pytest.mark.parametrize("n", [10, 32, 100])
def test_plain_relaxation_takes_under_seven_n_sweeps(n):
    for u in (noise((n, n)), smooth_field(n)[1:]):
        solution = lensmass.plan("sor-plain", (n, n)).solve(*u)
        assert 3 * n < solution.iterations < 7 * n
        assert 1e-10 < solution.residual <= 1e-8


def test_plain_relaxation_has_one_order_and_one_field():
    with pytest.raises(ValueError, match="no order 4"):
        lensmass.plan("sor-plain", (4, 4), order=4)
    with pytest.raises(ValueError, match="full rectangles"):
        lensmass.plan("sor-plain", (4, 4), mask=np.eye(4))


@pytest.mark.parametrize("method", ["sor", "sor-plain"])
@pytest.mark.parametrize("options", [{"max_iterations": 5}, {"tol": 1e-30}])
def test_sor_raises_when_it_does_not_converge(method, options):
    with pytest.raises(lensmass.ConvergenceError, match="max_iterations or tol"):
        lensmass.solve(*noise((20, 20)), method, **options)


@pytest.mark.parametrize("method", ALL)
def test_an_iteration_never_returns_short_of_its_tolerance(method):
    u = noise((30, 30))
    if lensmass.plan(method, (30, 30)).solve(*u).iterations is None:
        pytest.skip("a direct method")
    with pytest.raises(lensmass.ConvergenceError):
        lensmass.solve(*u, method, max_iterations=1)


def test_a_method_s_default_order_is_no_more_than_it_declares(monkeypatch):
    modest = registry._METHODS["sor"]._replace(traits=lensmass.Traits(order=2))
    monkeypatch.setitem(registry._METHODS, "modest", modest)
    u = noise((7, 9))
    values = lensmass.solve(*u, "modest")
    assert relative_error(values, least_squares(*u, order=2)) < 1e-6


def test_direct_methods_report_no_iterations():
    solution = lensmass.plan("dct", (5, 5)).solve(*noise((5, 5)))
    assert solution.iterations is None
    assert solution.residual is None
