import numpy as np
import pytest
import torch

import otframe as otf
from otframe.costs import Circle, Power


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_a_high_norm_keeps_its_range(on, scale):
    problem = otf.Balanced(on([[0, 0]], "float32"), on([[scale, scale]], "float32"), Power(1, norm=20))
    assert float(otf.solve(problem).value) == pytest.approx(scale * 2**0.05, rel=1e-5)


@pytest.mark.parametrize("p", [0.5, 1, 2])
def test_and_its_gradient(p):
    x = torch.tensor([[0.0, 0], [1, -2], [3, 0]], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(Power(p, norm=3)(x, torch.zeros(2)).sum(), x)
    (expected,) = torch.autograd.grad((torch.linalg.vector_norm(x[1:], 3, dim=1) ** p).sum(), x)
    assert torch.allclose(found, expected)


@pytest.mark.parametrize("cost", [Power(3, norm=3), Power(2, norm=np.inf), Circle(2, period=1e200)])
def test_an_overflow_is_not_taken_for_a_forbidden_pair(cost):
    with pytest.raises(otf.InputError, match=r"overflow.*Rescale"):
        otf.Balanced([[0, 0]], [[3e199, 0]], cost)
