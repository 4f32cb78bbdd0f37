import numpy as np
import pytest
import scipy.linalg

from otframe.measures.bures import bures_map, psd_sqrt, squared_bures

FACTORS = np.random.default_rng(0).normal(size=(2, 3, 3))
FUNCTIONS = {
    "sqrt": lambda A, B: psd_sqrt(A + B),
    "bures": squared_bures,
    "map": bures_map,
    "entropic_map": lambda A, B: bures_map(A, B, 0.7),
}


def test_values_match_scipy():
    A, B = FACTORS @ FACTORS.mT
    root = scipy.linalg.sqrtm(A)
    np.testing.assert_allclose(psd_sqrt(A), root)
    assert squared_bures(A, B) == pytest.approx(np.trace(A + B - 2 * scipy.linalg.sqrtm(root @ B @ root)))
    np.testing.assert_allclose(bures_map(A, B) @ A @ bures_map(A, B), B)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("factors", [FACTORS, np.stack([np.eye(3), 2 * np.eye(3)])], ids=["generic", "equal"])
def test_gradients_match_finite_differences(name, factors):
    torch = pytest.importorskip("torch")
    L = torch.tensor(factors, requires_grad=True)
    assert torch.autograd.gradcheck(lambda L: FUNCTIONS[name](*(L @ L.mT)), L, atol=1e-4)


def test_gradients_hold_for_singular_matrices_and_stacks():
    torch = pytest.importorskip("torch")
    L = torch.tensor(FACTORS[:, :, :2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda L: squared_bures((L @ L.mT)[:, None], 2 * L @ L.mT), L)
    assert torch.autograd.gradcheck(lambda L: psd_sqrt(L @ L.mT), L)
