import numpy as np
import pytest

import lensmass
from lensbench._benchmark.cases.answers import defect, fault, solve_error
from lensbench._benchmark.cases.built_in import PEERS, installed
from lensbench._benchmark.cases.methods import Method, load
from lensbench._benchmark.cases.problems import FIELDS, make_problem, model_noise
from truths import least_squares, relative_error


def test_the_exact_gradient_is_the_limit_of_the_differences():
    gaps = [abs((p := make_problem((n, n))).clean - p.exact).max() for n in (200, 400)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.05)


def test_the_noise_is_seeded_and_has_the_model_variance():
    assert np.array_equal(make_problem((9, 9), seed=3).noisy, make_problem((9, 9), seed=3).noisy)
    assert not np.allclose(make_problem((9, 9), seed=3).noisy, make_problem((9, 9)).noisy)
    variance = np.mean([model_noise((64, 64), 1 / 64, seed) ** 2 for seed in range(60)])
    assert variance == pytest.approx(0.3**2 / (8 * np.pi * 7000 * 0.05**4), rel=0.04)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("field", FIELDS)
def test_the_judge_agrees_with_dense_least_squares(field, order):
    problem = make_problem((13, 17), field)
    truth = least_squares(*problem.noisy, (problem.spacing,) * 2, problem.mask, order)
    assert defect(np.nan_to_num(truth), problem, order) < 1e-12
    assert defect(np.nan_to_num(truth), problem, 6 - order) > 1e-3


@pytest.mark.parametrize("field", FIELDS)
def test_the_solve_error_is_the_distance_from_dense_least_squares(field):
    problem = make_problem((21, 17), field)
    solution = least_squares(*problem.noisy, (problem.spacing,) * 2, problem.mask, 2)
    distance = 0.01 * np.nanstd(solution) / np.nanstd(problem.truth)
    found = solve_error(0.99 * solution, problem, lensmass.Traits())
    assert found == pytest.approx(distance, rel=0.01)


@pytest.mark.parametrize("n", [4, 5, 10, 63, 200])
@pytest.mark.parametrize("method", lensmass.methods()[1:])
def test_right_answers_pass(method, n):
    problem = make_problem((n, n))
    values = lensmass.solve(*problem.noisy, method, problem.spacing)
    assert fault(Method(method), values, problem) is None


def test_slightly_wrong_answers_fail():
    problem = make_problem((200, 200))
    values = lensmass.solve(*problem.noisy, spacing=problem.spacing)
    assert "wrong answer" in fault(Method("dct"), values * 1.0001, problem)
    assert "mean" in fault(Method("dct"), values + 1e-4, problem)
    assert "wrong answer" in fault(Method("own:solver"), values * 1.02, problem)
    assert "wrong answer" in fault(Method("own:solver"), problem.truth, problem)


@pytest.mark.parametrize("field", ["square", "disc", "islands"])
@pytest.mark.parametrize("peer", sorted(set(PEERS) - {"floor"}))
def test_the_peers_solve_the_same_problem(peer, field):
    if not installed(peer):
        pytest.skip("install the peers extra")
    problem = make_problem((14, 19), field)
    method = Method(peer)
    keywords = {"spacing": problem.spacing, "mask": problem.mask}
    if field != "square" and not method.traits.takes_masks:
        with pytest.raises(NotImplementedError, match="mask"):
            load(method)((14, 19), **keywords)
        return
    answer = load(method)((14, 19), **keywords)(*problem.noisy)
    truth = least_squares(*problem.noisy, (problem.spacing,) * 2, problem.mask)
    assert relative_error(getattr(answer, "values", answer), truth) < 1e-6


@pytest.mark.parametrize("peer", ["cholmod", "pyamg", "splu"])
def test_the_sparse_peers_solve_a_mask_of_many_regions(peer):
    if not installed(peer):
        pytest.skip("install the peers extra")
    rng = np.random.default_rng(0)
    mask = rng.random((100, 100)) < 0.55
    u = rng.standard_normal((2, 100, 100))
    answer = load(Method(peer))(mask.shape, spacing=1.0, mask=mask)(*u)
    truth = lensmass.solve(*u, mask=mask, order=2, tol=1e-12)
    assert relative_error(getattr(answer, "values", answer), truth) < 1e-5
