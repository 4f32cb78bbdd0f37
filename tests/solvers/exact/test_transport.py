import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

import otframe as otf
from otframe import costs
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import CostMatrix, PointCloud
from otframe.solvers.exact.transport import ExactTransport
from tests.helpers import random_clouds

#: With all pairs as candidates, and with column generation over several levels.
SIZES = [12, 240]


def uniform(n):
    return np.full(n, 1 / n)


def weights(random, n):
    drawn = random.uniform(0.1, 1.1, n)
    return drawn / drawn.sum()


def proved_value(transport, matrix, a, b, accuracy=1e-12):
    """The plan's cost, after checking that it is a coupling and that the potentials prove it optimal."""
    (rows, columns, masses), (f, g) = transport.plan(), transport.potentials()
    assert (masses > 0).all()
    assert np.isfinite(f).all()
    assert np.isfinite(g).all()
    np.testing.assert_allclose(np.bincount(rows, masses, len(a)), a, rtol=0, atol=accuracy * a.sum())
    np.testing.assert_allclose(np.bincount(columns, masses, len(b)), b, rtol=0, atol=accuracy * a.sum())
    scale = np.abs(matrix[rows, columns]).max() or 1.0
    value = masses @ matrix[rows, columns]
    assert (matrix - f[:, None] - g).min() >= -1e-11 * scale
    assert abs(value - f @ a - g @ b) <= 100 * accuracy * scale * a.sum()
    return value


def solved(matrix, a, b, accuracy=1e-12):
    return proved_value(ExactTransport(CostMatrix(matrix), a, b).solve(), matrix, a, b, accuracy)


def blocks(n, across, dtype=float):
    """Three blocks whose masses agree only up to rounding, and the sum of their separate optima."""
    random = np.random.default_rng(n)
    matrix, a, b, block = random.random((n, n)), weights(random, n), weights(random, n), np.arange(n) % 3
    value = 0.0
    for inside in (block == label for label in range(3)):
        b[inside] *= a[inside].sum() / b[inside].sum()
        value += ot.emd2(a[inside], b[inside], matrix[np.ix_(inside, inside)])
    matrix[block[:, None] != block] = across
    return matrix, a.astype(dtype), b.astype(dtype), value


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(1, 300),
    st.integers(1, 300),
    st.sampled_from([1, 3, 10**9]),
    st.booleans(),
)
def test_matrices_agree_with_pot(seed, n, m, levels, even):
    random = np.random.default_rng(seed)
    matrix = random.integers(levels, size=(n, m)) / levels - 0.3
    a, b = (uniform(n), uniform(m)) if even else (weights(random, n), weights(random, m))
    assert solved(matrix, a, b) == pytest.approx(ot.emd2(a, b, matrix + 1) - 1, abs=1e-12)


@pytest.mark.parametrize(
    ("cost", "metric"),
    [
        (costs.SqEuclidean(), "sqeuclidean"),
        (costs.Euclidean(), "euclidean"),
        (costs.Power(1, norm=1), "cityblock"),
        (costs.Cosine(), "cosine"),
        (lambda x, y: abs(x - y).max(-1), "chebyshev"),
    ],
)
@pytest.mark.parametrize(("n", "m", "d"), [(200, 150, 2), (3, 2500, 3), (900, 20, 12), (90, 80, 120)])
def test_clouds_agree_with_pot(cost, metric, n, m, d):
    random = np.random.default_rng(0)
    x, y, a, b = (
        random.normal(size=(n, d)),
        random.normal(1, 0.5, (m, d)),
        weights(random, n),
        weights(random, m),
    )
    transport, matrix = (
        ExactTransport(PointCloud(x, y, cost, memory_budget=0), a, b).solve(),
        cdist(x, y, metric),
    )
    assert proved_value(transport, matrix, a, b) == pytest.approx(ot.emd2(a, b, matrix), rel=1e-11)


def test_a_large_cloud_needs_no_matrix():
    random = np.random.default_rng(0)
    x = random.normal(size=(8000, 2))
    shuffle = random.permutation(len(x))
    geometry = PointCloud(x, 2 * x[shuffle] + 1)  # the gradient of a convex function is an optimal map
    ExactTransport(geometry.subset(shuffle[:3000], shuffle[:3000]), uniform(3000), uniform(3000)).solve()
    tracemalloc.start()
    rows, columns, _ = ExactTransport(geometry, uniform(8000), uniform(8000)).solve().plan()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows == shuffle[columns]).all()
    assert peak < 8000**2


