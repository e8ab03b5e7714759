from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from fakes import made_run
from lensbench._benchmark.analysis.claims import speed_up_claim, timing_claims
from lensbench._benchmark.analysis.map_claims import map_claims
from lensbench._maps.simulation.observation import Scene, Setup, distances, lensed
from lensbench._maps.simulation.simulation import ring, simulate

SCENE = Scene.of(Setup())


def test_distances_against_a_plain_integral():
    z = np.linspace(0, 1.5, 15001)
    hubble_lengths = 299792.458 / 65 / np.sqrt(0.3 * (1 + z) ** 3 + 0.7)
    near = np.trapezoid(hubble_lengths[:3001], z[:3001])  # comoving, to z = 0.3
    far = np.trapezoid(hubble_lengths, z)
    c_squared_over_4_pi_g = 1.6629e18  # solar masses for each Mpc
    expected = c_squared_over_4_pi_g * far * 1.3 / (near * (far - near))
    scale, critical = distances(0.3, 1.5)
    assert 10 * scale == pytest.approx(2.88, abs=0.005)
    assert critical == pytest.approx(expected, rel=1e-3)


def test_the_field_holds_the_stated_mass():
    scale, critical = distances(0.3, 1.5)
    assert SCENE.kappa().mean() * critical * (10 * scale) ** 2 == pytest.approx(1.5e15, rel=1e-4)


def test_shear_and_kappa_come_from_one_potential():
    x = np.linspace(-3, 3, 601)
    kappa, gamma = SCENE.cluster.lensing(x, x[:, None])
    kappa_y, kappa_x = np.gradient(kappa, 0.01)
    gamma_y, gamma_x = np.gradient(gamma, 0.01)
    mismatch = (gamma_x - 1j * gamma_y) - (kappa_x + 1j * kappa_y)  # Kaiser's (1995) relation
    assert abs(mismatch[1:-1, 1:-1]).max() < 1e-3


@pytest.mark.parametrize(("g", "mean"), [(0.3 + 0.2j, 0.3 + 0.2j), (1.2 + 1j, 1 / (1.2 - 1j))])
def test_the_mean_ellipticity_is_g_or_its_inverse(g, mean):
    every_direction = 0.4 * np.exp(2j * np.pi * np.arange(64) / 64)
    assert lensed(every_direction, np.full(64, g)).mean() == pytest.approx(mean)


def test_the_galaxies_are_the_papers():
    unlensed = Scene.of(Setup(mass=0)).observe().ellipticity
    assert len(unlensed) == 7000
    assert np.mean(abs(unlensed) ** 2) == pytest.approx(0.3**2, rel=0.04)


def test_no_source_is_flatter_than_a_line():
    widest_spread = Scene.of(Setup(mass=0, sigma=1)).observe().ellipticity
    assert abs(widest_spread).max() < 1


def test_the_galaxies_are_seeded():
    assert np.array_equal(SCENE.observe(5).x, SCENE.observe(5).x)
    assert not np.array_equal(SCENE.observe().x, Scene.of(Setup(seed=1)).observe().x)


def test_a_written_catalogue_reconstructs_to_the_same_map(cli):
    assert cli("simulate", "--out", "sim", "--size", 50, "--smoothing", "0.6arcmin").status == 0
    assert Path("sim/reconstruction.pdf").exists()
    assert cli("reconstruct", "sim/catalogue.fits", "--rotations", 0, "--no-picture").status == 0
    assert fits.getdata("map.fits") == pytest.approx(fits.getdata("sim/maps.fits"), abs=1e-9)


def test_a_simulation_replaces_nothing_unasked(cli):
    Path("sim").mkdir()
    Path("sim/maps.fits").write_text("mine")
    assert cli("simulate", "--out", "sim").status == 2
    assert Path("sim/maps.fits").read_text() == "mine"


