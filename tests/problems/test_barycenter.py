import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy.linalg import sqrtm

import otframe as otf
from otframe.divergences import KL, TV, Burg, ChiSquare, Hellinger
from tests.helpers import highs_value, host, random_clouds, squared_distances

SHARES = np.array([0.2, 0.5, 0.3])
SUPPORT = np.random.default_rng(9).normal(size=(6, 2)) / 2


def clouds(on=np.array, sizes=(4, 5, 3), d=2, seed=0, masses=(1, 1, 1)):
    drawn = [random_clouds(size, 1, d, seed + s)[:2] for s, size in enumerate(sizes)]
    return [otf.Measure(on(x / 2), on(mass * a)) for (x, a), mass in zip(drawn, masses, strict=False)]


def convex_program(measures, support, epsilon, penalties=(None, None)):
    """The value and the masses, by CVXPY."""
    cp = pytest.importorskip("cvxpy")
    formulas = {
        KL: lambda p, q: cp.sum(cp.kl_div(p, q)),
        Burg: lambda p, q: cp.sum(cp.kl_div(q, p)),
        Hellinger: lambda p, q: sum(
            p[i] + q[i] - 2 * cp.geo_mean(cp.hstack([p[i], q[i]])) for i in range(p.size)
        ),
        TV: lambda p, q: cp.norm1(p - q),
        ChiSquare: lambda p, q: sum(cp.quad_over_lin(p[i] - q[i], q[i]) for i in range(p.size)) / 2,
    }
    a, value, constraints = cp.Variable(len(support), nonneg=True), 0, []
    for share, measure in zip(SHARES, measures, strict=True):
        plan = cp.Variable((len(support), len(measure)), nonneg=True)
        value += share * cp.sum(cp.multiply(squared_distances(support, measure.points), plan))
        value -= share * epsilon * cp.sum(cp.entr(plan)) if epsilon else 0
        for penalty, axis, target in zip(penalties, (1, 0), (a, measure.weights), strict=True):
            if penalty is None:
                constraints.append(cp.sum(plan, axis=axis) == target)
            else:
                value += share * penalty.weight * formulas[type(penalty)](cp.sum(plan, axis=axis), target)
    return cp.Problem(cp.Minimize(value), constraints).solve(solver="CLARABEL"), a.value


def bumps(shape, *centres, width=0.02):
    cells = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / max(shape) for n in shape), indexing="ij"), -1)
    images = [np.exp(-((cells - centre) ** 2).sum(-1) / width) for centre in centres]
    return [image / image.sum() for image in images]


@pytest.mark.parametrize("epsilon", [0, 0.002, 0.3])
def test_fixed_support_matches_cvxpy(on, epsilon):
    value, masses = convex_program(clouds(masses=[3] * 3), SUPPORT, epsilon)
    problem = otf.Barycenter(clouds(on, masses=[3] * 3), SHARES, support=on(SUPPORT), epsilon=epsilon)
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(host(solution.measure.weights), masses, atol=2e-4)
    assert solution.certificate().gap < 2e-5


@pytest.mark.parametrize(
    "penalties", [(KL(2), KL(2)), (None, KL(0.5)), (ChiSquare(), None), (TV(0.4), TV(0.6))]
)
def test_penalties_match_cvxpy(on, penalties):
    value, _ = convex_program(clouds(masses=[1, 2, 0.5]), SUPPORT, 0.5, penalties)
    measures = clouds(on, masses=[1, 2, 0.5])
    solution = otf.solve(otf.Barycenter(measures, SHARES, support=SUPPORT, epsilon=0.5, penalty=penalties))
    assert float(solution.value) == pytest.approx(value, abs=5e-6)
    assert solution.certificate().gap < 2e-5


@pytest.mark.parametrize(
    "penalties",
    [(KL(2), KL(2)), (None, KL(0.5)), (ChiSquare(), None), (TV(0.4), TV(0.6)), (Burg(), Hellinger(0.3))],
)
def test_exact_penalties_match_cvxpy(penalties):
    measures = clouds(masses=[1, 2, 0.5])
    value, _ = convex_program(measures, SUPPORT, 0, penalties)
    problem = otf.Barycenter(measures, SHARES, support=SUPPORT, penalty=penalties)
    solution = otf.solve(problem)
    assert solution.value == pytest.approx(value, abs=2e-7)
    assert solution.certificate().gap < 1e-7
    early = otf.solve(problem, max_iter=1, on_failure="ignore").certificate()
    assert early.lower - 2e-7 <= value <= early.upper + 2e-7


