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
