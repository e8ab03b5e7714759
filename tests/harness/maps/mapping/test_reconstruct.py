from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from lensbench import Catalogue, read_catalogue, read_shear_maps, reconstruct, write_map
from lensbench._maps.mapping.catalogue_grid import _covered_area
from lensbench._maps.mapping.grid import Samples
from skies import flat_catalogue, highest, save, sky_catalogue, wcs_of
from truths import centres, isothermal

pytestmark = pytest.mark.filterwarnings("error::UserWarning:lensbench")


@pytest.mark.parametrize("place", [(150, 2), (0.01, -30), (359.99, 75), (40, 89.9), (0, -90)])
def test_the_lens_is_found_anywhere_on_the_sky(place):
    catalogue, lens = sky_catalogue(*place)
    result = reconstruct(catalogue, smoothing=0.4, rotations=0)
    assert highest(result.kappa, result.wcs).separation(lens).arcmin < 0.1
    assert SkyCoord(result.peaks[0].x, result.peaks[0].y, unit="deg").separation(lens).arcmin < 0.1
    assert np.nanstd(result.b_mode) < 0.03 * np.nanstd(result.kappa)


@pytest.mark.parametrize("count", [5_000, 150_000])
def test_the_area_of_a_field_leaves_out_its_empty_corner(count):
    x, y = np.random.default_rng(0).uniform(0, 10, (2, count))
    kept = (x < 5) | (y < 5)
    galaxies = Samples(x[kept], y[kept], np.zeros(kept.sum(), complex), np.ones(kept.sum()))
    assert _covered_area(galaxies) == pytest.approx(75, rel=0.05)


@pytest.mark.parametrize(
    ("size", "shape"), [(24, (24, 24)), ([20, 24], (20, 24)), (np.array([20, 24]), (20, 24))]
)
def test_a_size_is_one_number_or_two(size, shape):
    assert reconstruct(flat_catalogue(), size=size, rotations=0).kappa.shape == shape


@pytest.mark.parametrize("size", [0, 24.5, "24", (24, -24), (24, 24, 24)])
def test_any_other_size_is_refused(size):
    with pytest.raises(ValueError, match="size must be a number of pixels"):
        reconstruct(flat_catalogue(), size=size)


def test_the_command_writes_a_whole_file(cli):
    catalogue, lens = sky_catalogue(noise=0.2)
    name = "$café & 'x' = " + "long" * 20 + ".csv"
    save(catalogue, name)
    options = "--smoothing", "0.5arcmin", "--pixel", "15arcsec", "--rotations", 8, "--out", "m.fits"
    result = cli("reconstruct", name, *options)
    assert result.status == 0
    assert "g1 from column 3 (g1)" in result.out
    assert "Warning" not in result.err
    with fits.open("m.fits") as file:
        file.verify("exception")
        assert [unit.name for unit in file] == ["KAPPA", "BMODE", "SNR", "MASK", "PEAKS", "PROFILE"]
        header = file[0].header
        assert header["SMOOTH"] == 0.5
        assert header["NGAL"] == 6000
        assert header["SOURCE"].encode().decode("unicode_escape") == name
        assert header["CDELT1"] == pytest.approx(-1 / 240)
        assert header["CDELT2"] == pytest.approx(1 / 240)
        assert highest(file[0].data, WCS(header)).separation(lens).arcmin < 0.3
        assert file["SNR"].data[WCS(file["SNR"].header).world_to_array_index(lens)] > 5
    assert Path("m.png").exists()
    assert "--overwrite" in cli("reconstruct", name, *options).err
    assert "is an input" in cli("reconstruct", name, "--out", name, "--overwrite").err


