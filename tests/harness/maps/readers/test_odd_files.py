"""Labels, identifiers, lists and sky axes, as real files have them."""

from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS, DistortionLookupTable

from lensbench import read_catalogue, read_shear_maps, reconstruct, write_map
from lensbench._output.errors import UsageError
from skies import wcs_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNT = 120
KIND = np.arange(COUNT) % 4  # the rows are of four kinds, in turn


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows():
    least = [30, 5, -0.4, -0.4]
    most = [30.1, 5.1, 0.4, 0.4]
    values = np.random.default_rng(0).uniform(least, most, (COUNT, 4))
    return Table(values.round(6), names=["ra", "dec", "g1", "g2"])


@pytest.mark.parametrize("kind", ["fits", "csv", "ascii.basic", "ascii.tab", "votable"])
@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ("ccd != '12'", [0, 1, 3]),
        ("ccd != 12", [0, 1, 3]),
        ("tile == '007'", [0, 2]),
        ("tile == 7", [0, 1, 2]),
        (f"id > {2**70 + 1}", [2, 3]),
        (f"id == {2**70 + 1}", [1]),
    ],
)
def test_selecting_by_labels_and_long_integers(rows, kind, select, kept):
    rows["ccd"] = np.array(["N4", "S7", "12", "13"])[KIND]
    rows["tile"] = np.array(["007", "7", "007", "8"])[KIND]
    rows["id"] = [str(2**70 + each) for each in KIND.tolist()]
    rows.write("rows", format=kind)
    catalogue = read_catalogue("rows", select=select)
    np.testing.assert_allclose(catalogue.x, rows["ra"][np.isin(KIND, kept)], rtol=1e-12)


def test_long_integers_in_an_ascii_fits_table(rows):
    columns = [fits.Column(name, "F12.6", array=rows[name]) for name in rows.colnames]
    identifiers = fits.Column("id", "I20", array=2**62 + KIND)
    fits.TableHDU.from_columns([*columns, identifiers]).writeto("rows")
    assert len(read_catalogue("rows", select=f"id == {2**62 + 1}").x) == COUNT // 4


@pytest.mark.parametrize("empty", [0, 3])
@pytest.mark.parametrize("select", ["id >= 0", "id != '9'"])
def test_rows_between_tabs_may_have_empty_cells(rows, empty, select):
    rows["size"] = MaskedColumn(KIND, mask=KIND == 1)
    rows["id"] = MaskedColumn(KIND, mask=np.equal(KIND, empty))
    rows.write("rows", format="ascii.tab")
    assert len(read_catalogue("rows", select=select).x) == 3 * COUNT // 4


def write_parquet(rows):
    arrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    columns = {name: rows[name].tolist() for name in rows.colnames}
    parquet.write_table(arrow.table(columns), "rows")


def test_long_integers_beside_nulls_in_parquet(rows):
    rows["id"] = MaskedColumn(2**62 + KIND, mask=KIND == 3)
    write_parquet(rows)
    assert len(read_catalogue("rows", select=f"id != {2**62 + 1}").x) == COUNT // 2


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "votable", "parquet", "npz"])
def test_a_column_of_varying_length_blocks_nothing(rows, kind):
    rows["neighbours"] = np.array([np.arange(1 + each) for each in KIND], object)
    if kind == "parquet":
        write_parquet(rows)
    elif kind == "npz":
        with Path("rows").open("wb") as file:
            np.savez(file, **rows.columns)
    else:
        rows.write("rows", format=kind)
    np.testing.assert_allclose(read_catalogue("rows").x, rows["ra"])
    with pytest.raises(UsageError, match="neighbours"):
        read_catalogue("rows", select="neighbours == 0")


def test_text_of_varying_length_can_select(rows):
    columns = [fits.Column(name, "D", array=rows[name]) for name in rows.colnames]
    names = fits.Column("field", "PA()", array=np.array(["W1", "deep", "W1", "W2"], object)[KIND])
    fits.BinTableHDU.from_columns([*columns, names]).writeto("rows")
    assert len(read_catalogue("rows", select="field == W1").x) == COUNT // 2


@pytest.mark.parametrize(
    ("cards", "system"),
    [
        ({"EPOCH": 1950.0}, "FK4"),
        ({"EPOCH": 1950.0, "EQUINOX": 2000.0}, "FK5"),
        ({"EPOCH": 2016.0, "RADESYS": "ICRS"}, "ICRS"),
    ],
)
def test_epoch_is_the_old_name_of_equinox(rows, cards, system):
    rows.meta.update(cards)
    rows.write("rows.fits")
    assert read_catalogue("rows.fits").frame.system == system


