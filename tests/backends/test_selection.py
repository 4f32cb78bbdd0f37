import importlib.util
import subprocess
import sys

import array_api_strict
import numpy as np
import pytest
import torch

import otframe as otf
from otframe.backends import Place
from tests.helpers import host, random_clouds

X, _, Y, _ = random_clouds(5, 7)


class Spy(otf.solvers.Sinkhorn):
    takes_numpy_views = False

    def solve(self, problem, run):
        self.place = Place.of(problem.like)
        return super().solve(problem, run)


def worked_on(**options):
    spy = Spy()
    otf.solve(otf.Balanced(X, Y, epsilon=1), spy, **options)
    return spy.place


def test_the_argument_beats_the_context_beats_the_variable(monkeypatch):
    assert worked_on().adapter.name == "numpy"
    monkeypatch.setenv("OTFRAME_BACKEND", "torch")
    assert worked_on().adapter.name == "torch"
    with otf.use_backend("strict:device2"):
        assert worked_on().device == array_api_strict.Device("device2")
        assert worked_on(backend=otf.Backend("numpy", dtype=np.float32)).dtype == "float32"
    assert worked_on().adapter.name == "torch"


@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "work", ["numpy", "torch", pytest.param(otf.Backend("strict", "no_float64", "float32"), id="no_float64")]
)
def test_results_come_back_to_the_inputs(on, work, dtype, epsilon):
    x = on(X, dtype)
    problem = otf.Balanced(x, on(Y, dtype), epsilon=epsilon)
    solution = otf.solve(problem, backend=work)
    assert solution.problem is problem
    results = (
        solution.value,
        solution.transport_cost,
        *solution.potentials,
        solution.plan.dense(),
        solution.map(X),
    )
    assert {Place.of(result) == Place.of(x) for result in results} == {True}
    assert float(solution.value) == pytest.approx(
        otf.solve(otf.Balanced(X, Y, epsilon=epsilon)).value, rel=1e-4
    )


def test_to_moves_the_data_for_good():
    problem = otf.Balanced(X, Y, otf.costs.Mahalanobis(np.eye(2))).to(
        otf.Backend("torch", dtype=torch.float32)
    )
    assert otf.solve(problem).value.dtype == problem.cost.A.dtype == torch.float32


def test_a_cost_written_for_one_library_runs_in_every_deployment(backend):
    problem = otf.Balanced(X, Y, lambda u, v: np.linalg.norm(u - v, axis=-1).astype(float))
    assert otf.solve(problem, backend=backend).value == pytest.approx(otf.wasserstein(X, Y, p=1))


def test_mixed_inputs_meet():
    assert otf.Measure(torch.ones(2, 1), [0.5, 0.5]).weights.dtype == torch.float32
    assert otf.Measure(torch.ones(2, 1, dtype=torch.bfloat16)).points.dtype == torch.float32
    assert otf.wasserstein(X, torch.from_numpy(Y).float()).dtype == torch.float64
    with pytest.raises(otf.InputError, match="two places"):
        otf.Balanced(torch.from_numpy(X), array_api_strict.asarray(Y))


def test_torch_without_kernels_agrees():
    problem = otf.Balanced(torch.from_numpy(X), torch.from_numpy(Y), epsilon=0.1)
    with otf.use_kernels(False):
        portable = otf.solve(problem)
    assert np.allclose(host(portable.plan.dense()), host(otf.solve(problem).plan.dense()), atol=1e-6)


@pytest.mark.parametrize(
    ("choice", "advice"),
    [
        ("jax", "register_backend"),
        ("torch:cuda:99", '"torch:cpu"'),
        ("numpy:cuda", '"numpy:cpu"'),
        ("strict:no_float64", '"float32"'),
        *([] if importlib.util.find_spec("cupy") else [("cupy", "pip install cupy-cuda12x")]),
    ],
)
def test_a_missing_backend_says_what_to_do(choice, advice):
    with pytest.raises(otf.BackendError, match=advice):
        otf.solve(otf.Balanced(X, Y), backend=choice)


def test_importing_otframe_is_light():
    script = "import sys, otframe; print({'torch', 'cupy', 'numba', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
