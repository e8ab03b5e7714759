"""A map has the warnings about its own data, and no others."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import lensbench
from skies import flat_catalogue


@pytest.mark.filterwarnings("ignore")
def test_two_threads_keep_their_own_warnings():
    clean = flat_catalogue(noise=0.05)
    flipped = replace(clean, e1=-clean.e1, e2=-clean.e2)
    alone = [lensbench.reconstruct(catalogue).warnings for catalogue in (clean, flipped)]
    assert not alone[0]
    assert alone[1]

    both_are_running = threading.Barrier(2, timeout=60)

    def warnings_of(catalogue):
        waits = iter([both_are_running.wait])
        result = lensbench.reconstruct(catalogue, progress=lambda *_: next(waits, int)())
        return result.warnings

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(warnings_of, (clean, flipped))) == alone


def test_the_readers_warning_reaches_the_header_in_pythons_terms(tmp_path):
    galaxies = flat_catalogue(noise=0.05)
    columns = {name: getattr(galaxies, name) for name in ("x", "y", "e1", "e2")}
    Table({**columns, "m": np.full(len(galaxies.x), 0.1)}).write(tmp_path / "galaxies.fits")
    with pytest.warns(UserWarning, match="m_bias") as caught:
        catalogue = lensbench.read_catalogue(tmp_path / "galaxies.fits")
    assert caught[0].filename == __file__

    lensbench.write_map(lensbench.reconstruct(catalogue), tmp_path / "map.fits")
    header = str(fits.getheader(tmp_path / "map.fits"))
    assert "Warning:" in header
    assert "m_bias" in header


def test_the_method_card_names_the_solver_that_ran():
    shear = np.full((24, 24), 0.01)
    box = np.zeros(shear.shape, bool)
    box[:, :16] = True  # a mask, and yet a rectangle
    result = lensbench.reconstruct(lensbench.ShearMaps(shear, shear, box))
    assert result.settings["METHOD"][0] == "dct"
