import numpy as np
import pytest

import otframe as otf
from otframe.gauges import KyFan, Schatten
from tests.helpers import host, peak_bytes, random_clouds

X, A, Y, B = random_clouds(9, 8)
SQUARE = otf.Density(np.ones((2, 2)))
PAIRS = {"spectral": lambda mu, nu: otf.Spectral(mu, nu, gauge=KyFan(1)), "weak": otf.Weak}


@pytest.mark.parametrize(
    "declare",
    [
        lambda on: otf.Spectral(on(X), on(Y), gauge=Schatten(3)),
        lambda on: otf.Weak(on(X), on(Y)),
        lambda on: otf.Robust(on(X), on(A), radius=0.3),
        lambda on: otf.Inverse(on(np.exp(-np.abs(X @ Y.T - 1))), points=(on(X), on(Y))),
        lambda on: otf.Inverse(on(np.exp(-np.abs(X @ Y.T - 1))), points=(on(X), on(Y)), epsilon=1),
        lambda on: otf.Balanced(SQUARE, otf.Measure(on(Y), on(B))),
    ],
)
def test_stopping_early(on, declare):
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(declare(on), max_iter=1)
    bounds = caught.value.solution.certificate()
    assert bounds.lower <= float(otf.solve(declare(on)).value) <= bounds.upper < np.inf


@pytest.mark.parametrize("kind", PAIRS)
def test_zero_weights_cancellation_and_zero_diameter(on, kind):
    line = on([0, 2, 5])
    problem = PAIRS[kind](otf.Measure(line, on([0, 1, 0])), otf.Measure(line, on([1, 0, 0])))
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(4)
    assert all(np.isfinite(host(potential)).all() for potential in solution.potentials)
    far = PAIRS[kind](on([[10000, 0]], "float32"), on([[10001, 0]], "float32"))
    assert float(otf.solve(far).value) == pytest.approx(1)
    copies = on(np.ones((5, 2)))
    assert float(otf.solve(PAIRS[kind](copies, copies)).value) == pytest.approx(0, abs=1e-28)


def test_more_atoms_than_points(on):
    solution = otf.solve(otf.Quantization(on([[1, 1], [1, 1], [2, 0]]), 4))
    assert float(solution.value) == 0
    assert float(solution.measure.mass) == pytest.approx(1)


def test_far_float32_density(on):
    density = otf.Density(on([[1, 1], [1, 1]], "float32"), [on([10000, 10001], "float32")] * 2).normalized()
    sites = on([[10000, 10000.5], [10001, 10000.5]], "float32")
    assert float(otf.solve(otf.Balanced(density, sites)).value) == pytest.approx(5 / 12)


def test_integer_pixels():
    density = otf.Density(np.full((2, 2), 200, np.uint8))
    assert otf.solve(otf.Quantization(density, 1)).value == pytest.approx(200 / 6)


@pytest.mark.parametrize("p", [2, np.inf])
def test_an_empty_ball(on, p):
    with pytest.raises(otf.InfeasibleError, match="closest is at 3"):
        otf.solve(otf.Robust(on([[0]]), on([1, 2]), on([3, 4]), radius=1, p=p))


@pytest.mark.parametrize("huge", [1e32, np.inf])
def test_huge_distances(on, huge):
    problem = otf.Robust(on([1]), on([0, 1, 5]), radius=0.5, p=1, distance=on([[0, 1, huge]]))
    assert float(otf.solve(problem).value) == pytest.approx(0.5)


def test_robust_is_matrix_free():
    x = random_clouds(2000, 1)[0]
    otf.solve(otf.Robust(x, x[:, 1], radius=0.1))  # compiles
    assert peak_bytes(lambda: otf.solve(otf.Robust(x, x[:, 0], radius=0.1)).certificate()) < 16e6


