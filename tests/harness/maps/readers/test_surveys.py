"""Catalogues as surveys ship them: formats, nulls, units, frames and calibration."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from advised import advised_options
from lensbench import read_catalogue
from lensbench._output.errors import UsageError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
DATA = RNG.uniform([150, -2.2, -0.6, -0.6], [150.4, -1.8, 0.6, 0.6], (200, 4)).round(4)
NAMES = ["ra", "dec", "g1", "g2"]
COLUMNS = dict(zip(NAMES, DATA.T, strict=True))
POSITIONS = {"ra": COLUMNS["ra"], "dec": COLUMNS["dec"]}
E = DATA[:, 2:].T  # the true ellipticities
ONE = np.ones(200)


def values(catalogue):
    return np.array([catalogue.x, catalogue.y, catalogue.e1, catalogue.e2]).T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "catalogue"


def in_radians():
    scale = [np.pi / 180, np.pi / 180, 1, 1]
    return Table(DATA * scale, names=NAMES, units={"ra": "rad", "dec": "rad"})


def parquet_table(file):
    pytest.importorskip("pyarrow")
    in_radians().write(file.name, format="parquet", overwrite=True)


def parquet_with_nulls(file):
    arrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    rows = [*DATA.tolist(), [150, -2, None, 0]]
    records = [dict(zip(NAMES, row, strict=True), tile="a") for row in rows]
    parquet.write_table(arrow.Table.from_pylist(records), file)


def hdf5_table(file):
    pytest.importorskip("h5py")
    in_radians().write(file.name, "a/b", format="hdf5", serialize_meta=True, overwrite=True)


def hdf5_columns(file):
    h5py = pytest.importorskip("h5py")
    with h5py.File(file, "w") as top:
        for name, column in COLUMNS.items():
            top[f"catalog/unsheared/{name}"] = column


WRITERS = {
    "votable": lambda file: in_radians().write(file, format="votable"),
    "binary votable": lambda file: in_radians().write(
        file, format="votable", tabledata_format="binary2"
    ),
    "records": lambda file: np.save(file, np.array(Table(COLUMNS))),
    "rows": lambda file: np.save(file, DATA),
    "columns": lambda file: np.save(file, DATA.T),
    "npz": lambda file: np.savez_compressed(file, z_lens=0.3, **COLUMNS),
    "npz of one table": lambda file: np.savez(file, DATA),
    "parquet": parquet_table,
    "parquet with nulls": parquet_with_nulls,
    "hdf5": hdf5_table,
    "hdf5 columns": hdf5_columns,
}


@pytest.fixture(params=WRITERS)
def saved(request, path):
    with path.open("w+b") as file:
        WRITERS[request.param](file)
    return path


def test_each_format_is_read(saved):
    np.testing.assert_allclose(values(read_catalogue(saved)), DATA)


def test_each_format_has_the_limit_on_rows(saved, monkeypatch):
    monkeypatch.setattr("lensbench._maps.readers.opening.MOST_ROWS", 150)
    with pytest.raises(UsageError, match="the limit is 150"):
        read_catalogue(saved)


def test_half_a_file_is_named_in_each_format(saved):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(UsageError, match="cut short"):
        read_catalogue(saved)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"SQLite format 3\0", "is SQLite"),
        (b'[{"ra": 1}]', "is JSON"),
        (b"<html><table>", "is HTML"),
        (b'<VOTABLE><STREAM href="other.bin"/>', "only points to"),
        (b"PAR1", "pip install pyarrow"),
        (b"\x89HDF", "pip install h5py"),
    ],
)
def test_what_is_not_read_is_named(path, monkeypatch, content, words):
    monkeypatch.setattr("lensbench._maps.readers.formats.find_spec", lambda _: None)
    path.write_bytes(content)
    with pytest.raises(UsageError, match=words):
        read_catalogue(path)


@pytest.mark.parametrize("pack", [gzip.compress, bytes])
@pytest.mark.parametrize("share", [0.3, 0.7])
def test_a_fits_file_cut_anywhere(path, pack, share):
    Table(DATA, names=NAMES).write(path, format="fits")
    whole = pack(path.read_bytes())
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(UsageError, match="cut short"):
        read_catalogue(path)


def add_cards_to_last_header(path, cards):
    """In the bytes, since astropy would scale the data to match the cards."""
    added = "".join(fits.Card(*card).image for card in cards.items()).encode() + b"END"
    data = path.read_bytes()
    end = data.rindex(b"END".ljust(80))
    path.write_bytes(data[:end] + added + data[end + len(added) :])


@pytest.mark.parametrize(
    ("kind", "real", "integer", "null", "field"),
    [
        (fits.BinTableHDU, "D", "I", -777, b"-777"),
        (fits.TableHDU, "F9.4", "I6", "NULL", b"NULL"),
        (fits.TableHDU, "F9.4", "I6", "NULL", b"    "),
    ],
)
def test_fits_nulls_apply_before_scaling(path, kind, real, integer, null, field):
    stored = np.rint((COLUMNS["g1"] - 0.1) * 1e4).astype("i2")
    stored[:2] = -777
    columns = [fits.Column(name, real, array=column) for name, column in COLUMNS.items()]
    columns[2] = fits.Column("g1", integer, array=stored)
    kind.from_columns(columns).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"-777", field))  # which only text has
    add_cards_to_last_header(path, {"TSCAL3": 1e-4, "TZERO3": 0.1, "TNULL3": null})

    catalogue = read_catalogue(path)
    np.testing.assert_allclose(values(catalogue), DATA[2:], atol=1e-12)
    assert "Dropped 2 row" in catalogue.notes[1]


@pytest.mark.parametrize(
    "filler",
    [
        {"g1": -5, "g2": -5},
        {"g1": 2},
        {"g1": -1, "g2": -1},
        {"g1": 0, "g2": 0},
        {"ra": 150, "dec": -2.5},
    ],
)
def test_a_filler_that_repeats_is_dropped(path, filler):
    bad = DATA[:12].copy()
    for name, value in filler.items():
        bad[:, NAMES.index(name)] = value
    np.savetxt(path, np.vstack([bad, DATA]))
    catalogue = read_catalogue(path)
    assert np.array_equal(values(catalogue), DATA)
    assert "Dropped 12 row" in catalogue.notes[1]


@pytest.mark.parametrize("digits", [1, 2, 4])
def test_rounding_is_no_filler(path, digits):
    rows = np.random.default_rng(1).normal([150, 2, 0, 0], [0.1, 0.1, 0.4, 0.4], (20000, 4))
    rows[:, 2:] = rows[:, 2:].round(digits)
    np.savetxt(path, rows)
    assert len(read_catalogue(path).x) == 20000


@pytest.mark.parametrize(
    ("unit", "per_degree"),
    [("mas", 3.6e6), ("Degrees", 1), ("mrad", 1000 * np.pi / 180), ("arcmin", 60)],
)
def test_units(path, unit, per_degree):
    header = f"ra [{unit}],dec [{unit}],g1,g2"
    np.savetxt(path, DATA * [per_degree, per_degree, 1, 1], delimiter=",", header=header)
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)


def test_y_is_brought_to_the_length_unit_of_x(path):
    table = Table(DATA, names=["x", "y", "g1", "g2"], units={"x": "kpc", "y": "Mpc"})
    table["x"] *= 1000
    table.write(path, format="fits")
    np.testing.assert_allclose(values(read_catalogue(path)), DATA * [1000, 1000, 1, 1])


def test_ra_in_a_unit_that_is_no_angle_gets_a_warning(path):
    np.savetxt(path, DATA, delimiter=",", header="ra [px],dec,g1,g2")
    with pytest.warns(UserWarning, match="'px', which is no angle"):
        read_catalogue(path)


@pytest.mark.parametrize(
    ("cards", "names", "frame"),
    [
        ({}, ["ra", "dec"], ("ICRS", None)),
        ({"RADESYS": "FK4"}, ["ra", "dec"], ("FK4", 1950)),
        ({"EQUINOX": 1975.0}, ["ra", "dec"], ("FK4", 1975)),
        ({"RADECSYS": "FK5", "EQUINOX": 2015.5}, ["ra", "dec"], ("FK5", 2015.5)),
        ({}, ["RAB1950", "DEB1950"], ("FK4", 1950)),
        ({"EQUINOX": 1950}, ["RAJ2000", "DEJ2000"], ("ICRS", None)),
        ({}, ["GLON", "GLAT"], ("", None)),
    ],
)
def test_frames(path, cards, names, frame):
    Table(DATA, names=[*names, "g1", "g2"], meta=cards).write(path, format="fits")
    found = read_catalogue(path, "1,2,3,4" if "GLON" in names else None).frame
    assert (found.system, found.equinox) == frame


HSC = "i_hsmshaperegauss_"
HSC_RMS = 0.4
HSC_RESPONSE = 2 * (1 - HSC_RMS**2)
DISTORTIONS = 2 * E / (1 + (E**2).sum(axis=0))
SURVEYS = {
    "LSST": {
        "ext_shapeHSM_HsmShapeRegauss_e1": DISTORTIONS[0],
        "ext_shapeHSM_HsmShapeRegauss_e2": DISTORTIONS[1],
    },
    "HSC": {
        f"{HSC}e1": HSC_RESPONSE * 0.9 * E[0],
        f"{HSC}e2": HSC_RESPONSE * (0.9 * E[1] + 0.01),
        f"{HSC}derived_shear_bias_m": -0.1 * ONE,
        f"{HSC}derived_shear_bias_c1": 0 * ONE,
        f"{HSC}derived_shear_bias_c2": 0.01 * ONE,
        f"{HSC}derived_rms_e": HSC_RMS * ONE,
    },
    "DES": {
        "e_1": 0.7 * E[0],
        "e_2": 0.6 * E[1],
        "R11": np.resize([-1, 2.4], 200),
        "R22": 0.6 * ONE,
    },
    "KiDS": {"e1": 1.05 * E[0], "e2": 1.05 * E[1] + 0.02, "m": 0.05 * ONE, "c2": 0.02 * ONE},
}


@pytest.mark.parametrize("survey", SURVEYS)
def test_the_warning_names_the_options_that_give_the_shear(path, survey):
    Table({"i_ra": DATA[:, 0], "i_dec": DATA[:, 1]} | SURVEYS[survey]).write(path, format="csv")
    with pytest.warns(UserWarning, match="kappa would be off") as caught:
        read_catalogue(path)
    options = advised_options(caught)
    np.testing.assert_allclose(values(read_catalogue(path, **options)), DATA, atol=1e-12)


def test_calibration_by_numbers(path):
    e1 = 0.8 * (1.1 * E[0] + 0.01)
    e2 = 0.8 * (1.1 * E[1] - 0.02)
    Table(POSITIONS | {"g1": e1, "g2": e2}).write(path, format="csv")
    catalogue = read_catalogue(path, response=0.8, m_bias="0.1", c_bias=(0.01, -0.02))
    np.testing.assert_allclose(values(catalogue), DATA, atol=1e-12)


def test_a_magnitude_and_a_colour_are_not_taken_for_biases(path):
    """A warning would be an error in this file."""
    Table(COLUMNS | {"m": 22 * ONE, "c1": 0.8 * ONE}).write(path, format="csv")
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)


def test_noisy_distortions_get_their_responsivity(path):
    rng = np.random.default_rng(2)
    source = rng.normal(0, 0.2, (20000, 2)) @ [1, 1j]
    e = (source + 0.1) / (1 + 0.1 * source)
    chi = 2 * e / (1 + abs(e) ** 2) + rng.normal(0, 0.1, (20000, 2)) @ [1, 1j]
    np.savetxt(path, np.column_stack([rng.uniform(30, 31, (20000, 2)), chi.real, chi.imag]))
    assert read_catalogue(path, distortion=True).e1.mean() == pytest.approx(0.1, rel=0.06)


def test_raw_and_corrected_shapes_side_by_side(path):
    raw = {"e1": E[0], "e2": E[1]}
    corrected = {"bias_corrected_e1": E[0], "bias_corrected_e2": E[1]}
    Table(POSITIONS | raw | corrected | {"c1": 0.01 * ONE}).write(path, format="csv")
    with pytest.raises(UsageError, match="Which is g1"):
        read_catalogue(path)
    with pytest.warns(UserWarning, match="Unless that is done already"):  # a name proves nothing
        assert np.array_equal(values(read_catalogue(path, "1,2,5,6")), DATA)


@pytest.mark.parametrize("ref", ['ref="old"', ""])
def test_a_votable_keeps_its_frame(path, ref):
    other = '<COOSYS ID="new" system="ICRS"/>' if ref else ""
    fields = "".join(f'<FIELD name="{name}" datatype="double" {ref}/>' for name in NAMES)
    rows = "".join(f"<TR>{''.join(f'<TD>{v}</TD>' for v in row)}</TR>" for row in DATA)
    path.write_text(
        '<VOTABLE version="1.3"><RESOURCE><COOSYS ID="old" system="eq_FK4" equinox="B1950"/>'
        f"{other}<TABLE>{fields}<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE>"
        "</RESOURCE></VOTABLE>"
    )
    found = read_catalogue(path).frame
    assert found.system == "FK4"
    assert found.equinox == 1950


def test_an_ascii_field_with_no_point_has_its_implied_decimals(path):
    columns = [fits.Column(name, "F10.4", array=column) for name, column in COLUMNS.items()]
    fits.TableHDU.from_columns(columns).writeto(path)
    first = f"{DATA[0, 0]:10.4f}".encode()
    content = path.read_bytes()
    assert first in content
    path.write_bytes(content.replace(first, b" " + first.replace(b".", b"")))
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)


def test_a_distortions_own_response_and_weighted_means(path):
    weight = np.resize([1.0, 3.0], 200)
    response = np.resize([0.5, 0.9], 200)  # whose weighted mean is 0.8
    columns = [*DATA.T[:2], *(2 * 0.8 * 1.1 * E), weight, response]
    Table(columns, names=[*NAMES, "weight", "mine"]).write(path, format="fits")
    found = read_catalogue(path, distortion=True, response="mine", m_bias=0.1)
    np.testing.assert_allclose(values(found), DATA)
    assert "R = (1.6, 1.6), m = (0.1, 0.1)" in " ".join(found.notes)


def test_a_shared_position_is_dropped_but_not_its_row_or_column(path):
    rows = DATA.copy()
    rows[:30, :2] = 150.2, -2.0
    rows[30, 0] = 150.2
    rows[31, 1] = -2.0
    Table(rows, names=NAMES).write(path, format="fits")
    np.testing.assert_allclose(values(read_catalogue(path)), rows[30:])