def test_files_of_format_1_still_serve(cli, samples):
    assert cli("reconstruct", samples / "catalogue-format-1.fits", "--no-picture").status == 0
    assert fits.getdata("map.fits") == pytest.approx(fits.getdata(samples / "map-format-1.fits"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--mass", 1e16), "critical"),
        (("--z-source", 0.2), "--z-lens < --z-source"),
        (("--density", 1e12), "--density"),
        (("--density", 0.5), "too few galaxies"),
        (("--sigma", "nan"), "--sigma"),
    ],
)
def test_bad_usage(cli, options, message):
    result = cli("simulate", *options)
    assert result.status == 2
    assert message in result.err


def verdicts(laws, simulation):
    run = made_run(laws, (41, 63, 121, 122, 221, 400, 438))
    return {claim.claim: claim for claim in (*timing_claims(run), *map_claims(simulation))}


@pytest.fixture(scope="module")
def simulation():
    return simulate(Setup(size=48))


def test_verdicts_follow_the_measurements(simulation):
    laws = {
        "kernel": lambda n: 1e-6 * n**4,
        "sor-plain": lambda n: 1e-5 * n**3,
        "dct-paper": lambda n: 6e-6 * n**2 * (12 if n == 121 else 1),
    }
    as_in_the_paper = verdicts(laws, simulation)
    wrong_laws = dict.fromkeys(laws, lambda n: n**5.0)
    otherwise = verdicts(wrong_laws, replace(simulation, total_of_k=1.0))
    for claim in (
        "The kernel's order",
        "Over-relaxation's order",
        "The direct method's order",
        "Direct is faster than over-relaxation",
        "Time at N = 400",
        "N = 121 against 122",
        "The total of K",
    ):
        assert as_in_the_paper[claim].holds is True, claim
        assert otherwise[claim].holds is False, claim
    assert as_in_the_paper["A better use of the FFT gains more"].holds is None
    assert as_in_the_paper["Sines are not a complete set"].holds


@pytest.mark.parametrize(
    ("speed_up", "cliff", "expected"),
    [(90, 3, ["near miss", "has moved"]), (20, 1, ["does not hold"] * 2)],
)
def test_a_near_miss_and_a_moved_figure_are_told_from_a_false_claim(
    simulation, speed_up, cliff, expected
):
    laws = {
        "sor-plain": lambda n: speed_up * 1.0,
        "dct-paper": lambda n: cliff if n == 121 else 1.0,
        "sor": lambda n: 6.0,
        "dct": lambda n: 0.05,
    }
    found = verdicts(laws, simulation)
    judged = [found["Direct is faster than over-relaxation"], found["N = 121 against 122"]]
    assert [each.verdict for each in judged] == expected
    assert [each.holds for each in judged] == [False, False]
    assert "120x (120x by the fastest samples) at N = 438" in found["The same, both tuned"].measured
    assert found["The same, only over-relaxation tuned"].verdict == "no claim"


@pytest.mark.parametrize(
    ("speed_up", "expected"), [(110, "too noisy to tell"), (200, "holds"), (70, "does not hold")]
)
def test_slow_spells_that_hit_one_method_do_not_refute_the_paper(speed_up, expected):
    run = made_run({"sor-plain": lambda n: speed_up * 1.0, "dct-paper": lambda n: 1.0}, (338,))
    relaxation, direct = run.measurements
    slowed = replace(direct, seconds=1.7, samples=(1.7, 1.0, 1.7, 1.7, 1.0))
    claim = speed_up_claim(replace(run, measurements=(relaxation, slowed)))
    assert claim.verdict == expected
    assert f"{speed_up}x by the fastest samples" in claim.measured


def test_on_one_field_the_residual_keeps_to_the_edge_and_goes_as_the_pixel():
    coarse, fine = (simulate(Setup(size=n)).residual for n in (96, 192))
    assert ring(coarse, 1) < 0.25 * ring(coarse, 0)
    assert ring(fine, 1) < 0.25 * ring(fine, 0)
    assert ring(coarse, 0) / ring(fine, 0) == pytest.approx(2, rel=0.1)
