import math

import numpy as np
import pytest

import otframe as otf
from otframe.costs import Barycentric, Coulomb, PairwiseSum, SqEuclidean
from tests.helpers import host, random_clouds

CHAIN = PairwiseSum({(0, 1): SqEuclidean(), (1, 2): SqEuclidean()})
SWAP = np.array([[0, 1], [1, 0]])


def plane(on, positions, weights=None, dtype="float64"):
    points = on(np.stack([positions, np.zeros(len(positions))], axis=1), dtype)
    return otf.Measure(points, None if weights is None else on(weights, dtype))


@pytest.mark.parametrize(
    "declare",
    [
        lambda own: otf.Barycenter(own, support=own[0], epsilon=0.05),
        lambda own: otf.Barycenter(own, support=own[0], epsilon=0.2, debiased=True),
        lambda own: otf.Barycenter(own, support=own[0], epsilon=0.05, penalty=otf.divergences.KL()),
        lambda own: otf.Barycenter(own, support=4),
        lambda own: otf.MultiMarginal(own, Barycentric(), epsilon=0.05),
        lambda own: otf.MultiMarginal(own, CHAIN, epsilon=0.05),
    ],
)
def test_stopping_early_is_loud_and_still_brackets(on, declare):
    problem = declare([otf.Measure(*map(on, random_clouds(4, 1, seed=s)[:2])) for s in range(3)])
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(problem, max_iter=1)
    bounds = caught.value.solution.certificate()
    assert bounds.lower <= float(otf.solve(problem, backend="numpy").value) <= bounds.upper + 1e-9 < math.inf


def test_no_stall_at_small_epsilon(on):
    a, b = on([0.4, 0.6]), on([0.6, 0.4])
    joint = otf.MultiMarginal([a, b, b], on(1000 * SWAP[:, :, None] + np.zeros(2)), epsilon=0.01)
    assert float(otf.solve(joint).transport_cost) == pytest.approx(200, rel=1e-4)
    middle = otf.Barycenter([a, b], [0.75, 0.25], on(1000 * SWAP), epsilon=0.01)
    assert float(otf.solve(middle).transport_cost) == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_kernel_underflow(on, dtype):
    near, between, far = (plane(on, [start, start + 1], dtype=dtype) for start in (0, 5, 10))
    solution = otf.solve(otf.Barycenter([near, far], support=between, epsilon=0.01))
    assert float(solution.transport_cost) == pytest.approx(25, rel=1e-3)
    solution = otf.solve(otf.MultiMarginal([near, far], Barycentric(), epsilon=0.01))
    assert float(solution.transport_cost) == pytest.approx(25, rel=1e-3)


def test_rounded_masses_pass_and_unequal_ones_do_not(on):
    thirds = [plane(on, [0, 1, 2], [1 / 3] * 3, "float32"), *[plane(on, [1, 2, 3], [1 / 3] * 3)] * 2]
    assert float(otf.solve(otf.Barycenter(thirds)).value) == pytest.approx(2 / 9, rel=1e-6)
    assert float(otf.solve(otf.MultiMarginal(thirds, CHAIN)).value) == pytest.approx(1, rel=1e-6)
    uneven = [plane(on, [0], [1]), plane(on, [0], [1.1])]
    for declare in (otf.Barycenter, lambda own: otf.MultiMarginal(own, Barycentric())):
        with pytest.raises(otf.InputError, match=r"1 and .*1\.1.*normalized\(\)"):
            declare(uneven)


def test_wrong_shapes_and_nan_are_named(on):
    halves = [on([0.5, 0.5])] * 3
    with pytest.raises(otf.InputError, match=r"\(3, 3, 3\).*\(2, 2, 2\)"):
        otf.MultiMarginal(halves, on(np.ones((3, 3, 3))))
    with pytest.raises(otf.InputError, match=r"measures\[0\].*\(3, 3\)"):
        otf.Barycenter(halves, cost=on(np.ones((3, 3))))
    with pytest.raises(otf.InputError, match=r"\(2, 2\), \(3, 3\)"):
        otf.Barycenter([on(np.eye(2)), on(np.eye(3))])
    with pytest.raises(otf.InputError, match=r"\[0, 1, 0\]"):
        otf.MultiMarginal(halves, on([[[0, 0], [math.nan, 0]], [[0, 0], [0, 0]]]))


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_zero_weights(on, epsilon):
    spikes = [plane(on, [0, 2, 5], weights) for weights in ([0, 1, 0], [1, 0, 0], [1, 0, 0])]
    for cost, expected in ((CHAIN, 4), (Barycentric(), 8 / 9)):
        solution = otf.solve(otf.MultiMarginal(spikes, cost, epsilon=epsilon))
        assert float(solution.transport_cost) == pytest.approx(expected)
        assert np.isfinite(list(map(host, solution.potentials))).all()
    solution = otf.solve(otf.Barycenter(spikes[:2], support=plane(on, [-9, 1, 9]), epsilon=epsilon))
    assert float(solution.transport_cost) == pytest.approx(1)