def test_holes_strong_shear_and_strays():
    catalogue, _ = sky_catalogue(count=12000)
    x, y = (catalogue.x - 150) * 60, (catalogue.y - 2) * 60
    e1 = np.where(np.hypot(x + 3, y - 3) < 0.9, 3.0, catalogue.e1)
    ra = np.where(np.arange(12000) == 0, 0.0, catalogue.x)
    untidy = replace(catalogue, x=ra, e1=e1, weight=1.0 * (np.hypot(x + 3, y + 3) > 1.5))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        result = reconstruct(untidy, smoothing=0.3, rotations=2)
    assert "Dropped 1 row(s) far outside" in str(caught[0].message)
    notes = " ".join(result.notes)
    assert "too few galaxies" in notes
    assert "|g| reaches 1" in notes
    for dec in (1.95, 2.05):
        assert not result.mask[result.wcs.world_to_array_index_values(149.95, dec)]
    for values in (result.kappa, result.b_mode, result.snr):
        assert np.array_equal(np.isfinite(values), result.mask)


def test_flat_positions(cli):
    x, y = np.random.default_rng(0).uniform(0, 4000, (2, 5000))
    g = isothermal(x - 1000, y - 2500, 0.4, 300)[1]
    Table([x, y, g.real, g.imag], names=["X", "Y", "e1", "e2"]).write("a.csv")
    assert cli("reconstruct", "a.csv", "--smoothing", 120, "--rotations", 0).status == 0
    assert list(fits.getdata("map.fits", "PEAKS")[0])[:2] == pytest.approx([1000, 2500], abs=30)
    assert (
        "no angular unit"
        in cli("reconstruct", "a.csv", "--smoothing", "1arcmin", "--overwrite").err
    )


@pytest.mark.parametrize("kind", ["npy", "fits"])
@pytest.mark.parametrize("linear", [False, True])
def test_shear_maps_with_a_mask(tmp_path, kind, linear):
    x, y = centres((70, 80))
    kappa, g = isothermal(x - 30, y - 40, 1.5 if linear else 0.5, 9)
    g, mask = g * (1 - kappa) if linear else g, np.hypot(x - 40, y - 35) < 33
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.cdelt = [-1e-3, 1e-3]
    wcs.wcs.crval = [10, 20]
    paths = [tmp_path / f"{name}.{kind}" for name in ("g1", "g2", "mask")]
    for path, data in zip(paths, (np.where(mask, g.real, -99), g.imag, 1 * mask), strict=True):
        np.save(path, data) if kind == "npy" else fits.writeto(path, data, wcs.to_header())
    result = reconstruct(read_shear_maps(*paths), linear=linear, mean_kappa=kappa[mask].mean())
    assert np.array_equal(result.mask, mask)
    assert np.nanmax(abs(result.kappa - kappa)) < 1e-3
    assert np.array_equal(read_shear_maps(*paths[:2]).mask, mask)
    write_map(result, tmp_path / "map.fits")
    assert fits.getheader(tmp_path / "map.fits")["CRVAL2"] == (20 if kind == "fits" else -0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("nothing.csv",), "no file nothing.csv"),
        (("a.csv", "--pixel", "0.001arcsec"), "the limit is 8192"),
        (("a.csv", "--smoothing", "0.001arcsec"), "the limit is 8192"),
        (("a.csv", "--pixel", "1deg"), "smaller --pixel"),
        (("a.csv", "--smoothing", "1"), "with a unit"),
        (("a.csv", "--smoothing", "0.02arcmin", "--pixel", "0.05arcmin"), "Every pixel is masked"),
        (("a.csv", "--flip", "g3"), "--flip"),
        (("a.csv", "--ra-unit", "furlong"), "--ra-unit"),
        (("a.csv", "--columns", "0,1,2,3"), "numbers start at 1"),
        (("a.csv", "--columns", "ra,dec"), "four or five"),
        (("a.csv", "--mean-kappa", 2), "mean_kappa"),
        (("a.csv", "--mask", "a.npy"), "--mask is for"),
        (("a.csv", "--weights", "a.npy"), "--weights is for"),
        (("a.csv", "--method", "magic"), "kaiser-squires"),
        (("a.csv", "--z-lens", 0.3), "both --z-lens and --z-source"),
        (("a.csv", "--z-source", "g1"), "both --z-lens and --z-source"),
        (("a.csv", "--z-lens", 0.3, "--z-source", 0.2), "No source is behind"),
        (("a.csv", "--z-lens", 0.3, "--z-source", "z"), "no column 'z'"),
        (("a.csv", "--z-lens", 0.3, "--z-source", 1, "--cosmology", "70"), "Planck18"),
        (("a.csv", "--aperture", "1arcmin"), "is for masses"),
        (("a.csv", "--response", 0), "mean response is 0"),
        (("a.csv", "--c-bias", "1,2,3"), "or two"),
        (("a.npy", "a.npy", "--z-lens", 0.3, "--z-source", 1), "needs angles"),
        (("a.npy", "a.npy", "--distortion"), "for a catalogue"),
        (("a.npy", "a.npy", "--weights", "minus.npy"), "negative"),
        (("a.npy", "a.npy", "--smoothing", 10), "wider than the maps"),
        (("b.npy", "b.npy"), "Every pixel is masked"),
        (("a.npy",), "two shear maps"),
        (("a.npy", "b.npy"), "one grid"),
        (("a.npy", "a.csv"), "neither FITS nor .npy"),
        (("a.npy", "a.npy", "--mask", "a.npy"), "only 1"),
        (("a.npy", "objects.npy"), "numpy.save"),
    ],
)
def test_bad_usage(cli, arguments, message):
    save(sky_catalogue(count=300)[0], "a.csv")
    np.save("a.npy", np.full((9, 9), 0.1))
    np.save("b.npy", np.zeros((8, 9)))
    np.save("minus.npy", -np.ones((9, 9)))
    np.save("objects.npy", np.full((9, 9), None))
    result = cli("reconstruct", *arguments)
    assert result.status == 2
    assert message in result.err
    assert not Path("map.fits").exists()


