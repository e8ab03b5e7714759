"""Files as people save them."""

import gzip
import io

import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.table import Table

from lensbench import read_catalogue
from lensbench._output.errors import UsageError

RNG = np.random.default_rng(0)
DATA = RNG.uniform([150, -2.2, -1.2, -1.2, 0.5], [150.4, -1.8, 1.2, 1.2, 2], (30, 5)).round(6)
NAMES = ["ra", "dec", "g1", "g2", "weight"]


def text(header="ra,dec,g1,g2,weight\n", mark=",", cell=str, end="\n"):
    return header + "".join(mark.join(map(cell, row)) + end for row in DATA.tolist())


def comma(value):
    return str(value).replace(".", ",")


def written(table, kind):
    file = io.BytesIO() if kind == "fits" else io.StringIO()
    table.write(file, format=kind)
    return file.getvalue()


TABLE = Table(DATA, names=NAMES)
SEXTRACTOR = ["ALPHA_J2000", "DELTA_J2000", "E1", "E2", "WEIGHT"]
FILES = {
    "csv": text(),
    "whitespace": text("RA  Dec  E1  E2  W\n", "   "),
    "commented header": text("# made in 2006 with 3 filters\n#  ra dec e_1 e_2 wt\n# note\n", " "),
    "no header": text("", " "),
    "no header, comments": text("# one two three four\n", " "),
    "no header, commas": text(""),
    "tabs": text("RAJ2000\tDEJ2000\tgamma1\tgamma2\tlensfit_weight\n", "\t"),
    "tabs and spaces": text("ra dec g1 g2 w\n", " \t "),
    "indexed names": text("# ra dec g_final[0] g_final[1] w_final\n", " "),
    "units in names": text("RA (deg),Dec [deg],g1,g2,weight\n"),
    "units in names, spaces": text("# RA [deg] Dec [deg] g1 g2 weight\n", " "),
    "sextractor": text("".join(f"# {i} {n} Text\n" for i, n in enumerate(SEXTRACTOR, 1)), " "),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-le"),
    "legacy code page": ("Amas à 5°\n" + text()).encode("cp1252"),
    "semicolons": text("sep=;\nra;dec;g1;g2;weight\n", ";", comma),
    "semicolons, no header": text("", ";", comma),
    "spaces and decimal commas": text("ra dec g1 g2 weight\n", " ", comma),
    "quoted decimal commas": text(cell=lambda value: f'"{comma(value)}"'),
    "title": "Abell 1689, 2007, 3 bands, 25 mag,,\n,,,,\n" + text(),
    "units row": text("ra,dec,g1,g2,weight\ndeg,deg,,,\n"),
    "units row, spaces": text("ra dec g1 g2 weight\ndeg deg\n--- --- --- --- ---\n", " "),
    "empty rows": text(end="\n\n,,,,\n  \n"),
    "footer": text() + "End of table\n",
    "total row": text() + "Total,-60.1,0.4,0.2,37\n",
    "full-width digits": text().replace("7", "\uff17"),
    "trailing commas": text("ra,dec,g1,g2,weight,\n", end=",\n"),
    "windows": text().replace("\n", "\r\n"),
    "old mac": text().replace("\n", "\r"),
    "no final newline": text().rstrip(),
    "padded": text(" ra , dec , g1 , g2 , weight \n", " , "),
    "typographic minus": text().replace("-", "\u2212"),
    "fortran exponents": text("", " ", lambda value: f"{value:.9E}".replace("E", "D")),
    "gzip": gzip.compress(text().encode()),
    "ecsv": written(TABLE, "ascii.ecsv"),
    "ecsv, windows": written(TABLE, "ascii.ecsv").replace("\n", "\r\n").encode("utf-8-sig"),
    "fits": written(TABLE, "fits"),
    "fits, gzip": gzip.compress(written(TABLE, "fits")),
    "fits, pairs": written(
        Table([*DATA.T[[0, 1, 4]], DATA[:, 2:4]], names=["RA", "DEC", "W", "E"]), "fits"
    ),
    "other columns": written(
        Table([*DATA.T[::-1], *DATA.T[:2]], names=[*NAMES[::-1], "psf_e1", "g1_err"]), "csv"
    ),
}


@pytest.fixture
def read(tmp_path):
    def call(content, *columns, **options):
        path = tmp_path / "catalogue"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_catalogue(path, *columns, **options)

    return call


def values(catalogue):
    return np.array([catalogue.x, catalogue.y, catalogue.e1, catalogue.e2, catalogue.weight]).T


@pytest.mark.parametrize("name", FILES)
def test_the_same_galaxies_however_saved(read, name):
    assert np.array_equal(values(read(FILES[name])), DATA)


@pytest.mark.parametrize("columns", [["b", "A", "d", "c"], [2, 1, 4, 3], "2,1,d,3"])
def test_columns_by_name_or_number(read, columns):
    content = written(Table(DATA[:, [1, 0, 3, 2]], names=list("abcd")), "csv")
    catalogue = read(content, columns)
    assert np.array_equal(values(catalogue)[:, :4], DATA[:, :4])
    assert "RA from column 2 (b)" in catalogue.notes[0]
    assert "equal weights" in catalogue.notes[0]


