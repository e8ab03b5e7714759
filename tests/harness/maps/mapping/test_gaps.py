import numpy as np
import pytest
from astropy.io import fits

from lensbench import ShearMaps, reconstruct
from skies import flat_catalogue, places


def mapped(keep, **options):
    return reconstruct(
        flat_catalogue(keep=keep, **options), smoothing=0.5, size=(48, 48), pixel=0.25, rotations=0
    )


def whole(x, y):
    return np.ones(x.shape)


@pytest.mark.parametrize(
    "keep",
    [
        lambda x, y: 1.0 * (abs(x - 2.5) > 1),
        lambda x, y: 1.0 * (abs(0.6 * x - 0.8 * y - 2) > 1),
        lambda x, y: 1.0 * (np.hypot(x % 2.4 - 0.5, y % 2.4 - 2) > 0.45),
        lambda x, y: np.where(x > 2, 0.1, 1),
    ],
    ids=["gap", "slanted gap", "holes", "shallow part"],
)
def test_gaps_cost_little_where_there_are_data(keep):
    truth = mapped(whole, count=40000)
    where = keep(*places(truth)) == 1
    errors = [
        np.mean(
            [
                np.nanvar((mapped(each, noise=0.2, seed=seed).kappa - truth.kappa)[where])
                for seed in range(8)
            ]
        )
        for each in (keep, whole)
    ]
    assert np.sqrt(errors[0] / errors[1]) < 1.15


def test_the_middle_of_a_gap_is_no_data_and_the_map_has_one_zero_point():
    result = mapped(lambda x, y: abs(x - 2.5) > 1, count=20000)
    truth = mapped(whole, count=20000)
    x, _ = places(result)
    assert np.isnan(result.kappa[abs(x - 2.5) < 0.3]).all()
    assert np.ptp((result.kappa - truth.kappa)[abs(x - 2.5) > 1.2]) < 0.04
    assert np.nanmean(np.log1p(-result.kappa)) == pytest.approx(0, abs=1e-12)


def test_a_lens_in_the_shallow_part_keeps_its_height():
    thin, full = (
        mapped(keep, count=60000) for keep in (lambda x, y: np.where(x < 2, 0.1, 1), whole)
    )
    assert thin.peaks[0].kappa == pytest.approx(full.peaks[0].kappa, rel=0.03)


def test_kaiser_squires_agrees_on_a_weak_lens_even_with_empty_pixels():
    catalogue = flat_catalogue(0.02, count=5000, core=0.7)
    ours, theirs = (
        reconstruct(catalogue, smoothing=0.6, mean_kappa=0.1, method=m)
        for m in ("finite-field", "kaiser-squires")
    )
    assert abs(ours.kappa - theirs.kappa)[10:-10, 10:-10].max() < 0.15 * np.ptp(ours.kappa)
    assert theirs.settings["METHOD"][0] == "kaiser-squires"
    assert np.std(theirs.b_mode) < 0.2 * np.std(theirs.kappa)


def test_mice_with_its_weights(outside_data):
    from scipy.ndimage import gaussian_filter

    names = "g1", "g2", "covmat", "true_convergence_map"
    g1, g2, noise, truth = (
        fits.getdata(outside_data / f"mice/exp_wiener_miceDSV_{name}.fits") for name in names
    )
    result = reconstruct(ShearMaps(g1, g2, noise < 1, weights=1 / noise), smoothing=3, rotations=0)
    assert (
        np.corrcoef(result.kappa[result.mask], gaussian_filter(truth, 3)[result.mask])[0, 1] > 0.48
    )
