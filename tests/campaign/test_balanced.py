"""`Balanced` with each cost and geometry, and what is then asked of its solution, on degenerate data."""

from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse

import otframe as otf
from otframe import costs
from otframe.geometry import Graph, PointCloud, SparseCost
from tests.campaign.judge import degenerate_data, judge
from tests.helpers import Library, highs_value, host, squared_distances

some_examples = settings(max_examples=settings().max_examples // 5)
ratios = st.sampled_from([0, 0, 1e-3, 0.05, 1, 1e3])
dtypes = st.sampled_from(["float64", "float64", "float32"])

# Each takes the length of the data.
COSTS = {
    "squares": lambda length: costs.SqEuclidean(),
    "euclidean": lambda length: costs.Euclidean(),
    "concave": lambda length: costs.Power(0.5),
    "cubes": lambda length: costs.Power(3, norm=3),
    "taxicab": lambda length: costs.Power(1, norm=1),
    "maximum": lambda length: costs.Power(2, norm=np.inf),
    "cosine": lambda length: costs.Cosine(),
    "sphere": lambda length: costs.Sphere(1),
    "torus": lambda length: costs.Circle(1.5, period=length / 2),
    "cone": lambda length: costs.HellingerKantorovich(length),
    "singular": lambda length: costs.Mahalanobis([[1, 1], [1, 1]]),
    "indefinite": lambda length: costs.Mahalanobis([[1, 3], [0, -1]]),
    "bilinear": lambda length: costs.Bilinear([[-1, 0.5], [0, 2]]),
    "function": lambda length: lambda u, v: abs(u[..., 0] - v[..., 1]) - length,
}


def length_of(data):
    return float(max(abs(data.x).max(), abs(data.y).max())) or 1.0


def size_of(matrix):
    return abs(matrix[np.isfinite(matrix)]).max(initial=0) or 1.0


def between_clouds(data, cost, ratio, send=np.asarray):
    x, a, y, b = map(send, data[:4])
    geometry = PointCloud(x, y, cost, memory_budget=data.memory_budget)
    return otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), geometry=geometry, epsilon=otf.Relative(ratio))


def judged_at_size(declare, size, dtype, closes=True):
    epsilon = 0
    with suppress(otf.OTFrameError):
        epsilon = declare().epsilon  # the bounds are widened by its rounding too
    # An ε near the rounding of the potentials leaves the plan's entries, and so the upper bound, imprecise.
    coarse = 0 < epsilon < (1e-9 if dtype == "float64" else 1e-5) * size
    return judge(declare, scale=max(size, 1e-3 * epsilon), closes=closes and not coarse), epsilon


def judged(declare, matrix, data, dtype, closes=True):
    """The certificate reads the costs through the geometry, so HiGHS checks those."""
    solution, epsilon = judged_at_size(declare, size_of(matrix), dtype, closes)
    if solution is not None and solution.converged and not epsilon and np.isfinite(matrix).all():
        expected = highs_value(data.a, data.b, matrix / size_of(matrix))
        assert not np.isfinite(expected) or abs(float(solution.value) / size_of(matrix) - expected) < 1e-3
    return solution


@pytest.mark.parametrize("name", COSTS)
@some_examples
@given(data=degenerate_data(), ratio=ratios, dtype=dtypes, kernels=st.booleans())
def test_each_cost(name, data, ratio, dtype, kernels):
    cost = COSTS[name](length_of(data))
    with otf.use_kernels(kernels):
        matrix = cost(data.x[:, None], data.y[None])
        judged(lambda: between_clouds(data, cost, ratio, lambda u: u.astype(dtype)), matrix, data, dtype)


@pytest.mark.parametrize("kind", ["matrix", "negative", "huge", "forbidden", "sparse"])
@some_examples
@given(data=degenerate_data(), ratio=ratios, dtype=dtypes, seed=st.integers(0, 99))
def test_each_matrix(kind, data, ratio, dtype, seed):
    matrix = squared_distances(data.x, data.y)
    size, absent = size_of(matrix), np.random.default_rng(seed).random(matrix.shape) < 0.2
    if kind == "negative":
        matrix = -matrix - 10 * size
    elif kind != "matrix":
        matrix = np.where(absent, 1e12 * size if kind == "huge" else np.inf, matrix)
    a, b, cost = (array.astype(dtype) for array in (data.a, data.b, matrix))
    if kind == "sparse":
        cost = SparseCost(sparse.coo_array((cost[~absent], np.nonzero(~absent)), shape=cost.shape))
    # An atom that is lighter than the rounding of the mass may have nowhere to go.
    stranded = np.isinf(matrix).any() and min(a[a > 0].min(), b[b > 0].min()) < 1e-6
    judged(lambda: otf.Balanced(a, b, cost, epsilon=ratio * size), matrix, data, dtype, closes=not stranded)


