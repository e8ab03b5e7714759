"""Catalogues as surveys ship them: formats, nulls, units, frames and calibration."""

import gzip
import shlex

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from lensbench import read_catalogue

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = (
    np.random.default_rng(0)
    .uniform([150, -2.2, -0.6, -0.6], [150.4, -1.8, 0.6, 0.6], (200, 4))
    .round(4)
)
NAMES = ["ra", "dec", "g1", "g2"]
E = DATA[:, 2:].T
ONE = np.ones(200)


def values(catalogue):
    return np.array([catalogue.x, catalogue.y, catalogue.e1, catalogue.e2]).T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "catalogue"


def in_radians():
    return Table(
        DATA * [np.pi / 180, np.pi / 180, 1, 1], names=NAMES, units=["rad", "rad", None, None]
    )


def hdf5_columns(file):
    with pytest.importorskip("h5py").File(file, "w") as top:
        for name, column in zip(NAMES, DATA.T, strict=True):
            top[f"catalog/unsheared/{name}"] = column


def arrow(file):
    parquet = pytest.importorskip("pyarrow.parquet")
    rows = [
        dict(zip(NAMES, row, strict=True)) | {"tile": "a"}
        for row in [*DATA.tolist(), [150, -2, None, 0]]
    ]
    parquet.write_table(pytest.importorskip("pyarrow").Table.from_pylist(rows), file)


WRITERS = {
    "votable": lambda file: in_radians().write(file, format="votable"),
    "binary votable": lambda file: in_radians().write(
        file, format="votable", tabledata_format="binary2"
    ),
    "records": lambda file: np.save(file, np.array(Table(DATA, names=NAMES))),
    "rows": lambda file: np.save(file, DATA),
    "columns": lambda file: np.save(file, DATA.T),
    "npz": lambda file: np.savez_compressed(
        file, z_lens=0.3, **dict(zip(NAMES, DATA.T, strict=True))
    ),
    "npz of one table": lambda file: np.savez(file, DATA),
    "parquet": lambda file: (
        pytest.importorskip("pyarrow")
        and in_radians().write(file.name, format="parquet", overwrite=True)
    ),
    "parquet with nulls": arrow,
    "hdf5": lambda file: (
        pytest.importorskip("h5py")
        and in_radians().write(file.name, "a/b", format="hdf5", serialize_meta=True, overwrite=True)
    ),
    "hdf5 columns": hdf5_columns,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_are_read_and_half_a_file_is_named(path, name, monkeypatch):
    with path.open("w+b") as file:
        WRITERS[name](file)
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)
    with monkeypatch.context() as patch:
        patch.setattr("lensbench._maps.readers.opening.MOST_ROWS", 150)
        with pytest.raises(ValueError, match="the limit is 150"):
            read_catalogue(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="cut short"):
        read_catalogue(path)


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
    with pytest.raises(ValueError, match=words):
        read_catalogue(path)


@pytest.mark.parametrize("pack", [gzip.compress, bytes])
@pytest.mark.parametrize("share", [0.3, 0.7])
def test_a_fits_file_cut_anywhere(path, pack, share):
    Table(DATA, names=NAMES).write(path, format="fits")
    path.write_bytes((whole := pack(path.read_bytes()))[: int(share * len(whole))])
    with pytest.raises(ValueError, match="cut short"):
        read_catalogue(path)


@pytest.mark.parametrize("null", [b"-777", b"NULL", b""])
def test_fits_nulls_apply_before_scaling(path, null):
    stored, plain = np.rint((DATA[:, 2] - 0.1) * 1e4).astype("i2"), null == b"-777"
    stored[:2] = -777
    columns = [
        fits.Column(name, "D" if plain else "F9.4", array=v)
        for name, v in zip(NAMES, DATA.T, strict=True)
    ]
    columns[2] = fits.Column("g1", "I" if plain else "I6", array=stored)
    table = (fits.BinTableHDU if plain else fits.TableHDU).from_columns(columns)
    table.writeto(path)
    cards = [("TSCAL3", 1e-4), ("TZERO3", 0.1), ("TNULL3", -777 if plain else "NULL")]
    added, data = (
        "".join(fits.Card(*card).image for card in cards).encode() + b"END",
        path.read_bytes(),
    )
    end = data.rindex(b"END" + 77 * b" ")
    path.write_bytes(data[:end] + added + data[end + len(added) :].replace(b"-777", null.rjust(4)))
    catalogue = read_catalogue(path)
    np.testing.assert_allclose(values(catalogue), DATA[2:], atol=1e-12)
    assert "Dropped 2 row" in catalogue.notes[1]


