"""Unbalanced and Partial."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import otframe as otf
from otframe.backends import namespace
from otframe.divergences import KL, TV, Burg, ChiSquare, Divergence, Hellinger, JensenShannon, Power
from tests.divergences.test_divergences import NaiveKL
from tests.helpers import highs_value, host, random_clouds, squared_distances

X, A, Y, B = random_clouds(5, 7)
B = 1.5 * B
COSTS = squared_distances(X, Y)


class Tolerant(Divergence):
    """Free within 20% of the weights, and like TV beyond."""

    def phi(self, r):
        return (abs(r - 0.8) + abs(r - 1.2) - 0.4) / 2


class Range(Divergence):
    """Between half and twice the weights."""

    def phi(self, r):
        return namespace(r).where((r >= 0.5) & (r <= 2), 0 * r, math.inf)


class Quartic(Divergence):
    def __init__(self, factor=1.0):
        self.factor = factor

    def phi(self, r):
        return self.factor * ((r - 1) ** 4 + (r - 1) ** 2)


MODELS = {
    KL: cp.kl_div,
    TV: lambda p, q: cp.abs(p - q),
    Burg: lambda p, q: cp.kl_div(q, p),
    ChiSquare: lambda p, q: cp.square(p - q) / (2 * q),
    Hellinger: lambda p, q: p + q - 2 * cp.multiply(np.sqrt(q), cp.sqrt(p)),
    JensenShannon: lambda p, q: cp.kl_div(p, (p + q) / 2) + cp.kl_div(q, (p + q) / 2),
    Power: lambda p, q: (cp.power(p, 3) / q**2 - 3 * p + 2 * q) / 6,
    Tolerant: lambda p, q: cp.pos(cp.abs(p - q) - 0.2 * q),
    Quartic: lambda p, q: cp.power(p - q, 4) / q**3 + cp.square(p - q) / q,
}


def convex_program(a, b, costs, epsilon, penalty=(), mass=None):
    plan = cp.Variable(costs.shape, nonneg=True)
    objective, marginals = cp.sum(cp.multiply(costs, plan)), (cp.sum(plan, 1), cp.sum(plan, 0))
    constraints = [marginals[0] <= a, marginals[1] <= b, cp.sum(plan) == mass] if mass else []
    for divergence, p, q in zip(penalty, marginals, (a, b), strict=False):
        if divergence is None or isinstance(divergence, Range):
            constraints += [p == q] if divergence is None else [p >= q / 2, p <= 2 * q]
        else:
            objective += divergence.weight * cp.sum(MODELS[type(divergence)](p, q))
    if epsilon:
        objective += epsilon * cp.sum(cp.kl_div(plan, np.outer(a, b)))
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL), plan.value


def assert_closes(solution, expected=None, tolerance=1e-5):
    bounds = solution.certificate()
    assert bounds.gap <= tolerance * max(1, abs(float(solution.value)))
    assert expected is None or float(solution.value) == pytest.approx(expected, rel=2e-6, abs=1e-7)


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize(
    "penalty",
    [
        (KL(2), KL(0.5)),
        (TV(0.7), TV(0.7)),
        (Burg(), ChiSquare(3)),
        (Hellinger(2), None),
        (None, JensenShannon(2)),
        (Power(3), Quartic()),
        (Tolerant(2), Tolerant(2)),
        (Range(), KL()),
    ],
    ids=repr,
)
def test_unbalanced_against_a_convex_program(penalty, epsilon):
    value, plan = convex_program(A, B, COSTS, epsilon, penalty)
    solution = otf.solve(otf.Unbalanced(A, B, COSTS, penalty=penalty, epsilon=epsilon))
    assert solution.value == pytest.approx(value, rel=2e-6)
    np.testing.assert_allclose(solution.plan.dense(), plan, atol=2e-4)
    if not isinstance(penalty[0], Range):  # a rounding error past its wall is infinitely dear
        assert_closes(solution)


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize("mass", [0.1, 0.65, 1])
def test_partial_against_a_convex_program(mass, epsilon, on):
    value, plan = convex_program(A, B, COSTS, epsilon, mass=mass)
    solution = otf.solve(otf.Partial(on(A), on(B), on(COSTS), mass=mass, epsilon=epsilon))
    assert_closes(solution, value)
    np.testing.assert_allclose(host(solution.plan.dense()), plan, atol=1e-4)


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_a_users_divergence_on_every_backend(epsilon, on):
    solution = otf.solve(otf.Unbalanced(on(A), on(B), on(COSTS), penalty=Quartic(), epsilon=epsilon))
    assert_closes(solution, convex_program(A, B, COSTS, epsilon, (Quartic(), Quartic()))[0])


@pytest.mark.parametrize("distance", [0, 0.7, 3.1, 3.2, 50])
def test_hellinger_kantorovich_between_two_diracs(distance, on):
    source, target = otf.Measure(on([[0, 0]]), on([2])), otf.Measure(on([[distance, 0]]), on([3]))
    solution = otf.solve(otf.Unbalanced(source, target, otf.costs.HellingerKantorovich(2), penalty=KL()))
    assert float(solution.value) == pytest.approx(
        5 - 2 * 6**0.5 * math.cos(min(distance / 2, math.pi / 2)), 1e-11
    )
    assert_closes(solution, tolerance=1e-11)


@pytest.mark.parametrize("kind", [KL, TV, Burg, ChiSquare])
def test_a_penalty_that_dwarfs_epsilon_stays_quick(kind):
    x, a, y, b = random_clouds(40, 50)
    problem = otf.Unbalanced(otf.Measure(x, a), otf.Measure(y, 1.5 * b), penalty=kind(1e6), epsilon=0.1)
    solution = otf.solve(problem)
    assert solution.iterations < 100
    assert_closes(solution)


def test_a_heavy_penalty_takes_no_digits_from_a_float32_plan():
    plans = [
        otf.solve(
            otf.Unbalanced(*(u.astype(dtype) for u in (A, B, COSTS)), penalty=KL(1e6), epsilon=0.1)
        ).plan
        for dtype in (np.float32, np.float64)
    ]
    np.testing.assert_allclose(plans[0].dense(), plans[1].dense(), atol=1e-4)


@pytest.mark.parametrize("budget", [0, 1e8])
def test_exact_plans_are_forests_with_feasible_potentials(budget):
    x, a, y, b = random_clouds(370, 380)
    a[:5], costs = 0, squared_distances(x, y)
    geometry = otf.geometry.PointCloud(x, y, memory_budget=budget)
    for kind, options in ((otf.Unbalanced, {"penalty": KL(2)}), (otf.Partial, {"mass": 0.6})):
        solution = otf.solve(kind(a, 1.5 * b, geometry=geometry, **options))
        (f, g), plan = solution.potentials, solution.plan.sparse()
        assert plan.nnz < 750
        assert (costs - f[:, None] - g).min() > -1e-12
        assert_closes(solution, tolerance=1e-11)


def test_an_empty_atom_creates_mass_where_the_divergence_lets_it():
    def value(divergence):
        return otf.solve(otf.Unbalanced([1, 0], [1], [[9], [1]], penalty=(divergence, None))).value

    assert value(TV()) == pytest.approx(1 + 2)
    assert value(KL()) == pytest.approx(9)


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from([KL, TV, Burg, ChiSquare, Hellinger]),
    weight=st.sampled_from([0.02, 1, 300]),
    epsilon=st.sampled_from([0, 0.003, 0.5]),
)
def test_swapping_the_measures_changes_nothing(seed, kind, weight, epsilon):
    x, a, y, b = random_clouds(1 + seed % 9, 1 + seed % 7, seed=seed)
    a[1::3] *= 1e-9
    source, target = otf.Measure(x.round(), a), otf.Measure(y.round(), 2 * b)
    forward = otf.solve(otf.Unbalanced(source, target, penalty=(kind(weight), KL()), epsilon=epsilon))
    backward = otf.solve(otf.Unbalanced(target, source, penalty=(KL(), kind(weight)), epsilon=epsilon))
    assert_closes(forward, float(backward.value), 1e-3)


@pytest.mark.parametrize("epsilon", [0, 0.02])
@pytest.mark.parametrize(
    ("kind", "options"), [(otf.Unbalanced, {"penalty": KL()}), (otf.Partial, {"mass": 0.4})]
)
def test_every_geometry_agrees_with_its_matrix(kind, options, epsilon):
    random = np.random.default_rng(0)
    a, b = random.random((2, 12)) * (random.random((2, 12)) < 0.8) / 4
    ring = sparse.diags_array([random.random(11) + 0.1] * 2, offsets=[1, -1])
    listed = sparse.random_array((12, 12), density=0.4, rng=random)
    axes = (np.arange(3) / 3, np.arange(4) / 4)
    for geometry in (otf.geometry.Grid(axes), otf.geometry.Graph(ring), otf.geometry.SparseCost(listed)):
        matrix = geometry.block(slice(None), slice(None))
        expected = otf.solve(kind(a, b, matrix, epsilon=epsilon, **options)).value
        assert_closes(otf.solve(kind(a, b, geometry=geometry, epsilon=epsilon, **options)), expected)


@pytest.mark.parametrize("epsilon", [0, 0.02])
@pytest.mark.parametrize(
    ("kind", "options"), [(otf.Unbalanced, {"penalty": KL(3)}), (otf.Partial, {"mass": 0.8})]
)
def test_warm_starts(kind, options, epsilon):
    x, _, y, _ = random_clouds(300, 310)
    problem = kind(x, y, epsilon=epsilon, **options)
    cold = otf.solve(problem)
    warm = otf.solve(problem, init=cold)
    assert warm.iterations < cold.iterations
    assert_closes(warm, cold.value)
    for shift in (1e-4, 0.3):
        assert_closes(otf.solve(kind(x, y + shift, epsilon=epsilon, **options), init=cold))
    with pytest.raises(otf.InputError, match="init"):
        otf.solve(kind(y, x, epsilon=epsilon, **options), init=cold)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (otf.Unbalanced, {"penalty": (KL(2), None)}),
        (otf.Unbalanced, {"penalty": (Hellinger(3), TV(0.8))}),
        (otf.Partial, {"mass": 0.7}),
    ],
)
def test_entropic_results_differentiate(kind, options):
    def results(a, b, costs):
        solution = otf.solve(kind(a, b, costs, epsilon=0.5, **options), tol=1e-11)
        return solution.value, solution.transport_cost, torch.cat(solution.potentials), solution.plan.dense()

    inputs = [torch.tensor(array, requires_grad=True) for array in (A, B, COSTS)]
    assert torch.autograd.gradcheck(results, inputs, eps=1e-5, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_gradient_in_a_penalty_and_at_an_empty_atom(epsilon):
    def value(factor, weight):
        a = torch.cat([weight[None], torch.tensor(A[1:])])
        problem = otf.Unbalanced(
            a, torch.tensor(B), torch.tensor(COSTS), penalty=Quartic(factor), epsilon=epsilon
        )
        return otf.solve(problem, tol=1e-9).value

    factor, weight = (torch.tensor(start, dtype=torch.float64, requires_grad=True) for start in (2.0, 0.0))
    found = torch.autograd.grad(value(factor, weight), (factor, weight))
    with torch.no_grad():
        slopes = [value(factor + 1e-5, weight), value(factor, weight + 1e-5)]
        np.testing.assert_allclose(found, [(ahead - value(factor, weight)) / 1e-5 for ahead in slopes], 2e-3)


def test_an_exact_plan_refuses_a_gradient():
    x = torch.tensor(X, requires_grad=True)
    with pytest.raises(otf.GradientError):
        otf.solve(otf.Unbalanced(x, Y, penalty=KL())).plan.marginals[0].sum().backward()


def test_no_penalty_is_the_balanced_problem():
    problem = otf.Unbalanced(A, B / 1.5, COSTS, penalty=(None, None))
    assert otf.solve(problem).value == pytest.approx(highs_value(A, B / 1.5, COSTS))


def test_pickles():
    problem = otf.Unbalanced(X, Y, penalty=(KL(), None))
    assert otf.solve(pickle.loads(pickle.dumps(problem))).value == otf.solve(problem).value


def test_bad_arguments():
    for call, message in [
        (lambda: otf.Unbalanced(X, Y, penalty=1.0), r"KL\(1.0\)"),
        (lambda: otf.Unbalanced(X, Y, penalty=(KL(),) * 3), "pair"),
        (lambda: otf.Partial(X, Y, mass=0), "mass"),
        (lambda: otf.solve(otf.Unbalanced([1], [1], [[-3]], penalty=TV())), "no minimum"),
    ]:
        with pytest.raises(otf.InputError, match=message):
            call()


def test_your_own_kl_is_kl():
    """Its table ends, but an empty atom must not take that for leave to create mass."""
    given = [1, 0], [1], [[900], [0]]
    assert otf.solve(otf.Unbalanced(*given, penalty=(NaiveKL(), None))).value == pytest.approx(900)
    own, builtin = (otf.Unbalanced(A, B, COSTS, penalty=kind(3)) for kind in (NaiveKL, KL))
    np.testing.assert_allclose(otf.solve(own).plan.dense(), otf.solve(builtin).plan.dense(), atol=1e-7)
