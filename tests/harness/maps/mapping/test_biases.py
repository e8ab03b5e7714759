"""A mass is right within its error, or a warning says why not. The lenses are GalSim's."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lensbench import read_catalogue, reconstruct
from skies import halo_catalogue

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LENS = {"z_lens": 0.3, "z_source": 1, "cosmology": "70,0.3", "rotations": 0}
SIMULATED = Path(__file__).parents[3] / "samples/catalogue-format-1.fits"


def said(result):
    return " ".join(result.warnings)


def without(catalogue, is_hidden):
    return replace(catalogue, weight=1.0 * ~is_hidden(catalogue.x, catalogue.y))


def test_an_ordinary_cluster_has_no_warning_and_says_what_its_numbers_mean():
    result = reconstruct(halo_catalogue(12, noise=0.2, count=3000), **LENS)
    assert result.warnings == ()
    assert "A mass is projected" in " ".join(result.notes)
    assert result.profile.fitted_range == pytest.approx((0.25 / 0.2673, 3 / 0.2673), rel=0.01)


def test_the_error_of_a_small_aperture_is_its_scatter():
    options = LENS | {"smoothing": 1.0, "aperture": 0.5, "centre": (0, 0)}
    catalogues = [halo_catalogue(10, noise=0.1, count=1600, seed=seed) for seed in range(20)]
    masses = [reconstruct(catalogue, **options).peaks[0].aperture.mass for catalogue in catalogues]
    error = reconstruct(catalogues[0], **options | {"rotations": 50}).peaks[0].aperture.error
    assert error == pytest.approx(np.std(masses), rel=0.35)


def test_an_aperture_under_a_pixel_is_refused():
    with pytest.raises(ValueError, match="less than a pixel"):
        reconstruct(halo_catalogue(12), smoothing=1.0, aperture=0.1, **LENS)


def test_a_small_aperture_with_no_fit_behind_it_is_doubted():
    result = reconstruct(halo_catalogue(3.4), mean_kappa=0.178, aperture=0.2, **LENS)
    assert "so small an aperture" in said(result)


@pytest.mark.parametrize(
    "is_hidden",
    [lambda x, y: np.hypot(x, y) < 1.3, lambda x, y: abs(x) < 0.7],
    ids=["hole", "strip"],
)
def test_the_peaks_on_the_rim_of_a_gap_are_one_halo(is_hidden):
    catalogue = without(halo_catalogue(12, noise=0.1, count=6000), is_hidden)
    result = reconstruct(catalogue, smoothing=0.4, **LENS)
    masses = [peak.halo.m200 for peak in result.peaks if peak.halo]
    assert masses == pytest.approx([1e15], rel=0.15)
    assert "hides the core of peak 1" in said(result)


def test_a_gap_beside_a_halo_leaves_its_peak_alone():
    catalogue = halo_catalogue(12, noise=0.05, count=6000)
    result = reconstruct(without(catalogue, lambda x, y: np.hypot(x - 1.6, y) < 1), **LENS)
    assert result.warnings == ()
    assert np.hypot(result.peaks[0].x, result.peaks[0].y) < 0.3


def test_a_light_fit_does_not_make_a_small_field_large_enough():
    result = reconstruct(halo_catalogue(3.6, [(0, 0, 5e13, 4)]), **LENS)
    assert "the field is too small" in said(result)


def test_a_peak_just_over_the_threshold_is_doubted_unless_its_centre_is_given():
    catalogue = halo_catalogue(12, [(0, 0, 1.2e14, 4)], noise=0.3, count=3000)
    assert "just over" in said(reconstruct(catalogue, **LENS))
    assert reconstruct(catalogue, centre=(0, 0), **LENS).warnings == ()


def test_a_centre_beside_a_peak_names_the_peak():
    result = reconstruct(halo_catalogue(12, noise=0.1), smoothing=1.0, centre=(2, 0), **LENS)
    assert "takes the place of a peak" in said(result)
    assert "arcmin away" in said(result)


def test_more_halos_than_are_fitted_are_reported(monkeypatch):
    monkeypatch.setattr("lensbench._maps.mapping.halos._MOST_FITTED", 2)
    halos = [(x, y, 5e14, 4) for x in (-5, 5) for y in (-5, 5)]
    result = reconstruct(halo_catalogue(20, halos, noise=0.05), **LENS)
    assert "more halos than the 2 that were fitted" in said(result)


@pytest.mark.parametrize(
    ("select", "options", "sheet"),
    [
        (None, {}, "given"),
        ("weight > 0", {}, "given"),
        ("dec > 30", {}, "arbitrary"),
        (None, {"size": 64, "pixel": 0.08}, "arbitrary"),
        (None, {"z_lens": 0.3, "z_source": 1.5, "centre": (180, 30)}, "NFW fit"),
    ],
)
def test_a_simulation_s_mean_kappa_serves_only_its_own_map(select, options, sheet):
    catalogue = read_catalogue(SIMULATED, select=select)
    assert reconstruct(catalogue, rotations=0, **options).settings["SHEETFIX"][0] == sheet
