import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import otframe as otf
from otframe.costs import SqEuclidean
from otframe.divergences import KL, TV
from otframe.solvers.gromov import GromovConditionalGradient, GromovSinkhorn
from tests.helpers import highs_value, host, peak_bytes, random_clouds, squared_distances, textbook_sinkhorn


def square(u, v):
    return (u - v) ** 2


def absolute(u, v):
    return abs(u - v)


def four_indices(first, second, loss=square):
    """The symmetric matrix of the quadratic form, on flattened plans."""
    size = len(first) * len(second)
    form = loss(first[:, None, :, None], second[None, :, None, :]).reshape(size, size)
    return (form + form.T) / 2


def energy(form, plan):
    return plan.ravel() @ form @ plan.ravel()


def quick(problem, **options):
    return otf.solve(
        problem, (GromovSinkhorn if problem.epsilon else GromovConditionalGradient)(restarts=1), **options
    )


def networks(on, n=5, m=6, seed=0, dtype="float64"):
    """Two asymmetric, positive matrices with weights; and their spaces."""
    random, (_, a, _, b) = np.random.default_rng(seed), random_clouds(n, m, seed=seed)
    first, second = random.uniform(0.1, 2, (n, n)), random.uniform(0.1, 2, (m, m))
    spaces = otf.Space(on(a, dtype), on(first, dtype)), otf.Space(on(b, dtype), on(second, dtype))
    return first, a, second, b, spaces


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_best_permutation(seed):
    x, _, y, _ = random_clouds(6, 6, seed=seed)
    first, second = cdist(x, x), cdist(y, y)
    best = min(square(first, second[np.ix_(p, p)]).mean() for p in itertools.permutations(range(6)))
    solution = otf.solve(otf.GromovWasserstein(x, y))
    assert solution.value == pytest.approx(best)
    assert solution.local_optimum and "local" in repr(solution)
    assert otf.gromov_wasserstein(x, y) == pytest.approx(best**0.5)
    assert pickle.loads(pickle.dumps(solution)).certificate() == solution.certificate()


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize(
    ("loss", "formula"), [(None, square), (KL(2), lambda u, v: 2 * kl_div(u, v)), (absolute, absolute)]
)
def test_plan_solves_its_own_tangent(on, loss, formula, epsilon):
    first, a, second, b, spaces = networks(on)
    features, form = np.random.default_rng(1).random((5, 6)), four_indices(first, second, formula)
    problem = otf.GromovWasserstein(*spaces, loss=loss, features=on(features), alpha=0.8, epsilon=epsilon)
    solution = quick(problem)
    plan = host(solution.plan.dense())
    cost = 0.8 * energy(form, plan) + 0.2 * np.vdot(features, plan)
    assert float(solution.transport_cost) == pytest.approx(cost)
    assert float(solution.value) == pytest.approx(cost + epsilon * kl_div(plan, np.outer(a, b)).sum())
    slope = 1.6 * (form @ plan.ravel()).reshape(5, 6) + 0.2 * features
    if epsilon:
        assert abs(textbook_sinkhorn(a, b, slope, epsilon)[1] - plan).sum() < 1e-5
    else:
        assert np.vdot(slope, plan) == pytest.approx(highs_value(a, b, slope), abs=1e-6)
    bounds = solution.certificate()
    assert bounds.lower <= float(solution.value) <= bounds.upper <= float(solution.value) + 1e-5


RELAXATIONS = {
    "unbalanced": {"penalty": KL(0.4)},
    "one-sided": {"penalty": (None, KL(0.4))},
    "semi-relaxed": {"penalty": (None, 0)},
    "free-source": {"penalty": (0, KL(0.4))},
    "partial": {"mass": 0.6},
}


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("name", RELAXATIONS)
def test_relaxed_marginals_against_slsqp(on, name, epsilon):
    first, a, second, b, spaces = networks(on, 3, 4)
    form, options = four_indices(first, second), RELAXATIONS[name]
    penalty = options.get("penalty", (None, None))
    sides = list(zip(penalty if isinstance(penalty, tuple) else [penalty] * 2, (1, 0), (a, b), strict=True))

    def objective(flat):
        plan = flat.reshape(3, 4)
        value = energy(form, plan) + (epsilon and epsilon * kl_div(plan, np.outer(a, b)).sum())
        for rule, axis, weights in sides:
            if rule:
                value += 0.4 * kl_div(np.outer(*[plan.sum(axis)] * 2), np.outer(weights, weights)).sum()
        return value

    kind = "ineq" if name == "partial" else "eq"
    constraints = [
        {"type": kind, "fun": lambda flat, axis=axis, w=w: w - flat.reshape(3, 4).sum(axis)}
        for rule, axis, w in sides
        if rule is None
    ] + [{"type": "eq", "fun": lambda flat: flat.sum() - 0.6}] * (name == "partial")
    solution = quick(otf.GromovWasserstein(*spaces, epsilon=epsilon, **options))
    flat, value = host(solution.plan.dense()).ravel(), float(solution.value)
    assert value == pytest.approx(objective(flat))
    polished = minimize(
        objective, flat, bounds=[(0, 2)] * 12, constraints=constraints, method="SLSQP", tol=1e-12
    )
    assert polished.fun == pytest.approx(value, abs=1e-5)
    assert solution.certificate().upper == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"epsilon": 2}, {"mass": 0.7}, {"penalty": KL(5), "epsilon": 2}])
