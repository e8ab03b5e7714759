import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

from lensbench import ShearMaps, read_shear_maps, reconstruct
from skies import wcs_of
from truths import centres, isothermal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ALL = np.ones((48, 64), bool)


def lens(dy=0.2, dx=0.2, kappa0=0.3):
    x, y = centres(ALL.shape, (dy, dx))
    kappa, g = isothermal(x - x.mean(), y - y.mean(), kappa0, 1.0)
    return kappa, g.real, g.imag


def written(folder, *images, wcs=None):
    paths = [folder / f"{index}.fits" for index in range(len(images))]
    for path, data in zip(paths, images, strict=True):
        fits.writeto(path, data, wcs and wcs.to_header(), overwrite=True)
    return paths


@pytest.mark.parametrize(
    "wcs",
    [
        wcs_of(cdelt=[-0.2 / 60, 0.3 / 60], crval=[10, 20]),
        wcs_of(["RA---CAR", "DEC--CAR"], cdelt=[-0.4 / 60, 0.3 / 60], crpix=[32, 24 - 12000]),
        wcs_of(["X", "Y"], cdelt=[12, 18], cunit=["arcsec"] * 2),
    ],
    ids=["tangent", "far from its reference point", "linear"],
)
def test_oblong_pixels_and_smoothing_in_arcminutes(tmp_path, wcs):
    kappa, *g = lens(0.3, 0.2, 0.01)
    maps = read_shear_maps(*written(tmp_path, *g, wcs=wcs))
    assert abs(reconstruct(maps, mean_kappa=kappa.mean()).kappa - kappa).max() < 1e-4
    result = reconstruct(maps, smoothing=0.6, mean_kappa=kappa.mean(), rotations=0)
    assert abs(result.kappa - gaussian_filter(kappa, (2, 3)))[8:-8, 8:-8].max() < 1e-4
    assert result.settings["PIXEL"][0] == pytest.approx(0.2, rel=1e-3)
    assert list(result.wcs.wcs.ctype) == list(wcs.wcs.ctype)


def test_with_a_linear_wcs_a_plain_smoothing_is_in_pixels(cli, tmp_path):
    paths = written(
        tmp_path,
        *lens()[1:],
        wcs=wcs_of(["X", "Y"], cdelt=[0.2, 0.2], crpix=[32.5, 24.5], cunit=["arcmin"] * 2),
    )
    for given in ("2", "24arcsec"):
        assert (
            cli("reconstruct", *paths, "--smoothing", given, "--rotations", 0, "--overwrite").status
            == 0
        )
        assert fits.getheader("map.fits")["SMOOTH"] == pytest.approx(0.4)
    assert list(fits.getdata("map.fits", "PEAKS")[0])[:2] == pytest.approx([0, 0], abs=0.11)
    assert WCS(fits.getheader("map.fits")).wcs.cunit[0] == "arcmin"


@pytest.mark.parametrize(
    ("wcs", "words"),
    [
        (wcs_of(cdelt=[0.003, 0.003]), "not North up"),
        (wcs_of(cdelt=[-0.003, -0.003]), "not North up"),
        (wcs_of(cdelt=[-0.003, 0.003], pc=[[0.99, 0.1], [-0.1, 0.99]]), "not North up"),
        (
            wcs_of(["RA---CAR", "DEC--CAR"], cdelt=[-0.4, 0.2], crpix=[32, 24 - 300]),
            "scale changes",
        ),
    ],
)
def test_a_grid_that_is_not_as_assumed_is_named(wcs, words):
    with pytest.warns(UserWarning, match=words):
        reconstruct(ShearMaps(*lens()[1:], ALL, wcs))


@pytest.mark.parametrize(
    "change", [{"crval": [0.001, 0]}, {"crval": [0, 0.001]}, {"cdelt": [-0.003, 0.00302]}]
)
@pytest.mark.parametrize("which", [1, 2, 3])
def test_maps_of_different_sky_are_refused(tmp_path, change, which):
    cards = {"cdelt": [-0.003, 0.003]}
    paths = written(tmp_path, *lens()[1:], 1.0 * ALL, 2.0 * ALL, wcs=wcs_of(**cards))
    fits.writeto(
        paths[which],
        fits.getdata(paths[which]),
        wcs_of(**cards | change).to_header(),
        overwrite=True,
    )
    with pytest.raises(ValueError, match=f"{which}.fits cover different sky"):
        read_shear_maps(*paths)


@pytest.mark.parametrize("filler", [0, -5, np.nan])
def test_fillers_are_no_data(tmp_path, filler):
    (_, *g) = lens()
    mask = np.indices(ALL.shape)[1] < 50
    g[0][0, 0] = g[1][0, 0] = g[0][1, :9] = 0
    maps = read_shear_maps(*written(tmp_path, *np.where(mask, g, filler)))
    mask[0, 0] = filler != 0
    assert np.array_equal(maps.mask, mask)
    assert f" {np.sum(~mask)} pixel(s)" in maps.notes[1]


def test_masked_arrays_keep_their_masks():
    kappa, g1, g2 = lens()
    hidden = np.indices(ALL.shape)[0] > 40
    result = reconstruct(
        ShearMaps(list(np.ma.array(g1 + hidden, mask=hidden)), g2, ALL),
        mean_kappa=kappa[~hidden].mean(),
    )
    assert np.array_equal(result.mask, ~hidden)
    assert np.nanmax(abs(result.kappa - kappa)) < 1e-3


@pytest.mark.parametrize("smoothing", [(), ("--smoothing", 1.5)])
def test_weights_keep_a_noisy_part_from_spoiling_the_rest(cli, tmp_path, smoothing):
    (_, *g) = lens()
    rng = np.random.default_rng(0)
    sigma = np.where(np.indices(ALL.shape)[1] < 16, 0.15, 0.003)
    weights = sigma**-2 * (np.indices(ALL.shape)[0] > 1)
    *clean, a, b, w = written(
        tmp_path, *g, *(g + sigma * rng.standard_normal((2, 48, 64))), weights
    )
    maps = []
    for inputs in (clean, (a, b), (a, b, "--weights", w)):
        cli("reconstruct", *inputs, *smoothing, "--rotations", 0, "--no-picture", "--overwrite")
        maps.append(fits.getdata("map.fits"))
    assert np.isnan(maps[2][:2]).all()
    assert np.std((maps[2] - maps[0])[8:, 22:]) < 0.6 * np.std((maps[1] - maps[0])[8:, 22:])


@pytest.mark.parametrize("options", [{}, {"linear": True}, {"method": "kaiser-squires"}])
def test_both_methods_on_oblong_pixels_and_the_sign_of_their_b_mode(options):
    x, y = centres(ALL.shape, (0.3, 0.2))
    z = x - x.mean() + 1j * (y - y.mean())
    height = 1e-3 * np.exp(-(abs(z) ** 2) / 2)  # a Gaussian potential
    kappa = (abs(z) ** 2 - 2) * height / -2
    g = z**2 * height / -2
    wcs, g = wcs_of(["X", "Y"], cdelt=[0.2, 0.3]), g * (1 + 0.3j)
    result = reconstruct(ShearMaps(g.real, g.imag, ALL, wcs), mean_kappa=0, **options)
    assert abs(result.kappa - kappa).max() < 2e-5
    assert abs(result.b_mode - 0.3 * kappa).max() < 2e-5


def test_a_pixel_of_no_weight_is_no_data():
    weights = np.where(np.arange(64) < 60, 2.0, 0) * ALL
    assert np.array_equal(ShearMaps(*lens()[1:], ALL, weights=weights).mask, weights > 0)
