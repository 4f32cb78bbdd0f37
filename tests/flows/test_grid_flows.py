import numpy as np
import pytest

import otframe as otf
from otframe import flows
from tests.helpers import host

X = np.linspace(-3, 3, 64)


def normal(mean, variance, x=X):
    values = np.exp(-((x - mean) ** 2) / (2 * variance))
    return values / values.sum()


def barenblatt(t):
    values = np.maximum(3 ** (1 / 3) / 4 - X**2 / (12 * t ** (2 / 3)), 0)
    return values / values.sum()


def error(path, expected):
    return abs(host(path[-1].values) - expected).sum()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_one_step_of_heat_is_the_exact_minimising_movement(on, dtype):
    """From N(0, s²) it is the Gaussian whose deviation σ has σ (σ − s) = τ."""
    path = flows.jko(
        flows.Entropy(), otf.Measure.grid(on(normal(0, 0.25), dtype), [X.astype(dtype)]), 0.06, 1
    )
    assert error(path, normal(0, 0.6**2)) < 3e-3
    assert host(path[-1].weights).dtype == dtype


def test_heat_in_the_plane():
    x, y = X[::3], X[::4]
    start, end = (np.outer(normal(0, v, x), normal(0, v + 0.1, y)) for v in (0.3, 0.5))
    assert error(flows.jko(flows.Entropy(), otf.Measure.grid(start, [x, y]), 0.1, 4), end) < 0.025


def test_ornstein_uhlenbeck():
    energy = flows.Potential(lambda x: x[:, 0] ** 2 / 2) + 0.3 * flows.Entropy()
    path = flows.jko(energy, otf.Measure.grid(normal(1, 0.1), [X]), 0.5, 12)
    assert error(path, normal(np.exp(-0.5), 0.3 - 0.2 * np.exp(-1))) < 0.02
    assert (np.diff([energy(mu) for mu in path]) < 0).all()


def test_barenblatt_profile():
    path = flows.jko(flows.PorousMedium(2), otf.Measure.grid(barenblatt(0.2), [X]), 0.4, 16, every=5)
    assert error(path, barenblatt(0.6)) < 0.012
    assert path[-1].weights[abs(X) > 2.1].sum() < 1e-5
    assert path.times == pytest.approx([0, 0.125, 0.25, 0.375, 0.4])


@pytest.mark.parametrize(
    ("energy", "mean", "variance"),
    [
        (flows.Interaction(lambda x, y: (x - y)[..., 0] ** 2 / 2), 0.0, 0.3 * 0.9**2),
        (flows.Functional(lambda mu: -(mu.weights @ mu.points[:, 0])), 0.1, 0.3),
        (flows.Sinkhorn(otf.Measure.grid(normal(0.5, 0.3), [X]), epsilon=0.2), 0.1, 0.3),
        (flows.Sliced(otf.Measure.grid(normal(0.5, 0.3), [X]), directions=2), 0.1, 0.3),
        (flows.MMD(otf.Measure.grid(normal(0.5, 0.3), [X]), lambda x, y: (x * y)[..., 0]), 0.1, 0.3),
    ],
    ids=repr,
)
def test_other_energies_take_a_forward_step(energy, mean, variance):
    assert (
        error(flows.jko(energy, otf.Measure.grid(normal(0, 0.3), [X]), 0.1, 1), normal(mean, variance)) < 0.02
    )


def test_values_agree_between_grids_and_gaussians(on):
    energy = flows.Entropy() + 2 * flows.PorousMedium(3) - flows.Potential(lambda x: x[:, 0] ** 4)
    exact = -np.log(2 * np.pi * np.e * 0.2) / 2 + 1 / (2 * np.pi * 0.2 * 3**0.5) - 3 * 0.2**2
    assert float(energy(otf.Measure.grid(on(normal(0, 0.2)), [X]))) == pytest.approx(exact, rel=1e-6)
    assert float(energy(otf.Gaussian(on([0]), on([[0.2]])))) == pytest.approx(exact)


def test_least_squares_velocity_of_a_gaussian_path(on):
    x, times = X, [0, 0.02, 0.05]
    frames = [np.outer(normal(t, (0.5 + t / 2) ** 2, x), normal(-2 * t, 0.3, x)) for t in times]
    path = otf.Trajectory(times, [otf.Measure.grid(on(frame), [x, x]) for frame in frames])
    found = host(flows.least_squares_velocity(path))
    for k, t in enumerate([0.01, 0.035]):
        exact = np.stack(np.meshgrid(1 + (x - t) / (1 + t), -2 + 0 * x, indexing="ij"), axis=-1)
        assert (frames[k][..., None] * abs(found[k] - exact)).sum() < 0.02


def test_no_velocity_crosses_empty_cells():
    path = otf.Trajectory([0, 1], [otf.Measure.grid([1, 0, 0, 0]), otf.Measure.grid([0, 0, 0, 1])])
    with pytest.raises(otf.ConvergenceError):
        flows.least_squares_velocity(path)


def test_a_tight_tolerance_needs_no_entropy():
    x = np.linspace(-1.5, 2, 48)
    start = otf.Measure.grid(np.exp(-((x - 1) ** 2) / 0.1), [x]).normalized()
    path = flows.jko(flows.Potential(lambda x: x[:, 0] ** 2 / 2), start, 0.05, 1, tol=1e-6, max_iter=800)
    assert otf.Gaussian.fit(path[-1]).mean[0] == pytest.approx(1 / 1.05, 1e-3)
