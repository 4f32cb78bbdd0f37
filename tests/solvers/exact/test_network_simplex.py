import array_api_strict
import numpy as np
import ot
import pytest
import torch
from scipy.spatial.distance import cdist

import otframe as otf

X, Y = np.random.default_rng(0).normal(size=(2, 150, 3))
OPTIMUM = ot.emd2([], [], cdist(X, Y, "sqeuclidean"))
LIBRARIES = {
    "numpy": np.asarray,
    "torch": torch.from_numpy,
    "strict": lambda array: array_api_strict.asarray(array, device=array_api_strict.Device("device1")),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.parametrize("stored", [False, True])
def test_every_library_gets_a_closed_certificate(library, dtype, accuracy, stored):
    x, y, matrix = (LIBRARIES[library](part.astype(dtype)) for part in (X, Y, cdist(X, Y, "sqeuclidean")))
    solution = otf.solve(otf.Balanced(x, y, matrix if stored else None), "network_simplex")
    assert float(solution.value) == pytest.approx(OPTIMUM, rel=accuracy)
    assert float(solution.certificate().gap) <= accuracy
    assert (solution.potentials[0].dtype, solution.potentials[0].device) == (x.dtype, x.device)


@pytest.mark.parametrize("max_iter", [1, 700])
def test_an_early_stop_is_reported_and_still_brackets(max_iter):
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(otf.Balanced(X, Y), "network_simplex", max_iter=max_iter)
    solution = caught.value.solution
    assert solution.iterations == max_iter
    assert solution.certificate().lower <= OPTIMUM <= solution.certificate().upper


def test_a_warm_start_saves_pivots():
    problem = otf.Balanced(X, Y)
    first = otf.solve(problem, "network_simplex")
    again = otf.solve(problem, "network_simplex", init=first)
    assert again.value == pytest.approx(OPTIMUM, rel=1e-12)
    assert again.iterations < first.iterations


@pytest.mark.parametrize(
    ("a", "b", "costs", "value"),
    [
        ([1, 1e-30], [1], [[1], [1e32]], 101),
        ([1, 1.2e-18], [1], [[0], [1e20]], 120),
        ([1, 3e-30], [1, 1e-30], [[1, 1e32], [1e32, 0]], 201),
        ([1, 1e-30, 1e-30], [1, 1e-30], [[1, 9e32], [1e32, 0], [2e32, 0]], 101),
        ([1, 1e-300], [1, 1e-300], [[1, np.inf], [np.inf, 5]], 1),
    ],
)
def test_a_light_atom_pays_its_huge_cost(a, b, costs, value):
    for problem in (otf.Balanced(a, b, np.array(costs)), otf.Balanced(b, a, np.array(costs).T)):
        solution = otf.solve(problem, "network_simplex")
        bounds = solution._bounds()
        assert [bounds.lower, solution.value, bounds.upper] == pytest.approx([value] * 3, rel=1e-12)


def test_leaving_out_a_light_atom_does_not_lower_the_upper_bound():
    problem = otf.Balanced([1, 1e-30], [1], np.array([[1], [1e32]]))
    plan = otf.plans.SparsePlan(np.array([0]), np.array([0]), np.array([1.0]), (2, 1))
    assert otf.solve(problem)._replace(plan=plan)._bounds().upper == pytest.approx(101)
