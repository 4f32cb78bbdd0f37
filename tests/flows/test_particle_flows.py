import numpy as np
import pytest
from scipy.linalg import expm, sqrtm

import otframe as otf
from otframe import flows
from tests.helpers import host, random_clouds

C, ONE = np.array([[2.0, 0.6], [0.6, 0.5]]), np.eye(2)
STANDARD = otf.Gaussian([0, 0], ONE)
ANGLES = np.pi * np.arange(40) / 40
LINES = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
SLICED = 2 * (LINES.T * (np.einsum("li,ij,lj->l", LINES, C, LINES) ** -0.5 - 1)) @ LINES / 40


def dot(x, y):
    return otf.namespace(x).sum(x * y, axis=-1)


WELL = flows.Potential(lambda x: dot(x, x) / 2)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_order_of_each_method(method, order):
    ends = [
        flows.integrate(lambda t, x: t * x, [1.0], 1, n, method=method).points[-1, 0, 0] for n in (16, 32)
    ]
    assert np.log2((ends[0] - np.exp(0.5)) / (ends[1] - np.exp(0.5))) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_confinement_and_attraction(on, dtype):
    x, a, _, _ = random_clouds(6, 1)
    energy = np.float64(0.5) * WELL + flows.Interaction(lambda x, y: dot(x - y, x - y)) / 2
    path = flows.integrate(energy, otf.Measure(on(x, dtype), on(a, dtype)), 1, 10, method="rk4")
    assert host(path.points).dtype == dtype
    np.testing.assert_allclose(
        host(path[-1].points), a @ x * np.exp(-0.5) + (x - a @ x) * np.exp(-1.5), atol=1e-5
    )
    np.testing.assert_allclose(host(path(0.25).points), host(path.points)[2:4].mean(0), atol=1e-6)


def test_langevin_noise_gives_the_ornstein_uhlenbeck_law(on):
    well = flows.Potential(lambda x: dot(x, x) / 2, gradient=lambda x: x)
    end = host(flows.integrate(well + 0.3 * flows.Entropy(), on(np.full(20_000, 2.0)), 1, 50)[-1].points)
    assert (end.mean(), end.var()) == pytest.approx((2 / np.e, 0.3 * (1 - np.exp(-2))), rel=0.04)


