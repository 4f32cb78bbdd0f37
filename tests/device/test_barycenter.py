import numpy as np
import pytest

import otframe as otf
from benchmarks.counting import count_work
from tests.helpers import random_clouds

CLOUDS = [otf.Measure(*random_clouds(12, 1, seed=seed)[:2]) for seed in range(3)]
GRIDS = [otf.Measure.grid(own).normalized() for own in np.random.default_rng(0).random((2, 6, 5)) ** 4]
PROBLEMS = {
    "plain": otf.Barycenter(GRIDS, epsilon=0.03),
    "debiased": otf.Barycenter(GRIDS, epsilon=0.1, debiased=True),
    "penalised": otf.Barycenter(GRIDS, epsilon=0.03, penalty=otf.divergences.KL()),
    "gaussian": otf.Barycenter([otf.Gaussian.fit(own) for own in CLOUDS]),
    "joint": otf.MultiMarginal(CLOUDS, otf.costs.Barycentric(), epsilon=0.03),
    "dynamic": otf.Dynamic(*GRIDS, steps=3),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_ten_iterations_read_once(name):
    """The rounding floor is read too: once near the end, and then at doubling intervals."""
    short, long = (count_work(PROBLEMS[name], tol=1e-30, max_iter=count) for count in (20, 50))
    assert long["iterations"] - short["iterations"] == 30
    assert long["reads"] - short["reads"] <= 3 + 2