@pytest.mark.parametrize("first", [True, False])
def test_untidy_rows_are_dropped_and_counted(read, first):
    empty = "150,,,0,1\n150,-2,NA,0,1\n#DIV/0!,-2,nan,#N/A,1\n"
    sentinels = "150,-2,-99,0,1\n-999,-2,0,0,1\n150,-99,0,0,1\n150,-2,0,0,9999\n"
    weightless = "150,-2,0,0,0\n150,-2,0,0,-1\n"
    bad = empty + sentinels + weightless
    catalogue = read(text(f"ra,dec,g1,g2,weight\n{bad}") if first else text() + bad)
    assert np.array_equal(values(catalogue), DATA)
    assert catalogue.notes[1:] == (
        "Dropped 3 row(s) with NaN or an empty value.",
        "Dropped 4 row(s) with a sentinel such as -99.",
        "Dropped 2 row(s) with zero or negative weight.",
        "Kept 30 of 39 rows.",
    )


def test_a_position_of_99_inside_the_field_is_no_sentinel(read):
    rows = "".join(f"{x},{x * 7 % 30},0.1,0.1\n" for x in range(80, 120))
    catalogue = read("x,y,e1,e2\n" + rows)
    assert catalogue.flat
    assert len(catalogue.x) == 40


def test_numbers_get_past_a_header_that_does_not_fit(read):
    six_names = text("# ra dec g1 g2 shear weight\n", " ")
    assert np.array_equal(values(read(six_names, "1,2,3,4,5")), DATA)


def in_hours(unit=None):
    return Table(DATA / [15, 1, 1, 1, 1], names=NAMES, units={"ra": unit})


def test_hours_with_no_unit_get_a_warning(read):
    with pytest.warns(UserWarning, match='ra_unit="hour"'):
        read(written(in_hours(), "csv"))


def test_hours_by_the_option(read):
    catalogue = read(written(in_hours(), "csv"), ra_unit="hour")
    assert values(catalogue) == pytest.approx(DATA)


def test_hours_by_the_file_s_unit(read):
    catalogue = read(written(in_hours("hourangle"), "ascii.ecsv"))
    assert values(catalogue) == pytest.approx(DATA)


def test_sexagesimal_positions(read):
    table = TABLE.copy()
    table["ra"] = Angle(DATA[:, 0], "deg").to_string("hour", sep=":", precision=6)
    table["dec"] = Angle(DATA[:, 1], "deg").to_string(sep=":", precision=6)
    assert values(read(written(table, "csv"))) == pytest.approx(DATA)


@pytest.mark.filterwarnings("error")
def test_a_small_ra_in_degrees_gets_no_warning(read):
    near_ra_10 = Table(DATA - [140, 0, 0, 0, 0], names=NAMES)
    assert read(written(near_ra_10, "csv")).x.max() < 24


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("ra,dec,g1,g2\n", "no rows of numbers"),
        (bytes(range(256)), "neither text nor FITS"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(text().encode(), mtime=0)[:-40], "cut short"),
        (written(TABLE, "fits")[:6000], "cut short"),
        (written(TABLE[:0], "fits"), "no rows"),
        (text("ra,dec,g1,g2,e1\n"), r"Which is g1: column 3 \(g1\) or column 5 \(e1\)"),
        (text("a,b,c,d,e\n"), "No column looks like ra"),
        (text("ra,dec,g1,g2\n"), "4 names in its header and 5 values"),
        (text(cell=comma), "decimal commas"),
        (text() + "150,-2\n", "line 32"),
        (text() + "150,-2,0.1O,0,1\n", "not a number"),
        (text() + '150,-2,0,0,"1,234.5"\n', "thousands separator"),
        (text("dec,ra,g1,g2,w\n"), "off the sky"),
        (text("g1,dec,ra,g2,w\n"), "too large for ellipticities"),
        ("1 2 3\n4 5 6\n", "3 columns"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_cannot_be_read_is_explained(read, content, message):
    with pytest.raises(UsageError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["fits", "csv"])
def test_too_many_rows_are_refused(read, monkeypatch, name):
    monkeypatch.setattr("lensbench._maps.readers.opening.MOST_ROWS", 29)
    with pytest.raises(UsageError, match="30 rows; the limit is 29"):
        read(FILES[name])


def test_too_much_text_is_refused_before_it_is_kept(read, monkeypatch):
    monkeypatch.setattr("lensbench._maps.readers.opening.MOST_TEXT_BYTES", 1000)
    with pytest.raises(UsageError, match="the limit"):
        read(gzip.compress(text().encode()))


def test_an_error_names_the_reader_s_argument():
    with pytest.raises(UsageError, match=r"^ra_unit is 'furlong'"):
        read_catalogue("a.csv", ra_unit="furlong")