def test_exact_penalties_on_candidate_pairs(monkeypatch):
    for module in ("exact", "pairs"):
        monkeypatch.setattr(f"otframe.solvers.barycenter.{module}.FEW_PAIRS", 0)
    measures = clouds(sizes=(14, 15, 16), masses=[1, 2, 0.5])
    support = np.random.default_rng(0).normal(size=(14, 2))
    solution = otf.solve(otf.Barycenter(measures, SHARES, support=support, penalty=KL()))
    assert solution.value == pytest.approx(convex_program(measures, support, 0, [KL()] * 2)[0], abs=1e-6)
    assert solution.certificate().gap < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_cuts_do_not_chase_empty_atoms(seed):
    penalty = otf.divergences.JensenShannon(1e-3), Hellinger(1e-3)
    solution = otf.solve(otf.Barycenter(clouds(seed=seed), support=SUPPORT, penalty=penalty), max_iter=40)
    assert solution.certificate().gap < 1e-6 * solution.value


def test_a_tiny_mass_does_not_spoil_the_lower_bound():
    """Hellinger's price for filling the nearly empty atom is that of creating mass."""
    measures = [otf.Measure([0.0, 9.0], weights) for weights in ([1, 0], [1e-20, 1])]
    solution = otf.solve(otf.Barycenter(measures, support=[0.0], penalty=(None, Hellinger())))
    assert solution.value == pytest.approx((1 / 4 + 1 / 4 + 1 - 1 / 81) / 2)
    assert solution.certificate().gap < 1e-7


def test_a_penalty_that_negative_costs_outbid_is_refused():
    with pytest.raises(otf.InputError, match="no minimum"):
        otf.Barycenter([[1.0, 2.0]] * 2, cost=-np.eye(2), penalty=TV(0.4))


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("penalty", [Hellinger(0.1), Burg(0.1)])
def test_penalties_with_a_floor_are_bracketed_in_float32(penalty, epsilon):
    measures = [otf.Measure(own.points, np.r_[0, own.weights[1:]]) for own in clouds(masses=[1, 2, 0.5])]
    value, _ = convex_program(measures, SUPPORT, epsilon, [penalty] * 2)
    narrow = [otf.Measure(np.float32(own.points), np.float32(own.weights)) for own in measures]
    problem = otf.Barycenter(
        narrow, SHARES.tolist(), support=np.float32(SUPPORT), epsilon=epsilon, penalty=penalty
    )
    bounds = (solution := otf.solve(problem)).certificate()
    assert solution.value.dtype == np.float32
    assert value - 1e-4 < bounds.lower < value + 1e-6
    assert value - 1e-6 < bounds.upper < value + 1e-4


@pytest.mark.parametrize("penalty", [(KL(100), TV(100)), (Burg(100), Burg(100))])
def test_float32_holds_penalties_that_dwarf_epsilon(penalty):
    problem = otf.Barycenter(
        clouds(masses=[1, 2, 0.5]), SHARES, support=SUPPORT, epsilon=1e-3, penalty=penalty
    )
    solution = otf.solve(problem.to(otf.Backend("numpy", dtype="float32")))
    assert solution.value == pytest.approx(otf.solve(problem).value, rel=5e-4)
    assert solution.certificate().gap < 1e-3 * solution.value


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_an_atom_that_can_go_nowhere_is_dropped_or_refused(on, epsilon):
    def solve(penalty):
        cost = on([[0, np.inf]])
        return otf.solve(otf.Barycenter([on([1, 2])], cost=cost, epsilon=epsilon, penalty=penalty))

    kept = otf.solve(otf.Barycenter([[1]], cost=[[0]], epsilon=epsilon, penalty=Hellinger(3)))
    solution = solve(Hellinger(3))
    assert float(solution.value) == pytest.approx(kept.value + 6)
    assert solution.certificate().gap < 1e-4
    for penalty in (Burg(), (KL(), None)):
        with pytest.raises(otf.InfeasibleError, match=r"Atom \[1\] of measures\[0\]"):
            solve(penalty)


