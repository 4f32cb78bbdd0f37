import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import otframe as otf
from tests.helpers import host, squared_distances


@pytest.mark.parametrize(("n", "m"), [(9, 9), (4, 9), (9, 4), (1, 1)])
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_matches_scipy_despite_ties(on, n, m, shape):
    random = np.random.default_rng(n + m)
    x, y = random.integers(3, size=(n, *shape)), random.integers(3, size=(m, *shape))
    i, j = map(host, otf.pair_minibatch(on(x, "float32"), on(y, "float32")))
    assert len(set(i)) == len(set(j)) == len(i) == min(n, m)
    assert list(i) == sorted(i)
    costs = squared_distances(x.reshape(n, -1), y.reshape(m, -1))
    assert costs[i, j].sum() == costs[linear_sum_assignment(costs)].sum()


def test_the_cost_matters():
    assert list(otf.pair_minibatch([0, 1], [1, 2])[1]) == [0, 1]
    assert list(otf.pair_minibatch([0, 1], [1, 2], otf.costs.Power(0.5))[1]) == [1, 0]