def test_too_large():
    x = np.zeros((46_341, 1))
    with pytest.raises(otf.TooLargeError):
        otf.Weak(x, x)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: otf.Density([1, -1]), r"values\[1\] is negative"),
        (lambda: otf.Density([1, 1, 1], [[0, 2, 1]]), "strict order"),
        (lambda: otf.Density([1, 1], [[0, 1, 2]]), "sizes"),
        (lambda: otf.Sampler(lambda count, random: np.zeros((1, 2))), "3 rows"),
        (lambda: otf.Sampler(lambda count, random: np.full(count, np.nan)), "NaN"),
        (lambda: otf.Balanced(otf.Density([2, 2]), [[0.0]]), "normalized"),
        (lambda: otf.Balanced(X, SQUARE), "Swap"),
        (lambda: otf.Balanced(SQUARE, np.ones((2, 3))), "dimension"),
        (lambda: otf.Balanced(SQUARE, Y, np.ones((4, 8))), "cost function"),
        (lambda: otf.solve(otf.Balanced(SQUARE, Y)).map(), "Pass points"),
        (lambda: otf.Quantization(X, 0), "size"),
        (lambda: otf.Spectral(X, Y, gauge=KyFan), "gauge"),
        (lambda: otf.Spectral(X, otf.Measure(Y, 2 * B), gauge=KyFan(1)), "equal masses"),
        (lambda: Schatten(0.5), "at least 1"),
        (lambda: otf.Weak(X, Y, lambda x, y, laws: laws[:, 0]), "gradient="),
        (
            lambda: otf.Weak(X, Y, lambda x, y, laws: laws[:, 0], gradient=lambda x, y, laws: laws),
            "derivative",
        ),
        (lambda: otf.Robust(X, B, radius=1), "each candidate"),
        (lambda: otf.Robust(X, A * np.nan, radius=1), "NaN"),
        (lambda: otf.solve(otf.Robust([1.0], [0, 1], radius=1, distance=[[0, -1]])), "negative"),
        (lambda: otf.Inverse(np.eye(2)), "either"),
        (lambda: otf.Inverse(np.eye(2), np.ones((1, 2, 3))), "shape"),
        (lambda: otf.Inverse(-np.eye(2), np.ones((1, 2, 2))), "negative"),
        (lambda: otf.LinearOT(X).embed(Y), "single"),
        (lambda: otf.LinearOT(X).measure(A), "one row"),
    ],
)
def test_bad_input(declare, words):
    with pytest.raises(otf.InputError, match=words):
        declare()


@pytest.mark.parametrize("length", [1e-12, 1e12])
@pytest.mark.parametrize(("radius", "expected"), [(0, 0), (0.99, 0.99**40), (1e15, 1)])
def test_a_high_order_neither_overflows_nor_underflows(on, length, radius, expected):
    problem = otf.Robust(on([[0]]), on([0, 1]), on([[0], [length]]), radius=radius * length, p=40)
    solution = otf.solve(problem)
    assert float(solution.value) == pytest.approx(expected)
    assert solution.certificate().gap < 1e-9


@pytest.mark.parametrize("dust", [1e-13, 1e-30, 1e-300])
@pytest.mark.parametrize("kind", PAIRS)
def test_a_measure_with_dust_is_at_no_distance_from_itself(kind, dust):
    measure = otf.Measure(X, np.where(np.arange(9) % 2, dust, 1) / 5)
    assert otf.solve(PAIRS[kind](measure, measure)).value == pytest.approx(0, abs=1e-7)


def test_spectral_ties_beside_dust():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 9))
    weights = np.where(np.arange(40) < 10, 1e-300, 1 / 30)
    values = [
        otf.solve(otf.Spectral(x, own, gauge=KyFan(1))).value for own in (otf.Measure(y, weights), y[10:])
    ]
    assert values[0] == pytest.approx(values[1], rel=2e-6)


def test_sites_that_nearly_coincide_share_a_cell():
    sites = np.repeat([[0.25, 0.5], [0.75, 0.5]], 20, axis=0) + 1e-9 * random_clouds(40, 1)[0]
    exact = otf.solve(otf.Balanced(SQUARE, sites))
    assert exact.value == pytest.approx(1 / 48 + 1 / 12)
    assert exact.certificate().gap < 1e-6
    sampled = otf.solve(otf.Balanced(otf.Sampler(SQUARE.sample), sites))
    assert abs(sampled.value - exact.value) < 4 * sampled.standard_error


def test_the_upper_bound_pays_for_a_far_site_too_light_for_a_cell():
    solution = otf.solve(otf.Balanced(SQUARE, otf.Measure([[0.5, 0.5], [1e4, 0]], [1 - 1e-9, 1e-9])))
    bounds = solution._bounds()
    expected = 1 / 6 + 1e-9 * (9999**2 - 0.5)  # from the corner (1, 0)
    assert bounds.lower - 1e-12 <= expected <= bounds.upper < 0.267


def test_a_cost_that_ties_whole_intervals(on):
    uniform = otf.Sampler(lambda count, random: random.random(count))
    solution = otf.solve(
        otf.Balanced(uniform, otf.Measure(on([3, 2, 4]), on([0.5, 0.2, 0.3])), otf.costs.Euclidean())
    )
    assert abs(float(solution.value) - 2.6) < 4 * solution.standard_error
    assert host(solution.cell_of([0.1, 0.5, 0.9])).tolist() == [1, 0, 2]


def test_gurvits_with_a_singular_kernel():
    cost = np.array([[0.0, 1.0], [1.0, 0.0]])
    solution = otf.solve(otf.Quantum([[1.0]], np.diag([0.4, 0.6]), cost, epsilon=1e-3), "gurvits")
    np.testing.assert_allclose(solution.plan.dense(), np.diag([0.4, 0.6]), atol=1e-6)