def test_exact_support_too_large_to_write_out():
    measures, support = clouds(sizes=(40, 45, 50)), np.random.default_rng(0).normal(size=(45, 2)) / 2
    solution = otf.solve(otf.Barycenter(measures, SHARES, support=support))
    assert solution.value == pytest.approx(convex_program(measures, support, 0)[0], abs=1e-7)
    assert solution.certificate().gap < 1e-9


@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 5)])
def test_a_grid_matches_plain_bregman_projections(on, shape):
    images = bumps(shape, 0.2, 0.5, 0.7)
    solution = otf.solve(otf.Barycenter([otf.Measure.grid(on(own)) for own in images], SHARES, epsilon=0.05))
    points, inputs = host(solution.measure.points), np.reshape(images, (3, -1))
    kernel, scalings = np.exp(-squared_distances(points, points) / 0.05), np.ones_like(inputs)
    for _ in range(500):
        sent = inputs / (scalings @ kernel) @ kernel
        masses = np.exp(SHARES @ np.log(sent))
        scalings = masses / sent
    np.testing.assert_allclose(host(solution.measure.values), masses.reshape(shape), atol=1e-6)


def test_debiasing_keeps_the_width_of_a_bump(on):
    first, middle, last = bumps((24,), 0.35, 0.5, 0.65, width=0.01)
    grids = [otf.Measure.grid(on(own)) for own in (first, last)]
    sharp, blurred = (otf.solve(otf.Barycenter(grids, epsilon=0.01, debiased=own)) for own in (True, False))
    assert (
        abs(host(sharp.measure.values) - middle).sum()
        < 1e-3
        < 0.1
        < abs(host(blurred.measure.values) - middle).sum()
    )
    assert sharp.certificate().gap < 1e-6


@pytest.mark.parametrize("most_eigenvalues", [2048, 0])
def test_the_self_plan_meets_its_marginals_beside_sharp_edges(monkeypatch, most_eigenvalues):
    monkeypatch.setattr("otframe.solvers.barycenter.deconvolution._MOST_EIGENVALUES", most_eigenvalues)
    x = (np.arange(60) + 0.5) / 60
    boxes = [otf.Measure.grid(own).normalized() for own in (abs(x - 0.2) < 0.1, x * (abs(x - 0.7) < 0.2))]
    solution = otf.solve(otf.Barycenter(boxes, epsilon=0.004, debiased=True))
    assert abs(solution._self_plan.dense().sum(axis=0) - solution.measure.weights).sum() <= 1e-6
    assert solution.certificate().gap < 1e-6


@pytest.mark.parametrize("epsilon", [1e-3, 1e-5])
def test_debiasing_at_a_tiny_epsilon_nears_the_exact_barycenter(epsilon):
    exact = otf.solve(otf.Barycenter(clouds(), SHARES, support=SUPPORT))
    problem = otf.Barycenter(clouds(), SHARES, support=SUPPORT, epsilon=epsilon, debiased=True)
    assert otf.solve(problem, max_iter=2000).value == pytest.approx(exact.value, abs=3 * epsilon)


@pytest.mark.parametrize("debiased", [False, True])
def test_a_forbidden_atom_stays_empty_and_a_warm_start_is_short(on, debiased):
    cost = np.where(
        np.eye(4, k=3) + np.eye(4, k=-3), np.inf, squared_distances(*[np.arange(4.0)[:, None]] * 2)
    )
    problem = otf.Barycenter(
        [on([1, 0, 0, 0]), on([0, 0.5, 0.5, 0])], cost=on(cost), epsilon=0.5, debiased=debiased
    )
    solution = otf.solve(problem)
    assert host(solution.measure.weights)[3] == 0
    assert solution.certificate().gap < 1e-5
    assert otf.solve(problem, init=solution).iterations <= 10


def test_debiasing_refuses_asymmetric_costs():
    with pytest.raises(otf.InputError, match="symmetric"):
        otf.Barycenter([[0.5, 0.5], [0.9, 0.1]], cost=[[0, 1], [2, 0]], epsilon=1, debiased=True)


