import numpy as np
import pytest
from scipy.spatial.distance import cdist

from otframe.geometry.search import best_entries
from otframe.kernels.tiles import matrix_costs, point_costs


def assert_best(found, reduced, k):
    values, columns = found
    expected = np.sort(reduced, axis=1)[:, :k]
    assert (values.dtype, columns.dtype) == (np.float64, np.int64)
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-12)
    finite = np.isfinite(expected)
    np.testing.assert_allclose(np.take_along_axis(reduced, columns, 1)[finite], expected[finite], atol=1e-12)
    assert all(len(set(row[kept])) == kept.sum() for row, kept in zip(columns, finite, strict=True))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "k"), [((1, 1), 1), ((9, 7), 7), ((40, 2100), 1), ((40, 2100), 9), ((5, 300), 200)]
)
def test_matrix_with_ties_and_forbidden_pairs(shape, k, order):
    random = np.random.default_rng(0)
    matrix = np.asarray(random.integers(50, size=shape), float, order=order)
    matrix[random.random(shape) < 0.3] = matrix[0] = np.inf
    g = np.where(random.random(shape[1]) < 0.2, -np.inf, random.integers(5, size=shape[1]))
    assert_best(best_entries(matrix_costs(matrix), g, k), matrix - g, k)


@pytest.mark.parametrize("power", [0.25, 0.5, 0.7, 1, 1.5, 2])
@pytest.mark.parametrize("kind", ["noise", "slope", "duplicates", "excluded", "outlier"])
def test_many_points_in_the_plane(kind, power):
    random = np.random.default_rng(1)
    x, y, g = random.normal(size=(210, 2)), random.normal(size=(2500, 2)), random.normal(size=2500)
    if kind == "slope":
        g = 3 * y[:, 0] + (y**2).sum(1) / 2
    elif kind == "duplicates":
        x, y, g = x.round(), y.round(), g.round()
    elif kind == "excluded":
        g[3:] = -np.inf
    elif kind == "outlier":
        g[::400] = -1e32
    reduced = cdist(x, y, "sqeuclidean") ** power - g
    assert_best(best_entries(point_costs(x, y, "squares", power), g, 5), reduced, 5)


def test_values_above_the_limits_are_left_out():
    matrix = np.random.default_rng(2).random((30, 500))
    limits = np.linspace(0, 0.02, 30)
    expected = np.where(matrix <= limits[:, None], matrix, np.inf)
    assert_best(best_entries(matrix_costs(matrix), np.zeros(500), 4, limits), expected, 4)


def test_tied_rows_choose_different_columns():
    _, columns = best_entries(matrix_costs(np.ones((400, 400))), np.zeros(400), 4)
    assert len(np.unique(columns)) > 200


def test_the_largest_float_is_a_finite_cost():
    matrix = np.array([[np.finfo(float).max, np.inf, np.finfo(float).max]])
    assert_best(best_entries(matrix_costs(matrix), np.zeros(3), 3), matrix, 3)


@pytest.mark.parametrize("k", [1, 8, 40])
@pytest.mark.parametrize("allowed", [1, 32, 33, 1024, 1025, 33_000])
def test_trees_of_every_depth(allowed, k):
    random = np.random.default_rng(allowed)
    x, y = random.normal(size=(200, 2)), random.normal(size=(max(allowed, 2000), 2))
    g = np.where(np.arange(len(y)) < allowed, y[:, 0] ** 2 / 2, -np.inf)
    assert_best(best_entries(point_costs(x, y, "squares", 1), g, k), cdist(x, y, "sqeuclidean") - g, k)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_squares_that_underflow_or_overflow(scale):
    x, y = scale * np.random.default_rng(0).normal(size=(2, 2000, 2))
    costs, expected = (
        point_costs(x[:200], y, "squares", 0.5),
        np.full((200, 2000), 0 if scale < 1 else np.inf),
    )
    assert_best(best_entries(costs, np.zeros(2000), 2), expected, 2)


@pytest.mark.parametrize(("form", "power"), [("squares", 1), ("squares", 0.5), ("products", 1)])
def test_many_axes_keep_their_digits_in_far_clusters(form, power):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 90, 120)) + 1e7 * (np.arange(90) % 3)[:, None]
    x[0], g = y[0], random.normal(size=90)
    costs = cdist(x, y, "sqeuclidean") ** power if form == "squares" else x @ y.T
    assert_best(best_entries(point_costs(x, y, form, power), g, 3), costs - g, 3)