@pytest.mark.parametrize(
    "declare",
    [
        lambda y: flows.MMD(y, bandwidth=0.7),
        lambda y: flows.MMD(y, "energy"),
        lambda y: flows.MMD(y, lambda x, y: dot(x, y) ** 2),
        lambda y: flows.Sliced(y, directions=7, seed=3),
        lambda y: flows.Sinkhorn(y, epsilon=0.5),
        lambda y: flows.Sinkhorn(y, epsilon=0),
        lambda y: flows.Functional(lambda mu: (mu.weights @ mu.points.sin()).prod()),
    ],
)
def test_velocity_is_minus_the_wasserstein_gradient(on, declare):
    x, a, y, b = random_clouds(5, 6)
    energy, move = declare(otf.Measure(y, b)), np.random.default_rng(1).normal(size=x.shape)
    slope = (energy(otf.Measure(x + 1e-4 * move, a)) - energy(otf.Measure(x - 1e-4 * move, a))) / 2e-4
    found = host(energy.velocity(otf.Measure(on(x), on(a))))
    assert -a @ (found * move).sum(1) == pytest.approx(slope, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(
    ("energy", "rate"),
    [
        (WELL + flows.Entropy(), 2 * (ONE - C)),
        (flows.Fisher(STANDARD) / 2, 2 * (np.linalg.inv(C) - C)),
        (flows.Sinkhorn(STANDARD, epsilon=0), 4 * (sqrtm(C) - C)),
        (flows.MMD(STANDARD, lambda x, y: dot(x, y) ** 2), 8 * (C - C @ C)),
        (flows.Sinkhorn(STANDARD, epsilon=2), 4 * (sqrtm(C + ONE / 4) - sqrtm(C @ C + ONE / 4))),
        (flows.Sliced(STANDARD, directions=LINES), SLICED @ C + C @ SLICED),
        (flows.Functional(lambda mu: (mu.cov**2).sum()), -8 * C @ C),
        (flows.PorousMedium(2), ONE / (2 * np.pi * np.linalg.det(C) ** 0.5)),
    ],
    ids=["kl", "fisher", "wasserstein", "mmd", "sinkhorn", "sliced", "functional", "porous"],
)
def test_covariance_catalogue(on, energy, rate):
    path = flows.integrate(energy, otf.Gaussian(on([0, 0]), on(C)), 1e-7, 1, method="euler")
    np.testing.assert_allclose((host(path[-1].cov) - C) / 1e-7, rate, atol=1e-4)
    assert float(energy(path[-1])) < float(energy(path[0]))


@pytest.mark.parametrize("d", [1, 3, 12])
def test_gaussian_ornstein_uhlenbeck_in_any_dimension(d):
    end = flows.integrate(
        WELL + flows.Entropy(), otf.Gaussian(np.ones(d), 3 * np.eye(d)), 1, 10, method="rk4"
    )[-1]
    np.testing.assert_allclose(end.mean, 1 / np.e, atol=1e-5)
    np.testing.assert_allclose(end.cov, (1 + 2 * np.exp(-2)) * np.eye(d), atol=1e-4)


def hermite_cloud(mean, cov):
    line, weights = np.polynomial.hermite_e.hermegauss(16)
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return otf.Measure(mean + z @ sqrtm(cov), np.outer(weights, weights).ravel()).normalized()


def test_attention_and_its_gaussian_closure(on):
    Q, K, V = np.random.default_rng(0).normal(size=(3, 2, 2)) / 2
    field, mean = flows.Attention(Q, lambda t: K, V), np.array([0.5, -0.3])
    x = np.random.default_rng(1).normal(size=(5, 2))
    scores = np.exp(x @ Q.T @ K @ x.T)
    np.testing.assert_allclose(
        host(field.velocity(on(x))), scores / scores.sum(1)[:, None] @ x @ V.T, atol=1e-10
    )
    B, first = V @ C @ K.T @ Q, flows.integrate(field, otf.Gaussian(on(mean), on(C)), 1e-6, 1)[-1]
    np.testing.assert_allclose((host(first.mean) - mean) / 1e-6, (V + B) @ mean, atol=1e-5)
    np.testing.assert_allclose((host(first.cov) - C) / 1e-6, B @ C + C @ B.T, atol=1e-5)
    tokens = otf.Gaussian.fit(flows.integrate(field, hermite_cloud(mean, C), 1, 4)[-1])
    np.testing.assert_allclose(
        tokens.cov, flows.integrate(field, otf.Gaussian(mean, C), 1, 4)[-1].cov, atol=1e-4
    )


def test_drifting_and_its_gaussian_closure(on):
    mean, epsilon = np.array([1.0, 0.5]), 2.0
    own, other = np.linalg.inv(C + epsilon * ONE), ONE / (1 + epsilon)
    for start, target in (
        (otf.Gaussian(mean, C), STANDARD),
        (hermite_cloud(mean, C), hermite_cloud(0, ONE)),
    ):
        path = flows.integrate(
            flows.Drifting(target, epsilon=epsilon), start.to(on.backend), 1e-6, 1, method="euler"
        )
        end = otf.Gaussian.fit(path[-1])
        np.testing.assert_allclose((host(end.mean) - mean) / 1e-6, -epsilon * other @ mean, atol=1e-3)
        rate = epsilon * ((own - other) @ C + C @ (own - other))
        np.testing.assert_allclose((host(end.cov) - C) / 1e-6, rate, atol=1e-3)


def test_mean_field_training_of_a_linear_network():
    """With H the error of the cross moment E[v u], the neurons follow a linear system."""
    neurons = np.random.default_rng(0).normal(size=(30, 2))
    risk = flows.Functional(lambda mu: (mu.weights @ mu.points.prod(1) - 2) ** 2 / 2)
    H = neurons.prod(1).mean() - 2
    early = flows.integrate(risk, neurons, 1e-3, 1)[-1].points
    np.testing.assert_allclose(early, neurons @ expm(-1e-3 * H * (1 - ONE)), atol=1e-5)
    assert flows.integrate(risk, neurons, 3, 40)[-1].points.prod(1).mean() == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("kind", ["gaussians", "atoms"])
def test_the_gaussian_bridge_has_its_marginals(on, kind):
    epsilon, x = 1.5, np.linspace(-6, 8, 120)
    ends = [otf.Gaussian(on([m]), on([[v]])) for m, v in ((0, 1.0), (2, 0.25))]
    if kind == "atoms":
        ends = [
            otf.Measure(on(x), on(np.exp(-((x - m) ** 2) / (2 * v)))).normalized()
            for m, v in ((0, 1), (2, 0.25))
        ]
    path = flows.bridge(otf.solve(otf.Balanced(*ends, epsilon=epsilon)), 20_000, 5)
    t, cross = np.array(path.times), np.sqrt(0.25 + epsilon**2 / 16) - epsilon / 4
    variance = (1 - t) ** 2 + 0.25 * t**2 + t * (1 - t) * (2 * cross + epsilon / 2)
    np.testing.assert_allclose(host(path.points)[..., 0].mean(1), 2 * t, atol=0.03)
    np.testing.assert_allclose(host(path.points)[..., 0].var(1), variance, rtol=0.04)


def test_a_bridge_without_entropy_is_straight():
    x, _, y, _ = random_clouds(4, 4)
    points = flows.bridge(otf.solve(otf.Balanced(x, y)), 9, 4).points
    np.testing.assert_allclose(np.diff(points, 2, axis=0), 0, atol=1e-12)
