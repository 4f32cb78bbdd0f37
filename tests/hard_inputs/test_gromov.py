import numpy as np
import pytest

import otframe as otf
from otframe.geometry import Graph
from tests.helpers import host, random_clouds

S = np.array([[0.0, 1], [1, 0]])


def relabelled(matrix):
    order = np.random.default_rng(0).permutation(len(matrix))
    return matrix[np.ix_(order, order)]


def compare(on, first, second, dtype="float64", **options):
    return otf.GromovWasserstein(*(otf.Space(distance=on(m, dtype)) for m in (first, second)), **options)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_two_points_leave_the_product_plan(on, dtype):
    assert float(otf.solve(compare(on, S, S, dtype)).value) == 0
    assert float(otf.solve(compare(on, S, S, dtype, epsilon=0.01)).transport_cost) < 1e-5


@pytest.mark.parametrize("hops", [True, False])
@pytest.mark.parametrize("name", ["cycle", "regular", "karate", "hypercube"])
def test_symmetric_graphs_match_a_relabelled_copy(on, name, hops):
    nx = pytest.importorskip("networkx")
    graph = {
        "cycle": lambda: nx.cycle_graph(31),
        "regular": lambda: nx.random_regular_graph(3, 40, seed=0),
        "karate": nx.karate_club_graph,
        "hypercube": lambda: nx.hypercube_graph(5),
    }[name]()
    matrix = nx.to_numpy_array(graph, weight=None)
    spaces = (otf.Space(distance=Graph(on(m)) if hops else on(m)) for m in (matrix, relabelled(matrix)))
    solution = otf.solve(otf.GromovWasserstein(*spaces))
    assert float(solution.value) == 0
    assert solution.certificate().gap < 1e-12


def test_networkx_graphs_are_spaces():
    nx = pytest.importorskip("networkx")
    assert otf.gromov_wasserstein(nx.path_graph(2), nx.Graph([(0, 1, {"weight": 3})])) == pytest.approx(
        2**0.5
    )


@pytest.mark.parametrize("epsilon", [0, 1e-3, 1])
def test_starved_solver_reports_the_four_index_sum(on, epsilon):
    solution = otf.solve(compare(on, S, 3 * S, epsilon=epsilon), max_iter=1, on_failure="ignore")
    plan = host(solution.plan.dense())
    expected = np.einsum("ikjl,ij,kl", (S[:, :, None, None] - 3 * S) ** 2, plan, plan)
    assert float(solution.transport_cost) == pytest.approx(expected)
    assert expected >= 2 - 1e-9
    assert solution.certificate().lower == pytest.approx(2)


@pytest.mark.parametrize("epsilon", [0, 0.02])
def test_stopping_early_is_not_silent(on, epsilon):
    x, _, y, _ = random_clouds(15, 17)
    problem = otf.GromovWasserstein(on(x), on(y), epsilon=epsilon)
    solver = (otf.solvers.GromovSinkhorn if epsilon else otf.solvers.GromovConditionalGradient)(restarts=0)
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(problem, solver, max_iter=1)
    bounds = caught.value.solution.certificate()
    assert not caught.value.solution.local_optimum
    assert bounds.lower <= float(otf.solve(problem, solver).value) <= bounds.upper


def test_directed_graphs(on):
    path = np.array([[0.0, 1, 0], [0, 0, 2], [0, 0, 0]])
    assert float(otf.solve(compare(on, path, relabelled(path))).value) == 0
    assert float(otf.solve(compare(on, path, path.T)).value) > 0.1


@pytest.mark.parametrize("epsilon", [0, otf.Relative(0.1)])
@pytest.mark.parametrize("distance", [None, otf.costs.SqEuclidean()])
def test_zero_diameter(on, distance, epsilon):
    spaces = (otf.Space(on(np.full((n, 2), 0.1)), distance) for n in (5, 1))
    assert float(otf.solve(otf.GromovWasserstein(*spaces, epsilon=epsilon)).value) == pytest.approx(
        0, abs=1e-12
    )


def test_gradient_at_distance_zero():
    torch = pytest.importorskip("torch")
    x = torch.tensor([[0.0, 0], [1, 0]], requires_grad=True)
    otf.gromov_wasserstein(x, x).backward()
    assert x.grad.abs().max() == 0


def test_cancellation_integers_and_zero_weights(on):
    far = otf.Measure(on([10000, 10001, 5], "float32"), on([0.5, 0.5, 0], "float32"))
    assert float(otf.gromov_wasserstein(far, on([0, 3], "float32"))) == pytest.approx(2**0.5)
    assert otf.gromov_wasserstein(np.uint8([0, 200]), np.uint8([200, 0])) == 0


def test_too_many_atoms_are_refused_at_once():
    x = np.zeros((46_341, 2))
    with pytest.raises(otf.TooLargeError, match="SqEuclidean"):
        otf.GromovWasserstein(x, x)
