"""The scaling iteration reads a device once in ten sweeps, in its Newton steps too."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

import otframe as otf
from benchmarks.counting import count_work
from otframe.geometry.stored_kernels import steady_transforms
from otframe.solvers.entropic import balanced_scheme
from otframe.solvers.scaling.newton import Newton
from tests.helpers import host, random_clouds


@pytest.mark.parametrize("price", [math.inf, 0], ids=["anderson", "newton"])
def test_sinkhorn(monkeypatch, price):
    x, _, y, _ = random_clouds(40, 40)
    monkeypatch.setattr(balanced_scheme, "pair_newton_price", lambda geometry: price)
    turns, turn = [], Newton.turn
    monkeypatch.setattr(Newton, "turn", lambda *arguments: turns.append(turn(*arguments)))
    counts = count_work(otf.Balanced(x, y, epsilon=0.003), tol=1e-9, max_iter=400)
    assert bool(turns) == (price == 0)
    assert counts["iterations"] >= 100
    assert counts["reads"] <= counts["iterations"] / 10 + 10  # the rounding floor, and the last check


def test_symmetric_sinkhorn():
    x = random_clouds(40, 40)[0]
    counts = count_work(otf.Balanced(x, x, epsilon=0.3), "symmetric_sinkhorn")
    assert 0 < counts["reads"] <= counts["iterations"] / 10


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-12), ("float32", 1e-5)])
def test_stored_kernels_give_the_soft_min(on, dtype, error):
    random = np.random.default_rng(0)
    costs = np.where(random.random((9, 12)) < 0.2, np.inf, 10 * random.random((9, 12)))
    with otf.use_kernels(False):
        transforms = steady_transforms(otf.geometry.CostMatrix(on(costs, dtype)), 0.1, 1e-7)
    g = np.r_[-np.inf, np.zeros(11)]
    for _ in range(25):
        g = g + random.normal(0.3, 0.05, 12)
        assert host(transforms.rows(on(g))) == pytest.approx(
            -0.1 * logsumexp((g - costs) / 0.1, axis=1), abs=error
        )