def test_a_debiased_grid_matches_its_points():
    grids = [otf.Measure.grid(own + 0.01).normalized() for own in bumps((7, 5), 0.3, 0.6)]
    points = [otf.Measure(own.points, own.weights) for own in grids]
    first, second = (
        otf.solve(otf.Barycenter(own, epsilon=0.05, debiased=True), tol=1e-8) for own in (grids, points)
    )
    assert first.value == pytest.approx(second.value, abs=1e-8)
    np.testing.assert_allclose(first.measure.weights, second.measure.weights, atol=1e-5)


def test_the_debiased_value_is_the_declared_one():
    measures = clouds()
    solution = otf.solve(otf.Barycenter(measures, SHARES, support=SUPPORT, epsilon=0.2, debiased=True))

    def term(source, target):
        plan = otf.solve(otf.Balanced(source, target, epsilon=0.2), tol=1e-10).plan.dense()
        return (plan * (squared_distances(source.points, target.points) + 0.2 * np.log(plan + 1e-300))).sum()

    found = solution.measure
    assert solution.value == pytest.approx(
        SHARES @ [term(found, own) for own in measures] - term(found, found) / 2
    )


@settings(max_examples=10)
@given(count=strategies.integers(1, 3), d=strategies.integers(1, 2), seed=strategies.integers(0, 99))
def test_the_true_barycenter_is_the_best_on_all_means(count, d, seed):
    measures, shares = clouds(sizes=(3, 4, 2)[:count], d=d, seed=seed), SHARES[:count] / SHARES[:count].sum()
    solution = otf.solve(otf.Barycenter(measures, shares))
    picks = np.indices([len(own) for own in measures]).reshape(count, -1)
    means = sum(share * own.points[pick] for share, own, pick in zip(shares, measures, picks, strict=True))
    best = otf.solve(otf.Barycenter(measures, shares, support=means))
    x, a = solution.measure.points, solution.measure.weights
    reached = shares @ [highs_value(a, own.weights, squared_distances(x, own.points)) for own in measures]
    assert [best.value, reached] == pytest.approx([solution.value] * 2, abs=1e-8)
    assert solution.certificate().gap < 1e-9


def test_the_line_averages_quantiles_at_any_size():
    samples = np.random.default_rng(0).normal(size=(3, 2048)) * [[1], [2], [3]]
    solution = otf.solve(otf.Barycenter([otf.Measure(own) for own in samples], SHARES))
    np.testing.assert_allclose(solution.measure.points[:, 0], SHARES @ np.sort(samples), atol=1e-12)
    assert solution.certificate().gap < 1e-10


def test_an_unaffordable_true_barycenter_points_to_support():
    with pytest.raises(otf.TooLargeError, match="support="):
        otf.solve(otf.Barycenter([np.zeros((1000, 2)) + s for s in range(4)]))


def test_gaussians_meet_their_fixed_point(on):
    factors = np.random.default_rng(0).normal(size=(3, 4, 4))
    covs = factors @ factors.transpose(0, 2, 1)
    gaussians = [otf.Gaussian(on(own[0]), on(cov)) for own, cov in zip(factors, covs, strict=True)]
    solution = otf.solve(otf.Barycenter(gaussians, SHARES), tol=1e-10)
    root = sqrtm(cov := host(solution.measure.cov))
    np.testing.assert_allclose(
        np.tensordot(SHARES, [sqrtm(root @ own @ root) for own in covs], 1), cov, atol=1e-7
    )
    np.testing.assert_allclose(host(solution.measure.mean), SHARES @ factors[:, 0])


def test_another_cost_is_solved_on_the_support_that_the_error_asks_for():
    ends, cost = [np.array([[0.0, 0.0]]), np.array([[3.0, 4.0]])], otf.costs.Euclidean()
    for measures in (ends, [otf.Gaussian(own[0], np.eye(2)) for own in ends]):
        with pytest.raises(otf.InputError, match="fixed points as support="):
            otf.Barycenter(measures, cost=cost)
    median = otf.solve(otf.Barycenter(ends, [0.7, 0.3], cost, support=np.concatenate(ends)))
    assert median.value == pytest.approx(0.3 * 5)


