import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from tests.geometry.test_grid import SHAPES, image
from tests.helpers import host


def rearranged(u, v, xs, ys):
    """The definition, with POT for each monotone coupling."""
    if not xs:
        return np.ones((1, 1))
    a, b = (w.reshape(len(w), -1).sum(1) for w in (u, v))
    first, empty = ot.emd_1d(xs[0], ys[0], a / a.sum(), b / b.sum()), np.zeros((u[0].size, v[0].size))
    return np.block(
        [
            [
                mass * rearranged(u[i], v[j], xs[1:], ys[1:]) if mass > 1e-14 else empty
                for j, mass in enumerate(row)
            ]
            for i, row in enumerate(first)
        ]
    )


@given(SHAPES, st.integers(0, 99))
@settings(max_examples=10)
def check_plans(on, shapes, seed):
    random = np.random.default_rng(seed)
    mu, nu = (
        otf.Measure.grid(on(image(shape, random)), [on(random.permutation(size)) for size in shape])
        for shape in shapes
    )
    plan = otf.knothe_rosenblatt(mu, nu)
    expected = rearranged(
        host(mu.values), host(nu.values), *([host(axis) for axis in m.axes] for m in (mu, nu))
    )
    assert host(plan.dense()) == pytest.approx(expected, abs=1e-12)
    assert host(plan.T.dense()) == pytest.approx(host(otf.knothe_rosenblatt(nu, mu).dense()))
    assert np.isfinite(host(plan.map())).all()


def test_the_plan_is_the_recursive_monotone_coupling(on):
    check_plans(on)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_stretched_and_shifted_grid_gives_that_map(on, dtype):
    values, axes = image((4, 5), np.random.default_rng(0), empty=0), [np.arange(4), np.arange(5)]
    mu = otf.Measure.grid(on(values, dtype), axes)
    plan = otf.knothe_rosenblatt(mu, otf.Measure.grid(on(values, dtype), [2 * axes[0], axes[1] + 7]))
    assert plan.map().dtype == mu.weights.dtype
    assert host(plan.map()) == pytest.approx(host(mu.points) * [2, 1] + [0, 7], abs=1e-6)
    assert host(plan.map([[1.2, 3.3], [-9, 0]])) == pytest.approx(np.array([[2.4, 10.3], [-1, 7]]))


def test_the_map_carries_one_density_to_the_other():
    random = np.random.default_rng(1)
    target = image((3, 4), random)
    plan = otf.knothe_rosenblatt(otf.Measure.grid(np.ones((5, 5)) / 25), otf.Measure.grid(target))
    even = otf.Measure.grid(np.ones((400, 400))).points
    counts = np.histogramdd(plan.map(even), [np.arange(4) / 4, np.arange(5) / 4])[0]
    assert counts / len(even) == pytest.approx(target, abs=3e-3)
    assert not counts[target == 0].any()


def test_gradients_reach_the_values_and_the_points():
    random = np.random.default_rng(2)
    inputs = [
        torch.tensor(random.uniform(0.1, 0.6, shape), requires_grad=True)
        for shape in ((2, 3), (3, 2), (4, 2))
    ]

    def outputs(u, v, points):
        plan = otf.knothe_rosenblatt(*(otf.Measure.grid(values).normalized() for values in (u, v)))
        return plan.dense(), plan.map(points)

    assert torch.autograd.gradcheck(outputs, inputs)


def test_bad_arguments():
    square = otf.Measure.grid(np.ones((2, 2)))
    for other, message in (
        (otf.Measure(np.eye(2)), "target must be a Measure.grid"),
        (otf.Measure.grid(np.ones(4)), "same number of axes"),
        (square.normalized(), "equal masses"),
    ):
        with pytest.raises(otf.InputError, match=message):
            otf.knothe_rosenblatt(square, other)