@pytest.mark.parametrize(
    ("name", "centre"), [("a1703", (198.771833, 51.817389)), ("sdss1138", (174.537292, 27.908528))]
)
def test_subaru(outside_data, name, centre):
    catalogue = read_catalogue(outside_data / "subaru" / f"shear_{name}.dat")
    result = reconstruct(catalogue, smoothing=1.0, rotations=0)
    assert highest(result.kappa, result.wcs).separation(SkyCoord(*centre, unit="deg")).arcmin < 1
    assert not result.warnings
    for flip, (a, b) in {"g1": (-1, 1), "g2": (1, -1), "both": (-1, -1)}.items():
        with pytest.warns(UserWarning, match=f'flip="{flip}"'):
            reconstruct(replace(catalogue, e1=a * catalogue.e1, e2=b * catalogue.e2), rotations=0)


def test_bullet(outside_data):
    path = outside_data / "bullet" / "1e0657.release1.shear.dat"
    with pytest.warns(UserWarning, match='ra_unit="hour"'):
        read_catalogue(path)
    peaks = reconstruct(read_catalogue(path, ra_unit="hour"), smoothing=0.3, rotations=10).peaks
    found = SkyCoord([(peak.x, peak.y) for peak in peaks[:2]], unit="deg")
    published = SkyCoord([(104.6484, -55.9530), (104.5710, -55.9410)], unit="deg")
    assert found.separation(published).arcmin.max() < 0.25


def test_quantities_and_masked_entries_are_honoured():
    plain = sky_catalogue(count=500)[0]
    hidden = np.arange(500) < 50
    x = plain.x * units.deg
    y = (plain.y * units.deg).to("arcmin")
    e1 = np.ma.array(plain.e1 + hidden, mask=hidden)
    found = reconstruct(
        Catalogue(x, y, e1, 100 * plain.e2 * units.percent, plain.weight),
        smoothing=60 * units.arcsec,
        rotations=0,
    )
    rest = Catalogue(*(each[50:] for each in (plain.x, plain.y, plain.e1, plain.e2, plain.weight)))
    np.testing.assert_allclose(
        found.kappa, reconstruct(rest, smoothing=np.float32(1), rotations=0).kappa, atol=1e-9
    )
    flat = Catalogue(x, y, plain.e1, plain.e2, plain.weight, flat=True)
    assert flat.angular
    assert flat.x == pytest.approx(60 * plain.x)
    with pytest.raises(ValueError, match="x is in kpc"):
        replace(plain, x=plain.x * units.kpc)


