import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

import otframe as otf
from otframe.costs import Circle, Power
from otframe.geometry.line import line_transform
from tests.helpers import highs_value, host


class Uphill(otf.Cost):
    """Convex, and dearer to the right."""

    on_line = "convex"

    def __call__(self, x, y):
        step = (y - x)[..., 0]
        return step**2 + 3 * otf.namespace(step).where(step > 0, step, 0.0)


class Saturating(otf.Cost):
    on_line = "concave"

    def __call__(self, x, y):
        return otf.namespace(x).clip(abs(x - y)[..., 0], max=0.6)


@st.composite
def measures(draw):
    """With ties, empty atoms and tiny weights."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    n = draw(st.sampled_from([1, 2, 7, 30]))
    weights = [np.ones(n), random.integers(0, 3, n), random.random(n) ** 30][draw(st.integers(0, 2))] * 1.0
    weights[0] = 1
    return otf.Measure(random.normal(size=n).round(draw(st.sampled_from([1, 9]))), weights / weights.sum())


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("otframe.measures.quantiles.LEAST_COMPILED", 0)
    monkeypatch.setattr("otframe.problems.line.FEW_PAIRS", 0)


def agrees_with_simplex(problem, solver):
    solution, general = otf.solve(problem, solver), otf.solve(problem, "network_simplex")
    costs, (f, g) = problem.geometry.block(slice(None), slice(None)), solution.potentials
    assert solution.value == pytest.approx(general.value, abs=1e-11)
    assert (f[:, None] + g <= costs + 1e-11).all()
    assert solution.residual < 1e-13
    assert solution.certificate().gap < 1e-10
    if not isinstance(problem.cost, Saturating):
        np.testing.assert_allclose(
            line_transform(problem.geometry, g * 0.7), (costs - g * 0.7).min(1), atol=1e-12
        )


@pytest.mark.parametrize("kernels", [True, False])
@given(measures(), measures(), st.sampled_from([Power(1), Power(2), Power(2.5, norm=1), Uphill()]))
def test_sweep_agrees_with_simplex(as_if_large, kernels, source, target, cost):
    with otf.use_kernels(kernels):
        agrees_with_simplex(otf.Balanced(source, target, cost), "sort_and_sweep")


@given(measures(), measures(), st.sampled_from([Circle(1), Circle(2, period=2.5), Circle(1.5, period=9)]))
def test_circle_agrees_with_simplex(as_if_large, source, target, cost):
    agrees_with_simplex(otf.Balanced(source, target, cost), "circle_cut")


@given(
    st.integers(0, 2**16), st.sampled_from([1, 9]), st.sampled_from([Power(0.5), Power(0.9), Saturating()])
)
def test_local_indicators_agree_with_simplex(as_if_large, seed, digits, cost):
    x, y = np.random.default_rng(seed).normal(size=(2, 1 + seed % 60, 1)).round(digits)
    agrees_with_simplex(otf.Balanced(x, y, cost), "local_indicators")


@pytest.mark.parametrize(
    ("cost", "epsilon", "solver"),
    [
        (None, 0, "sort_and_sweep"),
        (Uphill(), 0, "sort_and_sweep"),
        (Circle(), 0, "circle_cut"),
        (Power(0.5), 0, "local_indicators"),
        (Circle(0.5), 0, "network_simplex"),
        (lambda x, y: abs(x - y)[..., 0], 0, "network_simplex"),
        (None, 0.1, "sinkhorn"),
    ],
)
def test_dispatch(cost, epsilon, solver):
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 1))
    assert otf.explain(otf.Balanced(x, y, cost, epsilon=epsilon)).solver == solver


@pytest.mark.parametrize("cost", [Power(1), Circle(2, period=3), Power(0.5)], ids=repr)
def test_large_certificates_make_no_pass_over_all_pairs(monkeypatch, cost):
    x, y = np.random.default_rng(0).normal(size=(2, 15_000, 1))
    for name in ("best", "cost_product", "block"):
        monkeypatch.setattr(otf.geometry.PointCloud, name, None)
    assert otf.solve(otf.Balanced(x, y, cost)).certificate().gap < 1e-10


def test_certificate_does_not_trust_the_solver(as_if_large, on):
    x, y = np.random.default_rng(0).normal(size=(2, 9, 1))
    right = otf.solve(otf.Balanced(on(x), on(y)))
    plan = otf.plans.SparsePlan(on([0, 1], "int64"), on([3, 3], "int64"), on([0.1, 0.3]), (9, 9))
    wrong = right.problem.evaluate(otf.Result(plan, (on(x[:, 0]), on(y[:, 0]))))
    bounds = right.problem.certify(wrong)
    assert bounds.lower < float(right.value) < bounds.upper < np.inf
    assert wrong.residual > 1


def test_points_that_differ_only_in_their_last_bits(as_if_large):
    x, y = 1 + np.random.default_rng(0).integers(0, 2000, size=(2, 3000)) * 2.0**-52
    assert otf.wasserstein(x, y, p=1) == pytest.approx(wasserstein_distance(x, y), rel=1e-9, abs=0)


def test_quantile_map_and_geodesic(on):
    solution = otf.solve(
        otf.Balanced(otf.Measure(on([2, 9, 0]), on([0.5, 0, 0.5])), otf.Measure(on([4, 5, 6, 7])))
    )
    np.testing.assert_allclose(host(solution.map())[:, 0], [6.5, 6.5, 4.5])
    np.testing.assert_allclose(host(solution.map(on([-3, 0.9, 1.1])))[:, 0], [4.5, 4.5, 6.5])
    np.testing.assert_allclose(np.sort(host(solution.interpolate(0.5).points)[:, 0]), [2, 2.5, 4, 4.5])


def test_the_circle_map_wraps_around(on):
    solution = otf.solve(otf.Balanced(on([[0.02], [0.6]]), on([[0.5], [0.9]]), Circle()), "circle_cut")
    np.testing.assert_allclose(host(solution.map(on([0.97]))), [[0.9]])


def test_forbidden_pairs_under_a_convex_cost():
    class Tethered(otf.Cost):
        on_line = "convex"

        def __call__(self, x, y):
            return np.where(abs(x - y) <= 1, (x - y) ** 2, np.inf)[..., 0]

    x, y = np.array([[0.0], [5.0]]), np.array([[5.5], [1.0]])
    expected = highs_value([0.5] * 2, [0.5] * 2, Tethered()(x[:, None], y))
    assert otf.solve(otf.Balanced(x, y, Tethered())).value == pytest.approx(expected)
    with pytest.raises(otf.InfeasibleError):
        otf.solve(otf.Balanced(x, y + 2, Tethered()))
