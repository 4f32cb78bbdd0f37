import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from tests.helpers import highs_value, host, random_clouds, squared_distances


@given(seed=st.integers(0, 999), n=st.integers(1, 6))
def test_against_every_permutation(seed, n):
    costs = np.random.default_rng(seed).integers(-3, 9, (n, n))
    expected = min(costs[range(n), order].max() for order in itertools.permutations(range(n)))
    solution = otf.solve(otf.Bottleneck(np.ones(n) / n, np.ones(n) / n, costs))
    assert solution.value == expected
    assert solution.certificate().gap < 1e-12


def test_weighted_against_highs(on):
    x, a, y, b = random_clouds(9, 12)
    costs = squared_distances(x, y)
    solution = otf.solve(otf.Bottleneck(on(a), on(b), on(costs)))
    value, (f, g) = float(solution.value), map(host, solution.potentials)
    assert highs_value(a, b, np.where(costs <= value, 0, np.inf)) == 0
    assert highs_value(a, b, np.where(costs < value, 0, np.inf)) == np.inf
    assert (f[:, None] + g)[costs < value].max() <= 0 <= f @ a + g @ b


@pytest.mark.parametrize("budget", [0, 1e8])
def test_points_on_a_line_are_matched_in_order(budget):
    x, y = np.random.default_rng(0).random((2, 300, 1))
    geometry = otf.geometry.PointCloud(x, y, otf.costs.Euclidean(), memory_budget=budget)
    solution = otf.solve(otf.Bottleneck(x, y, geometry=geometry))
    assert solution.value == pytest.approx(np.abs(np.sort(x, 0) - np.sort(y, 0)).max())
    assert solution.certificate().gap < 1e-12


@pytest.mark.parametrize(("weight", "expected"), [(0, 1), (1e-30, 81), (1e-9, 81)])
def test_any_mass_at_all_counts(weight, expected):
    source = otf.Measure([0, 10], [1 - weight, weight])
    assert otf.solve(otf.Bottleneck(source, otf.Measure([1]))).value == expected


def test_unequal_masses():
    with pytest.raises(otf.InputError, match="Bottleneck needs equal masses"):
        otf.Bottleneck([1], [2], [[0]])
