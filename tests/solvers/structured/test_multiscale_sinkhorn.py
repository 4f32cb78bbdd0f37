import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from otframe.geometry import PointCloud
from otframe.solvers.structured import multiscale_sinkhorn
from tests.helpers import peak_bytes, random_clouds, squared_distances


@given(
    st.sampled_from([3, 150, 290]),
    st.sampled_from([1, 200]),
    st.integers(1, 3),
    st.sampled_from([1, 0.02]),
    st.integers(0, 99),
)
def check_agreement(n, m, d, epsilon, seed):
    x, a, y, b = random_clouds(n, m, d, seed)
    a[: seed % 3] = 0
    problem = otf.Balanced(
        otf.Measure(x.round(1 + seed % 4), a).normalized(), otf.Measure(y, b), epsilon=epsilon
    )
    solution = otf.solve(problem, "multiscale_sinkhorn")
    assert solution.value == pytest.approx(otf.solve(problem, "sinkhorn").value, abs=1e-8)
    assert solution.certificate().gap < 1e-4
    assert otf.solve(problem, "multiscale_sinkhorn", init=solution).iterations <= 3


def test_it_agrees_with_sinkhorn(monkeypatch):
    monkeypatch.setattr(multiscale_sinkhorn, "_FEW", 40)
    check_agreement()


def test_large_clouds_get_it_with_a_true_residual_in_linear_memory():
    x, a, y, b = random_clouds(7000, 6500, 3)
    problem = otf.Balanced(
        otf.Measure(x, a), otf.Measure(y, b), geometry=PointCloud(x, y, memory_budget=0), epsilon=0.2
    )
    reports, found = [], []
    otf.solve(problem, max_iter=1, on_failure="ignore")  # compiles
    assert peak_bytes(lambda: found.append(otf.solve(problem, progress=reports.append))) < 60e6
    solution, rows, columns = found[0], [], 0
    f, g = solution.potentials
    for part in np.array_split(np.arange(len(x)), 50):
        plan = a[part, None] * b * np.exp((f[part, None] + g - squared_distances(x[part], y)) / 0.2)
        rows, columns = [*rows, *plan.sum(1)], columns + plan.sum(0)
    assert solution.solver == reports[-1].solver == "multiscale_sinkhorn"
    assert solution.residual == pytest.approx(abs(rows - a).sum() + abs(columns - b).sum(), abs=1e-12)
    assert solution.residual <= 1e-6


@pytest.mark.parametrize("few", [100, 2000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_heavy_tails_agree_with_sinkhorn(monkeypatch, few, dtype):
    monkeypatch.setattr(multiscale_sinkhorn, "_FEW", few)
    x, y = np.random.default_rng(0).standard_t(2, size=(2, 700, 2)).astype(dtype)
    problem = otf.Balanced(x, y, epsilon=0.3)
    solution, plain = otf.solve(problem, "multiscale_sinkhorn"), otf.solve(problem, "sinkhorn")
    assert solution.value == pytest.approx(plain.value, rel=1e-3 if dtype is np.float32 else 1e-7)
    assert solution.iterations <= 2 * plain.iterations


def test_merging_spares_an_outlier_and_keeps_the_mass_and_the_mean():
    x, a, _, _ = random_clouds(4000, 1, 2)
    x[0] = 100
    coarse, moved = multiscale_sinkhorn._merged(x, a, 0.1)
    assert len(coarse.points) < 1500 and moved < 0.05
    assert (coarse.points == 100).all(axis=1).sum() == 1
    assert coarse.weights.sum() == pytest.approx(1)
    assert coarse.weights @ coarse.points == pytest.approx(a @ x)
