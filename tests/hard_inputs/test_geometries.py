import numpy as np
import pytest
from scipy import sparse

import otframe as otf
from otframe.geometry import Graph, Grid, SparseCost
from tests.helpers import host


@pytest.mark.parametrize("epsilon", [0, 0.1, 1e-3])
def test_empty_cells_and_tiny_axes(on, epsilon):
    mu, nu = (
        otf.Measure.grid(on(values, "float32"), [[0, 1], [0, 1]])
        for values in ([[1, 0], [0, 0]], [[0, 0], [0, 1]])
    )
    solution = otf.solve(otf.Balanced(mu, nu, epsilon=epsilon))
    assert float(solution.transport_cost) == pytest.approx(2, rel=1e-4)
    assert solution.value.dtype == mu.weights.dtype
    assert all(np.isfinite(host(potential)).all() for potential in solution.potentials)


def test_integer_pixels_in_a_view(on):
    pixels = np.array([[200, 0], [100, 0]], np.uint8)
    mu, nu = otf.Measure.grid(on(pixels, "uint8")), otf.Measure.grid(pixels[:, ::-1])
    assert float(otf.solve(otf.Balanced(mu, nu)).value) == pytest.approx(300 * 0.25)


def test_a_grid_far_from_the_origin(on):
    values = on(np.ones((2, 2)) / 4, "float32")
    mu, nu = (otf.Measure.grid(values, [[at, at + 1], [0, 1]]) for at in (10000, 10001))
    assert float(otf.solve(otf.Balanced(mu, nu, epsilon=0.05)).transport_cost) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: otf.Measure.grid([[1, -1], [1, 1]]), r"values\[0, 1\] is negative"),
        (lambda: otf.Measure.grid([[1, 1], [np.nan, 1]]), r"values\[1, 0\] is NaN"),
        (lambda: otf.Measure.grid(np.ones((2, 0))), "at least one cell"),
        (
            lambda: otf.Measure.grid(np.ones((2, 3)), [[0, 1], [0, 1]]),
            r"\(2, 2\) but values has shape \(2, 3\)",
        ),
        (lambda: otf.Measure.grid(np.ones((2, 2)), [0, 1]), r"axes\[0\] must be a vector"),
        (lambda: Grid([[0, 1]], [[0, 1], [0, 1]]), "one dimension"),
        (lambda: Grid([[0, 1], [0, 1]], cost=otf.costs.Euclidean()), "sum over the axes"),
        (lambda: otf.Balanced(np.ones(3), np.ones(3), Graph(np.ones((2, 2)))), r"shape \(2, 2\)"),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(otf.InputError, match=message):
        declare()


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_untidy_sparse_input(on, epsilon):
    matrix = sparse.coo_array(([0, 1, 2], ([0, 1, 1], [0, 1, 1])))
    half = on([0.5, 0.5])
    solution = otf.solve(otf.Balanced(half, half, SparseCost(matrix), epsilon=epsilon))
    assert float(solution.transport_cost) == pytest.approx(1.5)
    assert matrix.nnz == 3


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize(
    "geometry",
    [
        SparseCost(sparse.csr_array([[1, 0], [2, 0]])),
        SparseCost(sparse.csr_array((2, 2))),
        Graph(np.zeros((2, 2))),
    ],
    ids=repr,
)
def test_infeasible(on, geometry, epsilon):
    with pytest.raises(otf.InfeasibleError):
        otf.solve(otf.Balanced(on([0.6, 0.4]), on([0.5, 0.5]), geometry, epsilon=epsilon))


@pytest.mark.parametrize("huge", [1e32, np.inf])
def test_an_edge_that_only_rounding_would_cross(on, huge):
    adjacency = np.diag([1, huge, 2], 1)
    a, b = on([0.1, 0.2, 0.3, 0.4]), on([0.3, 0, 0.7, 0])
    solution = otf.solve(otf.Balanced(a, b, Graph(adjacency + adjacency.T)))
    assert float(solution.value) == pytest.approx(1)
    assert solution.certificate().gap < 1e-12


def test_a_float32_graph(on):
    a, b = np.random.default_rng(0).dirichlet(np.ones(50), 2)
    graph = Graph(on(np.eye(50, k=1) + np.eye(50, k=-1), "float32"))
    solution = otf.solve(otf.Balanced(on(a, "float32"), on(b, "float32"), graph))
    assert solution.value.dtype == solution.flow.masses.dtype == graph.like.dtype
    assert float(solution.value) == pytest.approx(np.abs(np.cumsum(a - b)).sum(), rel=1e-5)
    assert solution.certificate().gap < 1e-3
