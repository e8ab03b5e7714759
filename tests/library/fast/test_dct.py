"""The tuned path, against the plain two-axis cosine transform."""

import tracemalloc

import numpy as np
import pytest

import lensmass
from lensmass._fast.lengths import cheaper_transposed
from truths import plain_dct, relative_error


def error(shape, spacing=(1.0, 1.0), order=4, **options):
    u = np.random.default_rng(shape).standard_normal((2, *shape))
    values = lensmass.solve(*u, spacing=spacing, order=order, **options)
    return relative_error(values, plain_dct(*u, spacing, order))


@pytest.mark.parametrize("order", [2, 4])
def test_every_shape_up_to_40(order):
    assert max(error((y, x), order=order) for y in range(2, 41) for x in range(2, 41)) < 1e-10


@pytest.mark.parametrize(
    "shape",
    [
        *[(400, 400), (401, 401), (1021, 1021), (1024, 1025), (257, 2039)],
        *[(2, 5003), (5003, 2), (3, 20000), (20000, 5), (17, 4099), (4099, 17)],
        *map(tuple, np.random.default_rng(7).integers(41, 900, (8, 2)).tolist()),
    ],
)
def test_large_prime_and_thin_shapes(shape):
    assert error(shape) < 1e-10


@pytest.mark.parametrize("spacing", [(1e-3, 1e-3), (1.0, 30.0), (30.0, 1.0)])
@pytest.mark.parametrize("shape", [(67, 101), (64, 128), (300, 3)])
def test_unequal_spacing(shape, spacing):
    assert error(shape, spacing) < 1e-10


@pytest.mark.parametrize("shape", [(1024, 1024), (701, 701)])
def test_threads_give_the_same_bits(shape):
    u = np.random.default_rng(0).standard_normal((2, *shape))
    assert np.array_equal(lensmass.solve(*u, threads=2), lensmass.solve(*u))


@pytest.mark.parametrize("shape", [(512, 512), (401, 401)])
def test_float32_on_large_grids(shape):
    assert error(shape, dtype=np.float32) < 1e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(2, 2), (5, 16), (6, 21), (40, 2), (3, 112), (3, 107)])
def test_a_bad_value_is_noticed_in_every_place(shape, bad):
    """`dct` looks at the result, not the input, so no pixel may go unread."""
    solver = lensmass.plan("dct", shape)
    for place in np.ndindex(2, *shape):
        u = np.ones((2, *shape))
        u[place] = bad
        with pytest.raises(ValueError, match=f"u{place[0] + 1} must be finite"):
            solver.solve(*u)
    assert np.isfinite(solver.solve(np.ones(shape), np.ones(shape)).values).all()


def test_only_rectangles_that_gain_are_transposed():
    assert cheaper_transposed(20000, 4)
    assert not cheaper_transposed(4, 1024)
    assert not any(cheaper_transposed(n, n) for n in range(2, 3000))


def test_a_plan_and_a_call_take_little_more_than_the_result():
    u = np.zeros((2, 1021, 1021))
    lensmass.solve(*u)
    tracemalloc.start()
    lensmass.solve(*u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert u[0].nbytes < peak < 1.5 * u[0].nbytes


@pytest.mark.parametrize("order", [2, 4])
def test_every_width_of_the_matrices_and_beyond(order):
    shapes = [(rows, x) for x in range(41, 115) for rows in (7, 49)] + [(256, 50), (257, 50)]
    assert max(error(shape, (1.0, 1.5), order) for shape in shapes) < 1e-10


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("shape", [(9, 17), (50, 50), (20, 128), (20, 121), (300, 3)])
def test_a_stack_in_blocks_is_its_fields_one_by_one(monkeypatch, shape, threads):
    monkeypatch.setattr("lensmass._methods.dct._PIXELS_AT_ONCE", 3 * shape[0] * shape[1])
    u1, u2 = np.random.default_rng(0).standard_normal((2, 29, *shape))
    solver = lensmass.plan("dct", shape, threads=threads)
    one_by_one = [solver.solve(*field).values for field in zip(u1, u2, strict=True)]
    assert np.array_equal(solver.solve(u1, u2).values, one_by_one)
