import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp

import otframe as otf
from otframe.costs import Barycentric, Coulomb, Euclidean, PairwiseSum, SqEuclidean
from tests.helpers import host, peak_bytes, random_clouds, squared_distances


def clouds(sizes, seed=0):
    drawn = [random_clouds(size, 1, seed=seed + s)[:2] for s, size in enumerate(sizes)]
    return [x for x, _ in drawn], [a for _, a in drawn]


def measures(on, points, weights):
    return [otf.Measure(on(x), on(a)) for x, a in zip(points, weights, strict=True)]


def spread_out(points):
    return [x[index] for x, index in zip(points, np.indices([len(x) for x in points]), strict=True)]


def full_program(weights, costs):
    keys, indices = np.arange(costs.size), np.indices(costs.shape).reshape(costs.ndim, -1)
    sums = sparse.vstack([sparse.csr_array((np.ones(costs.size), (own, keys))) for own in indices]).tocsc()
    allowed = np.isfinite(costs.ravel())
    return linprog(costs.ravel()[allowed], A_eq=sums[:, allowed], b_eq=np.concatenate(weights)).fun


def textbook(weights, costs, epsilon):
    """The entropic value and plan, by fitting one marginal after another."""
    reference = sum(np.ix_(*map(np.log, weights)))
    logs = reference - costs / epsilon
    for _ in range(400):
        for axis, own in enumerate(np.ix_(*weights)):
            logs += np.log(own) - logsumexp(logs, tuple({*range(costs.ndim)} - {axis}), keepdims=True)
    plan, used = np.exp(logs), np.isfinite(costs)
    information = plan[used] @ (logs - reference)[used] - plan.sum() + np.exp(reference).sum()
    return plan[used] @ costs[used] + epsilon * information, plan


@given(
    sizes=strategies.lists(strategies.integers(1, 5), min_size=2, max_size=4), seed=strategies.integers(0, 99)
)
def test_exact_tensor_matches_the_full_program(sizes, seed):
    weights, costs = clouds(sizes, seed)[1], np.random.default_rng(seed).integers(-3, 4, sizes)
    solution = otf.solve(otf.MultiMarginal(weights, costs))
    assert solution.value == pytest.approx(full_program(weights, costs), abs=1e-8)
    assert (sum(np.ix_(*solution.potentials)) <= costs + 1e-8).all()
    assert solution.certificate().gap < 1e-8


def test_columns_are_generated_on_a_larger_tensor():
    points, weights = clouds([17, 14, 15])
    shares = np.array([0.2, 0.5, 0.3])
    tuples = np.stack(spread_out(points), axis=-1)
    costs = ((tuples - (tuples @ shares)[..., None]) ** 2).sum(-2) @ shares
    solution = otf.solve(otf.MultiMarginal(measures(np.array, points, weights), Barycentric(shares)))
    assert solution.value == pytest.approx(full_program(weights, costs), rel=1e-8)
    assert solution.plan.sparse().nnz <= 46
    np.testing.assert_allclose(Barycentric(shares)(*spread_out(points)), costs, atol=1e-12)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_coulomb_keeps_points_apart(on, epsilon):
    x, a = np.linspace(0, 1, 6)[:, None], np.array([1, 2, 2, 2, 2, 1]) / 10
    with np.errstate(divide="ignore"):
        costs = sum(1 / abs(u - v)[..., 0] for u, v in combinations(spread_out([x] * 3), 2))
    solution = otf.solve(otf.MultiMarginal(measures(on, [x] * 3, [a] * 3), Coulomb(), epsilon=epsilon))
    expected = textbook([a] * 3, costs, epsilon)[0] if epsilon else full_program([a] * 3, costs)
    assert float(solution.value) == pytest.approx(expected, rel=1e-6)
    assert np.trace(host(solution.plan.marginal(0, 2).dense())) == 0
    assert solution.certificate().gap < 1e-4


