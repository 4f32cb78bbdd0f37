"""On a real cluster of processes on loopback."""

import os
import pickle
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

import otframe as otf
from otframe.integrations.dask import ShardedCloud
from tests.geometry.test_operations import check_operations
from tests.helpers import random_clouds, squared_distances

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster


def kill_a_worker(client):
    """Its nanny starts another."""
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def clouds(count, size=80):
    return [random_clouds(size + k, 1, seed=k)[0] for k in range(count)]


def test_pairwise_sends_each_measure_once(client, monkeypatch):
    measures, sent, scatter = clouds(5), [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda arrays, **options: sent.extend(arrays) or scatter(arrays, **options)
    )
    assert np.allclose(otf.pairwise(measures, executor=client), otf.pairwise(measures))
    assert sorted(array.shape for array in sent if array.ndim == 2) == [points.shape for points in measures]


def test_one_failure_does_not_lose_the_others(client):
    x, y = clouds(2)
    impossible = otf.Balanced([1], [1], [[np.inf]])
    problems = [
        otf.Balanced(x, y, lambda u, v: abs(u - v).sum(-1)),
        impossible,
        otf.Balanced(x, y, epsilon=1),
    ]
    with pytest.raises(otf.InfeasibleError) as caught:
        otf.solve_many(problems, executor=client)
    first, missing, last = caught.value.solutions
    assert missing is None and first.problem is problems[0]
    assert [first.value, last.value] == pytest.approx([otf.solve(problems[k]).value for k in (0, 2)])


def test_many_problems_survive_a_killed_worker(client):
    x, *others = clouds(40, 200)
    problems = [otf.Balanced(x, y) for y in others]
    found = otf.solve_many(
        problems, executor=client, progress=lambda s: s.iteration == 1 and kill_a_worker(client)
    )
    assert [s.value for s in found] == pytest.approx([otf.solve(problem).value for problem in problems])


def test_sharded_operations(client, on):
    x, _, y, _ = random_clouds(7, 9)
    geometry = ShardedCloud(on(x), on(y), client=client, shards=3)
    check_operations(geometry, squared_distances(x, y), on)
    check_operations(geometry.T, squared_distances(x, y).T, on)


@pytest.mark.parametrize("killed", [False, True])
def test_sharded_sinkhorn(client, killed):
    x, _, y, _ = random_clouds(150, 120)
    problem = otf.Balanced(x, y, geometry=ShardedCloud(x, y, client=client), epsilon=0.5)
    solution = otf.solve(
        problem, progress=lambda state: killed and state.iteration == 3 and kill_a_worker(client)
    )
    expected = otf.solve(otf.Balanced(x, y, epsilon=0.5))
    assert solution.solver == "sinkhorn"
    assert solution.value == pytest.approx(expected.value, abs=1e-9)
    assert solution.certificate().gap < 1e-4
    assert np.allclose(pickle.loads(pickle.dumps(solution)).map(x), expected.map(), atol=1e-4)


def test_sharded_custom_costs_are_checked_on_the_workers(client):
    x = np.arange(12.0).reshape(6, 2)
    geometry = ShardedCloud(x, x, lambda u, v: np.where(u[..., 0] + v[..., 0] > 19, np.nan, 0), client=client)
    with pytest.raises(otf.InputError, match="NaN"):
        otf.solve(otf.Balanced(x, x, geometry=geometry, epsilon=1))
    with pytest.raises(otf.InputError, match="Client"):
        ShardedCloud(x, x, client=None)
