import numpy as np
import pytest
import torch

import otframe as otf
from otframe.divergences import KL, TV, Burg, ChiSquare, Hellinger, Power
from tests.helpers import host, peak_bytes, random_clouds

S = np.array([[0, 1], [1, 0]])
THIRDS = np.ones(3) / 3
#: Each of these has the balanced problem's transport cost, or nearly, when the masses are 1.
NEARLY_BALANCED = {
    "exact-unbalanced": lambda *given: otf.Unbalanced(*given, penalty=TV(1e4)),
    "entropic-unbalanced": lambda *given: otf.Unbalanced(*given, penalty=(None, KL(1e8)), epsilon=0.01),
    "exact-partial": lambda *given: otf.Partial(*given, mass=1),
    "entropic-partial": lambda *given: otf.Partial(*given, mass=1, epsilon=0.01),
    "chi-square": lambda *given: otf.Balanced(*given, epsilon=0.01, regularizer=ChiSquare()),
}
each_problem = pytest.mark.parametrize("declare", NEARLY_BALANCED.values(), ids=NEARLY_BALANCED)


def line(on, positions, weights=None, dtype="float64"):
    points = on(np.c_[positions, np.zeros(len(positions))], dtype)
    return otf.Measure(points, None if weights is None else on(weights, dtype))


def transport_cost(problem):
    return float(otf.solve(problem).transport_cost)


@pytest.mark.parametrize(
    "declare", [*NEARLY_BALANCED.values(), otf.Bottleneck], ids=[*NEARLY_BALANCED, "bottleneck"]
)
def test_stopping_early(declare):
    x, a, y, b = random_clouds(12, 11)
    problem = declare(otf.Measure(x, a), otf.Measure(y, b))
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(problem, max_iter=1)
    bounds = caught.value.solution.certificate()
    assert not caught.value.solution.converged
    assert bounds.lower - 1e-6 <= otf.solve(problem).value <= bounds.upper + 1e-6


@each_problem
def test_stall_at_small_epsilon(declare, on):
    assert transport_cost(declare(on([0.4, 0.6]), on([0.6, 0.4]), on(1000 * S))) == pytest.approx(200, 1e-4)


@pytest.mark.parametrize("epsilon", [0, 0.01])
def test_kernel_underflow(epsilon, on):
    problem = otf.Partial(line(on, [0, 1]), line(on, [10, 11]), mass=0.5, epsilon=epsilon)
    assert transport_cost(problem) == pytest.approx(40.5)


def test_absorption_keeps_the_answer(on):
    problem = otf.Unbalanced(on([0.2, 0.8]), on([0.8, 0.2]), on(S), penalty=KL(10), epsilon=0.01)
    np.testing.assert_allclose(
        host(otf.solve(problem).plan.dense()), [[0.21018, 0], [0.55086, 0.21018]], atol=1e-5
    )


@each_problem
def test_zero_weights(declare, on):
    solution = otf.solve(declare(line(on, [0, 2, 5], [0, 1, 0]), line(on, [0, 2, 5], [1, 0, 0])))
    f, g = map(host, solution.potentials)
    assert float(solution.transport_cost) == pytest.approx(4)
    assert np.isfinite(f[:, None] + g).all()
    if not solution.problem.epsilon:
        assert (f[:, None] + g <= np.subtract.outer([0, 2, 5], [0, 2, 5]) ** 2 + 1e-9).all()


@each_problem
@pytest.mark.parametrize("huge", [1e32, np.inf])
def test_huge_or_infinite_costs(declare, huge, on):
    solution = otf.solve(declare(on(THIRDS), on(THIRDS), on([[2, 1, huge], [1, 2, huge], [huge, huge, 3]])))
    assert float(solution.transport_cost) == pytest.approx(5 / 3, 1e-5)
    assert solution.certificate().gap < 1e-4


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("huge", [1e12, 1e32, np.inf])
@pytest.mark.parametrize("penalty", [KL(), TV(), ChiSquare(2), Hellinger()], ids=repr)
def test_an_atom_out_of_reach_is_left_behind(penalty, huge, epsilon):
    alone = otf.solve(otf.Unbalanced([1], [1], [[0.5]], penalty=penalty, epsilon=epsilon)).value
    solution = otf.solve(
        otf.Unbalanced([1, 1], [1, 1], [[0.5, huge], [huge, huge]], penalty=penalty, epsilon=epsilon)
    )
    assert solution.value == pytest.approx(alone + 2 + 3 * epsilon)
    assert solution.certificate().gap < 1e-5


