import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import otframe as otf
from otframe.geometry import Geometry, PointCloud
from tests.helpers import host, random_clouds, squared_distances


@given(
    st.sampled_from([1, 17, 300]),
    st.sampled_from([1, 128, 700]),
    st.integers(1, 3),
    st.sampled_from([10, 0.05, 1e-5]),
    st.sampled_from([1e-30, 1, 1e30]),
    st.integers(0, 99),
)
def test_skipping_blocks_changes_no_sum(n, m, d, epsilon, unit, seed):
    x, _, y, _ = random_clouds(n, m, d, seed)
    y, random = y.round(seed % 3), np.random.default_rng(seed)
    g = np.where(
        random.random(m) < 0.2, [-np.inf, -1e30][seed % 2], y[:, 0] + epsilon * random.normal(size=m)
    )
    g[0], costs, vectors = 0, squared_distances(x, y), random.normal(size=(m, 2))
    f = -epsilon * logsumexp((g - costs) / epsilon, axis=1)
    kernel, sums = np.exp((f[:, None] + g - costs) / epsilon), PointCloud(unit * x, unit * y)._block_sums()
    scaled = f * unit**2, g * unit**2, epsilon * unit**2
    assert sums.softmin(*scaled[1:]) / unit**2 == pytest.approx(f, abs=1e-12)
    assert sums.softmin(*scaled[1:], 1e-7) / unit**2 == pytest.approx(f, abs=1e-12 + 1e-5 * epsilon)
    assert sums.kernel_product(*scaled, vectors) == pytest.approx(kernel @ vectors, abs=1e-7)
    assert sums.kernel_cost(*scaled) / unit**2 == pytest.approx((kernel * costs).sum())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 2e-4)])
def test_large_clouds_give_what_the_pass_over_all_pairs_does(dtype, tolerance):
    x, _, y, _ = (array.astype(dtype) for array in random_clouds(4100, 4200, 3))
    cloud, g = PointCloud(x + 100, y + 100), y[:, 0]
    assert cloud._skips_blocks()
    f = cloud.softmin(g, 0.05)
    assert f.dtype == dtype
    assert f == pytest.approx(Geometry.softmin(cloud, g, 0.05), abs=tolerance)
    assert cloud._kernel_cost(f, g, 0.05) == pytest.approx(
        Geometry._kernel_cost(cloud, f, g, 0.05), rel=tolerance
    )
    # A vector that picks out one far corner gets the small entries there, not zero.
    corner = (y[:, :1] > 2).astype(dtype)
    expected = Geometry.kernel_product(cloud, f, g, 1.0, corner)
    assert cloud.kernel_product(f, g, 1.0, corner) == pytest.approx(expected, rel=tolerance, abs=0)
    with otf.use_kernels(False):
        assert not cloud._skips_blocks()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_matrix_free_cost_product_far_from_the_origin(on, dtype):
    x, _, y, b = (array.astype(dtype) for array in random_clouds(7, 9, 5))
    x, y = x + 1e4, y + 1e4
    found = PointCloud(on(x, dtype), on(y, dtype), memory_budget=0).cost_product(on(b[:, None], dtype))
    assert host(found)[:, 0] == pytest.approx(squared_distances(x, y) @ b)
