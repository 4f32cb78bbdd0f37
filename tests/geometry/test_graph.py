import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import floyd_warshall

import otframe as otf
from otframe.geometry import Graph
from tests.helpers import highs_value, host, peak_bytes, textbook_sinkhorn


def random_graph(n, seed, directed=False, density=0.4):
    """Whole lengths, so that paths tie; and weights with zeros among them."""
    random = np.random.default_rng(seed)
    lengths = random.integers(1, 4, (n, n)) * (random.random((n, n)) < density)
    a, b = random.integers(0, 4, (2, n)) + np.eye(n)[random.integers(n, size=2)]
    return (lengths if directed else np.maximum(lengths, lengths.T)).astype(float), a / a.sum(), b / b.sum()


@given(st.integers(1, 12), st.integers(0, 999), st.booleans())
def check_flow(on, n, seed, directed):
    adjacency, a, b = random_graph(n, seed, directed)
    distances = floyd_warshall(adjacency)
    problem = otf.Balanced(on(a), on(b), geometry=Graph(sparse.csr_array(adjacency)))
    expected = highs_value(a, b, distances)
    if expected == np.inf:
        with pytest.raises(otf.InfeasibleError, match="No edge leaves"):
            otf.solve(problem)
        return
    assert otf.explain(problem).solver == "edge_flow"
    for solver in ("edge_flow", "network_simplex"):
        solution = otf.solve(problem, solver)
        plan, flow, (f, g) = host(solution.plan.dense()), host(solution.flow.dense()), solution.potentials
        assert float(solution.value) == pytest.approx(expected, abs=1e-12)
        assert np.r_[plan.sum(1), plan.sum(0)] == pytest.approx(np.r_[a, b], abs=1e-14)
        assert plan[plan > 0] @ distances[plan > 0] == pytest.approx(expected, abs=1e-12)
        assert flow.sum(1) - flow.sum(0) == pytest.approx(a - b, abs=1e-14)
        assert not flow[adjacency == 0].any()
        assert (host(f)[:, None] + host(g) <= distances + 1e-12).all()
        assert solution.certificate().gap < 1e-12
    early = otf.solve(problem, max_iter=1, on_failure="ignore").certificate()
    assert early.lower - 1e-12 <= expected <= early.upper + 1e-12


def test_the_flow_agrees_with_transport_on_the_distances(on):
    check_flow(on)


@pytest.mark.parametrize("budget", [0, np.inf])
@pytest.mark.parametrize(("p", "epsilon"), [(2, 0), (0.5, 0), (1, 0.5), (2, 1)])
def test_other_powers_and_entropy(on, p, epsilon, budget):
    adjacency, a, b = random_graph(9, 1, directed=True, density=0.5)
    costs = floyd_warshall(adjacency) ** p
    problem = otf.Balanced(on(a), on(b), Graph(on(adjacency), p, memory_budget=budget), epsilon=epsilon)
    expected = textbook_sinkhorn(a, b, costs, epsilon)[0] if epsilon else highs_value(a, b, costs)
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(expected)
    assert solution.certificate().gap < 1e-4


@pytest.mark.parametrize(("p", "epsilon"), [(1, 0), (2, 0), (1, 0.5), (0.5, 0.3)])
def test_gradients_in_the_lengths(p, epsilon):
    adjacency, a, b = random_graph(8, 2, directed=True, density=0.6)
    noise, direction = np.random.default_rng(0).random((2, 8, 8)) * (adjacency > 0)

    def value(lengths):
        return otf.solve(otf.Balanced(a, b, Graph(lengths, p), epsilon=epsilon), tol=1e-10).value

    lengths = torch.tensor(adjacency + noise, requires_grad=True)
    (-3 * value(lengths)).backward()
    ahead, behind = (value(adjacency + noise + step * direction) for step in (1e-6, -1e-6))
    assert np.vdot(host(lengths.grad), direction) == pytest.approx(-3 * (ahead - behind) / 2e-6, rel=1e-5)


def test_networkx_graphs_keep_their_order_directions_and_shortest_parallel_edge():
    graph = nx.MultiDiGraph([("c", "a", {"weight": 5}), ("c", "a", {"weight": 2}), ("a", "b")])
    expected = [[0, 2, 3], [np.inf, 0, 1], [np.inf, np.inf, 0]]
    assert Graph(graph).block(slice(None), slice(None)).tolist() == expected
    assert otf.solve(otf.Balanced([0, 0, 0, 1], [1, 0, 0, 0], Graph(nx.path_graph(4)))).value == 3


def test_a_long_path_takes_linear_memory_and_warm_starts():
    n = 4000
    a, b = np.random.default_rng(0).dirichlet(np.ones(n), 2)
    graph = Graph(sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1]))
    problem = pickle.loads(pickle.dumps(otf.Balanced(a, b, geometry=graph)))
    solution = otf.solve(problem)
    assert solution.value == pytest.approx(np.abs(np.cumsum(a - b)).sum())
    assert solution.certificate().gap < 1e-9
    assert peak_bytes(lambda: otf.solve(problem).certificate()) < 1000 * n
    assert otf.solve(problem, init=solution).value == pytest.approx(solution.value)


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        ([[0, -1], [1, 0]], r"adjacency\[0, 1\] is negative"),
        ([[0, 1], [np.nan, 0]], r"adjacency\[1, 0\] is NaN"),
        (np.ones((2, 3)), "square"),
        (sparse.csr_array((2, 3)), "square"),
        (nx.Graph(), "no nodes"),
    ],
)
def test_bad_adjacencies(adjacency, message):
    with pytest.raises(otf.InputError, match=message):
        Graph(adjacency)
