import numpy as np
import pytest

import otframe as otf
from otframe import flows
from tests.helpers import host, peak_bytes

grid = otf.Measure.grid
FLAT, CLOUD = grid(np.ones(4)), np.array([[0.0, 1], [2, 3], [1, 0]])
WELL = flows.Potential(lambda x: x[:, 0] ** 2 / 2)


def test_stopping_early_is_an_error(on):
    problem = otf.Dynamic(grid(on([1, 0, 0, 0])), grid(on([0, 0, 0, 1])), 4)
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(problem, max_iter=1)
    bounds = caught.value.solution.certificate()
    assert bounds.lower <= float(otf.solve(problem).value) <= bounds.upper
    with pytest.raises(otf.ConvergenceError, match="step 1 of 3") as caught:
        flows.jko(flows.Entropy(), problem.source, steps=3, max_iter=1)
    assert len(caught.value.solution) == 1


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_a_measure_to_itself(on, dtype):
    mu = grid(on([[200, 0], [100, 250]], dtype))
    solution = otf.solve(otf.Dynamic(mu, mu, 2))
    assert float(solution.value) == pytest.approx(0, abs=1e-6)
    assert solution.certificate().gap < 1e-4


def test_rounded_masses_and_an_empty_channel(on):
    a, b = np.array([[1, 1, 1, 0], [0] * 4]).T / 3, np.array([[0, 1, 1, 1], [0] * 4]).T / 3
    solution = otf.solve(otf.Dynamic(otf.VectorGrid(on(a, "float32")), otf.VectorGrid(on(b)), 4))
    scalar = otf.solve(otf.Dynamic(grid(a[:, 0]), grid(b[:, 0]), 4))
    assert float(solution.value) == pytest.approx(scalar.value, rel=1e-4)
    assert solution.certificate().gap < 0.02 * scalar.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: otf.Dynamic(CLOUD, CLOUD), "Measure.grid"),
        (lambda: otf.Dynamic(FLAT, grid(np.ones(5))), "one kind and shape"),
        (lambda: otf.Dynamic(FLAT, grid(np.ones(4), [np.arange(4)])), "one grid"),
        (lambda: otf.Dynamic(FLAT, grid(np.ones(4), [[0, 1, 2, 5]])), "evenly spaced"),
        (lambda: otf.Dynamic(FLAT, FLAT.normalized()), "has 4 and target has 1.*growth"),
        (lambda: otf.Dynamic(FLAT, FLAT, 1), "steps"),
        (lambda: otf.Dynamic(FLAT, FLAT, growth=0), "growth"),
        (lambda: otf.Dynamic(FLAT, FLAT, cohesion=1), "VectorGrid"),
        (lambda: otf.VectorGrid([[1, -1]]), r"\[0, 1\] is negative"),
        (lambda: otf.MatrixGrid([[[1, 2], [2, 1]]]), "negative eigenvalue"),
        (lambda: otf.MatrixGrid([[[1, 1], [0, 1]]]), "not symmetric"),
        (lambda: otf.Trajectory([0, 0], [CLOUD, CLOUD]), "increase"),
        (lambda: otf.Trajectory([0, 1], [CLOUD, FLAT]), "one kind"),
        (lambda: otf.Trajectory([0, 1], [CLOUD, CLOUD])(2), "at most 1"),
        (lambda: flows.integrate(lambda t, x: x[:, 0], CLOUD), r"shape \(3, 2\)"),
        (lambda: flows.integrate(flows.Potential(lambda x: x), CLOUD), r"shape \(3,\)"),
        (lambda: flows.integrate(-flows.Entropy(), CLOUD), "negative"),
        (lambda: flows.integrate(flows.PorousMedium(), CLOUD), "jko"),
        (lambda: flows.integrate(WELL, CLOUD, method="rk5"), "method"),
        (lambda: flows.integrate(flows.MMD(np.ones((2, 3))), CLOUD), "3-D"),
        (
            lambda: flows.integrate(flows.Sinkhorn(otf.Gaussian([0, 0], np.eye(2)), epsilon=1), CLOUD),
            "sample",
        ),
        (lambda: flows.integrate(flows.Entropy(), otf.Gaussian(0, 0)), "singular"),
        (lambda: flows.integrate(flows.Attention(CLOUD, CLOUD, CLOUD), CLOUD), r"value \(2, 2\)"),
        (lambda: flows.integrate(flows.ProbabilityFlow(otf.Gaussian(0, 1)), [0.0], 2), r"\[0, 1\]"),
        (lambda: flows.ProbabilityFlow(otf.Gaussian(0, 1), schedule=lambda t: (t, 1 - t)), "schedule"),
        (lambda: flows.jko(WELL, CLOUD), "Measure.grid"),
        (lambda: flows.jko(flows.Drifting(FLAT, epsilon=1), FLAT), "Energy"),
        (lambda: flows.Entropy()(CLOUD), "density"),
        (lambda: flows.bridge(otf.solve(otf.Balanced(CLOUD, CLOUD, otf.costs.Euclidean()))), "SqEuclidean"),
        (lambda: flows.least_squares_velocity(otf.Trajectory([0, 1], [FLAT, FLAT.normalized()])), "mass"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(otf.InputError, match=message):
        call()


def test_too_large_is_refused_at_once():
    with pytest.raises(otf.TooLargeError):
        otf.Dynamic(FLAT, FLAT, 10**9)
    with pytest.raises(otf.TooLargeError, match="every"):
        flows.integrate(WELL, CLOUD, steps=10**10)


def test_a_flow_that_blows_up_keeps_its_past(on):
    with pytest.raises(otf.ConvergenceError, match="more steps") as caught:
        flows.integrate(lambda t, x: x**3, on(CLOUD), 10, 20)
    assert np.isfinite(host(caught.value.solution.points)).all()


def test_kernel_underflow_and_zero_weights(on):
    target = otf.Measure(on([50, 100]), on([0, 1]))
    assert host(flows.Drifting(target, epsilon=1e-3).velocity(on([0.0]))) == pytest.approx(100)


def test_interacting_particles_hold_no_square_array():
    x = np.random.default_rng(0).normal(size=(3000, 1))
    field = flows.Interaction(lambda x, y: (x - y)[..., 0] ** 2) + flows.Drifting(x + 1, epsilon=1.0)
    field.velocity(x[:9])
    assert peak_bytes(lambda: field.velocity(x)) < 3000**2 * 8 / 4


def test_missing_gradients_raise():
    torch = pytest.importorskip("torch")
    x = torch.tensor(CLOUD, requires_grad=True)
    with pytest.raises(otf.GradientError):
        flows.integrate(WELL, x, steps=2).points.sum().backward()
    axis = torch.arange(2.0, requires_grad=True)
    with pytest.raises(otf.GradientError, match="axes"):
        otf.solve(otf.Dynamic(grid([1, 2], [axis]), grid([2, 1], [axis]), 2)).value.backward()
    with pytest.raises(otf.GradientError, match="points"):
        flows.Functional(lambda mu: mu.points.detach().sum()).velocity(CLOUD)
