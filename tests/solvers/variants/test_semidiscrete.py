import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import otframe as otf
from tests.helpers import host, random_clouds, squared_distances, textbook_sinkhorn

SQUARE = otf.Density(np.ones((3, 3)))
NORMAL = otf.Sampler(lambda count, random: random.normal(size=count))


def centres(side):
    return np.stack(np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2, indexing="ij"), -1).reshape(-1, 2)


def area(polygon):
    x, y = polygon.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def test_a_shifted_lattice_has_square_cells(on):
    sites = centres(12) + np.array([3, 4])
    solution = otf.solve(otf.Balanced(otf.Density(on(np.ones((5, 5)))), on(sites)), tol=1e-10)
    assert isinstance(solution.problem, otf.Balanced)
    assert float(solution.value) == pytest.approx(25 + 1 / (6 * 144), abs=1e-11)
    np.testing.assert_allclose([area(cell) for cell in solution.cells], 1 / 144)
    np.testing.assert_allclose(host(solution.map(centres(12) + 0.03)), sites)
    assert host(solution.cell_of(centres(12))).tolist() == list(range(144))


def test_the_line_with_a_gap(on):
    density = otf.Density(on([0.5, 0, 0.5]), [on([2.5, 1.5, 0.5])])
    solution = otf.solve(otf.Balanced(density, otf.Measure(on([2.0, 0.0]), on([0.25, 0.75]))))
    assert float(solution.value) == pytest.approx((1 + 2.5**3 - 8 + 1 - 0.5**3) / 6)
    np.testing.assert_allclose(np.squeeze(solution.cells), [[2.5, 3], [0, 2.5]])
    assert solution.certificate().gap < 1e-12


@given(seed=st.integers(0, 999), m=st.sampled_from([1, 2, 5, 13]))
def test_matches_transport_from_fine_atoms(seed, m):
    random = np.random.default_rng(seed)
    values = random.random((4, 4)) * (random.random((4, 4)) < 0.6) + np.diag([1, 0, 0, 0])
    _, _, y, b = random_clouds(1, m, 2, seed)
    solution = otf.solve(otf.Balanced(otf.Density(values).normalized(), otf.Measure(y, b)), tol=1e-9)
    fine = otf.Measure(centres(32), np.kron(values, np.ones((8, 8))).ravel()).normalized()
    # Spreading each atom over its square adds the square's inertia at most.
    upper = otf.solve(otf.Balanced(fine, otf.Measure(y, b))).value + 1 / (6 * 32**2)
    assert upper - 2e-3 <= solution.value <= upper + 1e-9
    assert solution.certificate().gap < 1e-7
    assert sum(area(cell) for cell in solution.cells) == pytest.approx(1)


def test_many_sites_on_islands():
    values = np.kron([[1, 0, 0], [0, 0, 2], [3, 0, 0]], np.ones((5, 5)))
    density, y = otf.Density(values).normalized(), random_clouds(1, 400)[2]
    solution = otf.solve(otf.Balanced(density, y), tol=1e-8)
    assert np.abs(solution.masses - 1 / 400).sum() <= 1e-8
    counts = np.bincount(solution.cell_of(density.sample(100_000)), minlength=400)
    assert np.abs(counts - 250).max() < 5 * 250**0.5
    assert otf.solve(solution.problem, init=solution).iterations == 0


def test_collinear_repeated_and_empty_sites():
    target = otf.Measure([[0.25, 0.5], [0.75, 0.5], [0.75, 0.5], [0.5, 0.5]], [0.5, 0.2, 0.3, 0])
    solution = otf.solve(otf.Balanced(SQUARE, target), tol=1e-10)
    assert solution.value == pytest.approx(1 / 48 + 1 / 12)
    np.testing.assert_allclose(solution.masses, target.weights)
    assert solution.cells[3].shape == (0, 2)
    (f, g), x = solution.potentials, centres(9)
    assert (f(x)[:, None] + g <= squared_distances(x, target.points) + 1e-12).all()
    assert pickle.loads(pickle.dumps(solution)).certificate().gap < 1e-9


def test_the_interpolant_is_a_sampler():
    halfway = otf.solve(otf.Balanced(SQUARE, [[2.0, 2.0]])).interpolate(0.5).sample(500)
    assert 1 <= halfway.min() < halfway.max() <= 1.5


def test_a_normal_sampler_has_its_quantiles_as_walls(on):
    y, b = np.array([-1.0, 0.5, 2.0]), np.array([0.2, 0.5, 0.3])
    walls = norm.ppf([0, 0.2, 0.7, 1])
    expected = 1 + b @ y**2 + 2 * y @ np.diff(norm.pdf(walls))
    solution = otf.solve(otf.Balanced(NORMAL, otf.Measure(on(y), on(b))), tol=4e-3)
    bounds = solution.certificate()
    assert abs(float(solution.value) - expected) < 4 * solution.standard_error < 0.03
    assert bounds.lower <= expected <= bounds.upper
    np.testing.assert_allclose(solution.cells[1][:, 0], walls[1:3], atol=0.03)
    assert host(solution.map([-2.0, 0.0, 1.0]))[:, 0].tolist() == y.tolist()


def test_sampled_ascent_agrees_with_exact_cells():
    _, _, y, b = random_clouds(1, 12)
    exact = otf.solve(otf.Balanced(SQUARE, otf.Measure(y, b)))
    problem = otf.Balanced(otf.Sampler(SQUARE.sample), otf.Measure(y, b))
    values = [otf.solve(problem, otf.solvers.StochasticAscent(seed=seed), tol=0.02) for seed in (0, 0, 1)]
    assert values[0].value == values[1].value != values[2].value
    assert abs(values[0].value - exact.value) < 4 * values[0].standard_error
    np.testing.assert_allclose(values[0].potentials[1], exact.potentials[1], atol=0.03)


def test_entropic_with_another_cost_in_five_dimensions():
    x, a, y, b = random_clouds(6, 4, 5)
    source = otf.Sampler(lambda count, random: x[random.choice(6, count, p=a)])
    solution = otf.solve(otf.Balanced(source, otf.Measure(y, b), otf.costs.Euclidean(), epsilon=0.5))
    costs = np.sqrt(squared_distances(x, y))
    value, plan = textbook_sinkhorn(a, b, costs, 0.5)
    assert abs(solution.value - value) < 4 * solution.standard_error
    assert solution.transport_cost == pytest.approx((plan * costs).sum(), abs=0.03)
    np.testing.assert_allclose(solution.map(x), plan @ y / a[:, None], atol=0.03)
    np.testing.assert_allclose(solution.interpolate(1).sample(4000).mean(0), b @ y, atol=0.08)


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_sampled_gradients_in_the_atoms_and_in_the_sampler(epsilon):
    shift, y = torch.zeros(1, requires_grad=True), torch.tensor([[1.0], [3.0]], requires_grad=True)
    source = otf.Sampler(lambda count, random: shift + torch.tensor(random.random(count)).float())
    otf.solve(otf.Balanced(source, y, epsilon=epsilon)).value.backward()
    assert float(shift.grad) == pytest.approx(-3, abs=0.08)
    assert float(y.grad.sum()) == pytest.approx(3, abs=0.08)


def test_a_gradient_in_the_density_is_refused_aloud():
    density = otf.Density(torch.ones(2, 2, requires_grad=True))
    with pytest.raises(otf.GradientError):
        otf.solve(otf.Balanced(density, torch.eye(2))).value.backward()
