"""The parts of the halo fit, each against a closed form or GalSim."""

import numpy as np
import pytest
from scipy import ndimage

from lensbench._maps.mapping.data_checks import highest_by_chance
from lensbench._maps.mapping.halos import fit_halos
from lensbench._maps.mapping.profiles import (
    NfwHalo,
    Sectors,
    convergence_of,
    nearest_centre,
    reduced_shear_of,
)
from lensbench._maps.mapping.sky import for_one_plane

GEOMETRY = for_one_plane(0.3, 1.0, "70,0.3")
HALO = NfwHalo(1 + 2j, 1e15, 4, GEOMETRY)


def test_an_nfw_halo_is_galsim_s():
    reference = pytest.importorskip("galsim").NFWHalo(0.7e15, 4, 0.3)
    offsets = np.geomspace(0.4, 20, 30) * np.exp(1j * np.arange(30))
    place = 60 * offsets.real, 60 * offsets.imag
    g1, g2 = reference.getShear(place, 1.0)
    kappa = convergence_of([HALO], HALO.centre + offsets, 0)
    np.testing.assert_allclose(kappa, reference.getConvergence(place, 1.0), rtol=2e-3)
    np.testing.assert_allclose(
        reduced_shear_of([HALO], HALO.centre + offsets, 1), g1 + 1j * g2, rtol=3e-3
    )


def test_the_profile_is_smooth_through_the_scale_radius():
    radii = HALO.radius / 4 / GEOMETRY.scale * (1 + np.array([-1.5e-4, -0.5e-4, 0.5e-4, 1.5e-4]))
    for values in HALO.profile(radii):
        np.testing.assert_allclose(np.diff(values), (values[-1] - values[0]) / 3, rtol=0.02)


def test_each_position_belongs_to_its_nearest_centre():
    numbers, offsets = nearest_centre(np.array([0, 4 + 1j, 9j]), [1, 5, 7j])
    assert numbers.tolist() == [0, 1, 2]
    assert offsets.tolist() == [-1, -1 + 1j, 2j]


def observed(halo, rng, weight):
    offsets = np.outer(np.geomspace(1, 8, 10), np.exp(2j * np.pi * np.arange(8) / 8)).ravel()
    direction = -((offsets / abs(offsets)) ** 2)
    positions = halo.centre + offsets
    shear = reduced_shear_of([halo], positions, 1) / direction
    shear += rng.normal(0, 0.25 / weight**0.5, (80, 2)) @ [1, 1j]
    return Sectors(positions, direction, None, shear, np.full(80, weight), 0.25**2, np.ones(80))


def test_the_errors_of_a_fit_are_its_scatter():
    rng = np.random.default_rng(0)
    fits = [fit_halos(observed(HALO, rng, 2000), [HALO.centre], GEOMETRY, 1, 8) for _ in range(150)]
    found = [fit.result(0, with_errors=True) for fit in fits]
    values = np.array([(each.m200, each.c200) for each in found])
    errors = np.array([(each.m200_error, each.c200_error) for each in found])
    np.testing.assert_allclose(values.std(axis=0), errors.mean(axis=0), rtol=0.2)


def test_without_data_the_concentration_is_its_prior():
    fit = fit_halos(observed(HALO, np.random.default_rng(0), 1e12), [HALO.centre], GEOMETRY, 1, 8)
    vague = type(fit.sectors)(**vars(fit.sectors) | {"weight": np.full(80, 0.01)})
    fit = fit_halos(vague, [HALO.centre], GEOMETRY, 1, 8)
    halo = fit.result(0, with_errors=True)
    assert halo.c200 == pytest.approx(4, rel=0.01)
    assert halo.c200_error == pytest.approx(4 * 0.2 * np.log(10), rel=0.01)
    influence = fit.influence_on(fit.gradient_of(lambda halos: halos[0].concentration))
    assert influence.from_prior == pytest.approx(halo.c200_error, rel=0.02)


def test_the_influence_of_the_shear_predicts_how_a_fit_moves():
    rng = np.random.default_rng(0)
    first = observed(HALO, rng, 1e5)
    second = observed(HALO, rng, 1e5)
    fit, moved = (fit_halos(each, [HALO.centre], GEOMETRY, 0.9, 9) for each in (first, second))
    factors = fit.influence_on(fit.gradient_of(lambda halos: halos[0].mass)).of_shear_at(
        first.position
    )
    change = (second.shear - first.shear) * first.direction
    predicted = np.sum(first.weight * (change * factors.conj()).real)
    assert predicted == pytest.approx(moved.halos[0].mass - fit.halos[0].mass, rel=0.05)


def test_noise_passes_its_threshold_as_often_as_it_should():
    noise = np.random.default_rng(0).standard_normal((1500, 48, 48))
    maps = ndimage.gaussian_filter(noise, (0, 3, 3), mode="wrap")[:, :36, :36]
    highest = maps.max(axis=(1, 2)) / maps.std()
    assert np.mean(highest > highest_by_chance(12**2, 0.05)) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("offset", [0, 1e-14, -1e-14])
def test_the_profile_at_the_scale_radius_is_the_limit_from_both_sides(offset):
    scale_radius = HALO.radius / 4 / GEOMETRY.scale
    around = HALO.profile(scale_radius * np.array([0.999, 1.001]))
    at = HALO.profile(scale_radius * np.array([1 + offset]))
    np.testing.assert_allclose(np.ravel(at), np.mean(around, axis=1), rtol=1e-5)


@pytest.mark.parametrize(("mass", "is_off_the_scale"), [(5e15, False), (1e17, True)])
def test_a_fit_that_ends_at_its_bound_is_off_the_scale(mass, is_off_the_scale):
    sectors = observed(NfwHalo(HALO.centre, mass, 4, GEOMETRY), np.random.default_rng(0), 1e6)
    assert fit_halos(sectors, [HALO.centre], GEOMETRY, 1, 8).is_off_the_scale == is_off_the_scale
