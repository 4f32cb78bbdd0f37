import numpy as np
import pytest
from scipy.cluster.vq import kmeans2

import otframe as otf
from tests.helpers import highs_value, host, random_clouds, squared_distances


def test_atoms_end_at_a_fixed_point_of_kmeans(on):
    x = random_clouds(200, 1)[0]
    solution = otf.solve(otf.Quantization(on(x), 5))
    y = host(solution.measure.points)
    centres, labels = kmeans2(x, y, minit="matrix")
    np.testing.assert_allclose(y, centres, atol=1e-12)
    np.testing.assert_allclose(host(solution.map()), centres[labels], atol=1e-12)
    np.testing.assert_allclose(host(solution.measure.weights), np.bincount(labels) / 200)
    assert float(solution.value) == pytest.approx(squared_distances(x, y).min(1).mean())


def test_seeding_finds_small_far_clusters():
    x = np.r_[random_clouds(300, 1)[0], [[500, 0], [0, 500]]]
    assert otf.solve(otf.Quantization(x, 3)).value < 2.5


def test_equal_masses_of_atoms(on):
    x, a, _, _ = random_clouds(30, 1)
    solution = otf.solve(otf.Quantization(otf.Measure(on(x), on(a)), 4, equal_mass=True))
    y, plan = host(solution.measure.points), host(solution.plan.dense())
    assert float(solution.value) == pytest.approx(highs_value(a, np.full(4, 0.25), squared_distances(x, y)))
    np.testing.assert_allclose(y, 4 * plan.T @ x, atol=1e-3)


@pytest.mark.parametrize("equal_mass", [False, True])
@pytest.mark.parametrize(("shape", "expected"), [((3,), 1 / (12 * 16)), ((3, 3), 1 / 24)])
def test_uniform_densities(on, shape, expected, equal_mass):
    solution = otf.solve(otf.Quantization(otf.Density(on(np.ones(shape))), 4, equal_mass=equal_mass))
    assert float(solution.value) == pytest.approx(expected, rel=1e-4)
    assert solution.certificate().upper == pytest.approx(expected, rel=1e-3)
    assert len(solution.cells) == 4


def test_equal_masses_of_a_density():
    density = otf.Density([1.5, 0.5])
    solution = otf.solve(otf.Quantization(density, 4, equal_mass=True))
    np.testing.assert_allclose(np.sort(solution.measure.points[:, 0]), [1 / 12, 1 / 4, 5 / 12, 3 / 4])


@pytest.mark.parametrize("equal_mass", [False, True])
def test_two_atoms_for_the_normal_law(equal_mass):
    problem = otf.Quantization(otf.Sampler(lambda n, random: random.normal(size=n)), 2, equal_mass=equal_mass)
    solution = otf.solve(problem, otf.solvers.Lloyd(samples=5000) if equal_mass else None)
    np.testing.assert_allclose(np.abs(solution.measure.points), (2 / np.pi) ** 0.5, atol=0.05)
    assert abs(solution.value - (1 - 2 / np.pi)) < 4 * solution.standard_error < 0.01


def test_seed_samples_and_init_matter():
    problem = otf.Quantization(otf.Density(np.ones((2, 2, 2))), 9)
    solvers = [otf.solvers.Lloyd(seed=seed, samples=count) for seed, count in [(0, 300), (1, 300), (0, 400)]]
    found = [otf.solve(problem, solver) for solver in solvers]
    assert len({float(solution.value) for solution in found}) == 3
    assert otf.solve(problem, solvers[0], init=found[0]).iterations == 1