@pytest.mark.parametrize("n", SIZES)
class TestHardInputs:
    def test_uniform_weights_give_a_permutation(self, n):
        matrix = np.random.default_rng(0).random((n, n))
        rows, columns, masses = ExactTransport(CostMatrix(matrix), uniform(n), uniform(n)).solve().plan()
        assert (masses == 1 / n).all()
        assert (columns[rows.argsort()] == linear_sum_assignment(matrix)[1]).all()

    def test_uniform_weights_leave_no_dust(self, n):
        matrix = np.random.default_rng(0).random((n, n + 1))
        units = ExactTransport(CostMatrix(matrix), uniform(n), uniform(n + 1)).solve().plan()[2] * n * (n + 1)
        np.testing.assert_allclose(units, np.maximum(units.round(), 1), rtol=1e-14)

    @pytest.mark.parametrize(
        ("scale", "offset"), [(1e-12, 0), (1e12, 0), (1e-200, 0), (1, 2.0**40), (1, -(2.0**40))]
    )
    def test_scale_and_offset_leave_the_plan_alone(self, n, scale, offset):
        matrix = np.random.default_rng(0).integers(1024, size=(n, n)) / 1024
        transport = ExactTransport(CostMatrix(scale * matrix + offset), uniform(n), uniform(n)).solve()
        assert matrix[transport.plan()[:2]].sum() == matrix[linear_sum_assignment(matrix)].sum()

    @pytest.mark.parametrize("across", [1e9, 1e32, np.finfo(float).max, np.inf])
    @pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-13), (np.float32, 1e-6)])
    def test_rounding_sends_nothing_between_blocks(self, n, across, dtype, accuracy):
        matrix, a, b, value = blocks(n, across, dtype)
        assert solved(matrix, a, b, accuracy) == pytest.approx(value, abs=accuracy)

    def test_a_huge_cost_is_paid_when_it_must_be(self, n):
        matrix = np.random.default_rng(0).random((n, n))
        matrix[0] = 1e32
        assert solved(matrix, uniform(n), uniform(n)) == pytest.approx(1e32 / n)

    @pytest.mark.parametrize("light", [0, 1e-300, 1e-17])
    @pytest.mark.parametrize("mass", [1e-3, 1, 1e100])
    def test_weightless_atoms_get_feasible_potentials(self, n, light, mass):
        random = np.random.default_rng(0)
        matrix, a, b = random.random((n, n)), np.full(n, float(light)), np.full(n, float(light))
        a[::2], b[1::2] = weights(random, n // 2), weights(random, n // 2)
        matrix[1], matrix[3, 1::2] = (1e32, np.inf) if light == 0 else (1, 1)
        transport = ExactTransport(CostMatrix(matrix), mass * a, mass * b).solve()
        value = proved_value(transport, matrix, mass * a, mass * b)
        assert value / mass == pytest.approx(solved(matrix[::2, 1::2], a[::2], b[1::2]))
        assert (np.unique(transport.plan()[0]) == a.nonzero()[0]).all()

    def test_triangular_costs_force_the_diagonal(self, n):
        matrix = np.random.default_rng(0).random((n, n))
        matrix[np.tril_indices(n, -1)] = np.inf
        transport = ExactTransport(CostMatrix(matrix), uniform(n), uniform(n)).solve()
        assert proved_value(transport, matrix, uniform(n), uniform(n), 1e-10) == pytest.approx(
            matrix.trace() / n
        )

    def test_infeasibility_names_the_atoms(self, n):
        matrix = np.random.default_rng(0).random((n, n))
        matrix[[2, 5], 1:] = np.inf
        with pytest.raises(InfeasibleError, match=r"source atoms \[2, 5\]"):
            solved(matrix, uniform(n), uniform(n))
        with pytest.raises(InfeasibleError, match=r"target atoms \[2, 5\]"):
            solved(matrix.T, uniform(n), uniform(n))
        with pytest.raises(InfeasibleError):
            solved(np.full((n, n), np.inf), uniform(n), uniform(n))

    @pytest.mark.parametrize("light", [1e-300, 1e-17])
    def test_a_light_atom_with_nowhere_to_go_is_infeasible(self, n, light):
        matrix, a = np.ones((n, n)), np.r_[light, uniform(n - 1)]
        matrix[0] = np.inf
        with pytest.raises(InfeasibleError, match=r"source atoms \[0\]"):
            solved(matrix, a, uniform(n))
        with pytest.raises(InfeasibleError, match=r"target atoms \[0\]"):
            solved(matrix.T, uniform(n), a)

    def test_a_cost_too_large_to_add_is_refused_if_it_must_be_paid(self, n):
        matrix = np.ones((n, n))
        matrix[0] = np.geomspace(1e290, 1e300, n)
        with pytest.raises(InputError, match="Rescale"):
            solved(matrix, uniform(n), uniform(n))

    def test_every_stop_gives_a_sub_coupling(self, n):
        random = np.random.default_rng(0)
        matrix, a, b = random.random((n, n)), weights(random, n), weights(random, n)
        transport = ExactTransport(CostMatrix(matrix), a, b)
        while not transport.done:
            assert transport.step(n // 4) <= n // 4
            rows, columns, masses = transport.plan()
            assert (np.bincount(rows, masses, n) <= a + 1e-15).all()
            assert (np.bincount(columns, masses, n) <= b + 1e-15).all()
            assert masses.sum() == pytest.approx(1 - transport.unplaced)
            assert np.isfinite(np.concatenate(transport.potentials())).all()
        assert proved_value(transport, matrix, a, b) == pytest.approx(ot.emd2(a, b, matrix))

    def test_goes_on_with_other_costs(self, n):
        random = np.random.default_rng(0)
        matrix, a, b = random.random((n, n)), weights(random, n), weights(random, n)
        transport = ExactTransport(CostMatrix(matrix), a, b).solve()
        assert transport.recost(CostMatrix(2 * matrix + 5)).step() < n / 10
        for other in (matrix + 0.01 * random.random((n, n)), 1e-9 * matrix.T, 1e9 - matrix):
            proved_value(transport.recost(CostMatrix(other)).solve(), other, a, b)
        rows, columns, _ = transport.plan()
        matrix[rows[0], columns[0]] = np.inf
        proved_value(transport.recost(CostMatrix(matrix)).solve(), matrix, a, b)

    @pytest.mark.parametrize("spread", [0, 1, 1e30, np.nan])
    def test_any_start_gives_the_optimum(self, n, spread):
        random = np.random.default_rng(0)
        matrix, a, b = random.random((n, n)), weights(random, n), weights(random, n)
        transport = ExactTransport(CostMatrix(matrix), a, b, spread * random.normal(size=(2, n))).solve()
        assert proved_value(transport, matrix, a, b) == pytest.approx(ot.emd2(a, b, matrix))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 300), st.floats(3, 9))
