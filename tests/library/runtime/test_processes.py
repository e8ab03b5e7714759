"""Threads, forks and pickles. What could crash or hang runs in a process of its own."""

import copy
import os
import pickle

import numpy as np
import pytest

import lensmass

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@needs_fork
@pytest.mark.parametrize(("method", "n"), [("dct-paper", 122), ("dct", 700)])
def test_threads_work_in_a_forked_child(python, method, n):
    code = f"""
        import os, signal, numpy as np, lensmass
        u = np.random.default_rng(0).standard_normal((2, {n}, {n}))
        options = {{"planning": "estimate"}} if "{method}" == "dct-paper" else {{}}
        solver = lensmass.plan("{method}", u[0].shape, threads=2, **options)
        once = lambda: lensmass.solve(*u, "{method}", threads=2)
        expected = solver.solve(*u).values, once()
        if os.fork() == 0:
            signal.alarm(30)
            os._exit(0 if np.allclose((solver.solve(*u).values, once()), expected) else 1)
        print(os.wait()[1])"""
    assert python(code) == "0"


@needs_fork
def test_a_fork_while_another_thread_solves(python):
    code = """
        import os, signal, lensmass
        solver, u = lensmass.plan("dct", (2, 2)), [[0, 1]] * 2
        solver.solve(u, u)
        solver._lock.acquire()  # as that thread would hold it
        if os.fork() == 0:
            signal.alarm(30)
            solver.solve(u, u)
            os._exit(0)
        print(os.wait()[1])"""
    assert python(code) == "0"


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
@pytest.mark.parametrize("method", lensmass.methods())
def test_a_solver_can_be_copied_and_pickled(method, twin):
    u = np.random.default_rng(0).standard_normal((2, 7, 9))
    mask = u[0] < 1 if lensmass.traits(method).takes_masks else None
    solver = lensmass.plan(method, (7, 9), (1, 2), mask, dtype="float32")
    expected = solver.solve(*u).values
    np.testing.assert_allclose(twin(solver).solve(*u).values, expected, atol=1e-5, strict=True)


def test_pyfftw_is_loaded_in_part_and_is_whole_for_the_caller(python):
    pytest.importorskip("pyfftw")
    code = """
        import sys, lensmass
        lensmass.solve([[0, 0]] * 2, [[1, 1]] * 2)
        assert "pyfftw.interfaces" not in sys.modules
        import pyfftw
        assert pyfftw.pyfftw.FFTW is pyfftw.FFTW
        print(pyfftw.interfaces.numpy_fft.fft([1, 2, 3])[0].real)"""
    assert python(code) == "6.0"


WITHOUT_FFTW = """
    import sys
    sys.modules["pyfftw"] = None
    import numpy as np, lensmass
    u = np.random.default_rng(0).normal(size=(2, 21, 30))
    np.save({path!r}, [lensmass.solve(*u, method) for method in ("dct", "dct-paper")])
"""


def test_every_method_works_without_pyfftw(python, tmp_path):
    python(WITHOUT_FFTW.format(path=str(tmp_path / "maps.npy")))
    u = np.random.default_rng(0).normal(size=(2, 21, 30))
    expected = [lensmass.solve(*u, method) for method in ("dct", "dct-paper")]
    np.testing.assert_allclose(np.load(tmp_path / "maps.npy"), expected, atol=1e-12)


def test_a_disabled_compiler_is_named(python):
    code = """
        import numpy as np, lensmass
        try:
            lensmass.solve(*np.ones((2, 9, 9)))
        except ValueError as error:
            print(error)"""
    assert "NUMBA_DISABLE_JIT" in python(code, NUMBA_DISABLE_JIT=1)


@pytest.mark.parametrize("method", ["kernel", "dct-paper"])
def test_a_method_that_compiles_nothing_does_not_import_numba(python, method):
    code = f"""
        import sys, numpy as np, lensmass
        lensmass.solve(*np.ones((2, 8, 8)), {method!r})
        print("numba" in sys.modules)"""
    assert python(code) == "False"


def test_a_masked_solve_does_not_import_scipy_s_images(python):
    code = """
        import sys, numpy as np, lensmass
        disc = np.hypot(*(np.indices((21, 21)) - 10)) <= 10
        lensmass.kappa_from_shear(*np.zeros((2, 21, 21)), mask=disc)
        print("scipy.ndimage" in sys.modules)"""
    assert python(code) == "False"
