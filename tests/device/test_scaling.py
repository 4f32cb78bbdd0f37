"""The scaling iteration reads a device once in ten sweeps, in its Newton steps too."""

import math

import pytest

import otframe as otf
from benchmarks.counting import count_work
from otframe.solvers.entropic import balanced_scheme
from otframe.solvers.scaling.newton import Newton
from tests.helpers import random_clouds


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
