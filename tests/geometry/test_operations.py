"""Every geometry's operations, compiled and portable, against the dense formulas."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import otframe as otf
from otframe import costs
from otframe.geometry import CostMatrix, Geometry, PointCloud
from tests.helpers import host, random_clouds

A = np.array([[2.0, 0.5, 0], [0.1, 1, 0], [0, 0.3, 3]])
COSTS = {
    "squared": (costs.SqEuclidean(), lambda x, y: cdist(x, y, "sqeuclidean")),
    "euclidean": (costs.Euclidean(), cdist),
    "cubed": (costs.Power(3), lambda x, y: cdist(x, y) ** 3),
    "manhattan": (costs.Power(2, norm=1), lambda x, y: cdist(x, y, "cityblock") ** 2),
    "minkowski": (costs.Power(1, norm=3), lambda x, y: cdist(x, y, "minkowski", p=3)),
    "chebyshev": (costs.Power(1, norm=np.inf), lambda x, y: cdist(x, y, "chebyshev")),
    "cosine": (costs.Cosine(), lambda x, y: cdist(x, y, "cosine")),
    "sphere": (costs.Sphere(1), lambda x, y: np.arccos(1 - cdist(x, y, "cosine"))),
    "torus": (costs.Circle(2, 3), lambda x, y: (((x[:, None] - y + 1.5) % 3 - 1.5) ** 2).sum(-1)),
    "mahalanobis": (costs.Mahalanobis(A), lambda x, y: cdist(x, y, "mahalanobis", VI=A) ** 2),
    "indefinite": (costs.Mahalanobis(-A), lambda x, y: -(cdist(x, y, "mahalanobis", VI=A) ** 2)),
    "bilinear": (costs.Bilinear(A), lambda x, y: x @ A.T @ y.T),
    "function": (lambda u, v: u[..., 0] * v[..., 1] ** 2, lambda x, y: np.outer(x[:, 0], y[:, 1] ** 2)),
}


class Minimal(Geometry):
    def __init__(self, table):
        self.table = table

    shape = property(lambda self: tuple(self.table.shape))
    like = property(lambda self: self.table)

    def block(self, rows, columns):
        return self.table[rows, columns]


def check_operations(geometry, matrix, on, dtype="float64"):
    def close(found, expected):
        tolerance = 1e-10 if dtype == "float64" else 2e-4
        assert host(found).dtype == dtype
        assert np.allclose(host(found), expected, rtol=tolerance, atol=tolerance)

    n, m = matrix.shape
    random = np.random.default_rng(0)
    g, vectors = random.normal(size=m), random.random((m, 2))
    g[0] = -np.inf
    f = -0.7 * logsumexp((g - matrix) / 0.7, axis=1)
    kernel = np.exp((f[:, None] + g - matrix) / 0.7)
    sent = on(f, dtype), on(g, dtype), 0.7
    close(geometry.block(slice(1, n), slice(0, 3)), matrix[1:, :3])
    close(geometry.softmin(*sent[1:]), f)
    close(geometry.kernel_product(*sent, on(vectors, dtype)), kernel @ vectors)
    close(geometry._kernel_cost(*sent), (kernel * np.where(kernel > 0, matrix, 0)).sum())
    close(geometry.cost_product(on(vectors, dtype)), matrix @ vectors)
    close(geometry.best(sent[1], 3)[0], np.sort(matrix - g, axis=1)[:, :3])
    i, j = random.integers(n, size=9), random.integers(m, size=9)
    close(geometry.entries(on(i, "int64"), on(j, "int64")), matrix[i, j])
    close(
        geometry.subset(on(i, "int64"), on(j, "int64")).block(slice(None), slice(None)), matrix[np.ix_(i, j)]
    )


@pytest.mark.parametrize("name", COSTS)
def test_point_clouds(on, name):
    cost, formula = COSTS[name]
    x, _, y, _ = random_clouds(7, 11, 3)
    geometry = PointCloud(on(x), on(y), cost)
    check_operations(geometry, formula(x, y), on)
    check_operations(geometry.T, formula(x, y).T, on)
    check_operations(geometry.prepared(), formula(x, y), on)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "m", "d"), [(19, 2100, 1), (220, 1900, 2), (35, 300, 13)])
def test_many_tiles_and_threads(on, kernels, dtype, n, m, d):
    x, _, y, _ = random_clouds(n, m, d)
    with otf.use_kernels(kernels):
        check_operations(PointCloud(on(x, dtype), on(y, dtype)), cdist(x, y, "sqeuclidean"), on, dtype)


@pytest.mark.parametrize("kind", [CostMatrix, Minimal])
def test_matrices_with_forbidden_pairs(on, kind):
    matrix = np.random.default_rng(0).normal(size=(21, 30))
    matrix[::3, ::4] = np.inf
    check_operations(kind(on(matrix)), matrix, on)
    check_operations(kind(on(matrix)).T, matrix.T, on)


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_a_geometry_needs_only_blocks(on, epsilon):
    x, a, y, b = random_clouds(7, 9)
    values = [
        float(otf.solve(otf.Balanced(on(a), on(b), geometry=kind(on(cdist(x, y))), epsilon=epsilon)).value)
        for kind in (Minimal, CostMatrix)
    ]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("accuracy", [1e-6, 1e-12])
def test_absorbed_kernel_follows_potentials_that_jump(accuracy):
    x, _, y, _ = random_clouds(30, 40)
    geometry, random = PointCloud(x, y), np.random.default_rng(0)
    transforms = geometry._transforms_at(0.01, accuracy)
    for size in (0, 0.01, 1, 50, 0.1):
        f, g = size * random.normal(size=30), size * random.normal(size=40)
        g[3] = -np.inf
        with np.errstate(all="ignore"):
            assert np.allclose(transforms.rows(g), geometry.softmin(g, 0.01), rtol=0, atol=accuracy)
            assert np.allclose(transforms.columns(f), geometry.T.softmin(f, 0.01), rtol=0, atol=accuracy)


@pytest.mark.parametrize("slope", [1, 0.7])
@pytest.mark.parametrize("accuracy", [1e-6, 1e-12])
def test_a_hint_changes_no_soft_min(accuracy, slope):
    """Large enough that both soft-mins share a pass, and with rows that do not fill the last group of four."""
    x, _, y, _ = random_clouds(803, 700)
    geometry, random = PointCloud(x, y), np.random.default_rng(0)
    transforms = geometry._transforms_at(0.01, accuracy)
    for size, surprise in ((0, 0), (0.01, 0), (0.01, 1e-3), (1, 0), (50, 0), (0.1, 0)):
        offsets, g = size * random.normal(size=803), size * random.normal(size=700)
        offsets[5] = g[3] = -np.inf
        with np.errstate(all="ignore"):
            transforms.expect(offsets / 0.01, slope, size)
            h = transforms.rows(g)
            f = size + slope * (h - size) + offsets + surprise * random.normal(size=803)
            assert np.allclose(h, geometry.softmin(g, 0.01), rtol=0, atol=accuracy)
            assert np.allclose(transforms.columns(f), geometry.T.softmin(f, 0.01), rtol=0, atol=accuracy)


def test_a_subclass_that_changes_the_formula_loses_the_shortcut():
    class Doubled(costs.SqEuclidean):
        def __call__(self, x, y):
            return 2 * super().__call__(x, y)

    x, _, y, _ = random_clouds(5, 6)
    assert otf.solve(otf.Balanced(x, y, Doubled())).value == pytest.approx(2 * otf.wasserstein(x, y) ** 2)


def test_a_cost_that_reduces_wrongly_is_refused():
    with pytest.raises(otf.InputError, match="last axis"):
        PointCloud(np.ones((4, 2)), np.ones((5, 2)), lambda u, v: np.linalg.norm(u - v))


def test_overflow_is_refused():
    with pytest.raises(otf.InputError, match="Rescale"):
        otf.solve(otf.Balanced(np.float32([[1e25, 0]]), np.float32([[0, 0]]), epsilon=1))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("cost", [otf.costs.SqEuclidean(), otf.costs.Euclidean(), otf.costs.Cosine()])
def test_many_axes_go_through_matrix_products(on, cost, dtype):
    random = np.random.default_rng(0)
    x = random.normal(size=(130, 100)).astype(dtype) + 5
    y, g = np.r_[x[:5], x[:35] + 1], random.normal(size=40)
    cloud = otf.geometry.PointCloud(on(x, dtype), on(y, dtype), cost, memory_budget=0)
    costs = cost(x[:, None].astype(float), y[None].astype(float))
    assert host(cloud.block(slice(None), slice(None))) == pytest.approx(costs, rel=1e-5, abs=1e-6)
    expected = -logsumexp(g - costs, axis=1)
    assert host(cloud.softmin(on(g, dtype), 1.0)) == pytest.approx(expected, rel=1e-5, abs=1e-5)
