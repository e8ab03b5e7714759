"""What would be a wrong map is put right, or named."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

from lensbench import reconstruct
from skies import flat_catalogue, places, save, sky_catalogue

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RIGHT = sky_catalogue(noise=0.2, count=2000)[0]


def said(catalogue, **options):
    return " ".join(reconstruct(catalogue, rotations=0, **options).warnings)


@pytest.mark.parametrize(("flip", "signs"), [("g1", (-1, 1)), ("g2", (1, -1)), ("both", (-1, -1))])
def test_another_sign_convention_is_named_and_not_flipped(flip, signs):
    wrong = replace(RIGHT, e1=signs[0] * RIGHT.e1, e2=signs[1] * RIGHT.e2)
    with pytest.warns(UserWarning, match=f'flip="{flip}"\\.'):
        unflipped = reconstruct(wrong, rotations=0).kappa
    expected = reconstruct(RIGHT, rotations=0).kappa
    assert not np.allclose(unflipped, expected, atol=0.05)
    assert np.array_equal(reconstruct(wrong, flip=flip, rotations=0).kappa, expected)
    assert f'flip="{flip}".' in said(
        wrong, flip="g1" if flip != "g1" else "g2", method="kaiser-squires"
    )
    assert "Leave out flip" in said(RIGHT, flip=flip)


def test_a_large_grid_gives_the_same_height_for_the_other_convention(monkeypatch):
    right = flat_catalogue(noise=0.1, count=20000, core=0.3, kappa0=0.5)
    wrong = replace(right, e2=-right.e2)

    def height():
        found = reconstruct(wrong, smoothing=0.25, rotations=2)
        return float(re.search(r"would have ([\d.]+)\. ", " ".join(found.warnings))[1])

    monkeypatch.setattr("lensbench._maps.mapping.noise._MOST_DRAWS", 60)
    on_every_pixel = height()
    monkeypatch.setattr("lensbench._maps.mapping.grid._LARGE", 20000)
    assert height() == pytest.approx(on_every_pixel, rel=0.05)


def test_right_signs_and_pure_noise_get_no_advice():
    assert not said(RIGHT)
    assert not any(said(flat_catalogue(0, 0.2, 2000, seed=seed)) for seed in range(8))


def test_shapes_turned_by_45_degrees():
    assert "B-mode" in said(replace(RIGHT, e1=-RIGHT.e2, e2=RIGHT.e1))


@pytest.mark.parametrize(("scale", "corner"), [(1, 20), (1 / 60, 0), (1 / 60, 0.1)])
def test_flat_positions_are_named_and_the_sign_is_not_blamed(scale, corner):
    flat = flat_catalogue(noise=0.2, count=2000)
    words = said(replace(flat, x=scale * flat.x + corner, y=scale * flat.y + corner, flat=False))
    assert "add read_catalogue's flat=True" in words
    assert "flip" not in words


def test_radians_are_named_and_the_sign_is_not_blamed():
    words = said(replace(RIGHT, x=np.radians(RIGHT.x), y=np.radians(RIGHT.y), e2=-RIGHT.e2))
    assert 'ra_unit="rad"' in words
    assert "flip" not in words


def test_a_weight_that_outweighs_its_window_is_dropped():
    result = reconstruct(
        replace(RIGHT, weight=np.append([1e7, 1e3, 11], RIGHT.weight[3:])), smoothing=1, rotations=0
    )
    assert "Dropped 2 value(s) whose weight" in result.warnings[0]
    assert abs(result.kappa - reconstruct(RIGHT, smoothing=1, rotations=0).kappa).max() < 0.06
    assert not said(replace(RIGHT, weight=np.where(RIGHT.x > 150.04, 300, 1.0)), smoothing=1)


@pytest.mark.parametrize("smoothing", [0.2, 0.4])
def test_a_supercritical_halo_is_one_masked_peak(smoothing):
    result = reconstruct(
        flat_catalogue(1.7, 0.2, 12000, core=0.6), smoothing=smoothing, rotations=0
    )
    x, y = places(result)
    distance = np.hypot(x + 1, y - 1)
    assert "critical" in result.warnings[0]
    assert not result.mask[distance < 0.5].any()
    assert result.mask[(distance > 1.6) & (distance < 4)].all()
    first, *others = (np.hypot(peak.x + 1, peak.y - 1) for peak in result.peaks)
    assert first < 0.15 < 1.5 < min(others)


def test_a_strong_lens_with_no_critical_curve_is_left_whole():
    result = reconstruct(flat_catalogue(0.85, 0.2, 12000), smoothing=0.3, rotations=0)
    assert result.warnings == ()
    assert result.mask.mean() == pytest.approx(1, abs=0.002)


def test_an_error_names_the_argument_to_a_python_caller():
    with pytest.raises(ValueError, match="needs both z_lens and z_source"):
        reconstruct(RIGHT, z_lens=0.3)


def test_a_warning_names_the_flag_on_the_command_line(cli):
    save(replace(RIGHT, e2=-RIGHT.e2), "a.fits")
    with warnings.catch_warnings(action="always"):
        result = cli("reconstruct", "a.fits", "--rotations", 0, "--no-picture")
    assert "Try --flip g2." in result.err
