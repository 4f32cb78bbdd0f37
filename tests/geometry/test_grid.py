import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import otframe as otf
from otframe.geometry import Grid, PointCloud
from tests.helpers import highs_value, host, peak_bytes, squared_distances

SHAPES = st.integers(1, 3).flatmap(lambda d: st.tuples(*[st.tuples(*[st.integers(1, 5)] * d)] * 2))


def image(shape, random, empty=0.3):
    values = random.uniform(0.1, 1, shape) * (random.random(shape) > empty)
    values.flat[random.integers(values.size)] = 1
    return values / values.sum()


def test_default_axes_are_the_centres_of_square_cells(on):
    measure = otf.Measure.grid(on(np.arange(8).reshape(2, 4)))
    assert host(measure.axes[0]) == pytest.approx([1 / 8, 3 / 8])
    assert host(measure.points)[6] == pytest.approx([3 / 8, 5 / 8])
    assert host(measure.normalized().values)[1, 2] == pytest.approx(6 / 28)


@given(SHAPES, st.sampled_from([1.0, 1e-2, 1e-5]), st.sampled_from([1, 1.5, 2]), st.integers(0, 99))
def check_operations(on, shapes, epsilon, p, seed):
    random = np.random.default_rng(seed)
    axes = [[on(random.normal(size=size)) for size in shape] for shape in shapes]
    grid = Grid(*axes, otf.costs.Power(p, norm=p))
    costs = (np.abs(host(grid.x)[:, None] - host(grid.y)) ** p).sum(-1)
    g = np.where(image(costs.shape[1], random, 0.5) > 0, random.normal(size=costs.shape[1]), -np.inf)
    f = -epsilon * logsumexp((g - costs) / epsilon, axis=1)
    kernel, vectors = np.exp((f[:, None] + g - costs) / epsilon), random.normal(size=(len(g), 2))
    assert host(grid.softmin(on(g), epsilon)) == pytest.approx(f, abs=1e-12)
    assert host(grid.T._transforms_at(epsilon, 0).columns(on(g))) == pytest.approx(f, abs=1e-12)
    found = grid.kernel_product(on(f), on(g), epsilon, on(vectors))
    assert host(found) == pytest.approx(kernel @ vectors, abs=1e-8)
    assert float(grid._kernel_cost(on(f), on(g), epsilon)) == pytest.approx((kernel * costs).sum())
    assert host(grid.cost_product(on(vectors))) == pytest.approx(costs @ vectors)


def test_every_operation_equals_the_dense_one(on):
    check_operations(on)


@given(SHAPES, st.sampled_from([0, 0.1, 0.003]), st.integers(0, 99))
def test_grids_agree_with_their_points(shapes, epsilon, seed):
    random = np.random.default_rng(seed)
    mu, nu = (otf.Measure.grid(image(shape, random)) for shape in shapes)
    problem = otf.Balanced(mu, nu, epsilon=epsilon)
    assert isinstance(problem.geometry, Grid)
    solution, costs = otf.solve(problem), squared_distances(mu.points, nu.points)
    general = otf.solve(otf.Balanced(mu.weights, nu.weights, costs, epsilon=epsilon))
    expected = general.value if epsilon else highs_value(mu.weights, nu.weights, costs)
    assert solution.value == pytest.approx(expected, abs=1e-7)
    assert solution.certificate().gap < 1e-5


def test_long_axes_at_a_tiny_epsilon():
    random = np.random.default_rng(0)
    grid = Grid([np.linspace(0, 1, 70), np.linspace(0, 1, 41)])
    g = random.normal(size=70 * 41) / 100 + grid.y.sum(axis=1)
    for epsilon in (2e-3, 1e-4, 1e-6):
        expected = PointCloud(grid.x, grid.y).softmin(g, epsilon)
        assert grid.softmin(g, epsilon) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("p", [1, 2])
def test_gradients_equal_those_of_the_points(p):
    random, cost = np.random.default_rng(0), otf.costs.Power(p, norm=p)
    arrays = [image((3, 4), random), image((2, 3), random), *(random.random(size) for size in (3, 4, 2, 3))]

    def gradients(as_points):
        u, v, *axes = leaves = [torch.tensor(array, requires_grad=True) for array in arrays]
        mu, nu = otf.Measure.grid(u, axes[:2]), otf.Measure.grid(v, axes[2:])
        if as_points:
            mu, nu = otf.Measure(mu.points, mu.weights), otf.Measure(nu.points, nu.weights)
        solution = otf.solve(otf.Balanced(mu, nu, cost, epsilon=0.1), tol=1e-11)
        (solution.value + 2 * solution.transport_cost + (solution.map() ** 2).sum()).backward()
        return np.concatenate([host(leaf.grad).ravel() for leaf in leaves])

    assert gradients(False) == pytest.approx(gradients(True), abs=1e-6)


def test_memory_is_linear_in_the_cells():
    mu, nu = (otf.Measure.grid(image(shape, np.random.default_rng(0))) for shape in ((90, 90), (70, 110)))

    def use():
        solution = otf.solve(otf.Balanced(mu, nu, epsilon=otf.Relative(0.1)))
        assert solution.certificate().gap < 1e-5
        assert solution.plan @ np.ones(len(nu)) == pytest.approx(mu.weights, abs=1e-8)

    assert peak_bytes(use) < 1000 * len(mu)


@pytest.mark.parametrize("shape", [(48, 40), (9, 10, 20)])
def test_one_kernel_follows_steep_potentials_as_they_change(shape):
    """The tilts that suited the last potential, and its empty cells, must not spoil the next."""
    random, grid = np.random.default_rng(0), Grid([np.linspace(0, 1, size) for size in shape])
    rows, x, y = grid._transforms_at(2e-5, 0).rows, grid.y[:, 0], grid.y[:, -1]
    for twist, empty in [(0.3, x > 0.4), (0.3001, y > 0.5), (-1, random.random(len(x)) < 0.9), (0, x > 1)]:
        g = np.where(empty, -np.inf, twist * x * y + 0.2 * y)
        assert rows(g) == pytest.approx(PointCloud(grid.x, grid.y).softmin(g, 2e-5), abs=1e-13)
