"""Fuzz the text-table reader: every input must give a catalogue or a message for the user.

Usage: python benchmarks/fuzz_text.py -max_total_time=600

It needs atheris, whose options it takes.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["lensbench._maps.readers"]):
    import lensbench._maps.readers.text_table  # noqa: F401
    from lensbench import read_catalogue
    from lensbench._output.errors import UsageError

ROWS = "150.1,-2.2,0.1,-0.3,1\n150.2,-2.1,1e-2,0.2,2\n150.3,-2.4,-0.2,0.1,1.5\n"
SEEDS = [
    ROWS,
    "ra,dec,g1,g2,weight\ndeg,deg,,,\n" + ROWS + "Total,1,2,3,4\n",
    "# 1 ALPHA_J2000\n# 2 DELTA_J2000\n# 3 E1\n# 4 E2\n" + ROWS.replace(",", " "),
    "Title\nx (arcmin);y [deg];e_1;e_2;R11\n" + ROWS.replace(",", ";").replace(".", ","),
    'RA\tDec\te1\te2\n"10:00:01.2"\t-02:10:00\t0.1\t0.2\n10h0m3s\t-2d11m0s\t#N/A\t1D-1\n',
    "|ra|dec|g1|g2|m|\n|double|double|real|real|int|\n" + ROWS.replace(",", " "),
]


def read(data, path):
    path.write_bytes(data)
    try:
        catalogue = read_catalogue(path)
    except UsageError:
        return
    assert len(catalogue.x) == len(catalogue.e2) > 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for index, seed in enumerate(SEEDS):
            (corpus / str(index)).write_text(seed)
        atheris.Setup(
            [*sys.argv, "-timeout=20", str(corpus)], lambda data: read(data, Path(folder, "table"))
        )
        atheris.Fuzz()
