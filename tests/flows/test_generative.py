import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.stats import norm

import otframe as otf
from otframe import flows
from tests.helpers import host

torch = pytest.importorskip("torch")

A, B = np.array([[1.0, 0], [0, 0.3]]), np.array([[1.0, 0.6], [0.6, 0.8]])
SOURCE, TARGET = otf.Gaussian([0, 0], A), otf.Gaussian([0, 0], B)
ROOT = sqrtm(A)
WHITEN = np.linalg.inv(ROOT)
FLOW_MAP = ROOT @ sqrtm(WHITEN @ B @ WHITEN) @ WHITEN
BRENIER_MAP = WHITEN @ sqrtm(ROOT @ B @ ROOT) @ WHITEN


class Linear(torch.nn.Module):
    """A matrix that is a polynomial in time."""

    def __init__(self):
        super().__init__()
        self.coefficients = torch.nn.Parameter(torch.zeros(4, 2, 2))

    def forward(self, t, x):
        return torch.einsum(
            "nk,kij,nj->ni", torch.cos(torch.arccos(2 * t - 1) * torch.arange(4)), self.coefficients, x
        )


@pytest.mark.parametrize("schedule", ["linear", "trigonometric", lambda t: ((1 - t) * (1 - 2 * t), t)])
def test_the_exact_gaussian_flow_map_ignores_the_schedule(on, schedule):
    field = flows.ProbabilityFlow(TARGET, SOURCE, schedule=schedule)
    path = flows.integrate(field, on(np.eye(2)), steps=20, method="rk4")
    np.testing.assert_allclose(host(path[-1].points).T, FLOW_MAP, atol=1e-3)


def test_the_schedule_sets_the_law_on_the_way():
    path = flows.integrate(flows.ProbabilityFlow(TARGET, SOURCE, schedule="trigonometric"), SOURCE, steps=20)
    np.testing.assert_allclose(path(0.5).cov, (A + B) / 2, atol=2e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_probability_flow_on_the_line_is_the_quantile_map(on, dtype):
    target = otf.Mixture([otf.Gaussian(-2, 0.25), otf.Gaussian(1, 0.09)], [0.3, 0.7])
    z = np.linspace(-2, 2, 9)
    x = host(flows.integrate(flows.ProbabilityFlow(target), on(z, dtype), steps=30, method="rk4")[-1].points)[
        :, 0
    ]
    np.testing.assert_allclose(0.3 * norm.cdf(x, -2, 0.5) + 0.7 * norm.cdf(x, 1, 0.3), norm.cdf(z), atol=1e-3)


def test_the_probability_flow_reaches_point_masses():
    target = otf.Mixture([otf.Gaussian(-1, 0), otf.Gaussian(1, 0)])
    path = flows.integrate(flows.ProbabilityFlow(target), [-0.5, 2.0], method="euler")
    np.testing.assert_allclose(path[-1].points[:, 0], [-1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, FLOW_MAP),
        ({"pairing": "exact"}, BRENIER_MAP),
        ({"pairing": "entropic", "epsilon": 0.2, "schedule": "trigonometric"}, None),
    ],
)
def test_training_finds_the_gaussian_flow_map(options, expected):
    matching = flows.FlowMatching(Linear(), **options)
    optimizer = torch.optim.SGD(matching.model.parameters(), 0.3)
    size = 128 if options else 2048
    for rate in (0.3, 0.05):
        optimizer.param_groups[0]["lr"] = rate
        losses = matching.fit(SOURCE, TARGET, 60, batch_size=size, optimizer=optimizer, seed=int(100 * rate))
    found = matching.sample(np.eye(2), 20).T
    if expected is None:
        np.testing.assert_allclose(found @ A @ found.T, B, atol=0.12)
    else:
        np.testing.assert_allclose(found, expected, atol=0.06)
    assert len(losses) == 60


def test_pairing_shortens_the_paths():
    x, y = SOURCE.sample(64, 0), TARGET.sample(64, 1)
    kinds = [{"pairing": "exact"}, {"pairing": "entropic", "epsilon": 1.0}, {}]
    exact, entropic, independent = (
        flows.FlowMatching(Linear(), **kind).loss(x, y, seed=0).item() for kind in kinds
    )
    assert exact == pytest.approx(float(otf.wasserstein(x, y)) ** 2, rel=1e-5)
    assert exact < entropic < independent


def test_batches_follow_the_weights_of_a_measure():
    target = otf.Measure([[9.0, 9.0], [3.0, 4.0]], [0, 1])
    assert flows.FlowMatching(Linear()).fit(lambda k: np.zeros((k, 2)), target, 1) == pytest.approx([25])


def test_generator_updates_compose_euler_steps():
    well, z = (
        flows.Potential(lambda x: (x**2).sum(1) / 2),
        torch.tensor(SOURCE.sample(50), dtype=torch.float32),
    )
    generator = torch.nn.Identity()
    for _ in range(2):
        residual = torch.nn.Linear(2, 2)
        optimizer = torch.optim.SGD(residual.parameters(), 0.4)
        generator = flows.update_generator(
            generator, well, residual, z, step_size=0.25, steps=150, optimizer=optimizer
        )
    np.testing.assert_allclose(generator(z).detach(), 0.75**2 * z, atol=1e-3)


def test_descending_the_drift_loss_moves_points_along_the_field():
    field, x = (
        flows.Drifting(TARGET.sample(20) + 1, epsilon=0.5),
        torch.tensor(SOURCE.sample(8), requires_grad=True),
    )
    flows.drift_loss(field, x).backward()
    np.testing.assert_allclose(-4 * x.grad, field.velocity(x.detach()), atol=1e-12)
