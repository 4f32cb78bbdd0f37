"""Cases that the campaign found, each with its independent answer."""

from itertools import permutations

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, minimize_scalar

import otframe as otf
from otframe.divergences import KL, TV, Burg, ChiSquare, Power
from otframe.solvers.unbalanced import refinement
from tests.campaign.test_variants import CASES, Draws
from tests.problems.test_relaxed import Tolerant


def brackets(solution, value, gap):
    bounds = solution._bounds()
    return bounds.lower <= value + 1e-12 and value - 1e-12 <= bounds.upper and bounds.gap <= gap


def test_the_certificate_of_a_blurred_plan_is_as_tight_as_its_residual():
    a, costs, epsilon = np.array([0.07, 0.93]), np.array([[0.0, 2], [2, 0]]), 700
    problem = otf.Balanced(a, a, costs, epsilon=epsilon)
    # The odds ratio of a 2×2 plan is exp(4 / ε), which is a quadratic equation in its off-diagonal mass.
    moved = np.roots([np.exp(4 / epsilon) - 1, 1, -a.prod()]).max()
    plan = np.diag(a - 2 * moved) + moved
    value = 4 * moved + epsilon * (plan * np.log(plan / np.outer(a, a))).sum()
    solution = otf.solve(problem)
    short = solution._replace(plan=solution.plan._scaled(np.array([1, 1 - 1e-5]), np.ones(2)))
    assert brackets(short, value, 1e-4)


def test_mass_that_rerouting_leaves_behind_is_paid_for():
    costs = np.array([[0.3, 1e20], [1e20, 0.7]])
    a, b = np.array([0.5, 0.5]), np.array([0.5 + 2.0**-30, 0.5 - 2.0**-30])
    solution = otf.solve(otf.Balanced(a, b, costs))
    short = solution._replace(plan=otf.plans.DensePlan(np.diag(np.minimum(a, b))))
    assert short._bounds().upper >= 2.0**-30 * 1e20 * (1 - 1e-6)


def test_a_huge_cost_acts_as_a_forbidden_one_in_a_penalised_barycenter():
    def value(prohibitive):
        tables = [np.array([[0.0], [prohibitive]]), np.array([[1.0], [-2.0]]), np.array([[1.0], [-2.0]])]
        problem = otf.Barycenter([[1.0]] * 3, cost=tables, penalty=(TV(1), KL(1)), epsilon=0.1)
        solution = otf.solve(problem)
        assert solution.certificate().gap < 1e-5
        return solution.value

    assert value(1e20) == pytest.approx(value(1e3), rel=1e-6)


@pytest.mark.parametrize("penalty", [(ChiSquare(0.01), ChiSquare(0.01)), (KL(0.01), TV(0.01))])
def test_a_barycenter_that_underflows_keeps_its_upper_bound(penalty):
    weights, costs = np.float32([0.6]), np.float32([[0.3]])
    solution = otf.solve(otf.Barycenter([weights], cost=[costs], penalty=penalty, epsilon=1e-3))
    assert brackets(solution, float(penalty[1]([0.0], [0.6])), 1e-6)


