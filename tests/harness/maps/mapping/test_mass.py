import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import constants
from astropy.cosmology import FlatLambdaCDM, LambdaCDM
from astropy.io import fits
from astropy.table import Table

from lensbench import Catalogue, ShearMaps, reconstruct
from skies import flat_catalogue, places, sky_catalogue, wcs_of
from truths import centres, isothermal

FLAT = FlatLambdaCDM(70, 0.3)


def critical(cosmology, z_source):
    with warnings.catch_warnings(action="ignore"):  # the newest astropy has another name for it
        between = cosmology.angular_diameter_distance_z1z2(0.3, z_source)
    distance = cosmology.angular_diameter_distance
    ratio = distance(z_source) / distance(0.3) / between
    return (constants.c**2 / (4 * np.pi * constants.G) * ratio).to_value("Msun/Mpc2")


def test_a_galsim_halo_behind_which_the_sources_are_spread():
    galsim = pytest.importorskip("galsim")
    rng = np.random.default_rng(0)
    halo = galsim.NFWHalo(8e14, 4, 0.3)
    (x, y) = rng.uniform(-8, 8, (2, 8000))
    z = rng.choice([0.2, 0.35, 0.5, 1.0, 2.0], 8000)
    g = np.zeros((2, 8000))
    kappa = 0
    grid = (np.indices((320, 320)).reshape(2, -1) - 159.5) / 20
    for each in (0.35, 0.5, 1.0, 2.0):
        g[:, z == each] = halo.getShear((60 * x[z == each], 60 * y[z == each]), each)
        kappa += np.mean(z == each) * (last := halo.getConvergence(tuple(60 * grid), each)).mean()
    g /= np.maximum((g**2).sum(axis=0), 1)
    pixel = FLAT.angular_diameter_distance(0.3).value * np.pi / 10800 / 20
    truth = last[np.hypot(*grid) < 2].sum() * critical(FLAT, 2.0) * pixel**2
    catalogue = Catalogue(x, y, *g, 1 + 0 * x, flat=True, angular=True, redshift=z)
    options = {
        "smoothing": 0.5,
        "z_lens": 0.3,
        "cosmology": "70,0.3",
        "aperture": 2,
        "rotations": 0,
    }
    found, higher = (
        reconstruct(catalogue, mean_kappa=kappa + more, **options).peaks[0].aperture
        for more in (0, 0.01)
    )
    assert found.mass == pytest.approx(truth, rel=0.03)
    assert found.sheet == pytest.approx(higher.mass - found.mass, rel=0.01)
    assert found.error is None
    assert found.covered == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("cosmology", [FLAT, LambdaCDM(70, 0.3, 0), LambdaCDM(70, 0.6, 0.9)])
def test_the_surface_density_is_kappa_times_the_critical_one(cosmology):
    catalogue = flat_catalogue(count=300)
    unknown = replace(catalogue, redshift=np.resize([1.2, 1.2, 99, np.nan, -1], 300))
    for result in (
        reconstruct(catalogue, z_lens=0.3, z_source=1.2, cosmology=cosmology, rotations=0),
        reconstruct(unknown, z_lens=0.3, cosmology=cosmology, rotations=0),
    ):
        np.testing.assert_allclose(result.surface_density, result.kappa * critical(cosmology, 1.2))


def test_the_stated_error_is_the_scatter():
    options = {"smoothing": 0.8, "pixel": 0.4, "z_lens": 0.3, "z_source": 1, "mean_kappa": 0.05}
    found = [
        reconstruct(flat_catalogue(0.6, 0.1, 2000, seed=seed), rotations=2 * (seed == 0), **options)
        .peaks[0]
        .aperture
        for seed in range(100)
    ]
    assert np.std([each.mass for each in found]) == pytest.approx(found[0].error, rel=0.25)


def printed(output, mass, error):
    """Whether the two stand side by side, to the second digit of the error."""
    place = 1 - int(np.log10(error))
    pairs = re.findall(r"(?= ([\d.]+e\+\d+) +([\d.]+e\+\d+))", output)
    wanted = pytest.approx((round(mass, place), round(error, place)), rel=1e-9)
    return any((float(first), float(second)) == wanted for first, second in pairs)


