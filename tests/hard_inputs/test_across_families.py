"""The kinds of hard input, geometries and options, each against every family that it can reach."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import norm

import otframe as otf
from otframe.divergences import KL, TV, ChiSquare, Hellinger
from tests.helpers import host, squared_distances

X, A = np.array([[3, 2], [2, 1], [1, 0], [0, 0], [0, 3.0]]), np.array([1, 2, 1, 3, 1]) / 8
Y, B = np.array([[2, 3], [2, 2], [3, 1], [1, 2.0]]), np.array([3, 1, 2, 2]) / 8
CHAIN = otf.costs.PairwiseSum({(0, 1): otf.costs.SqEuclidean(), (1, 2): otf.costs.SqEuclidean()})

PAIRWISE = {
    "balanced": partial(otf.Balanced, epsilon=0.3),
    "chi-square": partial(otf.Balanced, epsilon=0.3, regularizer=ChiSquare()),
    "unbalanced": partial(otf.Unbalanced, penalty=KL(2)),
    "unbalanced-entropic": partial(otf.Unbalanced, penalty=TV(2), epsilon=0.3),
    "semi-relaxed": partial(otf.Unbalanced, penalty=(None, Hellinger(2)), epsilon=0.3),
    "partial": partial(otf.Partial, mass=0.6),
    "partial-entropic": partial(otf.Partial, mass=0.6, epsilon=0.3),
    "bottleneck": otf.Bottleneck,
}
FAMILIES = {
    **PAIRWISE,
    "multimarginal": lambda mu, nu: otf.MultiMarginal([mu, nu, mu], otf.costs.Barycentric([0.3, 0.3, 0.4])),
    "chain": lambda mu, nu: otf.MultiMarginal([mu, nu, mu], CHAIN, epsilon=0.3),
    "barycenter": lambda mu, nu: otf.Barycenter([mu, nu]),
    "gromov": lambda mu, nu: otf.GromovWasserstein(otf.Space(mu), otf.Space(nu)),
    "sliced": partial(otf.Sliced, directions=5),
    "weak": otf.Weak,
    "spectral": partial(otf.Spectral, gauge=otf.gauges.KyFan(1)),
    "robust": lambda mu, nu: otf.Robust(mu, nu.weights, nu.points, radius=2.5),
    "quantization": lambda mu, nu: otf.Quantization(mu, 1),
    "gaussians": lambda mu, nu: otf.Balanced(otf.Gaussian.fit(mu), otf.Gaussian.fit(nu)),
    "mixtures": lambda mu, nu: otf.Balanced(otf.Mixture([mu, nu]), otf.Mixture([nu, nu, mu])),
}


@cache
def plain(family):
    return otf.solve(FAMILIES[family](otf.Measure(X, A), otf.Measure(Y, B)))


def read_only_view(array):
    view = np.repeat(array[::-1], 2, axis=0)[::-2]
    view.flags.writeable = False
    return view


DISGUISES = {
    "integers": lambda points, weights: (points.astype(np.uint8), weights),
    "views": lambda points, weights: (read_only_view(points), read_only_view(weights)),
    "far float32": lambda points, weights: (np.float32(points + 1e4), np.float32(weights)),
    "zero weight": lambda points, weights: (np.r_[[[1e3, -7]], points], np.r_[0, weights]),
}


@pytest.mark.parametrize("kind", DISGUISES)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_form_of_the_input_does_not_matter(family, kind):
    mu, nu = (otf.Measure(*DISGUISES[kind](*side)) for side in ((X, A), (Y, B)))
    assert otf.solve(FAMILIES[family](mu, nu)).value == pytest.approx(plain(family).value, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_iteration_still_brackets(family):
    early = otf.solve(plain(family).problem, max_iter=1, on_failure="ignore")
    bounds, value = early.certificate(), plain(family).value
    assert bounds.lower - 1e-5 <= value <= bounds.upper + 1e-5
    assert not early.converged or early.value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_solutions_travel(family, backend):
    solution = pickle.loads(pickle.dumps(plain(family))).to(backend)
    assert float(solution.transport_cost) == pytest.approx(plain(family).transport_cost)
    assert solution.certificate().upper == pytest.approx(plain(family).certificate().upper, abs=1e-5)


def test_mixed_families_from_threads():
    with ThreadPoolExecutor(8) as pool:
        solutions = otf.solve_many([plain(family).problem for family in FAMILIES], executor=pool)
    assert [each.value for each in solutions] == pytest.approx([plain(each).value for each in FAMILIES], 1e-5)


@pytest.mark.parametrize("family", PAIRWISE)
def test_sparse_costs_agree_with_the_matrix(on, family):
    costs = squared_distances(X, Y)
    costs[0, 1] = costs[3, 2] = np.inf
    pairs = np.nonzero(np.isfinite(costs))
    geometry = otf.geometry.SparseCost(sparse.coo_array((costs[pairs], pairs)))
    solution = otf.solve(PAIRWISE[family](on(A), on(B), geometry=geometry))
    assert float(solution.value) == pytest.approx(otf.solve(PAIRWISE[family](A, B, costs)).value, rel=1e-5)
    assert solution.certificate().gap < 1e-3


@pytest.mark.parametrize("start", ["gaussians", "chain"])
@pytest.mark.parametrize(
    "problem",
    [
        otf.Balanced(X, Y),
        otf.Balanced(X, Y, epsilon=1),
        otf.Balanced(otf.Density(np.ones((2, 2))), Y),
        otf.Quantum(*[otf.DensityMatrix(np.eye(2) / 2)] * 2, np.eye(4), epsilon=1),
    ],
    ids=["exact", "entropic", "semi-discrete", "quantum"],
)
def test_an_init_that_does_not_fit_is_refused(problem, start):
    with pytest.raises(otf.InputError, match="init"):
        otf.solve(problem, init=plain(start))


class Tilted(otf.Cost):
    """Neither symmetric nor positive."""

    separable = True

    def __init__(self, tilt, reach=np.inf):
        self.tilt, self.reach = tilt, reach

    def __call__(self, x, y):
        xp = otf.namespace(x)
        return xp.sum(xp.where(abs(x - y) > self.reach, np.inf, (x - y) ** 2 + self.tilt * x * y**2), axis=-1)


def two_grids(on):
    random = np.random.default_rng(0)
    images = random.uniform(0.5, 1, (3, 3)), random.uniform(0.5, 1, (4, 3))
    images[0][0, 1] = 0
    return [otf.Measure.grid(on(image / image.sum())) for image in images]


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize("reach", [np.inf, 0.6])
def test_a_separable_cost_of_ones_own_reaches_the_grid(on, epsilon, reach):
    mu, nu = two_grids(on)
    cost = Tilted(-2.0, reach)
    problem = otf.Balanced(mu, nu, cost, epsilon=epsilon)
    assert isinstance(problem.geometry, otf.geometry.Grid)
    matrix = cost(host(mu.points)[:, None], host(nu.points)[None])
    dense = otf.solve(otf.Balanced(host(mu.weights), host(nu.weights), matrix, epsilon=epsilon))
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(dense.value, abs=1e-5)
    assert float(solution.transport_cost) == pytest.approx(dense.transport_cost, abs=1e-5)
    assert host(solution.plan.T @ on(np.ones(9))) == pytest.approx(host(nu.weights), abs=1e-5)
    assert solution.certificate().gap < 1e-4


def test_a_separable_cost_has_a_gradient_in_its_parameter():
    torch = pytest.importorskip("torch")
    tilt = torch.zeros((), dtype=torch.float64, requires_grad=True)
    mu, nu = two_grids(torch.tensor)
    solution = otf.solve(otf.Balanced(mu, nu, Tilted(tilt), epsilon=0.05))
    solution.value.backward()
    slopes = host(mu.points) @ host(nu.points).T ** 2
    assert float(tilt.grad) == pytest.approx((host(solution.plan.dense()) * slopes).sum())


def test_a_sampler_on_the_line_needs_no_ascent():
    y = np.sort(np.random.default_rng(0).normal(size=100))
    source = otf.Sampler(lambda count, random: random.normal(size=(count, 1)))
    solution = otf.solve(otf.Balanced(source, otf.Measure(y)), max_iter=2)
    cuts = (y[1:] + y[:-1]) / 2 - np.diff(solution.potentials[1]) / (2 * np.diff(y))
    assert np.abs(np.diff(norm.cdf(np.r_[-np.inf, cuts, np.inf])) - 0.01).sum() < 0.02


@pytest.mark.parametrize("bilinear", [False, True])
def test_inverse_does_not_fit_the_rounding_of_dependent_features(on, bilinear):
    random = np.random.default_rng(0)
    plan, mixing = random.uniform(size=(8, 7)) ** 4 / 11, np.array([[1, 0, 0.3], [0, 1, 1.7]])
    features = np.tensordot(mixing.T, random.normal(size=(2, 8, 7)), 1)
    x, y = random.normal(size=(8, 2)) @ mixing, random.normal(size=(7, 1))

    def fit(dtype):
        basis = {"points": (on(x, dtype), on(y, dtype))} if bilinear else {"features": on(features, dtype)}
        return otf.solve(otf.Inverse(on(plan, dtype), **basis))

    single = fit("float32")
    assert float(single.value) == pytest.approx(float(fit("float64").value), rel=1e-3)
    assert np.abs(host(single.parameters)).max() < 100


def test_inverse_worked_in_single_precision():
    plan = otf.solve(otf.Balanced(X, Y, epsilon=0.5)).plan
    problem = otf.Inverse(plan, points=(X / 3, Y / 7))
    single = otf.solve(problem, backend=otf.Backend("numpy", dtype="float32"))
    assert single.value == pytest.approx(otf.solve(problem).value, abs=1e-4)


def test_spectral_with_tied_directions():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 8))
    solution = otf.solve(otf.Spectral(x, y, gauge=otf.gauges.KyFan(1)), max_iter=60)
    dearest = otf.solve(otf.Balanced(x, y, otf.costs.Mahalanobis(solution.metric)))
    assert np.trace(solution.metric) <= 1 + 1e-12
    assert solution.value == pytest.approx(dearest.value, rel=1e-6)
    assert solution.certificate().gap < 1e-6


def test_spectral_refuses_covariances_that_cannot_fit():
    with pytest.raises(otf.TooLargeError, match="fewer dimensions"):
        otf.Spectral(*np.ones((2, 2, 50_000)), gauge=otf.gauges.KyFan(1))


def test_wasserstein_of_infinite_order(on):
    assert float(otf.wasserstein(on([0, 1]), on([1, 4]), p=np.inf)) == pytest.approx(3)
