"""Masses with no mean kappa given, against GalSim's halos."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

from lensbench import ShearMaps, read_catalogue, reconstruct
from lensbench._maps.mapping.grid import GriddedShear, Samples, grid_maps
from lensbench._maps.mapping.halos import MeanKappa, find_halos
from lensbench._maps.mapping.masses import _with_model_sheet
from lensbench._maps.mapping.peaks import GridPeak, _core_summits
from lensbench._maps.mapping.profiles import NfwHalo, Surroundings
from lensbench._maps.mapping.sky import ShearModel, for_one_plane
from lensbench._maps.writers.mass_picture import draw
from lensbench._maps.writers.picture_plan import plan_picture
from skies import flat_catalogue, halo_catalogue, places, save, sky_catalogue, wcs_of

LENS = {"z_lens": 0.3, "cosmology": "70,0.3", "rotations": 0}
PLANE = LENS | {"z_source": 1}
# GalSim's halo of 1e15 solar masses with c = 4, by integrating its convergence.
WITHIN = {1.5: 3.21e14, 1.87: 4.10e14, 2.5: 5.51e14}


@pytest.mark.parametrize("side", [8, 12, 24])
def test_the_mass_does_not_depend_on_the_field(side):
    result = reconstruct(halo_catalogue(side), aperture=2.5, **PLANE)
    peak = result.peaks[0]
    assert peak.aperture.mass == pytest.approx(WITHIN[2.5], rel=0.025)
    assert peak.halo.m200 == pytest.approx(1e15, rel=0.03)
    assert peak.halo.c200 == pytest.approx(4, rel=0.05)
    assert np.nanmean(result.kappa) == pytest.approx(result.settings["MEANKAPP"][0])


def test_an_aperture_of_two_windows_in_megaparsecs():
    result = reconstruct(halo_catalogue(20), smoothing=1, aperture=500 * units.kpc, **PLANE)
    assert result.peaks[0].aperture.mass == pytest.approx(WITHIN[1.87], rel=0.02)


def halo_maps(dy=0.2, dx=0.2):
    """GalSim's halo in the middle of a field of 12', on pixels of those sides."""
    halo = pytest.importorskip("galsim").NFWHalo(0.7e15, 4, 0.3)
    x, y = np.meshgrid(np.arange(dx / 2 - 6, 6, dx), np.arange(dy / 2 - 6, 6, dy))
    g1, g2 = (each.reshape(x.shape) for each in halo.getShear((60 * x.ravel(), 60 * y.ravel()), 1))
    return ShearMaps(g1, g2, x < 99, wcs_of(["X", "Y"], cdelt=[dx, dy], cunit=["arcmin"] * 2))


@pytest.mark.parametrize("options", [{}, {"smoothing": 0.5}])
@pytest.mark.parametrize("sides", [(0.2, 0.2), (0.1, 0.2), (0.2, 0.1)])
def test_shear_maps_get_the_same_fit(options, sides):
    peak = reconstruct(halo_maps(*sides), aperture=2.5, **PLANE, **options).peaks[0]
    assert peak.aperture.mass == pytest.approx(WITHIN[2.5], rel=0.04)
    assert peak.halo.m200 == pytest.approx(1e15, rel=0.05)


@pytest.mark.parametrize("sides", [(0.1, 0.3), (0.3, 0.1)])
def test_rings_are_round_on_oblong_pixels(sides):
    gridded = grid_maps(halo_maps(*sides), (1, 1), None)
    centre = 6 + 6j
    sectors = Surroundings(gridded, [centre], 4, 1).sectors([centre], np.array([1, 4]))
    area = sectors.weight.sum() * np.prod(sides)  # each pixel weighs 1
    assert area == pytest.approx(np.pi * (4**2 - 1), rel=0.02)


def test_the_shear_profile_is_the_halos_out_to_the_farthest_corner():
    profile = reconstruct(halo_catalogue(8, [(1, 1, 1e15, 4)]), **PLANE).profile
    halo = pytest.importorskip("galsim").NFWHalo(0.7e15, 4, 0.3)
    along_x, _ = halo.getShear((60 * profile.radius, 0 * profile.radius), 1)
    outside_the_core = profile.radius > 1
    assert len(profile.radius) == 10
    assert profile.radius[0] < 0.5
    assert 0.7 < profile.radius[-1] / np.hypot(5, 5) < 1
    for found in (profile.tangential, profile.model):
        np.testing.assert_allclose(found[outside_the_core], -along_x[outside_the_core], rtol=0.05)
    np.testing.assert_allclose(profile.cross[outside_the_core], 0, atol=0.005)


def test_a_fitted_sheet_gives_the_map_that_its_mean_would_give():
    catalogue = halo_catalogue(6)
    fitted = reconstruct(catalogue, aperture=2.5, **PLANE)
    halo = pytest.importorskip("galsim").NFWHalo(0.7e15, 4, 0.3)
    x, y = places(fitted)
    true_mean = halo.getConvergence((60 * x[fitted.mask], 60 * y[fitted.mask]), 1).mean()
    mean = fitted.settings["MEANKAPP"][0]
    assert mean == pytest.approx(true_mean, rel=0.03)
    given = reconstruct(catalogue, mean_kappa=mean, **PLANE)
    np.testing.assert_allclose(fitted.kappa, given.kappa, atol=1e-9)
    said = " ".join(fitted.notes)
    assert "within 2.5 arcmin, or 0.668 Mpc" in said  # one arcminute is 0.2673 Mpc at z = 0.3
    assert "(flat, H0 70, Omega_m 0.3)" in said


def test_the_sheet_gives_any_map_the_mean_of_the_halos():
    gridded = grid_maps(halo_maps(), (1, 1), None)
    kappa = np.random.default_rng(0).uniform(0, 0.6, gridded.mask.shape)
    found = SimpleNamespace(kappa=kappa, mask=gridded.mask, model=ShearModel(spread=1.2))
    halos = [NfwHalo(6 + 6j, 1e15, 4, for_one_plane(0.3, 1.0, "70,0.3"))]
    x, y = np.meshgrid(*2 * [np.arange(-6 + 0.01, 6, 0.02)])
    halo = pytest.importorskip("galsim").NFWHalo(0.7e15, 4, 0.3)
    true_mean = halo.getConvergence((60 * x.ravel(), 60 * y.ravel()), 1).mean()

    moved = _with_model_sheet(found, halos, gridded)

    assert moved.mean() == pytest.approx(true_mean, rel=0.005)
    # GalSim checks the model's mean, to within the pixels. The sheet must then meet it exactly.
    assert moved.mean() == pytest.approx(MeanKappa(gridded, gridded.mask)(halos), rel=1e-9)
    # A sheet multiplies 1 - kappa by one factor everywhere, for sources of this spread.
    factors = (1 - 1.2 * moved) / (1 - 1.2 * kappa)
    assert np.ptp(factors) < 1e-9


def halos_at(catalogue, *summits, given=None):
    """The halos of summits, each as x, y and S/N. ``given`` is one of them that a user named."""
    weights = catalogue.weight
    shear = catalogue.e1 + 1j * catalogue.e2
    samples = Samples(10 * catalogue.x + 60, 10 * catalogue.y + 60, weights, shear)
    mask = np.ones((120, 120), bool)
    gridded = GriddedShear(None, None, None, mask, samples, None, 0.1, 0.3, "arcmin")
    summits = [
        GridPeak(10 * x + 59.5, 10 * y + 59.5, snr, is_given=(x, y, snr) == given)
        for x, y, snr in summits
    ]
    geometry = for_one_plane(0.3, 1.0, "70,0.3")
    return find_halos(summits, np.full(mask.shape, 0.01), mask, gridded, geometry, 1.0)


def test_a_peak_in_the_core_of_a_stronger_one_is_no_halo():
    halos, failure = halos_at(halo_catalogue(12), (0.6, 0, 20), (0, 0, 30))
    assert [member.significance for member in halos.members] == [30]
    assert failure is None
    assert list(halos.rejected.values()) == ["it is in the core of a stronger halo"]


def test_a_given_centre_comes_before_a_stronger_peak_in_its_core():
    halos, _ = halos_at(halo_catalogue(12), (0.6, 0, 30), (0, 0, 20), given=(0, 0, 20))
    assert [member.is_given for member in halos.members] == [True]
    assert list(halos.rejected.values()) == ["it is in the core of a stronger halo"]


def test_each_halo_needs_a_dozen_sectors_with_galaxies():
    catalogue = halo_catalogue(12, [(-3, 0, 1e15, 4), (3, 0, 1e15, 4)], count=16)
    halos, failure = halos_at(catalogue, (-3, 0, 30), (3, 0, 30))
    assert halos.fit is None
    assert "too few galaxies" in failure


def test_two_halos_are_fitted_together():
    catalogue = halo_catalogue(16, [(-2, 0, 8e14, 4), (2.5, 1, 5e14, 4)], count=8000)
    result = reconstruct(catalogue, smoothing=0.5, aperture=2.5, **PLANE)
    first, second = result.peaks[:2]
    assert "peaks 1 and 2 overlap" in result.notes[-1]
    assert first.halo.m200 == pytest.approx(8e14, rel=0.05)
    assert second.halo.m200 == pytest.approx(5e14, rel=0.05)


def test_a_field_inside_the_halo_gives_no_mass_and_says_why():
    with pytest.warns(UserWarning, match="the field is too small"):
        result = reconstruct(halo_catalogue(3.4), **PLANE)
    assert np.isnan(result.peaks[0].aperture.mass)
    assert result.settings["SHEETFIX"][0] == "arbitrary"
    given = reconstruct(halo_catalogue(3.4), mean_kappa=0.178, aperture=1.5, **PLANE)
    assert given.peaks[0].aperture.mass == pytest.approx(WITHIN[1.5], rel=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_peaks_of_noise_get_no_mass(seed):
    lensed = reconstruct(halo_catalogue(40, noise=0.25, count=20000, seed=seed), **PLANE)
    assert [peak.no_mass is None for peak in lensed.peaks] == [True] + [False] * 4
    with pytest.warns(UserWarning, match="no peak is clearly a halo"):
        empty = reconstruct(flat_catalogue(0, noise=0.25, seed=seed), **PLANE)
    assert all(np.isnan(peak.aperture.mass) for peak in empty.peaks)


def test_the_errors_are_the_scatter_and_include_the_fit():
    options = PLANE | {"smoothing": 0.7, "aperture": 2.5, "centre": (0, 0)}
    catalogues = [halo_catalogue(10, noise=0.2, count=1600, seed=seed) for seed in range(50)]
    found = [reconstruct(catalogue, **options).peaks[0] for catalogue in catalogues]
    options["rotations"] = 50
    fitted = reconstruct(catalogues[0], **options).peaks[0].aperture
    given = reconstruct(catalogues[0], mean_kappa=0.054, **options).peaks[0].aperture
    assert fitted.error > 1.3 * given.error
    assert np.std([each.aperture.mass for each in found]) == pytest.approx(fitted.error, rel=0.3)
    stated = np.mean([each.halo.m200_error for each in found])
    assert np.std([each.halo.m200 for each in found]) == pytest.approx(stated, rel=0.3)


def test_a_given_centre_is_kept_however_faint():
    catalogue = halo_catalogue(12, [(1, -2, 2e14, 4)], noise=0.3, count=3000)
    peak = reconstruct(catalogue, centre=(1, -2), **PLANE).peaks[0]
    assert (peak.x, peak.y) == pytest.approx((1, -2))
    assert abs(peak.halo.m200 - 2e14) < 3 * peak.halo.m200_error


@pytest.mark.parametrize("centre", [(6.2, 0), (-6.2, 0), (0, 6.2), (0, -6.2)])
def test_a_centre_just_off_the_map_is_refused_and_the_middle_is_named(centre):
    with pytest.raises(ValueError, match="outside the map") as refusal:
        reconstruct(flat_catalogue(), size=40, rotations=0, centre=centre)
    middle = re.search(r"middle is at (\S+),(\S+)\. ", str(refusal.value)).groups()
    assert [float(each) for each in middle] == pytest.approx([0, 0], abs=0.01)


def test_two_centres_in_one_pixel_are_refused():
    with pytest.raises(ValueError, match="in one pixel"):
        reconstruct(flat_catalogue(), size=40, rotations=0, centre=[(1.05, 1.05), (1.06, 1.05)])


def test_a_given_centre_replaces_the_peak_beside_it_and_no_other():
    catalogue = halo_catalogue(12, [(-3, 0, 5e14, 4), (3, 0, 5e14, 4)])
    with pytest.warns(UserWarning, match="takes the place"):
        peaks = reconstruct(catalogue, centre=(-2.7, 0), smoothing=0.5, rotations=0).peaks
    bright = [peak.x for peak in peaks if peak.kappa > peaks[0].kappa / 2]
    assert bright == pytest.approx([-2.7, 3], abs=0.15)


def test_a_masked_core_reaches_to_the_far_side_of_its_pixels():
    cores = np.zeros((9, 9), bool)
    cores[4, 2:7] = True
    (summit,) = _core_summits(cores, np.ones((9, 9), int), 1, np.ones((9, 9)))
    assert summit.pixel == (4, 4)
    assert summit.core_radius == 2.5


def members(x, y):
    return np.where(np.arange(len(x)) % 2 * (np.hypot(x, y) < 3), 0.3, 1.0)


def deep_centre(x, y):
    return np.where(np.maximum(abs(x), abs(y)) < 3, 1.5, 0.7)


@pytest.mark.parametrize("redshift", [members, deep_centre])
def test_each_galaxy_counts_by_its_redshift(redshift):
    catalogue = halo_catalogue(16, count=8000, redshift=redshift)
    peak = reconstruct(catalogue, smoothing=0.5, aperture=1.5, **LENS).peaks[0]
    assert peak.aperture.mass == pytest.approx(WITHIN[1.5], rel=0.025)


def test_redshifts_count_by_their_response():
    catalogue = halo_catalogue(
        16, count=8100, redshift=lambda x, y: np.resize([0.4, 1, 1.5], len(x))
    )
    response = np.resize([1.3, 1, 0.7], len(catalogue.x))
    shapes = {"e1": response * catalogue.e1, "e2": response * catalogue.e2, "response": response}
    peak = reconstruct(replace(catalogue, **shapes), smoothing=0.6, aperture=2.5, **LENS).peaks[0]
    assert peak.aperture.mass == pytest.approx(WITHIN[2.5], rel=0.025)


def test_weighting_by_redshift_raises_the_significance():
    catalogue = halo_catalogue(
        12, noise=0.2, redshift=lambda x, y: np.resize([0.2, 0.2, 1.5], len(x))
    )
    plain = reconstruct(catalogue, smoothing=0.8).peaks[0].snr
    weighted = reconstruct(catalogue, smoothing=0.8, z_lens=0.3).peaks[0].snr
    assert weighted > 1.3 * plain  # the square root of 3, but for noise


def texts(result):
    figure = draw(plan_picture(result))
    titles = [axes.get_title() for axes in figure.axes]
    return " ".join([*titles, *(text.get_text() for text in figure.texts)])


def test_the_picture_says_how_the_zero_was_fixed_and_what_was_flipped():
    catalogue = halo_catalogue(12, noise=0.1)
    plain = texts(reconstruct(replace(catalogue, e2=-catalogue.e2), flip="g2", rotations=0))
    assert "zero is arbitrary" in plain
    assert "g2 flipped" in plain
    fitted = texts(reconstruct(catalogue, **PLANE))
    assert "zero from the NFW fit" in fitted
    assert "M200c" in fitted


def test_the_picture_s_ticks_are_where_the_wcs_puts_them():
    result = reconstruct(sky_catalogue(ra=0.01, dec=-60, count=1000)[0], rotations=0)
    picture = plan_picture(result)
    ra, _ = result.wcs.pixel_to_world_values(picture.x_axis.places, -0.5)
    _, dec = result.wcs.pixel_to_world_values(-0.5, picture.y_axis.places)
    assert min(len(ra), len(dec)) >= 2
    np.testing.assert_allclose(
        (ra - np.array(picture.x_axis.labels, float) + 1) % 360, 1, atol=1e-5
    )
    np.testing.assert_allclose(dec, np.array(picture.y_axis.labels, float), atol=1e-5)


def test_a_centre_and_an_aperture_from_the_command_line(cli):
    save(sky_catalogue(noise=0.05, count=1500)[0], "a.fits")
    options = "reconstruct", "a.fits", "--z-lens", 0.3, "--z-source", 1, "--no-picture"
    assert cli(*options, "--centre", "10:00:05.6,+02:01:24", "--aperture", "400kpc").status == 0
    header = fits.getheader("map.fits")
    assert header["APERTURE"] * header["ARCMIN"] == pytest.approx(0.4)
    assert fits.getdata("map.fits", "PEAKS")[0][:2] == pytest.approx((150.023333, 2.023333))
    for bad in ("--centre=1", "--centre=a,b", "--centre=0,0", "--aperture=2pc", "--aperture=2"):
        result = cli(*options, "--overwrite", bad)
        assert result.status == 2
        assert bad.partition("=")[0] in result.err


@pytest.mark.parametrize(
    ("name", "ra", "dec", "z_lens"),
    [("a1703", 198.771833, 51.817389, 0.277), ("sdss1138", 174.537292, 27.908528, 0.451)],
)
def test_half_of_a_subaru_field_gives_the_same_mass(outside_data, name, ra, dec, z_lens):
    whole = read_catalogue(outside_data / f"subaru/shear_{name}.dat")
    inner = (abs(whole.x - ra) < np.ptp(whole.x) / 4) & (abs(whole.y - dec) < np.ptp(whole.y) / 4)
    half = replace(whole, weight=whole.weight * inner)
    first, second = (reconstruct(each, z_lens=z_lens, z_source=1) for each in (whole, half))
    assert first.settings["APERTURE"] == second.settings["APERTURE"]
    found = second.peaks[0].aperture
    assert abs(found.mass - first.peaks[0].aperture.mass) < found.error
