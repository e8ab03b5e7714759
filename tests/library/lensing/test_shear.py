import numpy as np
import pytest
from scipy import ndimage

import lensmass
from lensmass._lensing.inversion import to_kappa
from truths import centres, isothermal, least_squares, plain_dct, plain_kaiser, relative_error


def lens(n, kappa0=0.6):
    x, y = centres((n, n), (10 / n, 10 / n))
    kappa, g = isothermal(x - 4.3, y - 5.6, kappa0, 1.2)
    return kappa, g.real, g.imag, np.hypot(x - 5, y - 5)


@pytest.mark.parametrize("method", lensmass.methods())
def test_recovers_a_closed_form(method):
    kappa, g1, g2, _ = lens(40)
    result = lensmass.kappa_from_shear(g1, g2, method, 0.25, mean_kappa=kappa.mean())
    assert abs(result - kappa).max() < (5e-3 if lensmass.traits(method).order == 4 else 1e-2)


@pytest.mark.parametrize("radius", [np.inf, 4.6])
def test_the_error_falls_as_the_fourth_power(radius):
    errors = []
    for n in (64, 128):
        kappa, g1, g2, distance = lens(n)
        mask = distance < radius
        g1[~mask] = np.nan
        result = lensmass.kappa_from_shear(g1, g2, mask=mask, mean_kappa=kappa[mask].mean())
        assert np.array_equal(np.isfinite(result), mask)
        errors.append(np.nanmax(abs(result - kappa)))
    assert errors[0] / errors[1] > 13


def test_the_b_mode_ignores_a_lens_and_finds_a_turned_one():
    _, g1, g2, _ = lens(100)
    assert abs(lensmass.b_mode_from_shear(g1, g2)).max() < 1e-4
    x, y = centres((100, 100))
    z = (x - 50 + 1j * (y - 45)) / 8
    bump = 1e-4 * np.exp(-(abs(z) ** 2) / 2)  # as a potential, which vanishes at the edge
    kappa = (abs(z) ** 2 - 2) * bump / 2
    turned = 1j * z**2 * bump / 2
    assert abs(lensmass.b_mode_from_shear(turned.real, turned.imag) - kappa).max() < 1e-6


def test_a_pixel_with_no_neighbour_along_one_axis():
    kappa, g1, g2, _ = lens(64)
    mask = np.indices(kappa.shape)[0] < 28
    mask[28, 25] = True
    result = lensmass.kappa_from_shear(g1, g2, mask=mask, mean_kappa=kappa[mask].mean())
    assert abs(result - kappa)[28, 25] < 3e-3


def test_unequal_spacing():
    x, y = centres((60, 100), (0.16, 0.1))
    kappa, g = isothermal(x - 4, y - 5, 0.5, 1.2)
    result = lensmass.kappa_from_shear(g.real, g.imag, "dct", (0.16, 0.1), None, kappa.mean())
    assert abs(result - kappa).max() < 5e-4


def test_the_sheet_is_fixed_in_each_region():
    _, g1, g2, distance = lens(40)
    mask = abs(distance - 3) > 0.4
    plain = lensmass.kappa_from_shear(g1, g2, mask=mask)
    fixed = lensmass.kappa_from_shear(g1, g2, mask=mask, mean_kappa=0.1)
    labels, count = ndimage.label(mask)
    assert count == 2
    assert ndimage.mean(np.log(1 - plain), labels, [1, 2]) == pytest.approx([0, 0], abs=1e-14)
    assert ndimage.mean(fixed, labels, [1, 2]) == pytest.approx([0.1, 0.1])


def test_a_critical_lens_is_refused_and_the_remedy_works():
    kappa, g1, g2, _ = lens(200, kappa0=1.6)
    with pytest.raises(ValueError, match=r"rows \d+ to \d+ and columns.*subcritical"):
        lensmass.kappa_from_shear(g1, g2)
    mask = lensmass.subcritical(g1, g2)
    assert kappa[mask].max() < 1
    with pytest.warns(UserWarning, match="above 0.9"):
        result = lensmass.kappa_from_shear(g1, g2, mask=mask, mean_kappa=kappa[mask].mean())
    assert np.nanmedian(abs(result - kappa)) < 1e-3


def test_a_supercritical_island_is_not_passed_in_silence():
    _, g1, g2, _ = lens(100, kappa0=1.6)
    with pytest.warns(UserWarning, match="enclose"):
        lensmass.kappa_from_shear(g1, g2, mask=np.hypot(g1, g2) < 0.8)


@pytest.mark.parametrize("mean", [1, np.nan, "0.1"])
def test_a_bad_mean_is_named(mean):
    with pytest.raises(ValueError, match="mean_kappa"):
        lensmass.kappa_from_shear(*lens(10)[1:3], mean_kappa=mean)


def test_a_mask_one_pixel_wide_is_refused():
    with pytest.raises(ValueError, match="one pixel wide along y"):
        lensmass.kappa_from_shear(*lens(10)[1:3], mask=np.indices((10, 10))[0] == 4)