def test_factors_agree_with_matrices(on, options):
    x, a, _, _ = random_clouds(7, 1, d=3)
    _, _, y, b = random_clouds(1, 8, seed=1)
    factored = [otf.Space(otf.Measure(on(p + 100), on(w)), SqEuclidean()) for p, w in ((x, a), (y, b))]
    solution = quick(otf.GromovWasserstein(*factored, **options))
    dense = [otf.Space(space.measure, space.matrix) for space in factored]
    again = otf.solve(otf.GromovWasserstein(*dense, **options), init=solution)
    assert float(again.value) == pytest.approx(float(solution.value), rel=1e-5)
    sums = [host(f)[:, None] + host(g) for f, g in (solution.potentials, again.potentials)]
    used = host(solution.plan.dense()) > 1e-6
    np.testing.assert_allclose(sums[0][used], sums[1][used], rtol=1e-3, atol=1e-3)


def test_large_squared_euclidean_spaces_need_no_matrix():
    random = np.random.default_rng(0)
    x, order = random.normal(size=(2500, 2)), random.permutation(2500)
    problem = otf.GromovWasserstein(*(otf.Space(p, SqEuclidean()) for p in (x, x[order, ::-1])))
    np.testing.assert_allclose(otf.solve(problem).map(), x[:, ::-1])
    assert peak_bytes(lambda: otf.solve(problem)) < 2500**2 * 4


@settings(max_examples=6)
@given(seed=strategies.integers(0, 1000))
def test_lower_end_is_the_profile_bound(seed):
    x, a, y, b = random_clouds(4, 5, seed=seed)
    costs = [[highs_value(a, b, square(u[:, None], v)) for v in cdist(y, y)] for u in cdist(x, x)]
    solution = quick(otf.GromovWasserstein(otf.Measure(x, a), otf.Measure(y, b)))
    assert solution.certificate().lower == pytest.approx(highs_value(a, b, np.array(costs)))


def test_no_worse_than_pot():
    ot = pytest.importorskip("ot")
    for seed in range(3):
        x, a, y, b = random_clouds(25, 30, seed=seed)
        theirs = ot.gromov.gromov_wasserstein2(cdist(x, x), cdist(y, y), a, b)
        assert otf.gromov_wasserstein(otf.Measure(x, a), otf.Measure(y, b)) ** 2 <= theirs + 1e-12


def test_unlike_adjacency_matrices_converge_inside_a_face():
    edges = np.triu(np.random.default_rng(0).random((2, 14, 14)) < 0.3, 1)
    first, second = 1.0 * (edges | edges.transpose(0, 2, 1))
    solution = quick(otf.GromovWasserstein(otf.Space(distance=first), otf.Space(distance=-second)))
    plan, weights = solution.plan.dense(), np.full(14, 1 / 14)
    slope = (four_indices(first, -second) @ plan.ravel()).reshape(14, 14)
    assert np.vdot(slope, plan) == pytest.approx(highs_value(weights, weights, slope), abs=1e-5)


def test_solver_options_matter():
    problem = otf.GromovWasserstein(*random_clouds(12, 12, seed=3)[::2])
    runs = [
        otf.solve(problem, GromovConditionalGradient(restarts=k, seed=seed))
        for k, seed in ((0, 0), (8, 0), (8, 1))
    ]
    assert runs[1].value <= runs[0].value and runs[1].iterations > runs[0].iterations
    assert runs[1].history.residuals != runs[2].history.residuals
    assert otf.solve(problem, init=runs[1]).iterations == 1


def test_relative_epsilon_follows_the_units():
    x, _, y, _ = random_clouds(5, 6)
    small, large = (otf.GromovWasserstein(s * x, s * y, epsilon=otf.Relative(0.1)).epsilon for s in (1, 3))
    assert large == pytest.approx(9 * small)


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.1}, {"mass": 0.6}, {"penalty": KL(1), "epsilon": 0.1}])
def test_gradients_in_asymmetric_matrices(options):
    torch = pytest.importorskip("torch")
    first, a, second, b, _ = networks(np.array)
    direction = np.random.default_rng(2).normal(size=first.shape)

    def solved(matrix, **start):
        problem = otf.GromovWasserstein(otf.Space(a, matrix), otf.Space(b, second), **options)
        return (otf.solve if start else quick)(problem, tol=1e-8, **start)

    leaf, start = torch.tensor(first, requires_grad=True), solved(first)
    solved(leaf, init=start).value.backward()
    ahead, behind = (solved(first + step * direction, init=start).value for step in (1e-4, -1e-4))
    assert np.vdot(host(leaf.grad), direction) == pytest.approx((ahead - behind) / 2e-4, abs=1e-4)