@pytest.mark.parametrize("pairs", [[(1, 0), (1, 2), (3, 1)], [(0, 2), (2, 1), (1, 3)], [(1, 3)]])
def test_a_tree_equals_its_tensor(on, pairs):
    points, weights = clouds([3, 4, 2, 5])
    weights, tuples = [2 * a for a in weights], spread_out(points)
    costs = sum(((tuples[i] - tuples[j]) ** 2).sum(-1) for i, j in pairs)
    declared = measures(on, points, weights), PairwiseSum(dict.fromkeys(pairs, SqEuclidean()))
    assert float(otf.solve(otf.MultiMarginal(*declared)).value) == pytest.approx(full_program(weights, costs))
    solution = otf.solve(otf.MultiMarginal(*declared, epsilon=2), "tree_gluing")
    value, plan = textbook(weights, costs, 2)
    assert float(solution.value) == pytest.approx(value)
    assert float(solution.transport_cost) == pytest.approx((plan * costs).sum(), rel=1e-5)
    np.testing.assert_allclose(host(solution.plan.dense()), plan, atol=1e-6)
    np.testing.assert_allclose(host(solution.plan.marginal(3, 0).dense()), plan.sum((1, 2)).T, atol=1e-6)
    np.testing.assert_allclose(
        host(solution.plan.marginal(0, 3) @ on(points[3])), plan.sum((1, 2)) @ points[3], atol=1e-5
    )
    exponents = sum(
        np.ix_(*(host(f) / 2 + np.log(a) for f, a in zip(solution.potentials, weights, strict=True)))
    )
    np.testing.assert_allclose(np.exp(exponents - costs / 2), plan, atol=1e-6)


@pytest.mark.parametrize("epsilon", [0, 1])
@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 0)]])
def test_samples_follow_the_plan(on, pairs, epsilon):
    cost = PairwiseSum(dict.fromkeys(pairs, Euclidean()))
    plan = otf.solve(otf.MultiMarginal(measures(on, *clouds([3, 4, 2])), cost, epsilon=epsilon)).plan
    counts = np.zeros(plan.shape)
    np.add.at(counts, tuple(map(host, plan.sample(20_000, seed=1))), 1 / 20_000)
    np.testing.assert_allclose(counts, plan.sparse().toarray(), atol=0.012)


def test_a_long_chain_builds_no_tensor():
    x = np.random.default_rng(0).normal(size=(60, 2))
    cost = PairwiseSum({(s, s + 1): SqEuclidean() for s in range(19)})
    solution = otf.solve(otf.MultiMarginal([x + s for s in range(20)], cost))
    assert solution.value == pytest.approx(38)
    np.testing.assert_allclose(60 * (solution.plan.marginal(0, 19) @ x), x, atol=1e-12)
    assert all((own == solution.plan.sample(5)[0]).all() for own in solution.plan.sample(5))
    with pytest.raises(otf.TooLargeError, match="marginal"):
        solution.plan.dense()


def test_terms_may_be_matrices_between_histograms():
    (x, y, z), weights = clouds([3, 4, 2])
    first, second = squared_distances(x, y), squared_distances(z, y)
    problem = otf.MultiMarginal(weights, PairwiseSum({(0, 1): first, (2, 1): second}))
    solution = pickle.loads(pickle.dumps(otf.solve(problem)))
    assert solution.value == pytest.approx(full_program(weights, first[:, :, None] + second.T))


def test_a_numpy_function_runs_on_any_backend(backend):
    points, weights = clouds([3, 4, 2])

    def cost(x, y, z):
        return np.linalg.norm(np.asarray(x - 2 * y + z), axis=-1)

    problem = otf.MultiMarginal(measures(np.array, points, weights), cost, epsilon=0.5)
    expected = textbook(weights, cost(*spread_out(points)), 0.5)[0]
    assert otf.solve(problem, backend=backend).value == pytest.approx(expected)


@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 0)]])
def test_relative_epsilon_and_warm_start(pairs):
    points, weights = clouds([3, 4, 2])
    cost = PairwiseSum(dict.fromkeys(pairs, SqEuclidean()))
    problem = otf.MultiMarginal(measures(np.array, points, weights), cost, epsilon=otf.Relative(0.1))
    costs, chances = cost(*spread_out(points)).ravel(), np.einsum("i,j,k->ijk", *weights).ravel()
    assert problem.epsilon == pytest.approx(0.1 * np.cov(costs, aweights=chances, ddof=0) ** 0.5)
    first = otf.solve(problem)
    again = otf.solve(problem, init=first)
    assert again.iterations <= 2
    assert again.value == pytest.approx(first.value)


