import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from otframe.backends import to_host
from otframe.measures.quantiles import ascending_order, gather, sweep, sweep_potentials


@pytest.mark.parametrize(("n", "m"), [(7, 5), (1, 4), (1, 1)])
def test_batched_sweep_matches_scipy_with_feasible_potentials(on, n, m):
    random = np.random.default_rng(n)
    x, y = random.normal(size=(3, n)).round(1), random.normal(size=(3, m)).round(1)
    a, b = random.dirichlet(np.ones(n)), random.dirichlet(np.ones(m), 3)
    steps = sweep(on(x), on(a), on(y), on(b))
    costs = abs(gather(on(x), steps.rows) - gather(on(y), steps.columns))
    f, g = map(to_host, sweep_potentials(steps, costs))
    expected = [wasserstein_distance(x[k], y[k], a, b[k]) for k in range(3)]
    np.testing.assert_allclose(to_host(costs * steps.masses).sum(1), expected, atol=1e-5)
    np.testing.assert_allclose(f @ a + (g * b).sum(1), expected, atol=1e-5)
    assert (f[:, :, None] + g[:, None] <= abs(x[:, :, None] - y[:, None]) + 1e-5).all()


@pytest.mark.parametrize("spread", [1, 1e-14, 0])
def test_the_compiled_order_is_stable(spread):
    random = np.random.default_rng(0)
    x = random.integers(-1, 2, (2, 15_000)) * (1 + spread * random.random((2, 15_000)))
    x[:, ::7] *= -0.0
    np.testing.assert_array_equal(ascending_order(x), np.argsort(x, kind="stable"))
