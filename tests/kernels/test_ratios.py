import numba
import numpy as np
import pytest

import otframe as otf
from otframe.divergences import Burg, ChiSquare, Hellinger, JensenShannon, Power
from otframe.kernels.logarithm import log1p
from otframe.solvers.unbalanced.roots import Effort, RootTransform
from tests.helpers import random_clouds, squared_distances
from tests.problems.test_relaxed import Quartic


def test_log1p():
    sizes = np.logspace(-300, 150, 2001)
    x = np.r_[0, sizes, -sizes[sizes < 1], 2.0**-52 - 1, np.linspace(-0.9, 3, 999)]
    np.testing.assert_allclose(list(map(numba.njit(lambda value: log1p(value)), x)), np.log1p(x), rtol=1e-15)


@pytest.mark.parametrize(
    "regularizer",
    [ChiSquare(2), Burg(2), Hellinger(2), JensenShannon(2), Power(1.5, 2), Power(-1), Quartic()],
    ids=repr,
)
@np.errstate(all="ignore")
def test_the_compiled_transform_is_the_portable_one(regularizer):
    x, a, y, b = random_clouds(20, 30)
    costs, b[0] = squared_distances(x, y), 0
    if regularizer._at_zero(a) < np.inf:
        costs[3, 4] = np.inf
    found = []
    for enabled in (True, False):
        with otf.use_kernels(enabled):
            transform = RootTransform(otf.geometry.CostMatrix(costs), a, b, regularizer._dual(a))
            found.append(transform.measured(y[:, 0], 0 * a, 0.3, Effort(1e-12, 40)))
    np.testing.assert_allclose(*found, atol=1e-9)
    np.testing.assert_allclose(found[0][1], 1, atol=1e-9)