def test_the_command_prints_and_writes_masses(cli):
    c = sky_catalogue(noise=0.1, count=1000)[0]
    Table(
        [c.x, c.y, c.e1, c.e2, np.linspace(0.5, 2, 1000)], names=["ra", "dec", "g1", "g2", "Z_B"]
    ).write("a.csv")
    result = cli(
        "reconstruct",
        "a.csv",
        "--z-lens",
        0.3,
        "--z-source",
        "z_b",
        "--aperture",
        "5arcmin",
    )
    with fits.open("map.fits") as file:
        file.verify("exception")
        header = file[0].header
        peak = file["PEAKS"].data[0]
        np.testing.assert_allclose(file["SIGMA"].data, file[0].data * header["SIGCRIT"])
        assert file["SIGMA"].header["BUNIT"] == "solMass / Mpc2"
        assert header["APERTURE"] == 5
        assert printed(result.out, peak["MASS"], peak["MASS_ERR"])
        assert 0.3 < peak["COVERED"] < 0.99
        assert printed(result.out, peak["M200"], peak["M200_ERR"])
        profile = file["PROFILE"]
        assert profile.header["FITOUTER"] * header["ARCMIN"] == pytest.approx(3)
        assert profile.columns["RADIUS"].unit == "arcmin"
        assert profile.data["G_T"].mean() > 5 * abs(profile.data["G_X"].mean())
        assert min(peak["M200_ERR"], peak["C200"], peak["C200_ERR"]) > 0
        assert header["SHEETFIX"] == "NFW fit"
        assert 0.5 < header["ZKAPPA"] < 2


def test_the_spread_and_the_critical_density_are_weighted_means():
    catalogue = flat_catalogue(count=300)
    z = np.resize([0.2, 0.4, 2.0], 300)
    weight = np.resize([1.0, 2, 3], 300)
    catalogue = replace(catalogue, redshift=z, weight=weight)
    cards = reconstruct(catalogue, z_lens=0.3, cosmology=FLAT, rotations=0).settings
    strengths = np.array([0, 1 / critical(FLAT, 0.4), 1 / critical(FLAT, 2.0)])
    mean, square = (np.average(strengths**n, weights=[1, 2, 3]) for n in (1, 2))
    assert cards["SIGCRIT"][0] == pytest.approx(1 / mean, rel=1e-4)
    assert cards["ZSPREAD"][0] == pytest.approx(square / mean**2, rel=1e-4)


@pytest.mark.parametrize(("smoothing", "radius"), [(0.5, 1.87), (1.0, 3.0)])
def test_the_default_aperture_is_half_a_megaparsec_or_three_windows(smoothing, radius):
    options = {"z_lens": 0.3, "z_source": 1, "cosmology": FLAT, "rotations": 0}
    result = reconstruct(flat_catalogue(count=2000), smoothing=smoothing, **options)
    assert result.settings["APERTURE"][0] == radius  # an arcminute is 0.267 Mpc


def test_a_mass_on_oblong_pixels():
    x, y = centres((48, 64), (0.3, 0.2))
    x, y = x - x[24, 32], y - y[24, 32]
    kappa, g = isothermal(x, y, 0.3, 1.0)
    wcs = wcs_of(["X", "Y"], cdelt=[0.2, 0.3], cunit=["arcmin"] * 2)
    maps = ShearMaps(g.real, g.imag, np.ones(g.shape, bool), wcs)
    options = {"z_lens": 0.3, "z_source": 1, "cosmology": FLAT, "mean_kappa": kappa.mean()}
    found = reconstruct(maps, aperture=3, **options).peaks[0].aperture
    radii = (np.arange(3000) + 0.5) / 1000
    rings = 2 * np.pi * radii * isothermal(radii, 0, 0.3, 1.0)[0] / 1000
    scale = FLAT.angular_diameter_distance(0.3).value * np.pi / 10800
    assert found.mass == pytest.approx(rings.sum() * scale**2 * critical(FLAT, 1), rel=0.01)
    assert found.covered == pytest.approx(1, abs=0.01)


def test_strong_shear_around_the_aperture_raises_the_error():
    """About a round lens, ln(1 - mean kappa) is an integral of g / (1 - g) outside the aperture."""
    options = {"smoothing": 0.4, "z_lens": 0.3, "z_source": 1, "aperture": 1.5, "mean_kappa": 0.1}
    catalogue = flat_catalogue(0.7, 0.02, 8000)
    strong, linear = (reconstruct(catalogue, linear=each, **options) for each in (False, True))
    x, y = places(strong)
    remainder = 1 - strong.kappa[np.hypot(x + 1, y - 1) < 1.5].mean()
    gain = strong.peaks[0].aperture.error / linear.peaks[0].aperture.error / remainder
    g = abs(isothermal(np.array([6.0, 1.5]), 0, 0.7, 1.0)[1])
    assert (1 - g[0]) ** -2 < gain < (1 - g[1]) ** -2
