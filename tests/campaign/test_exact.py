"""The exact solvers on what the recipes do not reach: several levels, huge and forbidden costs, and graphs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import otframe as otf
from tests.campaign.judge import judge

quick = settings(max_examples=settings().max_examples // 2)
seeds = st.integers(0, 2**32).map(np.random.default_rng)
light = st.sampled_from([1, 0, 1e-8, 1e-13, 1e-17, 1e-30, 1e-300])
huge = st.sampled_from([1e9, 1e15, 1e32, 1e250, np.inf])
COSTS = [None, otf.costs.Euclidean(), otf.costs.Power(3), otf.costs.Power(0.5), otf.costs.Power(1, norm=1)]


def weights(random, n, factor):
    masses = random.uniform(0.1, 1.1, n) if random.random() < 0.5 else np.ones(n)
    masses[1:][random.random(n - 1) < 0.4] *= factor
    return masses / masses.sum()


def matrix(random, shape, prohibitive):
    costs = random.random(shape) if random.random() < 0.5 else random.integers(3, size=shape).astype(float)
    blocks = random.integers(2, size=shape[0])[:, None] != random.integers(2, size=shape[1])
    costs[blocks if random.random() < 0.3 else random.random(shape) < random.random() / 2] = prohibitive
    return costs


def settled(solution, *factors):
    """Only atoms near the rounding of the mass may leave the value unproven."""
    delicate = any(0 < factor < 1e-12 for factor in factors)
    assert solution is None or solution.converged or (delicate and solution.status == "unproven")


@quick
@given(seeds, light, light, huge, st.booleans())
def test_light_atoms_beside_huge_costs(random, first, second, prohibitive, listed):
    n, m = random.choice([1, 2, 3, 8, 40, 170, 300], 2)
    a, b, costs = weights(random, n, first), weights(random, m, second), matrix(random, (n, m), prohibitive)
    if listed:
        pairs = np.nonzero(costs < np.inf)
        costs = otf.geometry.SparseCost(sparse.coo_array((costs[pairs], pairs), shape=(n, m)))
    # Whether an atom within the rounding of the mass must pay a prohibitive cost is itself a matter of rounding.
    options = {"scale": 1, "slack": 0.01, "closes": 1e-17 not in (first, second)}
    settled(judge(lambda: otf.Balanced(a, b, costs), "network_simplex", **options), first, second)


@quick
@given(seeds, light, st.sampled_from(COSTS), st.sampled_from([1, 2, 3, 10]), st.sampled_from([1e-6, 1, 1e6]))
def test_clouds_of_several_levels(random, factor, cost, axes, scale):
    def cloud():
        n = random.choice([5, 220, 1100])
        normal, cauchy = random.normal(size=(n, axes)), random.standard_cauchy((n, axes))
        clusters = normal + 1e4 * random.integers(3, size=(n, 1))
        kinds = [normal, normal.round(), cauchy, clusters, normal * (np.arange(axes) == 0), 0 * normal]
        return otf.Measure(scale * kinds[random.integers(len(kinds))], weights(random, n, factor))

    problem = otf.Balanced(cloud(), cloud(), cost)
    size = scale ** getattr(cost, "p", 2)
    assert judge(lambda: problem, "network_simplex", scale=size, slack=1e-3).converged


@pytest.mark.parametrize("solver", ["auction", "hungarian"])
@quick
@given(random=seeds, prohibitive=huge, n=st.sampled_from([1, 2, 3, 8, 30]))
def test_assignments_beside_huge_costs(solver, random, prohibitive, n):
    a, costs = np.full(n, 1 / n), matrix(random, (n, n), prohibitive)
    settled(judge(lambda: otf.Balanced(a, a, costs), solver, scale=1))


@pytest.mark.parametrize("solver", ["edge_flow", "network_simplex"])
@quick
@given(random=seeds, factor=light, long=st.sampled_from([1, 1e-9, 1e9, 1e32]), directed=st.booleans())
def test_graphs(solver, random, factor, long, directed):
    n = random.choice([1, 2, 5, 30, 160])
    lengths = np.ceil(3 * random.random((n, n))) * (random.random((n, n)) < random.choice([2, 8]) / n)
    lengths[random.random((n, n)) < 0.2] *= long
    graph = otf.geometry.Graph(lengths if directed else np.maximum(lengths, lengths.T))
    a, b = weights(random, n, factor), weights(random, n, factor)
    settled(judge(lambda: otf.Balanced(a, b, graph), solver, scale=1), factor)
