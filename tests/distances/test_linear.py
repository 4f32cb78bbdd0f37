import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import otframe as otf
from tests.helpers import host, random_clouds


def test_exact_on_the_line(on):
    samples = np.random.default_rng(0).normal(size=(4, 9))
    lot, others = otf.LinearOT(on(samples[0])), [on(row) for row in samples[1:]]
    ordered = np.sort(samples[1:])
    np.testing.assert_allclose(host(lot.distances(others)), cdist(ordered, ordered) / 3, atol=1e-12)
    np.testing.assert_allclose(
        host(lot.distances(others[:1], others)), cdist(ordered[:1], ordered) / 3, atol=1e-12
    )
    mean = lot.barycenter(others, [1, 3, 0])
    np.testing.assert_allclose(np.sort(host(mean.points)[:, 0]), (ordered[0] + 3 * ordered[1]) / 4)


def test_the_way_back_and_the_norm(on):
    x, a, _, _ = random_clouds(8, 1)
    a[0], a[1] = 0, a[0] + a[1]
    lot, moved = otf.LinearOT(otf.Measure(on(x), on(a))), otf.Measure(on(2 * x + 1), on(a))
    row = lot.embed([moved])[0, :]
    np.testing.assert_allclose(host(lot.measure(row).points), 2 * x[1:] + 1)
    assert (host(row) ** 2).sum() == pytest.approx(a @ ((x + 1) ** 2).sum(1))


def test_epsilon_pulls_the_quantiles_together():
    x, _, y, _ = random_clouds(9, 9)
    np.testing.assert_allclose(
        otf.LinearOT(x, epsilon=1e6).quantiles(y), np.tile(y.mean(0), (9, 1)), atol=1e-4
    )


def test_gradient_of_a_distance():
    x, shift = torch.tensor(random_clouds(6, 1)[0]), torch.tensor([3.0, 4.0], requires_grad=True)
    otf.LinearOT(x).distances([x + shift], [x])[0, 0].backward()
    np.testing.assert_allclose(shift.grad, [0.6, 0.8], rtol=1e-6)