@some_examples
@given(data=degenerate_data(), ratio=ratios, dtype=dtypes, p=st.sampled_from([1, 2]), grid=st.booleans())
def test_grids_and_graphs(data, ratio, dtype, p, grid):
    if grid:
        images = [np.outer(weights[:4], weights[-3:]) for weights in (data.a, data.b)]
        assume(all(image.sum() > 1e-30 for image in images))
        axes = [[x[:4, 0], x[-3:, 1]] for x in (data.x, data.y)]
        measures = [
            otf.Measure.grid((u / u.sum()).astype(dtype), v) for u, v in zip(images, axes, strict=True)
        ]
        cost, size = costs.Power(p, norm=p), 2 * (2 * length_of(data)) ** p
    else:
        measures = data.a.astype(dtype), data.a[::-1].astype(dtype)
        lengths = np.triu(np.tril(np.sqrt(squared_distances(data.x, data.x)), 2), -2)
        cost, size = Graph(lengths.astype(dtype), p), (lengths.sum() or 1.0) ** p
    judged_at_size(lambda: otf.Balanced(*measures, cost, epsilon=otf.Relative(ratio)), size, dtype)


@some_examples
@given(data=degenerate_data(), ratio=ratios, dtype=dtypes, name=st.sampled_from(list(COSTS)))
def test_a_plan_acts_as_its_matrix(backend, data, ratio, dtype, name):
    on, cost = Library(backend), COSTS[name](length_of(data))
    matrix = cost(data.x[:, None], data.y[None])
    solution = judged(lambda: between_clouds(data, cost, ratio, lambda u: on(u, dtype)), matrix, data, dtype)
    assume(solution is not None and solution.converged)
    plan, dense = solution.plan, host(solution.plan.dense())
    tolerance = 1e-9 + 4 * solution.residual + (1e-3 if dtype == "float32" else 0)
    u, v = np.cos(np.arange(len(data.a))), np.sin(np.arange(len(data.b)))
    for found, expected in [
        (plan @ on(v, dtype), dense @ v),
        (u @ plan, u @ dense),
        (plan.T.dense(), dense.T),
        (plan.sparse().toarray(), dense),
        (plan.marginals[0], data.a),
        (plan.marginals[1], data.b),
        (plan.glue(plan.T).marginals[1], data.a),
        (solution.interpolate(0.3).mass, 1),
    ]:
        assert np.allclose(host(found), expected, rtol=0, atol=tolerance)
    paid = (dense * np.where(dense > 0, matrix, 0)).sum()
    assert abs(float(solution.transport_cost) - paid) <= 10 * tolerance * size_of(matrix)
    assert (dense[tuple(map(host, plan.sample(5)))] > 0).all()
    finite = [*solution.potentials, solution.map(), solution.map(data.y), solution.interpolate(0.3).points]
    assert all(np.isfinite(host(array)).all() for array in finite) or name == "cone"


@pytest.mark.parametrize("quantity", ["value", "transport_cost", "map"])
@some_examples
@given(data=degenerate_data(), ratio=ratios, dtype=dtypes, name=st.sampled_from(list(COSTS)))
def test_gradients_are_finite_or_refused(quantity, data, ratio, dtype, name):
    x, a, y, b = (torch.tensor(array.astype(dtype), requires_grad=True) for array in data[:4])
    cost = COSTS[name](length_of(data))
    try:
        solution = otf.solve(between_clouds(data._replace(x=x, a=a, y=y, b=b), cost, ratio, lambda u: u))
        (solution.map().sum() if quantity == "map" else getattr(solution, quantity)).backward()
    except otf.OTFrameError:
        return
    slopes = [x.grad, y.grad, *(weights.grad[weights > 0] for weights in (a, b) if weights.grad is not None)]
    assert all(slope is None or slope.isfinite().all() for slope in slopes)
    if quantity == "value":
        plan, pairs = solution.plan.dense().detach(), cost(x[:, None], y[None])
        (expected,) = torch.autograd.grad((plan * pairs.where(plan > 0, 0)).sum(), x)
        tolerance = 1e-6 if dtype == "float64" else 1e-2
        size = max(expected.abs().max(), size_of(host(pairs)) / length_of(data))
        assert (x.grad - expected).abs().max() <= tolerance * size
