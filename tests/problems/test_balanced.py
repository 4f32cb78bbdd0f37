import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import otframe as otf
from otframe.plans import DensePlan
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 999), st.sampled_from([0, 0.3]), st.booleans())
def test_the_certificate_brackets_whatever_a_solver_returns(n, m, seed, epsilon, forbid):
    x, a, y, b = random_clouds(n, m, seed=seed)
    random = np.random.default_rng(seed)
    a, b, costs = 3 * a, 3 * b, squared_distances(x, y) - 1
    if forbid and a[0] + b[0] < 2.5:
        costs[0, 0] = np.inf
    optimum = textbook_sinkhorn(a, b, costs, epsilon)[0] if epsilon else highs_value(a, b, costs)
    plan, potentials = (
        DensePlan(random.random((n, m)) * np.isfinite(costs)),
        (random.random(n), random.random(m)),
    )
    problem = otf.Balanced(a, b, costs, epsilon=epsilon)
    bounds = problem.certify(problem.evaluate(otf.Result(plan, potentials)))
    assert -np.inf < bounds.lower - 1e-9 <= optimum <= bounds.upper + 1e-9 < np.inf


@pytest.mark.parametrize(("cost", "metric"), [(None, "sqeuclidean"), (otf.costs.Euclidean(), "euclidean")])
def test_relative_epsilon(on, cost, metric):
    x, a, y, b = random_clouds(6, 9, 3)
    deviation = np.sqrt(np.cov(cdist(x, y, metric).ravel(), aweights=np.outer(a, b).ravel(), ddof=0))
    measures = otf.Measure(on(x), on(2 * a)), otf.Measure(on(y), on(2 * b))
    assert otf.Balanced(*measures, cost, epsilon=otf.Relative(0.1)).epsilon == pytest.approx(0.1 * deviation)


def test_relative_epsilon_of_a_constant_cost(on):
    costs = on([[0.7, 0.7, np.inf], [0.7, 0.7, 0.7]])
    assert otf.Balanced([0.3, 0.7], [0.2, 0.7, 0.1], costs, epsilon=otf.Relative(0.1)).epsilon == 0.1


def test_the_regularizers_weight_counts():
    x, _, y, _ = random_clouds(4, 5)
    weighted = otf.Balanced(x, y, epsilon=0.1, regularizer=otf.divergences.KL(3))
    assert otf.solve(weighted).value == pytest.approx(otf.solve(otf.Balanced(x, y, epsilon=0.3)).value)


def test_exact_map_and_interpolant_of_a_translation(on):
    x = random_clouds(9, 1)[0]
    solution = otf.solve(otf.Balanced(on(x), on(x[::-1] + 2)))
    assert np.allclose(host(solution.map()), x + 2)
    assert np.allclose(host(solution.map(on(x[:4] + 1e-6))), x[:4] + 2)
    assert float(otf.wasserstein(solution.interpolate(0.25), on(x + 0.5))) < 1e-7


def test_entropic_map_extends_to_new_points(on):
    x, a, y, b = random_clouds(6, 8)
    solution = otf.solve(otf.Balanced(otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b)), epsilon=0.5))
    assert np.allclose(host(solution.map()), host(solution.plan.dense()) @ y / a[:, None], atol=1e-5)
    new = np.array([[0.3, 0.1], [2, -1]])
    weights = b * np.exp((host(solution.potentials[1]) - squared_distances(new, y)) / 0.5)
    assert np.allclose(host(solution.map(new)), weights @ y / weights.sum(1, keepdims=True))
    assert np.allclose(host(solution.map([[1e4, 0]])), y[y[:, 0].argmax()])
    middle = solution.interpolate(0.5)
    assert np.allclose(host(middle.weights) @ host(middle.points), (a @ x + b @ y) / 2, atol=1e-5)


def test_an_empty_atom_is_mapped_with_its_neighbour(on):
    source = otf.Measure(on([[0, 0], [9, 0], [10, 0]]), on([0.5, 0, 0.5]))
    assert host(otf.solve(otf.Balanced(source, on([[1, 1], [7, 1]]))).map())[:, 0].tolist() == [1, 7, 7]


