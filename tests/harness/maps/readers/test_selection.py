"""Choosing rows and tables, and the layouts that describe themselves."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table, vstack

from advised import advised_options
from lensbench import Catalogue, read_catalogue, reconstruct
from lensbench._output.errors import UsageError
from skies import flat_catalogue

COUNT = 120


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(30, 30.2, (2, COUNT)).round(6)
    e1, e2 = rng.normal(0, 0.2, (2, COUNT)).round(4)
    return Table({"ra": ra, "dec": -dec, "e1": e1, "e2": e2})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows"


def assert_same(catalogue, rows):
    found = [catalogue.x, catalogue.y, catalogue.e1, catalogue.e2]
    np.testing.assert_allclose(found, [rows[name] for name in rows.colnames[:4]], atol=1e-9)


def advice(path, **options):
    """The options that the warnings name."""
    with pytest.warns(UserWarning, match="add: ") as caught:
        read_catalogue(path, **options)
    return advised_options(caught)


@pytest.mark.parametrize("kind", ["fits", "csv"])
@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ("z == 0.3", [0]),
        ("z<=0.3", [0]),
        ("0.3 < z <= 0.9", [1, 2]),
        ("(Z > 0.3) & (z != 0.9)", [1]),
        (["z >= 0.6", "band = r"], [2]),
        ("band != 'r' and clean == true", [1]),
        ("clean == 0", [0, 3]),
        ("id == 9007199254740993", [1]),
    ],
)
def test_a_selection(rows, path, kind, select, kept):
    rows["z"] = MaskedColumn(
        np.resize([0.3, 0.6, 0.9, 0], COUNT),
        dtype="f4" if kind == "fits" else float,
        mask=np.resize([0, 0, 0, 1], COUNT),
    )
    rows["band"] = np.resize(["r", "i", "r", "i"], COUNT)
    rows["clean"] = np.resize([False, True, True, False], COUNT)
    rows["id"] = 2**53 + np.arange(COUNT) % 4
    rows.write(path, format=kind)
    assert_same(read_catalogue(path, select=select), rows[np.isin(np.arange(COUNT) % 4, kept)])


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("", "Compare a column"),
        ("ra", "Compare a column"),
        ("ra > 1 or dec < 0", "Compare a column"),
        ("ra > 1 and", "Compare a column"),
        ("__import__('os').getcwd() == 1", "Compare a column"),
        ("nothing == 1", "no column 'nothing'"),
        ("ra > dec", "Give a number"),
        ("ra > 400", "No row is left"),
    ],
)
def test_a_bad_selection(rows, path, select, message):
    rows.write(path, format="fits")
    with pytest.raises(UsageError, match=message):
        read_catalogue(path, select=select)


@pytest.mark.parametrize("kind", ["fits", "csv"])
def test_following_the_warning_drops_flagged_rows(rows, path, kind):
    rows["FLAGS"] = np.resize([0, 0, 4], COUNT)
    rows["detect_isPrimary"] = np.resize([True, False], COUNT)
    rows["imaflags_iso"] = 0
    rows["e1_isnull"] = False
    rows["e2_missing"] = 0
    rows.write(path, format=kind)
    options = advice(path)
    assert "imaflags" not in options["select"]
    with warnings.catch_warnings(action="error"):
        found = read_catalogue(path, **options)
    assert_same(found, rows[(rows["FLAGS"] == 0) & rows["detect_isPrimary"]])


STEPS = {"1p": (0.01, 0), "1m": (-0.01, 0), "2p": (0, 0.01), "2m": (0, -0.01)}
STEPS["noshear"] = (0, 0)


def measured(rows, step=(0, 0)):
    """The shapes as a pipeline with responses of 0.7 and 0.6 finds them, after a step of shear."""
    return 0.7 * (rows["e1"] + step[0]), 0.6 * (rows["e2"] + step[1])


@pytest.mark.parametrize("select", [None, "kind == noshear"])
def test_sheared_rows_give_the_response(rows, path, select):
    copies = []
    for label, step in STEPS.items():
        copy = rows.copy()
        copy["e1"], copy["e2"] = measured(rows, step)
        copy["kind"] = label
        copies.append(copy)
    vstack(copies).write(path, format="fits")
    options = advice(path, select=select)
    assert_same(read_catalogue(path, select=select, **options), rows)


@pytest.mark.parametrize("name", ["mcal_g{}_{}", "e_{}_{}", "{1}_e{0}"])
def test_sheared_columns_give_the_response(rows, path, name):
    table = rows["ra", "dec"]
    for label, step in STEPS.items():
        table[name.format(1, label)], table[name.format(2, label)] = measured(rows, step)
    table.write(path, format="fits")
    assert_same(read_catalogue(path, **advice(path)), rows)


def test_the_advice_names_a_pair_of_columns_and_trusts_no_name(rows, path):
    table = rows["ra", "dec"]
    table["e1_calib"], table["e2_calib"] = measured(rows)
    table["R"] = np.tile([[0.7, 0], [0, 0.6]], (COUNT, 1, 1))
    table["m"] = table["m1"] = table["m2"] = 0.0
    table.write(path, format="fits")
    assert advice(path) == {"response": "R11,R22", "m_bias": "m1,m2"}
    assert_same(read_catalogue(path, **advice(path)), rows)


def write_hdus(path, **tables):
    """A trailing underscore lets two tables have one name."""
    units = [fits.BinTableHDU(table, name=name.rstrip("_")) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path, overwrite=True)


def test_tables_of_one_name_are_joined_by_their_columns_names(rows, path):
    write_hdus(path, CHIP=rows[:50], CHIP_=rows[50:]["e2", "e1", "ra", "dec"])
    assert_same(read_catalogue(path), rows)


@pytest.fixture
def three_tables(rows, path):
    write_hdus(path, NORTH=rows[:50], STARS=rows["ra", "dec", "e1"], SOUTH=rows[50:])
    return path


@pytest.mark.parametrize(
    ("hdu", "part"), [("north", np.s_[:50]), (3, np.s_[50:]), ("NORTH,SOUTH", np.s_[:])]
)
def test_tables_are_chosen_by_name_or_number(rows, three_tables, hdu, part):
    assert_same(read_catalogue(three_tables, hdu=hdu), rows[part])


@pytest.mark.parametrize(
    ("hdu", "message"), [(None, "several tables"), ("x", "1 NORTH"), ("1,2", "different columns")]
)
def test_an_unclear_choice_of_tables_is_refused(three_tables, hdu, message):
    with pytest.raises(UsageError, match=message):
        read_catalogue(three_tables, hdu=hdu)


def test_tables_in_other_units_are_not_joined(rows, path):
    other = rows[50:].copy()
    other["ra"].unit = "rad"
    write_hdus(path, CHIP=rows[:50], CHIP_=other)
    with pytest.raises(UsageError, match="unit or the type of ra"):
        read_catalogue(path)


LAYOUTS = "ipac mrt latex aastex rdb rst fixed_width fixed_width_two_line commented_header tab"


@pytest.mark.parametrize("layout", LAYOUTS.split())
def test_every_layout_that_astropy_writes(rows, path, layout):
    rows["e_e1"] = 0.1
    rows["name"] = "galaxy"
    rows.write(path, format=f"ascii.{layout}")
    assert_same(read_catalogue(path), rows)


def test_a_journal_s_table_with_its_readme(rows, tmp_path):
    rows.write(tmp_path / "whole", format="ascii.mrt")
    lines = (tmp_path / "whole").read_text().splitlines()
    (tmp_path / "ReadMe").write_text("\n".join(lines[:-COUNT]))
    (tmp_path / "table.dat").write_text("\n".join(lines[-COUNT:]))
    assert_same(read_catalogue(tmp_path / "table.dat"), rows)


@pytest.mark.parametrize("first", [0, 1])
def test_a_numbered_header(rows, path, first):
    header = "\n".join(f"{n} {name}" for n, name in enumerate(["ID", *rows.colnames], first))
    np.savetxt(path, np.column_stack([np.arange(COUNT), *rows.columns.values()]), header=header)
    assert_same(read_catalogue(path), rows)


@pytest.mark.parametrize(("jitter", "share"), [(0, 1), (0, 0.1), (0.002, 0.3)])
def test_rows_that_repeat_do_not_raise_the_significance(jitter, share):
    plain = flat_catalogue(noise=0.25, count=3000)
    columns = np.array([plain.x, plain.y, plain.e1, plain.e2, plain.weight])
    copies = columns[:, plain.x < 12 * share - 6]
    copies[:4] += jitter * np.random.default_rng(1).standard_normal(copies[:4].shape)
    both = Catalogue(*np.hstack([columns, copies]), flat=True, angular=True)
    with pytest.warns(UserWarning, match="repeat"):
        found = reconstruct(both, smoothing=0.8)
    assert found.settings["NGAL"][0] == pytest.approx(3000, rel=0.01)
    without_copies = reconstruct(plain, smoothing=0.8)
    assert found.peaks[0].snr == pytest.approx(without_copies.peaks[0].snr, rel=0.02)