def test_free_atoms_find_the_midpoints_of_a_matching(on):
    x = np.random.default_rng(0).normal(size=(12, 2))
    solution = otf.solve(otf.Barycenter([on(x), on(3 * x + 1)], support=12))
    np.testing.assert_allclose(np.sort(host(solution.measure.points), 0), np.sort(2 * x + 0.5, 0), atol=1e-9)
    assert solution.certificate().gap < 1e-9


def test_entropic_free_atoms_are_stationary():
    measures = clouds()
    problem = otf.Barycenter(measures, SHARES, support=3, epsilon=0.05)
    solution = otf.solve(problem)
    means = sum(
        w * 3 * (plan @ own.points) for w, plan, own in zip(SHARES, solution.plan, measures, strict=True)
    )
    np.testing.assert_allclose(means, solution.measure.points, atol=1e-5)
    assert solution.certificate().upper == pytest.approx(solution.value, abs=1e-5)
    assert otf.solve(problem, init=solution).iterations <= 2


def test_the_seed_picks_the_local_optimum():
    problem = otf.Barycenter(clouds(sizes=(20, 21, 22)), support=7)
    assert len({float(otf.solve(problem, otf.solvers.FreeSupport(seed=seed)).value) for seed in range(3)}) > 1


def test_one_matrix_for_each_histogram_and_a_warm_start():
    measures = clouds()
    costs = [squared_distances(SUPPORT, own.points) for own in measures]
    problem = otf.Barycenter((own.weights for own in measures), SHARES, costs, epsilon=otf.Relative(0.05))
    solution = pickle.loads(pickle.dumps(otf.solve(problem)))
    assert solution.value == pytest.approx(convex_program(measures, SUPPORT, problem.epsilon)[0], abs=1e-6)
    spent = [(plan.dense() * own).sum() for plan, own in zip(solution.plan, costs, strict=True)]
    assert solution.transport_cost == pytest.approx(SHARES @ spent)
    assert otf.solve(problem, init=solution).iterations <= 3 < solution.iterations


@pytest.mark.parametrize("options", [{}, {"support": 2}, {"support": SUPPORT, "epsilon": 0.1}])
def test_an_input_of_weight_zero_plays_no_part(options):
    first, middle, last = clouds()
    solution = otf.solve(otf.Barycenter([first, middle, last], [0.5, 0, 0.5], **options))
    assert solution.value == pytest.approx(otf.solve(otf.Barycenter([first, last], **options)).value)
    assert solution.plan[1] is None
    assert solution.certificate().upper == pytest.approx(solution.value, abs=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"debiased": True}, {"penalty": KL(1.0)}, {"penalty": KL(1.0), "epsilon": 0}]
)
def test_gradients_in_the_shares_and_the_mass(options):
    torch = pytest.importorskip("torch")

    def value(t):
        measures = [otf.Measure(own.points, (1 + t) * torch.tensor(own.weights)) for own in clouds()]
        shares = torch.tensor(SHARES) + t * torch.tensor([1.0, -3.0, 2.0])
        return otf.solve(
            otf.Barycenter(measures, shares, support=SUPPORT, **{"epsilon": 0.2, **options})
        ).value

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value(t).backward()
    assert float(t.grad) == pytest.approx(
        float(value(1e-3 + t.detach()) - value(t.detach() - 1e-3)) / 2e-3, abs=2e-4
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [0.5, 0.5]}, "2 weights for 3"),
        ({"weights": [1, 1, -1]}, "negative"),
        ({"epsilon": 0.1}, "support="),
        ({"cost": otf.costs.Euclidean()}, "fixed points as support="),
        ({"support": 0}, "at least 1"),
        ({"support": 3, "cost": otf.costs.Euclidean()}, "squared Euclidean.*fixed points as support="),
        ({"penalty": KL()}, "fixed points as support="),
        ({"support": SUPPORT, "penalty": KL(), "debiased": True}, "debiased"),
        ({"support": SUPPORT, "penalty": 1.0, "epsilon": 1}, "divergence"),
        ({"support": np.ones((2, 3))}, r"measures\[0\]"),
    ],
)
def test_bad_declarations(options, words):
    with pytest.raises(otf.InputError, match=words):
        otf.Barycenter(clouds(), **options)
