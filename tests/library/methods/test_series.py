import itertools

import numpy as np
import pytest

import lensmass
from truths import centres, relative_error, smooth_field

SHAPE = (9, 12)
SPACING = (0.4, 0.7)
U = np.random.default_rng(0).standard_normal((2, *SHAPE))


def test_the_gradients_are_orthonormal():
    slopes = np.array([np.ravel(f[1:]) for f in lensmass.cosine_basis(SHAPE, None, SPACING)])
    assert slopes @ slopes.T * 0.4 * 0.7 == pytest.approx(np.eye(9 * 12 - 1), abs=1e-12)


def test_the_normalisation_is_the_papers():
    h = np.pi / 16
    x, y = centres((16, 16), (h, h))
    basis = [f[0] for f in lensmass.cosine_basis((16, 16), 3, h)]
    assert basis[1] == pytest.approx(np.sqrt(2) / (np.pi * 2) * np.cos(2 * x))
    assert basis[4] == pytest.approx(2 / (np.pi * np.sqrt(5)) * np.cos(2 * x) * np.cos(y))


def test_the_appendix_coefficients():
    n = 400
    series = lensmass.cosine_series(np.ones((n, n)), np.zeros((n, n)), np.pi / n, modes=8)
    alpha = np.arange(1, 8)
    amplitudes = series.coefficients[0, 1:] * np.sqrt(2) / (np.pi * alpha)
    assert amplitudes == pytest.approx(-4 / (np.pi * alpha**2) * (alpha % 2), rel=2e-4, abs=1e-12)
    assert abs(series.coefficients[1:]).max() < 1e-12


def test_sines_are_not_complete():
    n = 32
    h = np.pi / n
    x, y = centres((n, n), (h, h))
    sines = [
        (
            np.sin(a * x) * np.sin(b * y),
            a * np.cos(a * x) * np.sin(b * y),
            b * np.sin(a * x) * np.cos(b * y),
        )
        for a, b in itertools.product(range(1, 6), repeat=2)
    ]
    result = lensmass.direct_method(np.ones((n, n)), np.zeros((n, n)), sines, h)
    assert abs(result.coefficients).max() < 1e-12
    assert result.misfit == pytest.approx(np.pi**2 / 2)


def test_s_never_rises_as_modes_are_added():
    misfits = [lensmass.cosine_series(*U, SPACING, modes).misfit for modes in range(1, 13)]
    assert misfits[0] == pytest.approx((U**2).sum() * 0.4 * 0.7 / 2)
    assert (np.diff(misfits) < 0).all()


@pytest.mark.parametrize("modes", [2, (3, 7), None])
def test_the_linear_system_gives_the_fast_series(modes):
    fast = lensmass.cosine_series(*U, SPACING, modes)
    slow = lensmass.direct_method(*U, lensmass.cosine_basis(SHAPE, modes, SPACING), SPACING)
    assert slow.coefficients == pytest.approx(fast.coefficients.ravel()[1:])
    assert slow.misfit == pytest.approx(fast.misfit)
    assert relative_error(slow.values, fast.values) < 1e-12


def test_the_series_converges_to_the_true_map():
    truth, *u = smooth_field(200)
    assert relative_error(lensmass.cosine_series(*u, 1 / 200).values, truth) < 2e-3


def test_any_basis_on_any_mask_finds_a_planted_solution():
    x, y = centres((20, 20))
    mask = (x < 8) | (y < 9)
    u = np.where(mask, [2 * x * y, x**2 - 3], np.nan)
    basis = [x**2 * y, y, x * 1e-9, np.ones_like(x), x * y]
    result = lensmass.direct_method(*u, basis, mask=mask)
    truth = np.where(mask, x**2 * y - 3 * y, np.nan)
    assert result.coefficients[[0, 1, 3, 4]] == pytest.approx([1, -3, 0, 0], abs=1e-9)
    assert relative_error(result.values, truth - np.nanmean(truth)) < 1e-12
    assert result.misfit < 1e-15


def test_the_solvers_minimise_the_discrete_s():
    mask = U[0] > -1
    best = lensmass.solve(*U, spacing=SPACING, mask=mask)
    least = lensmass.misfit(best, *U, SPACING, mask)
    for step in np.random.default_rng(1).normal(0, 1e-3, (5, *SHAPE)):
        assert lensmass.misfit(best + step, *U, SPACING, mask) > least
    flat = lensmass.misfit(np.zeros(SHAPE), np.full(SHAPE, 2), np.zeros(SHAPE), SPACING)
    assert flat == pytest.approx(2**2 / 2 * 9 * 11 * 0.4 * 0.7)


@pytest.mark.parametrize("modes", [0, 13, (10, 2), (1, 2, 3), 2.5])
def test_bad_modes_are_named(modes):
    with pytest.raises(ValueError, match="modes"):
        lensmass.cosine_series(*U, modes=modes)


@pytest.mark.parametrize("basis", [[], [np.ones((3, 3))], [np.full(SHAPE, np.nan)]])
def test_a_bad_basis_is_named(basis):
    with pytest.raises(ValueError, match="basis"):
        lensmass.direct_method(*U, basis)
