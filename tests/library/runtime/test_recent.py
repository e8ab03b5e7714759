"""The plans that the one-shot calls keep."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lensmass
from lensmass._methods.registry import Request
from lensmass._runtime import caches

U = np.random.default_rng(0).uniform(0, 0.1, (2, 20, 30))


@pytest.fixture
def planned(monkeypatch):
    """Every request for which a solver was made, from an empty cache on."""
    requests = []
    make_solver = Request.solver

    def recorded(request):
        requests.append(request)
        return make_solver(request)

    monkeypatch.setattr(caches, "_kept", [])
    monkeypatch.setattr(Request, "solver", recorded)
    return requests


@pytest.mark.parametrize("call", [lensmass.solve, lensmass.kappa_from_shear])
def test_a_plan_is_reused_for_the_same_arguments_only(planned, call):
    mask = U[0] > 0.01
    weights = U[1].copy()
    choices = [{}, {"spacing": (1, 2)}, {"order": 2}, {"mask": mask}, {"weights": weights}]
    for options in 2 * choices:
        call(*U, **options)
    assert len(planned) == len(choices)
    # The same arrays with other contents are other arguments.
    mask[5, 5] = weights[6, 6] = 0
    assert np.isnan(call(*U, mask=mask)[5, 5])
    assert np.isnan(call(*U, weights=weights)[6, 6])


def test_the_seventeenth_plan_evicts_the_oldest(planned):
    for rows in range(2, 19):
        lensmass.solve(*U[:, :rows])
    planned.clear()

    lensmass.solve(*U[:, :3])
    lensmass.solve(*U[:, :2])

    assert [request.grid.ny for request in planned] == [2]


def test_the_kept_plans_stay_within_their_memory(planned, monkeypatch):
    monkeypatch.setattr(caches, "MOST_BYTES", 1e6)  # a kernel of 8 x 30 pixels takes 0.92 MB
    for rows in (8, 8, 9, 9, 8, 7, 8):
        lensmass.solve(*U[:, :rows], "kernel")
    # That of 9 rows is too large to be kept, and that of 7 evicts that of 8.
    assert [request.grid.ny for request in planned] == [8, 9, 9, 7, 8]


@pytest.mark.parametrize("call", [lensmass.solve, lensmass.kappa_from_shear])
def test_threads_do_not_share_buffers(call):
    fields = np.random.default_rng(0).uniform(0, 0.1, (60, 2, 100, 150))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda u: call(*u), fields))
    assert np.array_equal(results, [call(*u) for u in fields])
