"""The kinds of hard input, geometries and options, each against every family that it can reach."""

import numpy as np
import pytest

import otframe as otf
from tests.helpers import host


class Tilted(otf.Cost):
    """Neither symmetric nor positive."""

    separable = True

    def __init__(self, tilt, reach=np.inf):
        self.tilt, self.reach = tilt, reach

    def __call__(self, x, y):
        xp = otf.namespace(x)
        return xp.sum(xp.where(abs(x - y) > self.reach, np.inf, (x - y) ** 2 + self.tilt * x * y**2), axis=-1)


def two_grids(on):
    random = np.random.default_rng(0)
    images = random.uniform(0.5, 1, (3, 3)), random.uniform(0.5, 1, (4, 3))
    images[0][0, 1] = 0
    return [otf.Measure.grid(on(image / image.sum())) for image in images]


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize("reach", [np.inf, 0.6])
def test_a_separable_cost_of_ones_own_reaches_the_grid(on, epsilon, reach):
    mu, nu = two_grids(on)
    cost = Tilted(-2.0, reach)
    problem = otf.Balanced(mu, nu, cost, epsilon=epsilon)
    assert isinstance(problem.geometry, otf.geometry.Grid)
    matrix = cost(host(mu.points)[:, None], host(nu.points)[None])
    dense = otf.solve(otf.Balanced(host(mu.weights), host(nu.weights), matrix, epsilon=epsilon))
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(dense.value, abs=1e-5)
    assert float(solution.transport_cost) == pytest.approx(dense.transport_cost, abs=1e-5)
    assert host(solution.plan.T @ on(np.ones(9))) == pytest.approx(host(nu.weights), abs=1e-5)
    assert solution.certificate().gap < 1e-4


def test_a_separable_cost_has_a_gradient_in_its_parameter():
    torch = pytest.importorskip("torch")
    tilt = torch.zeros((), dtype=torch.float64, requires_grad=True)
    mu, nu = two_grids(torch.tensor)
    solution = otf.solve(otf.Balanced(mu, nu, Tilted(tilt), epsilon=0.05))
    solution.value.backward()
    slopes = host(mu.points) @ host(nu.points).T ** 2
    assert float(tilt.grad) == pytest.approx((host(solution.plan.dense()) * slopes).sum())


def test_a_sampler_on_the_line_needs_no_ascent():
    from scipy.stats import norm

    y = np.sort(np.random.default_rng(0).normal(size=100))
    source = otf.Sampler(lambda count, random: random.normal(size=(count, 1)))
    solution = otf.solve(otf.Balanced(source, otf.Measure(y)), max_iter=2)
    cuts = (y[1:] + y[:-1]) / 2 - np.diff(solution.potentials[1]) / (2 * np.diff(y))
    assert np.abs(np.diff(norm.cdf(np.r_[-np.inf, cuts, np.inf])) - 0.01).sum() < 0.02


@pytest.mark.parametrize("bilinear", [False, True])
def test_inverse_does_not_fit_the_rounding_of_dependent_features(on, bilinear):
    random = np.random.default_rng(0)
    plan, mixing = random.uniform(size=(8, 7)) ** 4 / 11, np.array([[1, 0, 0.3], [0, 1, 1.7]])
    features = np.tensordot(mixing.T, random.normal(size=(2, 8, 7)), 1)
    x, y = random.normal(size=(8, 2)) @ mixing, random.normal(size=(7, 1))

    def fit(dtype):
        basis = {"points": (on(x, dtype), on(y, dtype))} if bilinear else {"features": on(features, dtype)}
        return otf.solve(otf.Inverse(on(plan, dtype), **basis))

    single = fit("float32")
    assert float(single.value) == pytest.approx(float(fit("float64").value), rel=1e-3)
    assert np.abs(host(single.parameters)).max() < 100
