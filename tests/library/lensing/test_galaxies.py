import numpy as np
import pytest

import lensmass
from truths import centres

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(-3, 23, (2, 4000))
E1, E2 = RNG.normal(0, 0.3, (2, 4000))
W = RNG.uniform(0, 2, 4000)


@pytest.mark.parametrize("smoothing", [0.6, 1.7, 9.0])
def test_matches_the_direct_sum(smoothing):
    shape = (16, 25)
    spacing = (1.2, 0.8)
    result = lensmass.shear_from_galaxies(
        X, Y, E1, E2, shape, smoothing=smoothing, spacing=spacing, weights=W
    )
    x, y = (c[..., None] for c in centres(shape, spacing))
    window = np.exp(-((x - X) ** 2 + (y - Y) ** 2) / (2 * smoothing**2))
    assert result.mask.all()
    assert result.galaxies == pytest.approx(window.sum(-1), rel=2e-4)
    assert result.g1 == pytest.approx(window @ (W * E1) / (window @ W), abs=1e-4)
    assert result.g2 == pytest.approx(window @ (W * E2) / (window @ W), abs=1e-4)


def test_the_mask_follows_the_coverage():
    kept = (X < 14) & (np.hypot(X - 6, Y - 10) > 4)
    result = lensmass.shear_from_galaxies(X, Y, E1, E2, (20, 20), smoothing=1, weights=1e300 * kept)
    assert result.mask[:4, :14].all()
    assert not result.mask[:, 16:].any()
    assert not result.mask[9:11, 5:7].any()
    assert np.array_equal(np.isfinite(result.g1), result.mask)


def test_galaxies_far_away_or_none_at_all_leave_an_empty_mask():
    for x in ([], [1e300, -1e300]):
        assert not lensmass.shear_from_galaxies(x, x, x, x, (4, 4), smoothing=1).mask.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:5]}, "y has shape"),
        ({"e1": np.append(E1[1:], np.nan)}, "e1 has NaN"),
        ({"weights": -W}, "negative"),
        ({"smoothing": 0.01}, "quarter of a pixel"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"shape": (10**7, 10**7)}, "of memory"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"x": X, "y": Y, "e1": E1, "e2": E2, "shape": (9, 9), "smoothing": 1}
    with pytest.raises(ValueError, match=message):
        lensmass.shear_from_galaxies(**arguments | change)


def test_the_middle_of_a_gap_is_masked_however_dense_its_sides():
    x, y = np.random.default_rng(0).uniform(0, 20, (2, 40000))
    result = lensmass.shear_from_galaxies(
        x, y, 0 * x + 0.1, 0 * x, (20, 20), smoothing=1, weights=abs(x - 10) > 2
    )
    assert result.galaxies[:, 9:11].min() > 3
    assert np.flatnonzero(~result.mask[10]).tolist() == [9, 10]
    np.testing.assert_allclose(result.sums, result.galaxies * np.array([1, 0.1, 0])[:, None, None])