def test_a_map_that_would_not_fit_is_refused_before_it_is_made(cli, monkeypatch):
    monkeypatch.setattr("lensmass._runtime.host.available_memory", lambda: 4e9)
    monkeypatch.delattr("lensmass.shear_from_galaxies")
    save(sky_catalogue(count=300)[0], "a.csv")
    assert (
        "4 GB is available. Give a smaller --size"
        in cli("reconstruct", "a.csv", "--size", 8192).err
    )


@pytest.mark.parametrize("system", ["fk4", "galactic"])
def test_the_map_is_in_the_catalogues_frame_and_a_mask_may_be_in_another(cli, system):
    catalogue, lens = sky_catalogue()
    coordinates = SkyCoord(catalogue.x, catalogue.y, unit="deg", frame=system)
    Table([coordinates, catalogue.e1, catalogue.e2], names=["at", "g1", "g2"]).write("a.ecsv")
    lens, hole = (
        SkyCoord(*each, unit="deg", frame=system)
        for each in ((lens.ra.deg, lens.dec.deg), (149.95, 1.95))
    )
    wcs = wcs_of(crval=[hole.icrs.ra.deg, hole.icrs.dec.deg], cdelt=[-0.005, 0.005], crpix=[51, 51])
    fits.writeto("mask.fits", 1 * (np.hypot(*np.indices((101, 101)) - 50) > 4), wcs.to_header())
    result = cli("reconstruct", "a.ecsv", "--mask", "mask.fits", "--rotations", 0, "--no-picture")
    kappa, header = fits.getdata("map.fits", header=True)
    assert highest(kappa, WCS(header)).separation(lens).arcmin < 0.2
    assert np.isnan(kappa[WCS(header).world_to_array_index(hole)])
    assert f"leaves out {6000 - header['NGAL']} row" in result.out
    assert 6000 - header["NGAL"] == pytest.approx(6000 * 49 * 0.3**2 / 144, rel=0.2)


@pytest.mark.parametrize(("count", "smoothing"), [(6000, 0.62), (500, 1.0)])
def test_the_default_window_has_a_hundred_galaxies_or_a_twelfth_of_the_field(count, smoothing):
    result = reconstruct(flat_catalogue(count=count), rotations=0)
    assert result.settings["SMOOTH"][0] == pytest.approx(smoothing, rel=0.04)


def test_a_linear_mask_in_another_unit_on_a_flat_catalogue(tmp_path):
    c = flat_catalogue(count=2000)
    inside = np.ones((8, 12))
    inside[:, 9:] = 0
    wcs = wcs_of(["X", "Y"], cdelt=[60, 60], crpix=[6.5, 4.5], cunit=["arcsec"] * 2)
    fits.writeto(tmp_path / "mask.fits", inside, wcs.to_header())
    columns = [c.x / 60, c.y * 60, c.e1, c.e2]
    table = Table(columns, names=["x", "y", "g1", "g2"], units=["deg", "arcsec", None, None])
    table.write(tmp_path / "a.fits")
    read = read_catalogue(tmp_path / "a.fits", mask=tmp_path / "mask.fits")
    np.testing.assert_allclose([read.x, read.y], [c.x, c.y])
    used = reconstruct(read, rotations=0).settings["NGAL"][0]
    assert used == np.sum((c.x < 3) & (abs(c.y) < 4))


@pytest.mark.parametrize("size", [(40, 60), (60, 40)])
def test_a_given_size_spans_a_field_far_from_the_origin_without_its_strays(size):
    c = flat_catalogue(count=2000)
    c = replace(c, x=np.append(c.x[1:], 300) + 1000, y=np.append(c.y[1:], 0) + 2000)
    with pytest.warns(UserWarning, match="far outside"):
        result = reconstruct(c, smoothing=1, size=size, rotations=0)
    assert result.mask.shape == size
    assert result.settings["NGAL"][0] == 1999
    assert result.settings["PIXEL"][0] == pytest.approx(12 / 40, rel=0.01)