def test_missing_gradients_raise():
    torch = pytest.importorskip("torch")
    x, a, y, _ = random_clouds(4, 5)
    source = otf.Measure(x, torch.tensor(a, requires_grad=True))
    with pytest.raises(otf.GradientError, match="weights"):
        quick(otf.GromovWasserstein(source, y, mass=0.5)).value.backward()
    with pytest.raises(otf.GradientError):
        quick(otf.GromovWasserstein(source, y, epsilon=1)).plan.dense().sum().backward()


def test_geodesics_have_constant_speed(on):
    x, _, y, _ = random_clouds(5, 5)
    solution = otf.solve(otf.GromovWasserstein(on(x), on(y)))
    distance = otf.gromov_wasserstein(solution.interpolate(0.25), solution.interpolate(0.75))
    assert float(distance) == pytest.approx(float(solution.value) ** 0.5 / 2)


@pytest.mark.parametrize("fused", [False, True])
def test_barycenter_of_scaled_copies(on, fused):
    x, order = random_clouds(5, 1)[0], [3, 0, 4, 1, 2]
    distances, colours = cdist(x, x), np.arange(5.0)
    options = {"features": [on(colours), on(colours[order] + 1)], "alpha": 0.6} if fused else {}
    solution = otf.solve(otf.GromovBarycenter([on(x), on(3 * x[order])], on([0.75, 0.25]), **options))
    np.testing.assert_allclose(host(solution.space.matrix), 1.5 * distances, atol=1e-12)
    value = 0.75 * (distances**2).mean()
    assert float(solution.value) == pytest.approx(0.6 * value + 0.4 * 0.1875 if fused else value)
    if fused:
        np.testing.assert_allclose(host(solution.features)[:, 0], colours + 0.25)
    else:
        assert solution.certificate().gap < 1e-12


def test_barycenter_support_epsilon_and_gradient():
    torch = pytest.importorskip("torch")
    x, a, y, _ = random_clouds(4, 3)
    support, leaf = otf.Space(otf.Measure(x, a)), torch.tensor(y, requires_grad=True)
    solution = otf.solve(otf.GromovBarycenter([x, leaf], support=support, epsilon=0.05))
    np.testing.assert_allclose(solution.space.measure.weights, a)
    assert solution.value > solution.transport_cost
    solution.value.backward()
    values = [
        otf.solve(otf.GromovBarycenter([x, s * y], support=support, epsilon=0.05), init=solution).value
        for s in (1.01, 0.99)
    ]
    assert np.vdot(host(leaf.grad), y) == pytest.approx((values[0] - values[1]) / 0.02, abs=3e-3)


CLOUD = np.eye(3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: otf.Space(), "needs points"),
        (lambda: otf.Space([0.5, 0.5], CLOUD), r"\(3, 3\).*2 atoms"),
        (lambda: otf.Space(distance=[[0, np.nan], [1, 0]]), r"distance.*\[0, 1\]"),
        (lambda: otf.Space(otf.geometry.Graph(np.zeros((2, 2)))), "disconnected"),
        (lambda: otf.GromovWasserstein(CLOUD, otf.Measure(CLOUD, [1, 1, 1])), "normalized"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, alpha=0.2), "features"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, features=np.eye(2)), r"features.*\(2, 2\)"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, loss="kl"), "KL"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, mass=1.2), "at most"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, mass=0.5, penalty=KL()), "not both"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, penalty=0), "both marginals"),
        (lambda: otf.GromovWasserstein(CLOUD, CLOUD, penalty=TV()), "KL"),
        (lambda: otf.solve(otf.GromovWasserstein(CLOUD, CLOUD, loss=KL())), "positive"),
        (lambda: otf.GromovBarycenter([CLOUD, CLOUD], [1, 1]), "sum to 1"),
        (lambda: otf.GromovBarycenter([CLOUD, CLOUD], features=[CLOUD]), "each space"),
    ],
)
def test_bad_input(declare, message):
    with pytest.raises(otf.InputError, match=message):
        declare()


@pytest.mark.parametrize("directed", [False, True])
def test_float32_differences_give_the_same_entropic_plan(monkeypatch, on, directed):
    x, a, y, b = random_clouds(12, 14)
    matrices = (squared_distances(z, z) ** 0.5 + directed * (z[:, :1] > z[:, 0]) for z in (x, y))
    spaces = (otf.Space(on(w), on(matrix)) for w, matrix in zip((a, b), matrices, strict=True))
    problem = otf.GromovWasserstein(*spaces, epsilon=0.2)
    start = otf.solve(problem, GromovSinkhorn(restarts=0), tol=0.1)
    expected = otf.solve(problem, init=start, tol=1e-9)
    monkeypatch.setattr("otframe.solvers.gromov.gibbs_descent._MANY_MOMENTS", 0)
    found = otf.solve(problem, init=start, tol=1e-9)
    assert abs(host(found.plan.dense()) - host(expected.plan.dense())).sum() < 2e-8


def test_restarts_cannot_go_with_init():
    problem = otf.GromovWasserstein(*np.random.default_rng(0).normal(size=(2, 4, 2)))
    with pytest.raises(otf.InputError, match="restarts"):
        otf.solve(problem, otf.solvers.GromovConditionalGradient(restarts=2), init=otf.solve(problem))
