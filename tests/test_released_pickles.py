"""Objects that release 0.1 pickled still load and work, although classes have been renamed."""

import pickle

import numpy as np
import pytest

import lensbench
from truths import relative_error


@pytest.fixture
def released(samples):
    return pickle.loads((samples / "objects-0.1.pickle").read_bytes())


def test_each_kind_of_solver_gives_the_answer_that_it_gave_then(released):
    u = np.random.default_rng(0).normal(size=(2, 6, 7))
    assert {"solver nearly even", "solver seam"} < set(released["answers"])
    for name, answer in released["answers"].items():
        assert relative_error(released[name].solve(*u).values, answer.values) < 1e-6, name


@pytest.mark.filterwarnings("ignore")
def test_records_have_the_fields_that_were_added_since(released, samples):
    assert released["catalogue"].warnings == ()
    mass_map = lensbench.reconstruct(released["shear maps"])
    assert relative_error(mass_map.kappa, released["mass map"].kappa) < 1e-9
    assert released["run"] == lensbench.read_run(samples / "sweep-format-1.json")
    assert all(order.left_out == () for order in released["orders"].values())
