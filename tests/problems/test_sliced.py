import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from tests.helpers import highs_value, host, random_clouds, squared_distances


def unit_vectors(count, d, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, d))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("p", [1, 2, 3.5])
@pytest.mark.parametrize(("m", "weighted"), [(12, False), (7, False), (7, True)])
def test_matches_pot(on, p, m, weighted):
    x, a, y, b = random_clouds(12, m, 3)
    a, b = (a, b) if weighted else (np.full(12, 1 / 12), np.full(m, 1 / m))
    directions = unit_vectors(6, 3)
    expected = ot.sliced_wasserstein_distance(x, y, a, b, p=p, projections=directions.T)
    source, target = otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b))
    found = otf.sliced_wasserstein(source, target, p, directions=on(3 * directions))
    assert float(found) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("p", "dim"), [(0.5, 1), (1, 2)])
def test_concave_costs_and_subspaces_match_highs(on, p, dim):
    x, a, y, b = random_clouds(5, 6, 3)
    problem = otf.Sliced(otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b)), p=p, dim=dim, directions=3)
    solution = otf.solve(problem)
    frames = host(solution.directions).reshape(3, dim, 3)
    np.testing.assert_allclose(frames @ frames.mT, np.broadcast_to(np.eye(dim), (3, dim, dim)), atol=1e-12)
    expected = [highs_value(a, b, squared_distances(x @ U.T, y @ U.T) ** (p / 2)) for U in frames]
    np.testing.assert_allclose(host(solution.values), expected, rtol=1e-8)
    assert float(solution.value) == pytest.approx(np.mean(expected))
    assert solution.certificate().gap < 1e-8


@given(n=st.integers(1, 8), m=st.integers(1, 8), seed=st.integers(0, 999), p=st.sampled_from([1, 2, 3]))
def test_the_reductions_are_ordered_around_the_exact_value(n, m, seed, p):
    x, a, y, b = random_clouds(n, m, 3, seed)
    measures = otf.Measure(x, a), otf.Measure(y, b)
    mean, most, lifted = (
        otf.solve(otf.Sliced(*measures, p=p, directions=8, reduce=reduce))
        for reduce in ("mean", "max", "lifted")
    )
    costs = squared_distances(x, y) ** (p / 2)
    chain = [mean.value, mean.values.max(), most.value, highs_value(a, b, costs), lifted.value]
    assert np.all(np.diff(chain) >= -1e-8)
    assert (lifted.plan.dense() * costs).sum() == pytest.approx(lifted.value)
    np.testing.assert_allclose(np.concatenate(lifted.plan.marginals), np.r_[a, b], atol=1e-12)
    fine = otf.solve(otf.Sliced(*measures, p=p, directions=unit_vectors(300, 3), reduce="max"))
    assert fine.value <= most.certificate().upper


def test_the_optimised_direction_matches_a_fine_search(on):
    x, a, y, b = random_clouds(30, 25, seed=3)
    angles = np.linspace(0, np.pi, 2000)
    directions = np.stack([np.cos(angles), np.sin(angles)])
    expected = ot.wasserstein_1d(x @ directions, (y - 0.5) @ directions, a, b, p=2).max()
    measures = otf.Measure(on(x), on(a)), otf.Measure(on(y - 0.5), on(b))
    found = otf.solve(otf.Sliced(*measures, directions=10, reduce="max")).value
    assert float(found) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_optimised_frame_finds_a_stretch_hidden_in_many_axes(dim):
    x = np.random.default_rng(0).normal(size=(40, 12))
    y = x * np.r_[[5.0] * dim, np.ones(12 - dim)]
    solution = otf.solve(otf.Sliced(x, y, directions=3, dim=dim, reduce="max"))
    assert solution.value >= 0.999 * 16 * (x[:, :dim] ** 2).sum() / 40
    assert solution.value <= 1.001 * otf.wasserstein(x, y) ** 2


def test_the_seed_decides_the_directions(on):
    x, _, y, _ = random_clouds(6, 6)
    first, again, other = (float(otf.sliced_wasserstein(on(x), on(y), seed=seed)) for seed in (1, 1, 2))
    assert first == again == pytest.approx(otf.sliced_wasserstein(x, y, seed=1), rel=1e-12)
    assert first != other


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"p": 3}, (4, 3)),
        ({"reduce": "max"}, (4, 3)),
        ({"reduce": "lifted"}, (4, 3)),
        ({"dim": 2}, (2, 2, 3)),
    ],
)
def test_gradcheck(options, shape, kernels):
    arrays = *random_clouds(4, 5, 3), np.random.default_rng(1).normal(size=shape)

    def value(x, a, y, b, directions):
        return otf.solve(
            otf.Sliced(otf.Measure(x, a), otf.Measure(y, b), directions=directions, **options)
        ).value

    with otf.use_kernels(kernels):
        inputs = [torch.tensor(array, requires_grad=True) for array in arrays]
        assert torch.autograd.gradcheck(value, inputs, eps=5e-7, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": 0}, "directions must be a whole number"),
        ({"directions": np.ones((3, 4))}, r"shape \(L, 2\), not \(3, 4\)"),
        ({"directions": [[1, 0], [0, 0]]}, r"directions\[1\] is zero"),
        ({"directions": np.eye(2), "seed": 3}, "seed has no effect"),
        ({"dim": 3}, "points are in 2-D"),
        ({"reduce": "sum"}, "reduce must be"),
        ({"seed": "now"}, "seed must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(otf.InputError, match=message):
        otf.Sliced(np.eye(2), np.eye(2), **options)


def test_only_one_slice_has_a_map():
    x = random_clouds(5, 5)[0]
    np.testing.assert_allclose(otf.solve(otf.Sliced(x, x + 1, reduce="lifted")).map(), x + 1)
    with pytest.raises(otf.InputError, match="no single plan"):
        otf.solve(otf.Sliced(x, x + 1)).map()


def test_the_ascent_goes_on_from_an_earlier_solution():
    x, _, y, _ = random_clouds(30, 25, 6)
    problem = otf.Sliced(x, y, directions=3, reduce="max")
    early = otf.solve(problem, max_iter=1, on_failure="ignore")
    later = otf.solve(problem, init=early)
    assert later.value > early.value
    assert otf.solve(problem, init=later, max_iter=1, on_failure="ignore").value >= later.value * (1 - 1e-12)
    with pytest.raises(otf.InputError, match="init must be"):
        otf.solve(otf.Sliced(x, y, dim=2, reduce="max"), init=early)


@pytest.mark.parametrize(("m", "weighted"), [(3000, False), (2001, False), (2001, True)])
def test_slabs_and_threads_match_pot(m, weighted):
    x, a, y, b = random_clouds(3000, m, 30)
    a, b = (a, b) if weighted else (np.full(3000, 1 / 3000), np.full(m, 1 / m))
    directions = unit_vectors(21, 30)
    solution = otf.solve(otf.Sliced(otf.Measure(x, a), otf.Measure(y, b), directions=directions))
    np.testing.assert_allclose(
        solution.values, ot.wasserstein_1d(x @ directions.T, y @ directions.T, a, b, p=2)
    )
