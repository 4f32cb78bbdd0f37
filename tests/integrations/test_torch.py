import pytest
import torch

import otframe as otf
from otframe.integrations.torch import MMDLoss, SinkhornLoss, SlicedLoss, WassersteinLoss

RANDOM = torch.Generator().manual_seed(0)
X, Y = torch.randn(3, 6, 2, generator=RANDOM), torch.randn(3, 5, 2, generator=RANDOM) + 1
KL = otf.divergences.KL(2.0)
LOSSES = {
    "sinkhorn": (
        lambda **o: SinkhornLoss(epsilon=0.5, **o),
        lambda x, y: otf.sinkhorn_divergence(x, y, epsilon=0.5),
    ),
    "unbalanced": (
        lambda **o: SinkhornLoss(epsilon=0.5, penalty=KL, **o),
        lambda x, y: otf.sinkhorn_divergence(x, y, epsilon=0.5, penalty=KL),
    ),
    "exact": (lambda **o: WassersteinLoss(1, **o), lambda x, y: otf.wasserstein(x, y, 1)),
    "sliced": (
        lambda **o: SlicedLoss(3, directions=7, seed=2, **o).eval(),
        lambda x, y: otf.sliced_wasserstein(x, y, 3, directions=7, seed=2) ** 3,
    ),
    "mmd": (lambda **o: MMDLoss(bandwidth=2, **o), lambda x, y: otf.mmd(x, y, bandwidth=2) ** 2),
}
each_loss = pytest.mark.parametrize(("module", "function"), LOSSES.values(), ids=LOSSES)


@each_loss
def test_a_batch_equals_its_pairs(module, function):
    x = X.clone().requires_grad_()
    found, expected = module(reduction="none")(x, Y), torch.stack(list(map(function, x, Y)))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    gradients = (
        torch.autograd.grad(values, x, torch.tensor([1.0, -2, 3]))[0] for values in (found, expected)
    )
    torch.testing.assert_close(*gradients, rtol=0, atol=5e-3)
    torch.testing.assert_close(module()(X, Y), found.mean())
    torch.testing.assert_close(module(reduction="sum")(X, Y), found.sum())
    assert module(reduction="none")(X[0], Y[0]).shape == ()


@each_loss
def test_a_shared_target_and_padding(module, function):
    a = torch.full((3, 6), 1 / 6)
    a[1] = torch.tensor([0.25] * 4 + [0] * 2)
    found = module(reduction="none")(X, Y[0], a)
    torch.testing.assert_close(found[1], function(X[1, :4], Y[0]), rtol=1e-4, atol=1e-5)


@each_loss
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_and_no_grad(module, function, half):
    x = X.to(half).requires_grad_()
    with torch.autocast("cpu", dtype=half):
        loss = module()(x, Y.to(half))
        loss.backward()
    wide = x.detach().float().requires_grad_()
    expected = module()(wide, Y.to(half).float())
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(x.grad, torch.autograd.grad(expected, wide)[0].to(half))
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not module()(x, Y).requires_grad


def test_a_cost_module_is_trained():
    class Stretched(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.ones(2))

        def forward(self, u, v):
            return (self.scale * (u - v) ** 2).sum(-1)

    loss = SinkhornLoss(epsilon=1.0, cost=Stretched())
    loss(X, X + torch.tensor([1.0, 2.0])).backward()
    (scale,) = loss.parameters()
    torch.testing.assert_close(scale.grad, torch.tensor([1.0, 4.0]), rtol=0, atol=2e-3)


def test_training_draws_new_directions_reproducibly():
    first, second = SlicedLoss(directions=3), SlicedLoss(directions=3)
    values = [first(X, Y) for _ in range(2)]
    assert values[0] != values[1]
    assert values == [second(X, Y) for _ in range(2)]
    assert first.eval()(X, Y) == first(X, Y)


def test_bad_arguments():
    broken = X.clone()
    broken[2, 1, 0] = torch.nan
    for arguments, message in [
        ((X, Y[:2]), "batch of 3 and y of 2"),
        ((X[0, 0], Y), r"shape \(batch, n, d\)"),
        ((X, Y, torch.ones(2, 6)), "a of 2"),
        ((broken, Y), r"x\[2\]: points\[1, 0\] is NaN"),
        ((X.numpy(), Y), "torch tensors"),
    ]:
        with pytest.raises(otf.InputError, match=message):
            MMDLoss()(*arguments)
    with pytest.raises(otf.InputError, match="reduction"):
        MMDLoss(reduction="max")


@pytest.mark.parametrize("name", ["blur", "init"])
def test_options_are_checked_when_a_loss_is_built(name):
    with pytest.raises(otf.InputError, match=f"{name} is not an argument"):
        WassersteinLoss(**{name: 1})


@each_loss
def test_every_loss_takes_a_backend(module, function):
    torch.testing.assert_close(
        module(backend="numpy")(X[0], Y[0]), function(X[0], Y[0]), rtol=1e-4, atol=1e-5
    )
    with pytest.raises(otf.BackendError):
        module(backend="nonsense")(X, Y)
