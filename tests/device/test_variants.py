import numpy as np
import pytest

import otframe as otf
from benchmarks.counting import DEVICE, count_work
from benchmarks.rows.quantum import random_problem
from tests.helpers import random_clouds

X, A, Y, B = random_clouds(12, 9)
MEASURES = otf.Measure(X, A), otf.Measure(Y, B)


def quartic():
    def cost(x, y, laws):
        return otf.namespace(x).sum((laws @ y - x) ** 4, axis=1)

    measures = (measure.to(DEVICE) for measure in MEASURES)
    return otf.Weak(*measures, cost, gradient=lambda x, y, laws: 4 * (laws @ y - x) ** 3 @ y.T)


PROBLEMS = {
    "quantum_interior_point": lambda: otf.Quantum(*random_problem(2, 0)),
    "gurvits": lambda: otf.Quantum(*random_problem(2, 0), epsilon=1),
    "weak_interior_point": lambda: otf.Weak(*MEASURES),
    "multiplier_search": lambda: otf.Robust(MEASURES[0], X[:, 0], radius=0.3),
    "lloyd": lambda: otf.Quantization(random_clouds(200, 1)[0], 5),
}


@pytest.mark.parametrize(("solver", "declare"), [*PROBLEMS.items(), ("weak_interior_point", quartic)])
def test_one_read_in_ten_iterations(solver, declare):
    counts = count_work(declare(), solver)
    assert 0 < counts["reads"] <= counts["iterations"] / 10


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_the_ascent_does_not_read_its_draws(epsilon):
    on_device = otf.Density(np.ones((2, 2))).to(DEVICE)
    source = otf.Sampler(lambda count, random: 2 * on_device.sample(count, random))
    start = otf.solve(otf.Balanced(otf.Density(np.full((2, 2), 0.25), [[0.5, 1.5]] * 2), Y[:3]))
    counts = count_work(otf.Balanced(source, Y[:3], epsilon=epsilon), init=start, max_iter=40)
    assert 0 < counts["reads"] <= counts["iterations"] / 10


@pytest.mark.parametrize(
    "solver", ["quantum_interior_point", "weak_interior_point", "multiplier_search", "lloyd"]
)
def test_iterations_past_the_end_change_nothing(solver):
    problem = PROBLEMS[solver]()
    stepped = otf.solve(problem, tol=1e-2)
    with otf.use_kernels(False):
        strided = otf.solve(problem, tol=1e-2)
    assert strided.iterations > stepped.iterations
    np.testing.assert_allclose(strided.plan.dense(), stepped.plan.dense(), atol=1e-9)
