import numpy as np
import pytest

import otframe as otf
from benchmarks.counting import DEVICE, count_work
from otframe import flows
from otframe.backends import Place
from otframe.divergences import KL, TV, ChiSquare
from tests.helpers import random_clouds

X, A, Y, B = random_clouds(20, 24)
CELLS = otf.Measure.grid(np.linspace(1, 2, 8)).normalized()


def extra_work(count, few, many):
    """What the further iterations take, without the reads that start and end a loop."""
    counts = count(many)
    counts.subtract(count(few))
    return counts


@pytest.mark.parametrize(
    ("problem", "most_operations"),
    [
        (otf.Unbalanced(X, Y, penalty=KL(100), epsilon=0.02), 260),
        (otf.Unbalanced(X, Y, penalty=(KL(100), TV(5)), epsilon=0.02), 400),
        (otf.Partial(X, Y, mass=0.9, epsilon=0.02), 400),
        (otf.Balanced(X, Y, epsilon=0.02, regularizer=ChiSquare()), 800),
    ],
    ids=["kl", "kl-tv", "partial", "chi-square"],
)
def test_sweeps_read_once_in_ten(problem, most_operations):
    start = otf.solve(problem, tol=1e-3)
    counts = extra_work(lambda cap: count_work(problem, init=start, tol=1e-300, max_iter=cap), 10, 20)
    assert counts["iterations"] == 10
    assert counts["reads"] <= 1
    assert counts["operations"] <= 10 * most_operations


class Running(otf.Solver):
    """Brings a flow inside a loop, where its work is counted."""

    name, problem_type = "running", otf.Balanced

    def __init__(self, flow):
        self.flow = flow

    def step(self):
        self.flow()
        return 0.0

    def estimate(self, problem):
        return 0

    def solve(self, problem, run):
        run.iterate(self.step)
        found = run.solve(problem)
        return otf.Result(found.plan, found.potentials)


def work_of(flow):
    return count_work(otf.Balanced([1], [1], [[0]]), Running(flow))


@pytest.mark.parametrize(
    "field",
    [
        flows.Potential(lambda x: x[:, 0] ** 2) + flows.Entropy(),
        flows.Interaction(lambda x, y: (x - y)[..., 0] ** 2),
        flows.MMD(Y),
        flows.Drifting(Y, epsilon=1),
        flows.Attention(*[np.eye(2)] * 3),
        flows.ProbabilityFlow(otf.Gaussian([1, 1], np.eye(2))),
    ],
    ids=repr,
)
def test_integrate_reads_once_in_ten_steps(field):
    start = otf.Measure(X).to(DEVICE)
    counts = extra_work(lambda k: work_of(lambda: flows.integrate(field, start, 0.1, k, every=k)), 10, 20)
    assert counts["reads"] == 1


def test_an_overflow_is_placed_in_its_step(on):
    def field(t, x):
        assert np.isfinite(Place.of(x).on_host().receive(x)).all()
        return x * (np.inf if t > 0.32 else 0.0)

    with pytest.raises(otf.ConvergenceError, match="step 8 of 20") as caught:
        flows.integrate(field, on([[1.0]]), steps=20, method="euler")
    assert len(caught.value.solution) == 8


def test_grid_flows_read_once_in_ten_iterations():
    start = CELLS.to(DEVICE)
    path = otf.Trajectory(
        [0, 1], [otf.Measure.grid(w / w.sum()) for w in np.random.default_rng(0).random((2, 9, 9))]
    )

    def stopped(flow, *arguments, **options):
        def call(cap):
            with pytest.raises(otf.ConvergenceError):
                flow(*arguments, tol=1e-300, max_iter=cap, **options)

        return extra_work(lambda cap: work_of(lambda: call(cap)), 10, 30)

    assert stopped(flows.jko, flows.Entropy(), start, steps=1)["reads"] <= 2
    assert stopped(flows.least_squares_velocity, path.to(DEVICE))["reads"] <= 2