def test_the_gradient_in_a_tensor_is_the_plan():
    torch = pytest.importorskip("torch")
    costs = torch.tensor(np.random.default_rng(0).random((3, 4, 2)), requires_grad=True)
    solution = otf.solve(otf.MultiMarginal(clouds([3, 4, 2])[1], costs, epsilon=0.2))
    solution.value.backward()
    np.testing.assert_allclose(costs.grad, solution.plan.dense().detach())
    with pytest.raises(otf.GradientError):
        solution.plan.dense().sum().backward()


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("cost", [Barycentric(), lambda *points: sum(points)[..., 0]])
def test_a_huge_tensor_is_refused_before_it_is_allocated(cost, epsilon):
    problem = otf.MultiMarginal([np.zeros((1000, 2))] * 4, cost, epsilon=epsilon)

    def refused():
        with pytest.raises(otf.TooLargeError, match="PairwiseSum"):
            otf.solve(problem)

    assert peak_bytes(refused) < 2**23


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda x: otf.MultiMarginal([x], Coulomb()), "at least 2"),
        (lambda x: otf.MultiMarginal([x] * 3, SqEuclidean()), "PairwiseSum"),
        (lambda x: otf.MultiMarginal([x] * 3, Coulomb), "instance"),
        (lambda x: otf.MultiMarginal([x] * 3, Barycentric([0.5, 0.5])), "2 weights for 3"),
        (lambda x: otf.MultiMarginal([x] * 3, PairwiseSum({(0, 3): Euclidean()})), r"\(0, 3\)"),
        (lambda x: otf.MultiMarginal([x] * 2, lambda u, v: u - v), "last axis"),
        (lambda x: PairwiseSum({(1, 1): Euclidean()}), "different"),
        (lambda x: Barycentric([1, 1]), "sum to 1"),
    ],
)
def test_bad_declarations(declare, words):
    with pytest.raises(otf.InputError, match=words):
        declare(np.eye(2))


@pytest.mark.parametrize(("dtype", "gap"), [("float64", 1e-5), ("float32", 1e-3)])
def test_coulomb_at_small_epsilon_has_a_close_upper_bound(on, dtype, gap):
    """On the line, the optimum places the three charges a third of the mass apart."""
    exact, epsilon = 1 / 3 + 1 / 3 + 1 / 6, 1e-4
    charges = [otf.Measure(on(np.arange(9.0), dtype))] * 3
    problem = otf.MultiMarginal(charges, otf.costs.Coulomb(), epsilon=epsilon)
    bounds = otf.solve(problem).certificate()
    assert exact <= bounds.lower <= bounds.upper <= exact + epsilon * 2 * np.log(9) + gap
    assert bounds.gap < gap
    assert bounds.lower <= otf.solve(problem, max_iter=2, on_failure="ignore").certificate().upper < np.inf


def test_two_measures_with_a_plain_cost_need_no_tensor():
    x, _, y, _ = random_clouds(6, 5)
    solution = otf.solve(otf.MultiMarginal([x, y], otf.costs.Euclidean()))
    assert solution.solver == "tree_gluing"
    assert solution.value == pytest.approx(otf.solve(otf.Balanced(x, y, otf.costs.Euclidean())).value)


def test_a_solver_of_ones_own_may_return_the_tensor():
    class Product(otf.Solver):
        name, problem_type = "product", otf.MultiMarginal

        def estimate(self, problem):
            return 0

        def solve(self, problem, run):
            return otf.Result(np.einsum("i,j,k->ijk", *problem.marginals))

    solution = otf.solve(otf.MultiMarginal([[0.5, 0.5]] * 3, np.arange(8).reshape(2, 2, 2)), Product())
    assert solution.value == pytest.approx(3.5)
    with pytest.raises(otf.TooLargeError):
        solution.plan.sparse(max_bytes=8)