def test_beats_kaiser_squires_on_an_independent_nfw_halo():
    galsim = pytest.importorskip("galsim")
    lenspack = pytest.importorskip("lenspack")
    x, y = centres((128, 128), (600 / 128, 600 / 128))
    halo = galsim.NFWHalo(1e15, 4, 0.3, galsim.PositionD(-60, 300))
    kappa = halo.getConvergence((x.ravel(), y.ravel()), 1.5).reshape(x.shape)
    g1, g2 = (g.reshape(x.shape) for g in halo.getShear((x.ravel(), y.ravel()), 1.5))
    ours = lensmass.kappa_from_shear(g1, g2, mean_kappa=kappa.mean())
    theirs = lenspack.image.inversion.ks93(g1, g2)[0] + kappa.mean()
    assert np.std(theirs - kappa) > 500 * np.sqrt(np.mean((ours - kappa) ** 2))


@pytest.mark.parametrize(
    "shape", [(2, 2), (3, 4), (5, 11), (4, 12), (13, 13), (37, 48), (9, 70), (90, 6)]
)
@pytest.mark.parametrize("order", [2, 4])
def test_the_fused_way_is_the_plain_one(shape, order):
    g = np.random.default_rng(0).uniform(-0.3, 0.3, (2, *shape))
    u = plain_kaiser(*g, (0.7, 1.1))
    assert relative_error(np.array(lensmass.u_from_shear(*g, (0.7, 1.1))), u) < 1e-13
    kappa = -np.expm1(plain_dct(*u, (0.7, 1.1), order))
    fused = lensmass.kappa_from_shear(*g, spacing=(0.7, 1.1), order=order)
    assert relative_error(fused, kappa) < 1e-12


def test_a_mask_and_weights_against_the_plain_way():
    rng = np.random.default_rng(0)
    y, x = np.indices((16, 20))
    mask = (x != 3) & (y != 12) & ((x < 9) | (x > 11) | (y < 2))
    g = rng.uniform(-0.3, 0.3, (2, 16, 20))
    weights = rng.uniform(1, 50, (16, 20)) * mask
    u = np.where(mask, plain_kaiser(*g, (1, 2), mask), np.nan)
    g[:, ~mask] = np.nan
    assert relative_error(np.array(lensmass.u_from_shear(*g, (1, 2), mask)), u) < 1e-13
    kappa = -np.expm1(least_squares(*u, (1, 2), mask, 4, weights=weights))
    weighted = lensmass.kappa_from_shear(*g, spacing=(1, 2), weights=weights)
    assert relative_error(weighted, kappa) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"threads": 2},
        {"dtype": "f4"},
        *({"mask": np.eye(20) == 0, "method": name} for name in ("multigrid", "capacitance")),
    ],
)
def test_a_stack_is_its_fields_one_by_one(options):
    g1, g2 = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 3, 20, 20))
    singles = [
        lensmass.kappa_from_shear(*g, mean_kappa=0.1, **options) for g in zip(g1, g2, strict=True)
    ]
    stack = lensmass.kappa_from_shear(g1, g2, mean_kappa=0.1, **options)
    assert relative_error(stack, np.array(singles)) < 1e-13
    assert stack.dtype == options.get("dtype", "f8")
    assert np.nanmean(stack[2]) == pytest.approx(0.1, abs=1e-6)


def test_two_threads_give_the_same_bits():
    g = lens(700)[1:3]
    alone = lensmass.kappa_from_shear(*g, mean_kappa=0, threads=1)
    shared = lensmass.kappa_from_shear(*g, mean_kappa=0, threads=2)
    assert np.array_equal(shared, alone)


@pytest.mark.parametrize("place", [(0, 0), (0, 9), (7, 1), (20, 17), (31, 31), (31, 29)])
@pytest.mark.parametrize(
    "call", [lensmass.kappa_from_shear, lensmass.u_from_shear, lensmass.b_mode_from_shear]
)
def test_the_checks_see_every_pixel(call, place):
    g1, g2 = np.zeros((2, 2, 32, 32))
    for value, message in (
        (np.nan, "g2 must be finite"),
        (np.inf, "finite"),
        (-1, "reaches 1 in 1"),
    ):
        g2[1][place] = value
        with pytest.raises(ValueError, match=message):
            call(g1, g2)
    g2[1][place] = 0.9
    with pytest.warns(UserWarning, match="above 0.9") as caught:
        call(g1, g2)
    assert [each.filename for each in caught] == [__file__]


def test_the_exponential_is_exact_to_rounding():
    log = np.linspace(-1, 1, 91) * np.geomspace(0.01, 100, 100)[:, None]
    log[:, 9] = np.nan
    kappa = log.copy()
    to_kappa(kappa)
    np.testing.assert_allclose(kappa, -np.expm1(log), rtol=2e-14, atol=2e-14)


def test_a_kappa_that_overflows_is_an_error():
    g1 = np.where(np.indices((20, 32))[1] < 16, 0, 1e-9 - 1)
    with pytest.warns(UserWarning, match="above"), pytest.raises(ValueError, match="overflows"):
        lensmass.kappa_from_shear(g1, 0 * g1)