def test_singular_gaussians_have_a_closed_certificate():
    for seed in range(20):
        random = np.random.default_rng(seed)
        first, second = random.normal(size=(5, 2)), random.normal(size=(5, 1))
        measures = [otf.Gaussian(np.zeros(5), own @ own.T) for own in (first, second)]
        distance = (first**2).sum() + (second**2).sum() - 2 * np.linalg.norm(first.T @ second)
        assert brackets(otf.solve(otf.Barycenter(measures, [0.64, 0.36])), 0.64 * 0.36 * distance, 1e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_linear_program_does_not_overlook_a_light_atom_that_pays_a_huge_cost(axis):
    weights, costs = [np.array([1, 1e-13]), np.array([1 + 1e-13])], np.array([[0.5], [1e20]])
    problem = otf.MultiMarginal(weights[::-1], costs.T) if axis else otf.MultiMarginal(weights, costs)
    with pytest.raises(otf.ConvergenceError, match="orders of magnitude") as raised:
        otf.solve(problem)
    assert raised.value.solution.status == "unproven"
    assert raised.value.solution.certificate().lower == pytest.approx(1e7, rel=1e-6)


def test_a_barycenter_past_the_ratios_of_its_linear_program_is_not_converged():
    """The optimum creates e^100 times the mass."""
    problem = otf.Barycenter([[1.0], [1.0]], cost=[[[-1.0]], [[0.5]]], penalty=(ChiSquare(0.01), KL(0.01)))
    assert not otf.solve(problem, on_failure="ignore").converged


def test_bottleneck_bounds_agree_on_atoms_of_negligible_mass():
    a, b = np.array([1, 2e-300]), np.array([1, 1e-300, 1e-300])
    solution = otf.solve(otf.Bottleneck(a, b, [[0, 0, 0], [3, 1, 2.0]]))
    bounds = solution._replace(potentials=(np.array([0, 1.0]), np.zeros(3)))._bounds()
    assert bounds.lower <= solution.value <= bounds.upper


def test_gromov_bounds_hold_where_epsilon_is_lost_in_rounding():
    for seed in range(8):
        x, y = np.random.default_rng(seed).normal(size=(2, 3, 2))
        spaces = (otf.Space(points, otf.costs.SqEuclidean()) for points in (x, y))
        solution = otf.solve(otf.GromovWasserstein(*spaces, epsilon=1e-14), max_iter=3, on_failure="ignore")
        u, v = (((points[:, None] - points) ** 2).sum(-1) for points in (x, y))
        losses = (u[:, None, :, None] - v[None, :, None, :]) ** 2
        least = min(
            np.einsum("ijkl,ij,kl", losses, plan, plan)
            for plan in (np.eye(3)[list(order)] / 3 for order in permutations(range(3)))
        )
        assert solution._bounds().upper >= least * (1 - 1e-6)


@pytest.mark.parametrize("weight", [1e-13, 1e-15, 1e-17])
@pytest.mark.parametrize("n", [30, 200])
def test_a_light_far_atom_pays_in_full_and_takes_no_digits_from_the_others(n, weight):
    random = np.random.default_rng(n)
    costs, a = random.random((n, n)), np.full(n, 1 / n)
    rows, columns = linear_sum_assignment(costs)
    source = np.append(a * (1 - weight), weight)
    solution = otf.solve(otf.Balanced(source, a, np.vstack([costs, np.full(n, 1 / weight)])))
    assert solution.value == pytest.approx(1 + costs[rows, columns].mean(), rel=1e-9)


def test_a_flow_does_not_overlook_a_light_node_behind_a_huge_edge():
    lengths = np.array([[0, 1, 0], [1, 0, 1e32], [0, 1e32, 0]])
    problem = otf.Balanced([1, 0, 1e-30], [0, 1, 0], otf.geometry.Graph(lengths))
    solution = otf.solve(problem, "edge_flow", on_failure="ignore")
    assert solution.status == "unproven"
    assert solution.certificate().upper >= 101


def test_inverse_transport_goes_on_where_the_loss_is_nearly_flat():
    """The features nearly decide the plan, so the minimum is at parameters far larger than ε."""
    x = np.array([[300.0], [-500], [1], [-1]])
    solution = otf.solve(otf.Inverse(np.eye(4) / 4, points=(x, x), epsilon=0.5, l1=1e-3))

    def loss(theta):
        forward = otf.solve(otf.Balanced([0.25] * 4, [0.25] * 4, theta * x @ x.T, epsilon=0.5), tol=1e-10)
        return theta * (x**2).mean() + 0.5 * np.log(4) - forward.value + 1e-3 * abs(theta)

    assert solution.value == pytest.approx(minimize_scalar(loss, bounds=(-5, 0)).fun, abs=3e-5)


def test_a_map_has_no_gradient_where_epsilon_is_lost_in_rounding():
    x = torch.tensor([[-102158.79, 0.0]], requires_grad=True)
    cost = otf.costs.Bilinear([[-1, 0.5], [0, 2]])
    solution = otf.solve(otf.Balanced(x, torch.tensor([[-118431.48, 0.0]]), cost, epsilon=0.05))
    with pytest.raises(otf.GradientError, match="lost in the rounding"):
        solution.map().sum().backward()


def test_the_bounds_of_a_robust_problem_scale_with_its_losses():
    points = np.float32([[0.0], [1.0]])
    assert otf.solve(otf.Robust(points, np.float32([0, 0]), radius=0.1)).certificate().gap == 0


def test_a_heavy_penalty_does_not_leave_a_light_atom_behind():
    """The second row is worth 1e-9 of the mass, but 5% of the value if it stays."""
    a, b, costs = np.array([1, 1e-9]), np.array([1e-300, 1.5]), np.array([[1.2, 1.0], [1.25, 4.66]])
    solution = otf.solve(otf.Unbalanced(a, b, costs, penalty=(KL(1e8), Power(3))))
    ratio = a.sum() / 1.5
    assert solution.value == pytest.approx(a @ costs[:, 1] + 1.5 * (ratio**3 - 3 * ratio + 2) / 6, rel=1e-6)


def test_a_heavy_penalty_is_met_exactly_at_its_kink():
    """The second column must get 0.8 of its weight, and so must the first, at 1e-8 of the mass."""
    a, b, costs = np.array([1.0, 1.0]), np.array([1.5e-8, 1.5]), np.array([[500.0, 1], [7, 700]])
    solution = otf.solve(otf.Unbalanced(a, b, costs, penalty=(Power(3), Tolerant(1e11))))
    assert solution.value == pytest.approx(1.2 + (1.2**3 - 3 * 1.2 + 2) / 6 + 1 / 3, rel=1e-3)


def test_an_entropic_value_that_a_heavy_penalty_spoils_is_unproven():
    a, costs = np.array([1, 1e-8]), np.array([[0, np.inf], [3.5e-14, 0]])
    problem = otf.Unbalanced(a, a, costs, penalty=Power(3, 100), epsilon=1e-7)
    assert otf.solve(problem, on_failure="ignore").status == "unproven"
    # The plan diag(a) is all but optimal, and pays only for its entropy.
    entropy = 1e-7 * (-a @ np.log(a) - a.sum() + a.sum() ** 2)
    assert otf.solve(problem, tol=1e-12).value == pytest.approx(entropy, rel=1e-2, abs=0)


def test_an_upper_bound_that_overflows_says_nothing():
    one, costs = np.float32([1]), [np.float32([[0.8], [0.9], [0.6]]), np.float32([[1e20], [3e-3], [1e20]])]
    problem = otf.Barycenter([one, one], [0.6, 0.4], costs, epsilon=1e-3, penalty=(Burg(100), KL(100)))
    bounds = otf.solve(problem, on_failure="ignore")._bounds()
    assert bounds.lower <= 0.6 * 0.9 + 0.4 * 3e-3 <= bounds.upper + 1e-2
    assert otf.Certificate(0, -np.inf).upper == np.inf


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_converged_plan_holds_its_mass_where_epsilon_is_below_the_rounding_of_the_costs(dtype):
    """torch and NumPy round some powers differently."""
    points = torch.tensor(1e7 * np.random.default_rng(0).normal(size=(60, 2, 1, 2)), dtype=dtype)
    problems = [otf.Balanced(x, y, otf.costs.Power(3, norm=3), epsilon=1e-3) for x, y in points]
    solutions = [otf.solve(problem, max_iter=50, on_failure="ignore") for problem in problems]
    masses = [float(solution.plan.dense().sum()) for solution in solutions if solution.converged]
    assert masses
    assert masses == pytest.approx([1] * len(masses))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_barycenter_does_not_pay_a_heavy_penalty_for_its_residual(dtype):
    """Far above the costs, TV keeps the marginals exactly."""
    random = np.random.default_rng(0)
    support, *measures = random.random((3, 8, 2)).astype(dtype)
    exact, heavy = (
        otf.solve(otf.Barycenter(measures, support=support, epsilon=0.1, penalty=penalty)).value
        for penalty in (None, TV(1e6))
    )
    assert heavy == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("prohibitive", [1e9, 1e12, 1e20])
def test_linear_programs_see_the_ordinary_costs_where_most_are_prohibitive(prohibitive):
    random, weights = np.random.default_rng(0), [np.full(8, 1 / 8)] * 3
    costs, allowed = random.random((8, 8, 8)), (random.random((8, 8, 8)) < 0.1) | np.eye(8, dtype=bool)
    for declare in (
        lambda table: otf.MultiMarginal(weights, table),
        lambda table: otf.Barycenter(weights, None, list(table[:3])),
    ):
        forbidding, found = (
            otf.solve(declare(np.where(allowed, costs, own))) for own in (np.inf, prohibitive)
        )
        assert found.value == pytest.approx(forbidding.value, rel=1e-9)
        assert brackets(found, forbidding.value, 1e-9)


def test_a_linear_program_does_not_overlook_a_light_atom_that_must_pay_dearly():
    weights = [np.array([1.0, 0]), np.array([1 - 1e-13, 1e-13])]
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(otf.MultiMarginal(weights, np.array([[2, 1e20], [1e20, 1]])))
    assert caught.value.solution._bounds().lower == pytest.approx(2 + 1e7)


@pytest.mark.parametrize("penalty", [TV(1e9), KL(1e9)])
def test_a_heavy_penalty_sees_the_ordinary_costs_where_most_are_prohibitive(penalty):
    random = np.random.default_rng(70)
    allowed, a = (random.random((70, 70)) < 0.15) | np.eye(70, dtype=bool), random.uniform(0.5, 1, 70)
    costs = np.where(allowed, random.random((70, 70)), 1e9)
    kept = otf.solve(otf.Balanced(a, a, costs)).value
    assert otf.solve(otf.Unbalanced(a, a, costs, penalty=penalty)).value == pytest.approx(kept, rel=1e-5)


def test_the_quantum_interior_point_survives_a_system_that_rounding_makes_singular():
    declare, _ = CASES["quantum_interior_point"](Draws(655894))
    solution = otf.solve(declare())
    assert solution.certificate().gap <= 1e-4 * solution.value


def squared_space(points, weights):
    return otf.Space(
        otf.Measure(np.array(points, float)[:, None], np.array(weights)), otf.costs.SqEuclidean()
    )


@pytest.mark.parametrize("weight", [1e-11, 1e-7, 3e-5, 1e-4, 2e-4])
def test_a_weak_gromov_penalty_keeps_one_pair(weight):
    """One pair has no distortion, and its best mass m has m² = ab."""
    a, b = [0.59, 0.41], [0.22, 0.78]
    problem = otf.GromovWasserstein(
        squared_space([0, 0.28], a), squared_space([0, 0.86], b), penalty=KL(weight)
    )
    assert otf.solve(problem).value == pytest.approx(2 * weight * (1 - 0.59 * 0.78), rel=1e-5)


def test_a_gromov_space_whose_spread_is_all_in_negligible_atoms():
    """Against one point, only the source's own distances count."""
    source, target = (
        squared_space([0, 1, 3], [0.5, 0.25, 0.25]),
        squared_space([0, 1, 2], [1e-300, 1, 1e-300]),
    )
    solution = otf.solve(otf.GromovWasserstein(source, target, penalty=(KL(1e9), None)))
    assert solution.value == pytest.approx(2 * (1 / 8 + 81 / 8 + 16 / 16), rel=1e-5)


def test_a_marginal_that_rounding_blows_up_does_not_hide_the_residual():
    """ε is 1e-10 of the largest cost, which float32 cannot resolve."""
    x = [
        -2.5984165e-05,
        4.0849667e-07,
        6.326006e-07,
        -7.123724e-07,
        -1.2307216e-07,
        1.03068e-06,
        3.3083275e-08,
        -1.0087143e-06,
    ]
    x = np.c_[
        x,
        [
            1.9231065e-05,
            4.2133543e-08,
            8.5077505e-07,
            -2.155712e-07,
            -8.274002e-07,
            9.339587e-09,
            -9.371436e-08,
            -4.2375137e-07,
        ],
    ]
    y = [
        -9.345503e-06,
        6.576511e-08,
        -1.1797147e-07,
        6.842747e-07,
        -5.01385e-08,
        1.6082332e-07,
        3.7960763e-07,
        8.2521645e-08,
    ]
    y = np.c_[
        y,
        [
            -8.797699e-06,
            -5.859294e-07,
            -9.1106347e-07,
            -1.9660028e-07,
            1.2125969e-07,
            2.6064228e-07,
            -9.3423057e-07,
            -7.5071785e-07,
        ],
    ]
    a = [
        1.4015285e-07,
        2.11547e-07,
        6.5190775e-08,
        1.1586294e-07,
        1.511812e-07,
        2.6266417e-07,
        5.340108e-08,
        1.4375338e-37,
    ]
    b = [
        4.2335367e-07,
        4.760211e-07,
        9.564145e-16,
        2.881037e-07,
        9.2483e-16,
        2.1081836e-07,
        9.130203e-16,
        1.01703144e-07,
    ]
    measures = [otf.Measure(np.float32(points), np.float32(weights)) for points, weights in ((x, a), (y, b))]
    with pytest.raises(otf.ConvergenceError, match="float64"):
        otf.solve(otf.Unbalanced(*measures, penalty=(Power(0.8, 1e-18), None), epsilon=1e-19))


def test_negligible_atoms_do_not_draw_on_a_partner_that_is_nearly_as_light():
    """The target is one point, so every atom pays its distance to it."""
    random = np.random.default_rng(0)
    for _ in range(20):
        x, a = np.r_[random.normal(size=4), 1e4], np.r_[random.dirichlet(np.ones(4)), 5e-18]
        b = np.r_[random.dirichlet(np.ones(100)), np.full(100, 1e-19)]
        measures = otf.Measure(x[:, None], a), otf.Measure(np.zeros((200, 1)), b)
        solution = otf.solve(otf.Balanced(*measures, otf.costs.Power(3)), "network_simplex")
        assert solution.value == pytest.approx(a @ abs(x) ** 3, rel=1e-10)


def test_an_entropic_gromov_problem_with_next_to_no_distortion():
    """Both spaces are one point, but for negligible atoms, so the product plan costs nothing."""
    source = otf.Measure(np.zeros((5, 2)), np.array([6e-301, 0.276, 0.379, 1.6e-301, 0.345]))
    target = otf.Measure(np.array([[0, 0], [1.92e6, 0]]), np.array([1, 4e-300]))
    problem = otf.GromovWasserstein(
        source, target, loss=lambda u, v: abs(u - v), penalty=KL(3e7), epsilon=3e6
    )
    assert otf.solve(problem).value == pytest.approx(0, abs=1e-6)


def test_a_gromov_descent_that_gains_nothing_stalls_early(monkeypatch):
    monkeypatch.setattr(otf.solvers.GromovConditionalGradient._descent, "step", lambda descent, tol: False)
    space = squared_space([0, 1, 3], [0.5, 0.25, 0.25])
    problem, solver = otf.GromovWasserstein(space, space), otf.solvers.GromovConditionalGradient(restarts=0)
    solution = otf.solve(problem, solver, on_failure="ignore")
    assert solution.status == "stalled"
    assert solution.iterations < 1000


def test_exact_unbalanced_transport_ends_when_no_pair_can_be_offered(monkeypatch):
    monkeypatch.setattr(refinement, "_reduced_costs", lambda costs, f, g: costs * np.nan)
    a = np.array([0.5, 0.5])
    with pytest.raises(otf.ConvergenceError, match="stalled"):
        otf.solve(otf.Unbalanced(a, a, 1 - np.eye(2), penalty=(KL(1), None)))
