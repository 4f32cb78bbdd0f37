from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import otframe as otf
from tests.helpers import host

SHIFTS = np.array([0.0, 1.0, 3.0])
CLOUDS = np.random.default_rng(0).normal(size=(4, 2)) + SHIFTS[:, None, None]
EXPECTED = 2 * (SHIFTS[:, None] - SHIFTS) ** 2


def test_translates(on):
    np.testing.assert_allclose(host(otf.pairwise(on(CLOUDS))), EXPECTED, atol=1e-12)
    entropic = host(otf.pairwise(on(CLOUDS[:2]), on(CLOUDS), epsilon=0.5, tol=1e-9))
    np.testing.assert_allclose(entropic - entropic[0, 0], EXPECTED[:2], atol=1e-8)


def test_any_problem_on_an_executor():
    with ThreadPoolExecutor(2) as pool:
        found = otf.pairwise(CLOUDS, problem=otf.Sliced, directions=np.eye(2), executor=pool)
    np.testing.assert_allclose(found, EXPECTED / 2, atol=1e-12)


def test_an_asymmetric_cost_is_mirrored_only_on_request():
    def uphill(u, v):
        return (v - u)[..., 0]

    np.testing.assert_allclose(otf.pairwise(CLOUDS, cost=uphill), SHIFTS - SHIFTS[:, None], atol=1e-12)
    mirrored = otf.pairwise(CLOUDS, cost=uphill, symmetric=True)
    np.testing.assert_allclose(mirrored, abs(SHIFTS - SHIFTS[:, None]), atol=1e-12)


def test_gradcheck():
    clouds = torch.tensor(CLOUDS, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: otf.pairwise(x, epsilon=1.0, tol=1e-11), [clouds], fast_mode=True
    )


def test_a_failure_keeps_the_other_values():
    with pytest.raises(otf.InfeasibleError) as caught:
        otf.pairwise(np.eye(2), cost=[[0, 1], [np.inf, 0]])
    np.testing.assert_array_equal(caught.value.values, [[0, 1], [np.nan, 0]])
    assert "(1, 0)" in caught.value.__notes__[0]


def test_flat_arrays_are_samples_unless_the_cost_is_a_matrix(on):
    np.testing.assert_allclose(host(otf.pairwise([on([0, 1]), on([2, 2, 3, 3])])), [[0, 4], [4, 0]])
    np.testing.assert_allclose(otf.pairwise([[0, 1]], [[2, 3]], problem=otf.Sliced), [[4]])
    np.testing.assert_allclose(otf.pairwise(np.eye(2), cost=[[0, 3], [3, 0]]), [[0, 3], [3, 0]])
