"""Quantum, semi-discrete, quantization, spectral, weak, robust and inverse problems on degenerate inputs.

Each function draws one case: how to declare it, and the arguments of `judge`.
"""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from otframe.gauges import KyFan, Schatten
from tests.campaign.judge import judge


class Draws:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.single = self.random.random() < 0.25

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def cast(self, array):
        single = np.complex64 if np.iscomplexobj(array) else np.float32
        return array.astype(single) if self.single else array

    def points(self, n, d):
        points = self.random.normal(size=(n, d)) / 2
        return self.pick(
            points,
            points,
            np.round(2 * points) / 2,
            points[self.random.integers(min(n, 2), size=n)],
            points[:, :1] * self.random.normal(size=d),
            points[:, :1] + 1e-9 * points,
            points[self.random.integers(min(n, 3), size=n)] + 1e-7 * points,
            points * np.r_[30, np.ones(n - 1)][:, None],
            points * np.logspace(0, -6, d),
        )

    def weights(self, n):
        weights = self.pick(np.ones(n), self.random.uniform(0.1, 1.1, n))
        small = self.random.random(n) < 0.4
        small[self.random.integers(n)] = False
        weights[small] *= self.pick(1, 1, 1, 0, 1e-8, 1e-13, 1e-30, 1e-300)
        return weights / weights.sum()

    def measure(self, d, length=1, mass=1, sizes=(1, 2, 3, 5, 8, 17, 40)):
        n = self.pick(*sizes)
        return otf.Measure(self.cast(length * self.points(n, d)), self.cast(mass * self.weights(n)))

    def length(self):
        return self.pick(1, 1, 1e-6, 1e6)

    def mass(self):
        return self.pick(1, 1, 1, 1e-6, 1e6)

    def density(self, d, length=1):
        shape = [self.pick(2, 3, 7, 16) for _ in range(d)]
        values, place = self.random.random(shape), self.random.random(shape)
        values = self.pick(
            values,
            np.ones(shape),
            values * (place >= min(0.7, place.max())),
            1.0 * (place == place.max()),
            np.where(place >= min(0.8, place.max()), 1, 1e-12),
            values**30,
        )
        axes = [self.cast(np.linspace(-1, 1, size) * length * self.pick(1, 1, -1, 1e-3)) for size in shape]
        return otf.Density(self.cast(values / values.max()), axes).normalized()

    def matrix(self, rows, columns, real):
        parts = self.random.normal(size=(2, rows, columns))
        return parts[0] if real else parts[0] + 1j * parts[1]

    def state(self, n, real):
        steps = np.arange(n)
        spectrum = self.pick(
            self.random.uniform(0.1, 1, n),
            np.ones(n),
            1.0 * (steps == 0),
            1.0 * (steps <= n // 2),
            np.where(steps == 0, 1, self.pick(1e-4, 1e-8, 1e-11, 1e-14)),
            np.logspace(0, -self.pick(3, 8, 16), n),
        )
        basis = self.pick(np.eye(n), *2 * [np.linalg.qr(self.matrix(n, n, real))[0]])
        return (basis * spectrum / spectrum.sum()) @ basis.conj().T


def reach(*measures):
    return max(float(np.linalg.norm(measure.points, axis=1).max()) for measure in measures) or 1.0


def quantum(draw, solver, epsilons):
    n, m, real = draw.pick(1, 2, 3, 4), draw.pick(1, 2, 3, 4), draw.pick(True, False)
    mass, unit, source = draw.mass(), draw.pick(1, 1, 1e-12, 1e12), draw.state(n, real)
    target = source if n == m and draw.pick(True, False) else draw.state(m, real)
    root = draw.matrix(n * m, n * m, real) / math.sqrt(8 * n * m)
    generic = root + root.conj().T
    cost = draw.pick(
        generic,
        otf.Quantum.antisymmetric_cost(n) if n == m else generic,
        np.diag(draw.random.integers(2, size=n * m) * 1.0),
        np.outer(root[0], root[0].conj()),
        np.eye(n * m) * draw.pick(0, 1),
        generic + 1e3 * np.eye(n * m),
    )
    epsilon = unit * draw.pick(*epsilons)
    arrays = map(draw.cast, (mass * source, mass * target, unit * cost))
    scale = mass * (unit * max(1, abs(cost).max()) + epsilon) if cost.any() or epsilon else mass
    return lambda: otf.Quantum(*arrays, epsilon=epsilon), {"solver": solver, "scale": scale}


def laguerre(draw):
    d, length = draw.pick(1, 2, 2, 2), draw.length()
    density = draw.density(d, length)
    target = draw.measure(d, length * draw.pick(1, 1, 1e-4, 1e3), sizes=(1, 2, 3, 8, 40, 130))
    return lambda: otf.Balanced(density, target), {"scale": max(length, reach(target)) ** 2}


def sampled(draw):
    d, length = draw.pick(1, 2, 3), draw.length()
    normal = otf.Sampler(lambda count, random: draw.cast(length * random.normal(size=(count, d))))
    source = draw.pick(normal, otf.Sampler(draw.density(d, length).sample))
    target, p = draw.measure(d, length, sizes=(1, 2, 3, 8)), draw.pick(2, 2, 1, 0.5)
    epsilon = draw.pick(0, 0, 1e-6, 0.1, 1e6) * length**p
    options = {"scale": max(length, reach(target)) ** p, "closes": False, "slack": 1000, "tol": 0.03}
    return lambda: otf.Balanced(source, target, otf.costs.Power(p), epsilon=epsilon), options


def quantization(draw):
    d, length = draw.pick(1, 2, 2, 3), draw.length()
    atoms, equal = draw.measure(d, length, draw.mass()), draw.pick(False, False, True)
    source = draw.pick(atoms, atoms, draw.density(min(d, 2), length))
    size, scale = draw.pick(1, 2, 3, 7, 50 if source is atoms else 12), max(length, reach(atoms)) ** 2
    options = {"scale": scale * float(source.mass), "closes": False}
    return lambda: otf.Quantization(source, size, equal_mass=equal), options


def pair(draw):
    d, length, mass = draw.pick(1, 2, 3, 6), draw.length(), draw.mass()
    source = draw.measure(d, length, mass)
    target = draw.pick(source, *4 * [draw.measure(d, length * draw.pick(1, 1, 1e-3, 30), mass)])
    return source, target, mass, reach(source, target)


def spectral(draw):
    source, target, mass, length = pair(draw)
    gauge = draw.pick(*map(KyFan, (1, 1, 2, 9)), *map(Schatten, (1, 1.001, 2, 300, math.inf)))
    return lambda: otf.Spectral(source, target, gauge=gauge), {"scale": mass * length**2}


def spectral_with_ties(draw):
    d, length, mass = draw.pick(4, 9), draw.length(), draw.mass()

    def measure(n):
        points = draw.random.normal(size=(n, d))
        points = draw.pick(points, np.sign(points), points[draw.random.integers(n // 2, size=n)])
        return otf.Measure(draw.cast(length * points), draw.cast(mass * draw.weights(n)))

    source, target, gauge = measure(draw.pick(12, 40)), measure(40), KyFan(draw.pick(1, 2))
    return lambda: otf.Spectral(source, target, gauge=gauge), {"scale": mass * length**2}


def weak(draw):
    source, target, mass, length = pair(draw)
    return lambda: otf.Weak(source, target), {"scale": mass * length**2}


def weak_with_a_cost(draw):
    source, target, mass, length = pair(draw)
    cost, gradient, degree = draw.pick(
        (
            lambda x, y, laws: ((laws @ y - x) ** 4).sum(1),
            lambda x, y, laws: 4 * (laws @ y - x) ** 3 @ y.T,
            4,
        ),
        (lambda x, y, laws: (laws * (x @ y.T)).sum(1), lambda x, y, laws: x @ y.T, 2),
        (
            lambda x, y, laws: (laws * (x @ y.T + length**2 * laws)).sum(1),
            lambda x, y, laws: x @ y.T + 2 * length**2 * laws,
            2,
        ),
    )
    return lambda: otf.Weak(source, target, cost, gradient=gradient), {"scale": mass * length**degree}


def robust(draw):
    source, others, mass, length = pair(draw)
    candidates = draw.pick(others.points, *3 * [np.r_[source.points, others.points]])
    noise = draw.random.normal(size=len(candidates))
    losses = draw.pick(noise, np.round(noise), 0 * noise, 1e6 + noise, candidates[:, 0] / length)
    losses = draw.cast(losses * draw.pick(1, 1, 1e-12, 1e12))
    radius, p = length * draw.pick(0, 1e-12, 1e-3, 0.1, 0.5, 1e12), draw.pick(1, 2, 2, 3.5, 40, math.inf)
    distances = np.linalg.norm(source.points[:, None] - candidates, axis=2)
    cut = np.where(distances > length / 2, np.inf, distances).astype(distances.dtype)
    options = {"radius": radius, "p": p, "distance": draw.pick(None, None, distances, cut)}
    scale = mass * (float(abs(losses).max()) or 1)
    return lambda: otf.Robust(source, losses, candidates, **options), {"scale": scale}


def inverse(draw, epsilons):
    n, m, length, mass = draw.pick(1, 2, 3, 8, 17), draw.pick(2, 3, 8, 17), draw.length(), draw.mass()
    x, y = draw.points(n, 2), draw.points(m, 2)
    gibbs = np.outer(draw.weights(n), draw.weights(m)) * np.exp(-abs(x[:, None] - y).sum(2) / 2)
    counts = np.eye(n, m) + draw.random.poisson(draw.pick(0, 0.3, 5), (n, m))
    plan = draw.pick(gibbs, counts, counts)
    plan, features = draw.cast(mass * plan / plan.sum()), draw.random.normal(size=(3, n, m))
    features = draw.pick(
        features, np.round(features), features[[0, 0, 1]], features * [[[1]], [[0]], [[1e-6]]]
    )
    model = draw.pick(
        {"features": draw.cast(length**2 * features)},
        {"points": (draw.cast(length * x), draw.cast(length * y))},
    )
    epsilon, l1 = draw.pick(*epsilons), mass * length**2 * draw.pick(0, 0, 1e-6, 1e-2, 1e3)
    return lambda: otf.Inverse(plan, **model, epsilon=epsilon, l1=l1), {"scale": mass * (epsilon or 1)}


CASES = {
    "quantum_interior_point": lambda draw: quantum(draw, None, [0]),
    "quantum_newton": lambda draw: quantum(draw, None, [1e-6, 1e-3, 0.1, 1, 1e3, 1e9]),
    "quantum_bregman": lambda draw: quantum(draw, "quantum_bregman", [0.3, 1, 1e9]),
    "gurvits": lambda draw: quantum(draw, "gurvits", [1e-3, 0.3, 1, 1e9]),
    "laguerre_newton": laguerre,
    "stochastic_ascent": sampled,
    "lloyd": quantization,
    "spectral_cuts": spectral,
    "spectral_cuts-ties": spectral_with_ties,
    "weak_interior_point": weak,
    "weak_interior_point-own-cost": weak_with_a_cost,
    "multiplier_search": robust,
    "inverse_cuts": lambda draw: inverse(draw, [0]),
    "inverse_newton": lambda draw: inverse(draw, [1e-6, 1, 1, 1e6]),
}


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=settings().max_examples // 5)
@given(seed=st.integers(0, 2**32))
def test_a_right_answer_or_a_clear_error(case, seed):
    declare, options = CASES[case](Draws(seed))
    judge(declare, **options)
