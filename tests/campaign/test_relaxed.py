"""Penalties, partial masses and regularisers that the recipes do not reach."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from otframe.divergences import KL, TV, Burg, ChiSquare, Hellinger, JensenShannon, Power
from tests.campaign.judge import degenerate_data, judge
from tests.divergences.test_divergences import NaiveKL
from tests.helpers import squared_distances
from tests.problems.test_relaxed import Tolerant

SMOOTH = [
    Burg,
    ChiSquare,
    Hellinger,
    JensenShannon,
    NaiveKL,
    *(lambda weight, gamma=gamma: Power(gamma, weight) for gamma in (-1, 0.8, 1.5, 3)),
]
PENALTIES = [KL, KL, TV, TV, Tolerant, *SMOOTH]


@st.composite
def pairs(draw, surpluses):
    """Two weight vectors, their geometry, the unit of ε and of penalties, and the largest cost."""
    data = draw(degenerate_data())
    dtype = draw(st.sampled_from([np.float64, np.float64, np.float32]))
    mass = draw(st.sampled_from([1, 1, 1e-6, 1e4]))
    a, b = mass * data.a, mass * draw(st.sampled_from(surpluses)) * data.b
    x, y, a, b = (array.astype(dtype) for array in (data.x, data.y, a, b))
    geometry, costs = otf.geometry.PointCloud(x, y, memory_budget=data.memory_budget), squared_distances(x, y)
    if share := draw(st.sampled_from([0, 0, 0, 0.2, 0.7])):
        forbidden = np.random.default_rng(draw(st.integers(0, 99))).random(costs.shape) < share
        geometry = otf.geometry.CostMatrix(np.where(forbidden, dtype(np.inf), costs))
    return a, b, geometry, data.unit**2, max(float(costs.max()), data.unit**2)


@st.composite
def unbalanced(draw):
    a, b, geometry, unit, cost = draw(pairs([1, 1.5, 1e-6, 1e3]))
    weights = [unit * draw(st.sampled_from([1, 1, 1e-3, 100, 1e8])) for _ in "ab"]
    penalty = [draw(st.sampled_from(PENALTIES))(weight) for weight in weights]
    penalty = draw(st.sampled_from([penalty, penalty[0], (penalty[0], None), (None, penalty[1])]))
    options = {"penalty": penalty, "epsilon": draw(st.sampled_from([0, 0.1 * unit]))}
    return lambda: otf.Unbalanced(a, b, geometry=geometry, **options), cost * float(max(a.sum(), b.sum()))


@st.composite
def partial(draw):
    a, b, geometry, unit, cost = draw(pairs([1, 1.5, 1e-6, 1e3]))
    share = draw(st.sampled_from([1e-12, 1e-4, 0.5, 1 - 1e-5, 1 - 1e-13, 1]))
    mass, epsilon = share * float(min(a.sum(), b.sum())), draw(st.sampled_from([0, 0.1 * unit]))
    return lambda: otf.Partial(a, b, geometry=geometry, mass=mass, epsilon=epsilon), cost * mass


@st.composite
def regularised(draw):
    a, b, geometry, unit, cost = draw(pairs([1]))
    options = {"regularizer": draw(st.sampled_from(SMOOTH))(1.0), "epsilon": 0.1 * unit}
    return lambda: otf.Balanced(a, b, geometry=geometry, **options), cost * float(a.sum())


@st.composite
def bottleneck(draw):
    a, b, geometry, _, cost = draw(pairs([1]))
    return lambda: otf.Bottleneck(a, b, geometry=geometry), cost


@given(case=unbalanced())
def test_unbalanced(case):
    judge(case[0], scale=case[1])


@given(case=partial())
def test_partial(case):
    judge(case[0], scale=case[1])


@given(case=regularised())
def test_regularised(case):
    judge(case[0], scale=case[1])


@given(case=bottleneck())
def test_bottleneck(case):
    judge(case[0], scale=case[1])