def test_an_atom_whose_only_partner_is_empty():
    problem = otf.Unbalanced([1, 1], [1, 0], [[0, 0], [np.inf, 0]], penalty=ChiSquare())
    assert otf.solve(problem).value == pytest.approx(0.5)


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_infeasible(epsilon, on):
    given = on([0.5, 0.5]), on([0.5, 0.5]), on([[1, np.inf], [2, np.inf]])
    for problem in (
        otf.Unbalanced(*given, penalty=(KL(), None), epsilon=epsilon),
        otf.Unbalanced(*given, penalty=Burg(), epsilon=epsilon),
        otf.Partial(*given, mass=0.6, epsilon=epsilon),
        otf.Balanced(*given, epsilon=epsilon, regularizer=ChiSquare()),
        otf.Bottleneck(*given),
    ):
        with pytest.raises(otf.InfeasibleError):
            otf.solve(problem)
    assert transport_cost(otf.Partial(*given, mass=0.5, epsilon=epsilon)) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "declare", [*NEARLY_BALANCED.values(), otf.Bottleneck], ids=[*NEARLY_BALANCED, "bottleneck"]
)
def test_rounded_masses_cancellation_and_zero_diameter(declare, on):
    thirds = declare(line(on, [0, 1, 2], THIRDS, "float32"), line(on, [1, 2, 3], THIRDS))
    assert transport_cost(thirds) == pytest.approx(1, 1e-5)
    far = declare(line(on, [10000], None, "float32"), line(on, [10001], None, "float32"))
    assert transport_cost(far) == pytest.approx(1, 1e-4)
    assert transport_cost(declare(line(on, [3] * 5), line(on, [3] * 5))) == 0


@each_problem
def test_upstream_gradient(declare):
    x = torch.tensor([[0.0, 0], [1, 0]], dtype=torch.float64, requires_grad=True)
    (-3 * otf.solve(declare(x, x.detach() + torch.tensor([2, 0]))).value).backward()
    np.testing.assert_allclose(x.grad, [[6, 0], [6, 0]], atol=1e-4)


@pytest.mark.parametrize("epsilon", [0, 0.01])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_partial_at_full_mass(epsilon, dtype, on):
    source, target = (line(on, np.arange(10) + start, [0.1] * 10, dtype) for start in (0, 1))
    assert transport_cost(otf.Partial(source, target, mass=1, epsilon=epsilon)) == pytest.approx(1, 1e-3)
    with pytest.raises(otf.InputError, match=r"mass is 1\.2"):
        otf.Partial(source, target, mass=1.2, epsilon=epsilon)


@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize(
    ("kind", "options"), [(otf.Unbalanced, {"penalty": TV()}), (otf.Partial, {"mass": 0.5})]
)
def test_matrix_free_stays_so(kind, options, epsilon):
    def solve(n):
        x, a, y, b = random_clouds(n, n)
        geometry = otf.geometry.PointCloud(x, y, memory_budget=0)
        return otf.solve(kind(a, b, geometry=geometry, epsilon=epsilon, **options)).certificate()

    solve(1500)  # compiles
    assert peak_bytes(lambda: solve(1500)) < 8 * 1500**2 / 2


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_partial_with_a_tiny_mass(epsilon):
    costs = [[3, np.inf], [2, 5], [np.inf, np.inf]]
    solution = otf.solve(otf.Partial([1e3, 1e3, 1e3], [1, 1], costs, mass=1e-14, epsilon=epsilon))
    assert solution.transport_cost / 1e-14 == pytest.approx(2, 1e-3)
    assert solution.value == pytest.approx(solution.certificate().lower, 1e-12)


@pytest.mark.parametrize("penalty", [(None, TV(1e-9)), (TV(1e-9), None)], ids=repr)
def test_a_penalty_far_below_the_costs(penalty):
    solution = otf.solve(otf.Unbalanced([1], [1.5], [[1.1]], penalty=penalty))
    assert solution.value == pytest.approx((1.1 if penalty[0] is None else 1.65) + 0.5e-9, 1e-14)


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_heavy_kink_leaves_the_certificate_closed(epsilon, dtype):
    x, _, y, _ = (array.astype(dtype) for array in random_clouds(8, 16))
    solution = otf.solve(otf.Unbalanced(x, y, penalty=TV(1e8), epsilon=epsilon))
    assert solution.value == pytest.approx(otf.solve(otf.Balanced(x, y, epsilon=epsilon)).value, 1e-4)
    assert solution.certificate().gap < 1e-2


def test_a_light_atom_does_not_swamp_a_lighter_one():
    problem = otf.Unbalanced([1, 1e-20], [1, 1e-200], [[0, 9], [1, 0]], penalty=(Burg(), ChiSquare()))
    assert otf.solve(problem).value == pytest.approx(0, abs=1e-15)


def test_a_tiny_atom_creates_mass():
    problem = otf.Unbalanced([1, 1e-300], [1], [[4], [0]], penalty=(TV(1e-4), None), epsilon=1e-7)
    assert otf.solve(problem).value == pytest.approx(2e-4 + 1e-7 * 300 * np.log(10), 1e-6)


def test_a_row_whose_nearest_partner_is_tiny():
    given = [0.5, 0.5], [0.5, 0.5, 1e-300], [[1, 5, 0], [5, 1, 0]]
    solution = otf.solve(otf.Balanced(*given, epsilon=0.1, regularizer=Power(3)))
    assert solution.value == pytest.approx(1 + 0.1 * (2 / 3 + 1 / 3) / 2)
