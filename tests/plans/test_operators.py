import numpy as np
import pytest

import otframe as otf
from tests.helpers import host, random_clouds


@pytest.fixture(params=["sparse", "gibbs", "dense"])
def plan(request, on):
    x, a, y, b = map(on, random_clouds(4, 6))
    epsilon = 0 if request.param == "sparse" else 1.0
    found = otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), epsilon=epsilon)).plan
    return otf.plans.DensePlan(found.dense()) if request.param == "dense" else found


def test_acts_as_its_matrix(plan, on):
    matrix, values = host(plan.dense()), np.random.default_rng(0).normal(size=(6, 3))
    assert np.allclose(host(plan @ on(values)), matrix @ values)
    assert np.allclose(host(plan @ [1, 2, 3, 4, 5, 6]), matrix @ np.arange(1, 7))
    assert np.allclose(host(plan.T @ on(values[:4, 0])), matrix.T @ values[:4, 0])
    assert np.allclose(host(values[:4].T @ plan), values[:4].T @ matrix)
    assert np.allclose(np.concatenate([*map(host, plan.marginals)]), np.r_[matrix.sum(1), matrix.sum(0)])
    assert np.allclose(plan.sparse().toarray(), matrix)
    assert plan.sparse(0.05).nnz == (matrix > 0.05).sum()


def test_samples_follow_the_masses(plan):
    rows, columns = map(host, plan.sample(20_000, seed=1))
    counts = np.bincount(rows * 6 + columns, minlength=24).reshape(4, 6)
    assert np.abs(counts / 20_000 - host(plan.dense())).max() < 0.01
    assert (host(plan.sample(20_000, seed=1)[1]) == columns).all()
    assert (host(plan.sample(20_000, seed=2)[1]) != columns).any()


def test_bad_requests(plan):
    with pytest.raises(otf.InputError, match=r"plan\.T"):
        plan @ np.ones(4)
    with pytest.raises(otf.TooLargeError, match="max_bytes"):
        plan.dense(max_bytes=100)


def test_a_bad_seed_is_named():
    with pytest.raises(otf.InputError, match="seed"):
        otf.solve(otf.Balanced([[0, 0]], [[1, 0]])).plan.sample(1, seed=-1)


def test_a_plan_that_moves_nothing_has_no_map_and_no_sample():
    nothing = otf.plans.SparsePlan(np.zeros(0, int), np.zeros(0, int), np.zeros(0), (1, 1))
    solution = otf.Solution(otf.Balanced([[0, 0]], [[1, 0]]), 0.0, nothing)
    for request in (solution.map, lambda: nothing.sample(1)):
        with pytest.raises(otf.InputError, match="moves no mass"):
            request()
