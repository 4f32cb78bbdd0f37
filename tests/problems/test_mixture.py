import numpy as np
import pytest

import otframe as otf
from tests.helpers import highs_value, host, squared_distances, textbook_sinkhorn

A, B = np.array([0.2, 0.8]), np.array([0.5, 0.2, 0.3])
CLOUDS = np.random.default_rng(0).normal(size=(5, 4, 2))


def mixtures(clouds, a, b, kind=otf.Measure):
    members = [kind(clouds[k, ...]) for k in range(5)]
    return otf.Mixture(members[:2], a), otf.Mixture(members[2:], b)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_measures_over_measures_match_nested_linear_programs(on, epsilon):
    quarter = np.full(4, 0.25)
    costs = np.array(
        [
            [highs_value(quarter, quarter, squared_distances(x, y) ** 0.5) for y in CLOUDS[2:]]
            for x in CLOUDS[:2]
        ]
    )
    expected = textbook_sinkhorn(A, B, costs, epsilon)[0] if epsilon else highs_value(A, B, costs)
    solution = otf.solve(
        otf.Balanced(*mixtures(on(CLOUDS), on(A), on(B)), otf.costs.Euclidean(), epsilon=epsilon)
    )
    assert float(solution.value) == pytest.approx(expected)
    assert solution.certificate().gap < 1e-5


def test_gaussian_mixtures_on_the_line_match_the_plane_of_means_and_deviations(on):
    points = np.abs(CLOUDS[:, 0])
    members = [otf.Gaussian(on(mean), on(deviation**2)) for mean, deviation in points]
    solution = otf.solve(otf.Balanced(otf.Mixture(members[:2], on(A)), otf.Mixture(members[2:], on(B))))
    assert float(solution.value) == pytest.approx(
        highs_value(A, B, squared_distances(points[:2], points[2:]))
    )


@pytest.mark.parametrize("kind", [otf.Measure, otf.Gaussian.fit, lambda x: otf.Mixture([x[:2, :], x[2:, :]])])
def test_the_interpolant_is_a_geodesic(kind):
    source, target = mixtures(CLOUDS, A, B, kind)
    part = otf.wasserstein(source, otf.solve(otf.Balanced(source, target)).interpolate(0.25))
    assert part == pytest.approx(otf.wasserstein(source, target) / 4)


@pytest.mark.parametrize(("kind", "epsilon"), [(otf.Measure, 0), (otf.Measure, 0.5), (otf.Gaussian.fit, 0.5)])
def test_gradients(kind, epsilon):
    torch = pytest.importorskip("torch")

    def value(clouds, a):
        sides = mixtures(clouds, a / a.sum(), B, kind)
        return otf.solve(otf.Balanced(*sides, epsilon=epsilon), tol=1e-11).value

    inputs = [torch.tensor(array, requires_grad=True) for array in (CLOUDS, A + 0.05)]
    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)


def test_options_reach_the_outer_solve():
    sides, kl = mixtures(CLOUDS, A, B, otf.Gaussian.fit), otf.divergences.KL(2)
    problem = otf.Balanced(*sides, epsilon=otf.Relative(0.1), regularizer=kl)
    solution = otf.solve(problem)
    assert solution.value == pytest.approx(otf.solve(otf.Balanced(*sides, epsilon=otf.Relative(0.2))).value)
    assert solution.certificate().gap < 1e-5
    assert otf.solve(problem, init=solution).iterations < solution.iterations
    with pytest.raises(otf.ConvergenceError):
        otf.solve(problem, max_iter=1)


def test_map_follows_the_likely_component(on):
    source = otf.Mixture([otf.Gaussian(on(-9), on(1)), otf.Gaussian(on(9), on(1))])
    target = otf.Mixture([otf.Gaussian(on(20), on(4)), otf.Gaussian(on(-5), on(1))])
    images = otf.solve(otf.Balanced(source, target)).map(on([-8, 10, 0]))
    np.testing.assert_allclose(host(images)[:, 0], [-4, 22, 3])


def test_fit_and_a_lone_component():
    source, target = mixtures(CLOUDS, A, B)
    collapsed = otf.Measure(CLOUDS[:2].reshape(-1, 2), np.repeat(A, 4) / 4)
    np.testing.assert_allclose(otf.Gaussian.fit(source).cov, otf.Gaussian.fit(collapsed).cov)
    expected = sum(b * otf.wasserstein(CLOUDS[0], y) ** 2 for b, y in zip(B, CLOUDS[2:], strict=True))
    assert otf.solve(otf.Balanced(CLOUDS[0], target)).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: otf.Mixture([]), "empty"),
        (lambda: otf.Mixture(CLOUDS, A), "5 components"),
        (lambda: otf.Mixture([CLOUDS[0], otf.Gaussian(0, 1)]), "one kind"),
        (lambda: otf.Balanced(*mixtures(CLOUDS, A, 2 * B)), "equal masses"),
        (lambda: otf.Balanced(otf.Mixture(CLOUDS), otf.Mixture(CLOUDS[..., :1])), "component 0"),
        (lambda: otf.solve(otf.Balanced(*mixtures(CLOUDS, A, B))).map(CLOUDS[0]), "Gaussians"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(otf.InputError, match=message):
        call()


def test_a_failure_between_the_weights_names_the_true_tolerance():
    clouds = np.random.default_rng(0).normal(size=(5, 4, 2))
    problem = otf.Balanced(otf.Mixture(clouds[:2]), otf.Mixture(clouds[2:]), epsilon=0.01)
    with pytest.raises(otf.ConvergenceError, match="tol is 1e-06"):
        otf.solve(problem, max_iter=1)
