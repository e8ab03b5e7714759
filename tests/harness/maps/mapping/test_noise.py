from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from lensbench import reconstruct
from lensbench._maps.mapping.noise import NoiseMap
from skies import flat_catalogue, places, save, sky_catalogue


def uneven(x, y):
    return np.where(x > 3, 0.3, 1) * (np.hypot(x + 2, y + 2) > 2)


@pytest.mark.parametrize(
    ("method", "keep", "pixel"),
    [
        ("finite-field", uneven, 0.35),
        ("finite-field", lambda x, y: 1, 1.2),
        ("kaiser-squires", uneven, 0.35),
    ],
)
def test_the_noise_map_is_the_scatter_of_real_rotations(monkeypatch, method, keep, pixel):
    rng = np.random.default_rng(99)
    catalogue = flat_catalogue(noise=0.2, count=2500, keep=keep)
    catalogue = replace(catalogue, weight=rng.uniform(1, 3, len(catalogue.x)))
    options = {"smoothing": 0.9, "pixel": pixel, "linear": True, "method": method}
    result = reconstruct(catalogue, **options)
    variance = 0
    monkeypatch.setattr(
        "lensbench._maps.mapping.reconstruction.noise_map",
        lambda field, *_: NoiseMap(np.ones(field.gridded.mask.shape)),
    )
    monkeypatch.setattr("lensbench._maps.mapping.reconstruction.check_signs", lambda *_: None)
    for _ in range(300):
        e = np.hypot(catalogue.e1, catalogue.e2) * np.exp(2j * np.pi * rng.random(len(catalogue.x)))
        variance += (
            reconstruct(replace(catalogue, e1=e.real, e2=e.imag), **options).kappa ** 2 / 300
        )
    ratio = variance * (result.snr / result.kappa) ** 2
    (x, y) = places(result)
    edges = np.maximum(abs(x), abs(y)) > 5
    rim = ndimage.binary_dilation(~result.mask, iterations=3)
    for zone in (~edges, edges, rim | (x > 4)):
        assert np.sqrt(np.nanmean(ratio[zone])) == pytest.approx(1, abs=0.05)


def test_a_seed_repeats_and_hardly_matters():
    catalogue = flat_catalogue(noise=0.2)
    first, again, other = (reconstruct(catalogue, smoothing=0.8, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first.snr, again.snr)
    assert 0 < abs(first.peaks[0].snr / other.peaks[0].snr - 1) < 0.03


@pytest.mark.parametrize("keep", [lambda x, y: 1, lambda x, y: x + y < 11, uneven])
def test_the_ways_of_a_large_grid_move_no_map_by_a_hundredth_of_its_noise(monkeypatch, keep):
    catalogue = flat_catalogue(noise=0.25, count=20000, keep=keep)
    options = {"smoothing": 0.25, "rotations": 2}
    monkeypatch.setattr("lensbench._maps.mapping.noise._MOST_DRAWS", 60)
    exact = reconstruct(catalogue, **options)
    monkeypatch.setattr("lensbench._maps.mapping.grid._LARGE", 20000)
    quick = reconstruct(catalogue, **options)
    noise = np.nanmedian(exact.b_mode / exact.b_mode_snr)
    assert 0 < np.nanmax(abs(quick.kappa - exact.kappa)) < 0.01 * noise
    assert np.nanmax(abs(quick.b_mode - exact.b_mode)) < 0.01 * noise
    assert np.nanmax(abs(quick.snr - exact.snr)) < 0.01
    assert quick.kappa.dtype == quick.snr.dtype == float


def test_the_picture_is_the_same_from_the_second_process(cli, python):
    save(sky_catalogue(noise=0.1, count=500)[0], "a.fits")
    code = """
        import sys
        from lensbench._cli import main
        try:
            main(["reconstruct", "a.fits", "--out", "other.fits", "--rotations", "0"])
        finally:
            print("matplotlib" in sys.modules)"""
    assert python(code).endswith("False")
    assert cli("reconstruct", "a.fits", "--rotations", 0).status == 0
    assert Path("other.png").read_bytes() == Path("map.png").read_bytes()
