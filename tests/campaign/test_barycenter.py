"""The options and inputs of barycenters, joint plans and dynamic transport that the recipes do not reach."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from otframe import costs, divergences
from tests.campaign.judge import clouds, judge

PENALTIES = [
    None,
    divergences.KL,
    divergences.TV,
    divergences.Burg,
    divergences.ChiSquare,
    divergences.Hellinger,
]


class Case:
    """Draws the parts of one problem, in one precision."""

    def __init__(self, draw):
        self.draw, self.random = draw, np.random.default_rng(draw(st.integers(0, 2**32)))
        self.array = self.pick(np.float64, np.float64, np.float32)
        self.mass = self.pick(1, 1, 1, 1e-3, 50)

    def pick(self, *options):
        return self.draw(st.sampled_from(options))

    def shares(self, count):
        shares = self.random.uniform(0.1, 1, count)
        shares[1:2] *= self.pick(1, 1, 0, 1e-9)
        return (shares / shares.sum()).tolist()

    def measures(self, count, most=40, spread=1):
        drawn = [self.draw(clouds(self.random).filter(lambda own: len(own[1]) <= most)) for _ in range(count)]
        masses = self.mass * spread ** self.random.uniform(-1, 1, count)
        return [
            otf.Measure(self.array(x), self.array(m * a)) for (x, a), m in zip(drawn, masses, strict=True)
        ]

    def image(self, shape):
        values = self.random.uniform(0.1, 1, shape)
        values[self.random.random(shape) < self.pick(0.3, 0.8, 1)] *= self.pick(1, 0, 1e-12)
        values.flat[self.random.integers(values.size)] = 1
        return self.array(self.mass * values / values.sum())

    def table(self, shape):
        """Costs with ties, negative entries, and some that are prohibitive."""
        table = self.random.integers(-2, 3, shape) if self.pick(False, True) else self.random.random(shape)
        return self.array(
            np.where(self.random.random(shape) < self.pick(0, 0.2, 0.8), self.pick(math.inf, 1e20), table)
        )

    def penalty(self):
        weight = self.pick(1, 1e-2, 1e2)
        kinds = self.pick(*PENALTIES), self.pick(*PENALTIES[1:])
        return [kind and kind(weight) for kind in kinds][:: self.pick(1, -1)]


def squared_length(measures):
    return max(1.0, *(float(abs(own.points).max()) ** 2 for own in measures))


# Each family gives the declaration, the size of its costs, and whether its certificate must close.


def grids(case):
    shape = case.pick((1,), (24,), (1, 5), (6, 5), (3, 2, 4))
    measures = [otf.Measure.grid(case.image(shape)) for _ in range(case.pick(1, 2, 3))]
    options = {"epsilon": case.pick(0.01, 0, 1e-4, 1e-3, 1), "debiased": case.pick(False, True)}
    shares = case.shares(len(measures))
    return lambda: otf.Barycenter(measures, shares, **options), 1, True


def other_costs(case):
    *measures, support = case.measures(case.pick(3, 4))
    cost = case.pick(costs.Euclidean(), costs.Power(0.5), costs.Power(1, norm=1), costs.Power(3))
    options = {
        "support": support,
        "epsilon": case.pick(0, 1e-3, 0.1, otf.Relative(0.1)),
        "debiased": case.pick(False, True),
    }
    shares, convex = case.shares(len(measures)), cost.p < 2 or not options["debiased"]
    scale = squared_length([*measures, support]) ** max(cost.p / 2, 0.5)
    return lambda: otf.Barycenter(measures, shares, cost, **options), scale, convex


def matrices(case):
    size, sizes = case.pick(1, 3, 8), [case.pick(1, 2, 7) for _ in range(case.pick(2, 3))]
    histograms, tables = [case.image(own) for own in sizes], [case.table((size, own)) for own in sizes]
    options = {"epsilon": case.pick(0, 1e-3, 0.1), "penalty": case.pick(None, None, case.penalty())}
    shares = case.shares(len(sizes))
    # Float32 sweeps may leave more mass astray than the certificate can send around the prohibitive pairs.
    astray = options["epsilon"] and case.array is np.float32 and max(table.max() for table in tables) > 2
    return lambda: otf.Barycenter(histograms, shares, tables, **options), 2, not astray


def penalised(case):
    *measures, support = case.measures(case.pick(3, 4), most=8, spread=3)
    options = {"support": support, "epsilon": case.pick(0.1, 0, 1e-3), "penalty": case.penalty()}
    shares = case.shares(len(measures))
    return lambda: otf.Barycenter(measures, shares, **options), 3 * squared_length([*measures, support]), True


def moving_atoms(case):
    measures = case.measures(case.pick(1, 2, 3), most=17)
    support, shares = case.pick(None, 1, 3, 20), case.shares(len(measures))
    options = {"support": support, "epsilon": case.pick(0, 0.02, 1) if support else 0}
    return lambda: otf.Barycenter(measures, shares, **options), squared_length(measures), not support


def gaussians(case):
    dimension, count = case.pick(1, 2, 5), case.pick(1, 2, 4)
    factors = [
        case.random.normal(size=(dimension, case.pick(0, 1, 2, 6))) * case.pick(1, 1, 1e-4)
        for _ in range(count)
    ]
    measures = [otf.Gaussian(case.array(own.sum(axis=1)), case.array(own @ own.T)) for own in factors]
    shares = case.shares(count)
    return lambda: otf.Barycenter(measures, shares), 30 / case.mass, True


def tensors(case):
    shape = [case.pick(1, 2, 3, 6) for _ in range(case.pick(2, 3, 4))]
    histograms, table, epsilon = list(map(case.image, shape)), case.table(shape), case.pick(0, 1e-3, 0.1)
    return lambda: otf.MultiMarginal(histograms, table, epsilon=epsilon), 2, True


def pairwise_costs(case):
    measures = case.measures(case.pick(2, 3, 4), most=8)
    star = {(s, 0): costs.Euclidean() for s in range(1, len(measures))}
    loop = {**star, (2 % len(measures), 1): costs.SqEuclidean()}
    apart = {(0, 1): costs.SqEuclidean()}
    cost = case.pick(*map(costs.PairwiseSum, (star, loop, apart)), costs.Coulomb())
    epsilon = case.pick(0, 1e-3, 0.1, otf.Relative(0.1))
    return lambda: otf.MultiMarginal(measures, cost, epsilon=epsilon), 10 * squared_length(measures), True


def paths(case):
    shape, kind = case.pick((2,), (9,), (4, 3)), case.pick(otf.Measure.grid, otf.VectorGrid, otf.MatrixGrid)
    options = {"steps": case.pick(2, 5), "growth": case.pick(None, None, 0.02, 5)}

    def end():
        if kind == otf.Measure.grid:
            return kind(case.image(shape))
        channels = np.stack([case.image(shape), case.image(shape)], axis=-1)
        return kind(channels if kind is otf.VectorGrid else channels[..., None] * case.array(np.eye(2)))

    ends, cohesion = (end(), end()), case.pick(0, 2) if kind is otf.VectorGrid else 0
    # The tolerance is 1e-3, and the bounds are of first order in it.
    return lambda: otf.Dynamic(*ends, **options, cohesion=cohesion), 100, False


FAMILIES = [grids, other_costs, matrices, penalised, moving_atoms, gaussians, tensors, pairwise_costs, paths]


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=settings().max_examples // 5)
@given(data=st.data())
def test_a_right_answer_or_a_clear_error(family, data):
    case = Case(data.draw)
    declare, cost, closes = family(case)
    judge(declare, scale=cost * case.mass, closes=closes, max_iter=2500)  # a non-convex problem may wander
