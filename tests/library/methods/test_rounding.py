"""A float32 answer is as accurate as promised or comes with a warning, and none takes for ever."""

import pickle
import warnings

import numpy as np
import pytest

import lensmass
from truths import plain_dct

# The most pixels that keep a method quick, by the power of N in its time.
MOST_PIXELS = {2: 60_000, 3: 2000, 4: 400}


def quadratic(shape, spacing):
    """K and u. The methods of order 2 and 4 solve it exactly."""
    y, x = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    truth = x * y + x * x - y
    u = np.array([(y + 2 * x) / shape[1] / spacing[1], (x - 1) / shape[0] / spacing[0]])
    return truth - truth.mean(), u


def silent_error(u, truth, method, spacing):
    """A warning or a refusal counts as no error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = lensmass.solve(*u, method, spacing, dtype="f4")
        except ValueError:
            return None
    assert answer.dtype == np.float32
    return None if caught else abs(answer - truth).max() / abs(truth).max()


def random_grid(rng, most_pixels):
    long = int(np.exp(rng.uniform(np.log(3), np.log(most_pixels / 3))))
    short = int(np.exp(rng.uniform(np.log(3), np.log(max(3, min(long, most_pixels / long))))))
    step = 10 ** rng.uniform(-12, 8)
    oblong = 10 ** rng.uniform(-4, 4) if rng.random() < 0.5 else 1.0
    return tuple(rng.permutation([long, short]).tolist()), (step, step * oblong)


@pytest.mark.parametrize("method", lensmass.methods())
def test_any_shape_spacing_and_magnitude(method):
    rng = np.random.default_rng(0)
    power = lensmass.traits(method).time_power
    errors = []
    for _ in range(60):
        shape, spacing = random_grid(rng, MOST_PIXELS[power])
        if power == 3:  # oblong pixels would take a plain iteration minutes
            spacing = (spacing[0], spacing[0])
        size = 10 ** rng.uniform(-50, 40) if rng.random() < 0.5 else 1.0
        truth, u = (size * each for each in quadratic(shape, spacing))
        if method == "dct-paper":  # its own first-order error is no matter of rounding
            truth = lensmass.solve(*u, method, spacing)
        errors.append(silent_error(u, truth, method, spacing))
    silent = [error for error in errors if error is not None]
    assert max(silent) < 1e-3
    assert len(silent) > 25  # a warning for everything would pass too


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [
        ((3, 4), (1, 306)),
        ((4, 16384), (1, 1)),
        ((20011, 3), (1, 1)),
        ((3, 20011), (1, 10)),
        ((64, 64), (1, 1e4)),
    ],
)
def test_thin_grids_and_oblong_pixels_are_right_without_a_warning(shape, spacing):
    truth, u = quadratic(shape, spacing)
    assert silent_error(u.astype("f4"), truth, "dct", spacing) < 1e-5


@pytest.mark.parametrize("size", [1e-42, 1e-60])
def test_an_answer_below_the_range_gets_a_warning(size):
    _, u = quadratic((20, 20), (1, 1))
    stack = np.stack([u, size * u], axis=1)
    with pytest.warns(UserWarning, match="float32 loses its digits"):
        lensmass.plan("dct", (20, 20), dtype="f4").solve(*stack)


def test_a_zero_field_gets_none():
    assert silent_error(np.zeros((2, 8, 8)), np.ones(1), "dct", 1.0) == 1


def test_a_widened_solver_under_a_mask_can_be_pickled():
    spacing = (1e-12, 1e-12)
    truth, u = quadratic((20, 20), spacing)
    mask = np.pad(np.ones((10, 10), bool), 5)
    solver = pickle.loads(pickle.dumps(lensmass.plan("dct", mask.shape, spacing, mask, dtype="f4")))
    values = solver.solve(*u).values
    assert values[mask] == pytest.approx(truth[mask] - truth[mask].mean(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:With pixels more oblong")
@pytest.mark.parametrize("method", ["sor", "sor-plain"])
@pytest.mark.parametrize(("shape", "spacing"), [((362, 2), (1, 1.4e-4)), ((50_000, 3), 1.0)])
def test_relaxation_refuses_what_would_take_it_minutes(method, shape, spacing):
    with pytest.raises(lensmass.ConvergenceError, match="Use dct"):
        lensmass.plan(method, shape, spacing)


def test_relaxation_gives_up_soon_after_rounding_stops_it():
    _, u = quadratic((200, 8), (1, 1))
    usual = lensmass.plan("sor", (200, 8)).solve(*u).iterations
    with pytest.raises(lensmass.ConvergenceError, match=r"after \d+ iterations") as caught:
        lensmass.solve(*u, "sor", tol=1e-16)
    sweeps = int(str(caught.value).split(" after ")[1].split()[0])
    assert sweeps < 8 * usual  # the limit on the sweeps is at twenty times that


@pytest.mark.parametrize("kind", ["a sine of period 4", "nearly all curl"])
def test_float32_error_is_small_beside_the_input_where_the_answer_cancels(kind):
    n = 1021
    y, x = np.indices((n, n))
    if kind == "nearly all curl":
        along_x, along_y = np.pi * (x + 0.5) / n, np.pi * (y + 0.5) / n
        u = np.array([np.sin(along_x) * np.cos(along_y), -np.cos(along_x) * np.sin(along_y)])
    else:
        u = np.array([np.cos(np.pi / 2 * x + 0.3), np.cos(np.pi / 2 * y + 0.3)])
    error = abs(lensmass.solve(*u, dtype="f4") - plain_dct(*u)).max()
    assert error < 2e-5 * abs(u).max() * n