@pytest.mark.parametrize(
    "filler",
    [
        (None, None, -5, -5),
        (None, None, 2, None),
        (None, None, -1, -1),
        (None, None, 0, 0),
        (150, -2.5, None, None),
    ],
)
def test_a_filler_that_repeats_is_dropped(path, filler):
    bad = np.column_stack(
        [DATA[:12, k] if each is None else [each] * 12 for k, each in enumerate(filler)]
    )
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
    np.savetxt(
        path,
        DATA * [per_degree, per_degree, 1, 1],
        delimiter=",",
        header=f"ra [{unit}],dec [{unit}],g1,g2",
    )
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)


def test_units_that_are_no_angle(path):
    Table(
        DATA * [1000, 1, 1, 1], names=["x", "y", "g1", "g2"], units=["kpc", "Mpc", None, None]
    ).write(path, format="fits")
    np.testing.assert_allclose(values(read_catalogue(path)), DATA * [1000, 1000, 1, 1])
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


HSC, RMS = "i_hsmshaperegauss_", 0.4
SURVEYS = {
    "LSST": dict(
        zip(
            [f"ext_shapeHSM_HsmShapeRegauss_e{k}" for k in "12"],
            2 * E / (1 + (E**2).sum(0)),
            strict=True,
        )
    ),
    "HSC": {
        **{f"{HSC}e{k + 1}": 2 * (1 - RMS**2) * (0.9 * E[k] + 0.01 * k) for k in (0, 1)},
        **{
            f"{HSC}derived_shear_bias_{name}": v * ONE
            for name, v in (("m", -0.1), ("c1", 0), ("c2", 0.01))
        },
        f"{HSC}derived_rms_e": RMS * ONE,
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
    words = shlex.split(
        str(caught[0].message).partition("add: ")[2].replace("--distortion", "--distortion 1")
    )
    options = {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }
    np.testing.assert_allclose(values(read_catalogue(path, **options)), DATA, atol=1e-12)


def test_calibration_by_numbers_and_columns_that_only_look_like_it(path):
    e = 0.8 * (1.1 * E + [[0.01], [-0.02]])
    Table([*DATA.T[:2], *e, 22 * ONE, 0.8 * ONE], names=[*NAMES, "m", "c1"]).write(
        path, format="csv"
    )
    read_catalogue(path)
    np.testing.assert_allclose(
        values(read_catalogue(path, response=0.8, m_bias="0.1", c_bias=(0.01, -0.02))),
        DATA,
        atol=1e-12,
    )


def test_noisy_distortions_get_their_responsivity(path):
    rng = np.random.default_rng(2)
    source = rng.normal(0, 0.2, (20000, 2)) @ [1, 1j]
    e = (source + 0.1) / (1 + 0.1 * source)
    chi = 2 * e / (1 + abs(e) ** 2) + rng.normal(0, 0.1, (20000, 2)) @ [1, 1j]
    np.savetxt(path, np.column_stack([rng.uniform(30, 31, (20000, 2)), chi.real, chi.imag]))
    assert read_catalogue(path, distortion=True).e1.mean() == pytest.approx(0.1, rel=0.06)


def test_raw_and_corrected_shapes_side_by_side(path):
    Table(
        [*DATA.T, *E, 0.01 * ONE],
        names=["ra", "dec", "e1", "e2", "bias_corrected_e1", "bias_corrected_e2", "c1"],
    ).write(path, format="csv")
    with pytest.raises(ValueError, match="Which is g1"):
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
    assert (found.system, found.equinox) == ("FK4", 1950)


def test_an_ascii_field_with_no_point_has_its_implied_decimals(path):
    columns = [fits.Column(n, "F10.4", array=v) for n, v in zip(NAMES, DATA.T, strict=True)]
    fits.TableHDU.from_columns(columns).writeto(path)
    first, content = f"{DATA[0, 0]:10.4f}".encode(), path.read_bytes()
    assert first in content
    path.write_bytes(content.replace(first, b" " + first.replace(b".", b"")))
    np.testing.assert_allclose(values(read_catalogue(path)), DATA)


def test_a_distortions_own_response_and_weighted_means(path):
    weight, response = np.resize([1.0, 3.0], 200), np.resize([0.5, 0.9], 200)
    columns = [*DATA.T[:2], *(2 * 0.8 * 1.1 * E), weight, response]
    Table(columns, names=[*NAMES, "weight", "mine"]).write(path, format="fits")
    found = read_catalogue(path, distortion=True, response="mine", m_bias=0.1)
    np.testing.assert_allclose(values(found), DATA)
    assert "R = (1.6, 1.6), m = (0.1, 0.1)" in " ".join(found.notes)


def test_a_shared_position_is_dropped_but_not_its_row_or_column(path):
    rows = DATA.copy()
    rows[:30, :2], rows[30, 0], rows[31, 1] = (150.2, -2.0), 150.2, -2.0
    Table(rows, names=NAMES).write(path, format="fits")
    np.testing.assert_allclose(values(read_catalogue(path)), rows[30:])