@pytest.mark.parametrize("kind", ["fits", "votable", "csv"])
@pytest.mark.parametrize("names", [["g1", "g2"], ["g1", "g2", "weight"]])
def test_a_table_with_no_positions_says_so(rows, kind, names):
    rows["weight"] = 1.0
    rows[names].write("rows", format=kind)
    with pytest.raises(UsageError, match=r"no positions|too few for positions"):
        read_catalogue("rows")


def test_a_supergalactic_catalogue_keeps_its_axes(rows):
    rows.rename_columns(["ra", "dec"], ["SGL", "SGB"])
    rows.write("rows.fits")
    assert read_catalogue("rows.fits", [1, 2, 3, 4]).frame.axes == ("SLON", "SLAT")


def sky_wcs(axes=("RA---TAN", "DEC--TAN"), centre=(30.05, 5.05)):
    return wcs_of(list(axes), cdelt=[-0.01, 0.01], crval=centre, crpix=[8.5, 8.5])


def shear_maps(units, shape=(16, 16)):
    """Write noise under that header, and read it again."""
    for seed, name in enumerate(("g1.fits", "g2.fits")):
        units[0].data = np.random.default_rng(seed).normal(0, 0.01, shape)
        units.writeto(name)
    return read_shear_maps("g1.fits", "g2.fits")


@pytest.mark.parametrize("axes", [("SLON-TAN", "SLAT-TAN"), ("ELON-TAN", "ELAT-TAN")])
def test_shear_maps_on_other_sky_axes(axes):
    result = reconstruct(shear_maps(sky_wcs(axes).to_fits()))
    assert result.settings["PIXEL"][0] == pytest.approx(0.6, rel=1e-4)


@pytest.mark.parametrize(
    ("axes", "frame"),
    [
        (("SLON-TAN", "SLAT-TAN"), "supergalactic"),
        (("ELON-TAN", "ELAT-TAN"), "barycentricmeanecliptic"),
    ],
)
def test_a_mask_on_other_sky_axes(rows, axes, frame):
    centre = SkyCoord(30.05, 5.05, unit="deg").transform_to(frame).spherical
    header = sky_wcs(axes, (centre.lon.deg, centre.lat.deg)).to_header()
    fits.writeto("mask.fits", np.ones((16, 16)), header)
    rows.write("rows.fits")
    options = {"smoothing": 1.0, "rotations": 0}
    masked = reconstruct(read_catalogue("rows.fits", mask="mask.fits"), **options)
    assert masked.settings["NGAL"][0] == COUNT


def distorted_wcs():
    """Everything is moved by half a pixel along x."""
    wcs = sky_wcs()
    wcs.cpdis1 = DistortionLookupTable(np.full((4, 4), 0.5, "f4"), (1, 1), (1, 1), (5, 5))
    wcs.cpdis2 = DistortionLookupTable(np.zeros((4, 4), "f4"), (1, 1), (1, 1), (5, 5))
    return wcs


@pytest.mark.parametrize("shape", [(16, 16), (1, 16, 16)])
def test_a_lookup_table_distortion_is_kept(shape):
    result = reconstruct(shear_maps(distorted_wcs().to_fits(), shape))
    write_map(result, "map.fits")
    with fits.open("map.fits") as units:
        found = WCS(units["BMODE"].header, units).pixel_to_world_values(3, 4)
    np.testing.assert_allclose(found, sky_wcs().pixel_to_world_values(3.5, 4), atol=1e-8)


def test_a_distortion_whose_tables_are_missing_is_named():
    header_alone = fits.HDUList(distorted_wcs().to_fits()[0])
    with pytest.warns(UserWarning, match="lacks the lookup tables"):
        shear_maps(header_alone)


def test_coordinates_in_a_table_are_named():
    units = sky_wcs().to_fits()
    units[0].header.update(CTYPE1="RA---TAB", CTYPE2="DEC--TAB")
    with pytest.raises(UsageError, match="Resample"):
        shear_maps(units)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"},
        {"CTYPE2": "GLAT-TAN"},
        {"CUNIT1": "furlong"},
        {"CDELT1": 0.0},
        {"A_ORDER": 2},
    ],
    ids=str,
)
def test_a_wcs_that_is_not_valid_is_named(cards):
    units = sky_wcs().to_fits()
    units[0].header.update(cards)
    with pytest.raises(UsageError, match=r"The WCS of g1\.fits is not valid"):
        shear_maps(units)


def test_the_peaks_positions_have_units():
    result = reconstruct(shear_maps(sky_wcs().to_fits()))
    write_map(result, "map.fits")
    assert fits.getdata("map.fits", "PEAKS").columns.units[:2] == ["deg", "deg"]


def test_a_long_string_is_declared(rows):
    name = f"{'long' * 20}.fits"
    rows.write(name)
    write_map(reconstruct(read_catalogue(name), rotations=0), "map.fits")
    assert fits.getheader("map.fits")["LONGSTRN"] == "OGIP 1.0"