def test_sparse_costs_are_feasible_exactly_when_a_matching_exists(seed, n, degree):
    random = np.random.default_rng(seed)
    allowed = random.random((n, n)) < degree / n
    matrix = np.where(allowed, random.random((n, n)), np.inf)
    if maximum_bipartite_matching(csr_array(allowed)).min() < 0:
        with pytest.raises(InfeasibleError):
            solved(matrix, uniform(n), uniform(n))
    else:
        assert solved(matrix, uniform(n), uniform(n)) == pytest.approx(
            matrix[linear_sum_assignment(matrix)].mean()
        )


def test_threads_get_the_same_plan():
    x, y = np.random.default_rng(0).integers(9, size=(2, 700, 2))
    geometry = PointCloud(x, y)
    with ThreadPoolExecutor(8) as pool:
        plans = list(
            pool.map(lambda _: ExactTransport(geometry, uniform(700), uniform(700)).solve().plan(), range(8))
        )
    assert all(np.array_equal(plan, plans[0]) for plan in plans)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("levels", [1, 3, 25])
def test_copies_of_a_point_each_get_their_own_mass(levels, even):
    random = np.random.default_rng(0)
    x, y = random.integers(levels, size=(600, 2)), random.integers(levels, size=(500, 2)) + 0.25
    a, b = (uniform(600), uniform(500)) if even else (weights(random, 600), weights(random, 500))
    a = np.where(np.arange(600) % 6, a, 0.0) / a[np.arange(600) % 6 > 0].sum()
    transport, matrix = ExactTransport(PointCloud(x, y), a, b), cdist(x, y, "sqeuclidean")
    while not transport.done:
        transport.step(400)
        rows, columns, masses = transport.plan()
        assert (np.bincount(rows, masses, 600) <= a + 1e-15).all()
        assert (np.bincount(columns, masses, 500) <= b + 1e-15).all()
    assert proved_value(transport, matrix, a, b) == pytest.approx(ot.emd2(a, b, matrix))
    assert len(masses) < 500 + 500
    other = random.random((600, 500))
    proved_value(transport.recost(CostMatrix(other)).solve(), other, a, b)


def test_infeasibility_names_every_copy():
    x = np.repeat([[0.0, 0], [5, 0]], [597, 3], axis=0)
    geometry = PointCloud(x, 0 * x, lambda x, y: np.where(abs(x - y).sum(-1) < 1, 0.0, np.inf))
    with pytest.raises(InfeasibleError, match=r"source atoms \[597, 598, 599\]"):
        ExactTransport(geometry, uniform(600), uniform(600)).solve()


def test_a_wide_problem_takes_the_pivots_of_its_transpose():
    x, a, y, b = random_clouds(10, 3000)
    wide = otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b)))
    tall = otf.solve(otf.Balanced(otf.Measure(y, b), otf.Measure(x, a)))
    assert wide.certificate().gap < 1e-12
    assert wide.iterations == pytest.approx(tall.iterations, rel=0.1)
    assert otf.solve(wide.problem, init=wide).value == pytest.approx(tall.value, rel=1e-12)


def test_a_wide_problem_names_the_atoms_that_cannot_be_served():
    costs = np.ones((2, 10))
    costs[1, 2:] = np.inf
    with pytest.raises(otf.InfeasibleError, match=r"source atoms \[1\].*0\.5.*0\.2"):
        otf.solve(otf.Balanced([0.5, 0.5], np.full(10, 0.1), costs))
