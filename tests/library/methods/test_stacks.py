"""Stacks on several threads: when they are stopped, and how much memory they may take."""

import threading

import numpy as np
import pytest

import lensmass
from lensmass._methods import interface
from lensmass._methods.dct import DctSolver
from truths import least_squares, relative_error

U = np.random.default_rng(0).normal(size=(2, 40, 24, 24))


def test_ctrl_c_stops_a_stack_after_the_fields_in_hand(monkeypatch):
    solver = lensmass.plan("dct", (24, 24), threads=2)
    expected = solver.solve(*U).values
    busy = []
    started = threading.Barrier(3)
    heard = threading.Event()

    class Pool(interface.ThreadPoolExecutor):
        def __exit__(self, *error):
            heard.set()
            return super().__exit__(*error)

    def slow_solve(twin, *_):
        busy.append(twin)
        if len(busy) <= 2:
            started.wait(60)
            heard.wait(60)

    def interrupted_wait(*_):
        started.wait(60)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(DctSolver, "_solve", slow_solve)
        patch.setattr(interface, "wait", interrupted_wait)
        patch.setattr(interface, "ThreadPoolExecutor", Pool)
        with pytest.raises(KeyboardInterrupt):
            solver.solve(*U)
    assert len(busy) == 2
    assert np.array_equal(solver.solve(*U).values, expected)
    assert not set(busy) & set(solver._twins)  # a second Ctrl-C would have left those at work


@pytest.mark.parametrize(("solvers", "twins"), [(1.5, 0), (3.5, 2), (100, 8)])
def test_all_threads_together_keep_to_max_memory(solvers, twins):
    limit = solvers * 200 * 24**2
    solver = lensmass.plan("multigrid", (24, 24), threads=8, max_memory=limit)
    np.testing.assert_allclose(solver.solve(*U).values, lensmass.solve(*U), atol=1e-6)
    assert len(solver._twins) == twins


@pytest.mark.parametrize("method", lensmass.methods())
def test_numpy_may_be_told_to_raise(method):
    shape = (401, 397) if method.startswith("dct") else (13, 11)
    with np.errstate(all="raise"):
        assert np.isfinite(lensmass.solve(*np.ones((2, *shape)), method)).all()
        assert np.isfinite(lensmass.kappa_from_shear(*np.full((2, *shape), 0.1), method)).all()


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("shape", [(2, 2), (4, 4), (15, 15), (3, 40), (40, 7)])
def test_a_stack_of_narrow_fields_matches_dense_least_squares(shape, dtype):
    u = np.random.default_rng(0).standard_normal(
        (2, 11, *shape)
    )  # which part fills the last vector
    stack = lensmass.solve(*u, spacing=(1.0, 2.0), dtype=dtype)
    for field in (0, 7, 10):
        truth = least_squares(*u[:, field], (1.0, 2.0), order=4)
        assert relative_error(stack[field], truth) < (1e-12 if dtype == "f8" else 1e-4)