def test_empty_cells_on_tiny_axes(on):
    axes = [on([0, 1], "float32")] * 2
    corners = [
        otf.Measure.grid(on(values, "float32"), axes) for values in ([[1, 0], [0, 0]], [[0, 0], [0, 1]])
    ]
    solution = otf.solve(otf.Barycenter(corners, epsilon=0.1))
    np.testing.assert_allclose(host(solution.measure.values), 0.25, atol=1e-4)
    assert float(solution.transport_cost) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("epsilon", [0, 0.01])
@pytest.mark.parametrize("huge", [1e32, math.inf])
def test_huge_or_infinite_costs(on, huge, epsilon):
    costs, thirds = np.array([[2, 1, huge], [1, 2, huge], [huge, huge, 3]]), [on([1 / 3] * 3)] * 3
    for problem in (
        otf.MultiMarginal(thirds, on(costs[:, :, None] + np.zeros(3)), epsilon=epsilon),
        otf.Barycenter(thirds, cost=on(costs), epsilon=epsilon),
    ):
        solution = otf.solve(problem)
        assert float(solution.transport_cost) == pytest.approx(5 / 3, rel=1e-5)
        assert solution.certificate().gap < 1e-4


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_infeasible(on, epsilon):
    with pytest.raises(otf.InfeasibleError):
        otf.solve(otf.MultiMarginal([plane(on, [0, 1])] * 3, Coulomb(), epsilon=epsilon))
    with pytest.raises(otf.InfeasibleError):
        otf.solve(
            otf.Barycenter([on([1, 0]), on([0, 1])], cost=on([[0, math.inf], [math.inf, 0]]), epsilon=epsilon)
        )


def test_integers_and_cancellation(on):
    assert float(otf.solve(otf.Barycenter([on([[0, 0]], "uint8"), on([[250, 0]], "uint8")])).value) == 125**2
    far = [plane(on, [position], dtype="float32") for position in (10_000, 10_001, 10_002)]
    for problem in (
        otf.Barycenter(far),
        otf.Barycenter(far, support=1),
        otf.MultiMarginal(far, Barycentric()),
    ):
        assert float(otf.solve(problem).value) == pytest.approx(2 / 3, rel=1e-5)


def test_zero_diameter(on):
    same = [plane(on, [3] * 5)] * 3
    for problem in (
        otf.Barycenter(same),
        otf.Barycenter(same, support=2),
        otf.Barycenter(same, epsilon=otf.Relative(0.1)),
        otf.MultiMarginal(same, Barycentric(), epsilon=otf.Relative(0.1)),
    ):
        assert float(otf.solve(problem).transport_cost) == pytest.approx(0, abs=1e-12)


def test_singular_covariances(on):
    flat = [otf.Gaussian(on([0, 0]), on(np.diag(variances))) for variances in ([1, 0], [0, 4])]
    solution = otf.solve(otf.Barycenter(flat))
    assert float(solution.value) == pytest.approx(5 / 4)
    assert solution.certificate().gap < 1e-4


def test_the_exact_barycenter_of_spikes_is_a_spike(on):
    axis, spikes = np.linspace(0, 1, 11), np.eye(11)
    grids = [otf.Measure.grid(on(spikes[k]), [on(axis)]) for k in (2, 8)]
    np.testing.assert_allclose(host(otf.solve(otf.Barycenter(grids)).measure.values), spikes[5], atol=1e-12)
    lopsided = (axis[:, None] - axis) ** 2 * (1 + 3 * (axis[:, None] > axis))
    for epsilon in (0, 0.01):
        solution = otf.solve(
            otf.Barycenter([on(spikes[2]), on(spikes[8])], cost=on(lopsided), epsilon=epsilon)
        )
        masses = host(solution.measure.weights)
        assert (masses.sum(), masses.argmax()) == (pytest.approx(1), 3)
