"""Lines, circles, slices, Gaussians and kernel norms on degenerate data, with the options that recipes leave out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from otframe.costs import Circle, Power
from tests.campaign.judge import degenerate_data, judge
from tests.helpers import squared_distances

campaign = settings(max_examples=max(10, settings().max_examples // 5))
dtypes = st.sampled_from(["float64", "float64", "float32"])
masses = st.sampled_from([1, 1, 1e-12, 1e9])


def measures(data, dtype, mass=1, axes=2):
    sides = (data.x, data.a), (data.y, data.b)
    return [otf.Measure(x[:, :axes].astype(dtype), (mass * a).astype(dtype)) for x, a in sides]


def length(data):
    return max(abs(data.x).max(), abs(data.y).max()) or 1.0


def converges(*arguments, **options):
    solution = judge(*arguments, **options)
    assert solution is not None
    assert solution.converged
    return solution


@pytest.fixture(params=["few", "many"])
def any_size(request, monkeypatch):
    """Small inputs take the routes of large ones too."""
    if request.param == "many":
        monkeypatch.setattr("otframe.measures.quantiles.LEAST_COMPILED", 0)
        monkeypatch.setattr("otframe.problems.line.FEW_PAIRS", 0)


@campaign
@given(
    degenerate_data(), dtypes, masses, st.sampled_from([1, 1.5, 2, 3]), st.sampled_from([0, 0, 0.3, 1, 50])
)
def test_lines_and_circles(any_size, data, dtype, mass, p, turn):
    period = turn * length(data)
    cost, solver = (Circle(p, period), "circle_cut") if turn else (Power(p), "sort_and_sweep")
    scale = mass * max(length(data), period) ** p
    solution = converges(lambda: otf.Balanced(*measures(data, dtype, mass, 1), cost), solver, scale=scale)
    pairs = solution.plan.rows * len(data.y) + solution.plan.columns
    assert len(np.unique(pairs)) == len(pairs)
    assert np.isfinite(solution.map()).all()


@campaign
@given(
    degenerate_data(),
    dtypes,
    masses,
    st.sampled_from([0.5, 1, 2, 3]),
    st.sampled_from([1, 1, 1, 2]),
    st.sampled_from(["mean", "max", "lifted"]),
    st.booleans(),
)
def test_slices(data, dtype, mass, p, dim, reduce, kernels):
    def declare():
        return otf.Sliced(*measures(data, dtype, mass), p=p, dim=dim, reduce=reduce, directions=3)

    with otf.use_kernels(kernels):
        converges(declare, scale=mass * length(data) ** p, closes=reduce != "max")


@campaign
@given(degenerate_data(), st.sampled_from([1, 1e-140, 1e120]), st.sampled_from([0, 1e-9, 1, 1e9]))
def test_gaussians(data, stretch, epsilon):
    size = (stretch * length(data)) ** 2
    ends = [otf.Gaussian.fit(end.push(lambda x: stretch * x)) for end in measures(data, "float64")]
    solution = converges(lambda: otf.Balanced(*ends, epsilon=epsilon * size), scale=size)
    assert np.isfinite(solution.interpolate(0.5).cov).all()


@campaign
@given(degenerate_data(), dtypes, st.sampled_from([0, 1e-3, 1]), st.sampled_from([1, 2]))
def test_mixtures_of_clouds(data, dtype, epsilon, p):
    def mixture(points, weights):
        clouds = [points[: k + 1].astype(dtype) for k in range(min(3, len(points)))]
        shares = np.sort(weights)[-len(clouds) :]
        return otf.Mixture(clouds, (shares / shares.sum()).astype(dtype))

    scale, ends = length(data) ** p, (mixture(data.x, data.a), mixture(data.y, data.b))
    converges(lambda: otf.Balanced(*ends, Power(p), epsilon=epsilon * scale), scale=scale)


@campaign
@given(
    degenerate_data(), dtypes, st.sampled_from(["gaussian", "laplacian", "matern", "energy"]), st.booleans()
)
def test_kernel_norms(data, dtype, kernel, kernels):
    source, target = measures(data, dtype)
    points, signed = np.r_[source.points, target.points].astype(float), np.r_[source.weights, -target.weights]
    s = np.sqrt(squared_distances(points, points)) / data.unit
    gram = {
        "gaussian": np.exp(-(s**2) / 2),
        "laplacian": np.exp(-s),
        "matern": (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s),
        "energy": -s * data.unit,
    }[kernel]
    with otf.use_kernels(kernels):
        found = otf.mmd(
            source, target, kernel, squared=True, bandwidth=None if kernel == "energy" else data.unit
        )
    tolerance = (1e-5 if dtype == "float32" else 1e-12) * abs(gram).max()
    assert found == pytest.approx(signed @ gram @ signed, abs=tolerance)