def test_curved_costs_move_along_their_geodesics(on):
    around = otf.solve(otf.Balanced(otf.Measure(on([0.9])), otf.Measure(on([0.3])), otf.costs.Circle()))
    assert host(around.interpolate(0.5).points) == pytest.approx(0.1)
    assert host(around.map()) == pytest.approx(0.3)
    for target in ([0, 1, 0], [-1, 0, 0]):
        over = otf.solve(otf.Balanced(on([[1, 0, 0]]), on([target]), otf.costs.Sphere()))
        point = host(over.interpolate(1 / 3).points)[0]
        assert np.linalg.norm(point) == pytest.approx(1)
        assert np.arccos(point[0]) == pytest.approx(np.arccos(target[0]) / 3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: otf.Balanced([1.0, 2.0], [3.0, 4.0]), r"Measure\(source\).*Measure\.histogram\(source\)"),
        (lambda: otf.Balanced([[0]], [[1]], "euclidean"), r"costs\.Euclidean\(\)"),
        (lambda: otf.Balanced([[0]], [[1]], otf.costs.Euclidean), "instance"),
        (lambda: otf.Balanced([[0]], [[1]], epsilon=-1), "epsilon must be finite, at least 0"),
        (lambda: otf.Balanced([1], [1], [[1]], geometry=otf.geometry.CostMatrix([[1]])), "not both"),
        (lambda: otf.Balanced(otf.Measure.histogram([1]), [[1]]), "no positions"),
        (lambda: otf.Measure([[1, 2], [3]]), "rectangular"),
        (lambda: otf.Measure(["a"]), "numbers"),
        (lambda: otf.Measure([1j]), "real"),
        (lambda: otf.Measure([0, 1], [0, 0]), "all zero"),
        (lambda: otf.Measure([0, 1], [1]), r"weights has shape \(1,\)"),
        (lambda: otf.solve(otf.Balanced([1], [1], [[1]])).map(), "needs positions"),
        (lambda: otf.solve(otf.Balanced([[0, 0]], [[1, 1]])).map([[1, 2, 3]]), r"\(k, 2\)"),
        (lambda: otf.solve(otf.Balanced([[0]], [[1]])).interpolate(2), "at most 1"),
    ],
)
def test_bad_input_names_the_cause(declare, message):
    with pytest.raises(otf.InputError, match=message):
        declare()


def test_frames_and_samples():
    frame = pd.DataFrame({"u": [0, 1], "v": pd.array([0, 0], dtype="Int64")})
    assert otf.solve(otf.Balanced(otf.Measure(frame, pd.Series([0.5, 0.5])), frame + 1)).value == 2
    assert otf.wasserstein([0, 1, 3], [5, 6, 8], p=1) == pytest.approx(5)


def test_measures_are_immutable_snapshots(on):
    points = np.array([[0.0], [1.0]])
    measure = otf.Measure(points, [1, 3])
    points += 1
    assert measure.points[0, 0] == 0
    assert measure.mass == 4
    assert measure.normalized().weights.tolist() == [0.25, 0.75]
    assert host(measure.to(on.backend).push(lambda x: 2 * x).points).tolist() == [[0], [2]]
    with pytest.raises(AttributeError, match="immutable"):
        measure.weights = None


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_solutions_pickle_and_print(on, epsilon):
    x, _, y, _ = map(on, random_clouds(4, 5))
    solution = otf.solve(otf.Balanced(x, y, otf.costs.Mahalanobis(np.eye(2)), epsilon=epsilon))
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.certificate() == solution.certificate()
    assert all(
        word in repr(copy) for word in (f"{float(solution.value):.8g}", "converged", solution.solver, "4×5")
    )


def test_relative_epsilon_of_sparse_costs():
    matrix = sparse.random_array((6, 7), density=0.5, rng=0)
    problem = otf.Balanced(
        np.ones(6) / 6, np.ones(7) / 7, otf.geometry.SparseCost(matrix), epsilon=otf.Relative(2)
    )
    assert problem.epsilon == pytest.approx(2 * matrix.data.std())
