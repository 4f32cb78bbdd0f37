import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import otframe as otf
from tests.helpers import host, squared_distances


def pair(seed=0, d=3, ranks=(3, 3), put=np.asarray):
    random = np.random.default_rng(seed)
    factors = [random.normal(size=(d, rank)) for rank in ranks]
    return [otf.Gaussian(put(random.normal(size=d)), put(L @ L.T)) for L in factors]


def discretised(gaussian):
    z = np.linspace(-6, 6, 300)
    return otf.Measure(gaussian.mean + z * np.sqrt(gaussian.cov[0]), norm.pdf(z)).normalized()


@pytest.mark.parametrize("epsilon", [0, 0.4, otf.Relative(0.2)], ids=repr)
def test_agrees_with_the_discrete_solvers(epsilon):
    source, target = otf.Gaussian(0.3, 0.5), otf.Gaussian(-1, 2)
    closed = otf.solve(otf.Balanced(source, target, epsilon=epsilon))
    atoms = discretised(source), discretised(target)
    general, x = otf.solve(otf.Balanced(*atoms, epsilon=epsilon)), atoms[0].points
    assert closed.value == pytest.approx(general.value, rel=1e-4)
    assert closed.transport_cost == pytest.approx(general.transport_cost, rel=1e-4)
    np.testing.assert_allclose(closed.map(x)[99:200], general.map()[99:200], atol=1e-3)
    np.testing.assert_allclose(closed.potentials[0](x)[99:200], general.potentials[0][99:200], atol=0.1)
    np.testing.assert_allclose(
        closed.interpolate(0.3).cov, otf.Gaussian.fit(general.interpolate(0.3)).cov, rtol=1e-3
    )


@given(st.integers(0, 2**16), st.tuples(*[st.integers(0, 4)] * 2), st.sampled_from([0, 1e-4, 0.5, 1e6]))
def test_the_certificate_closes_at_every_rank(seed, ranks, epsilon):
    source, target = pair(seed, ranks=ranks)
    solution = otf.solve(otf.Balanced(source, target, epsilon=epsilon))
    assert solution.certificate().gap < 1e-8 * solution.value
    assert np.linalg.eigvalsh(solution.plan.joint.cov)[0] > -1e-10
    if not epsilon:
        (f, g), x, y = solution.potentials, source.sample(20), target.sample(20, seed=1)
        assert (f(x)[:, None] + g(y) <= squared_distances(x, y) + 1e-7).all()


def test_map_geodesic_and_samples(on):
    source, target = pair(put=on)
    solution = pickle.loads(pickle.dumps(otf.solve(otf.Balanced(*pair())))).to(on.backend)
    x, y = solution.plan.sample(50)
    np.testing.assert_allclose(host(solution.map(x)), host(y), atol=1e-6)
    np.testing.assert_allclose(host(solution.plan.T.cross_covariance), host(solution.plan.cross_covariance).T)
    part = otf.wasserstein(source, solution.interpolate(0.25))
    assert float(part) == pytest.approx(float(otf.wasserstein(source, target)) / 4)


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_everything_differentiates(epsilon):
    torch = pytest.importorskip("torch")
    x = torch.tensor([[0.3, -1.0]], dtype=torch.float64)

    def outputs(means, factors):
        solution = otf.solve(otf.Balanced(*map(otf.Gaussian, means, factors @ factors.mT), epsilon=epsilon))
        found = solution.value, solution.transport_cost, solution.map(x), solution.interpolate(0.4).cov
        return torch.cat([part.reshape(-1) for part in (*found, solution.potentials[1](x))])

    random = np.random.default_rng(0)
    inputs = [torch.tensor(random.normal(size=shape), requires_grad=True) for shape in ((2, 2), (2, 2, 2))]
    assert torch.autograd.gradcheck(outputs, inputs)


def test_a_singular_plan_refuses_its_gradient():
    torch = pytest.importorskip("torch")
    cov = torch.tensor([[1.0, 0], [0, 0]], requires_grad=True)
    solution = otf.solve(otf.Balanced(otf.Gaussian([0, 0], cov), otf.Gaussian([0, 0], 4 * cov)))
    with pytest.raises(otf.GradientError, match="singular"):
        solution.interpolate(0.5).cov.sum().backward()


def test_fit_matches_numpy(on):
    x, a = np.random.default_rng(0).normal(size=(9, 2)), np.arange(9.0)
    fitted = otf.Gaussian.fit(otf.Measure(on(x), on(a)))
    np.testing.assert_allclose(host(fitted.mean), np.average(x, axis=0, weights=a))
    np.testing.assert_allclose(host(fitted.cov), np.cov(x.T, aweights=a, bias=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: otf.Gaussian([0, 0], np.eye(3)), "shape"),
        (lambda: otf.Gaussian([0, 0], [[1, 1], [0, 1]]), "symmetric"),
        (lambda: otf.Gaussian([0, 0], [[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: otf.Gaussian(np.nan, 1), "NaN"),
        (lambda: otf.Balanced(pair()[0], otf.Gaussian(0, 1)), "one dimension"),
        (lambda: otf.Balanced(*pair(), otf.costs.Euclidean()), "SqEuclidean"),
        (lambda: otf.Balanced(*pair(), epsilon=1, regularizer=otf.divergences.Burg()), "KL"),
        (lambda: otf.solve(otf.Balanced(*pair())).map(), "Pass points"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(otf.InputError, match=message):
        call()
