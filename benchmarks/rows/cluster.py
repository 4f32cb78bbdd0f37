"""One problem over a local Dask cluster."""

import otframe as otf
from benchmarks.harness import trial
from benchmarks.workloads import clouds, mean_cost


@trial("sharded", "entropic, 20,000 points a side, d=3, ε = 0.05 c̄, on 2 Dask workers")
def sharded(seed, put):
    import psutil
    from distributed import Client, LocalCluster

    from otframe.integrations.dask import ShardedCloud

    x, y = clouds(20_000, 20_000, 3, seed)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)

    def loopback_bytes():
        return sum(
            card.bytes_sent
            for name, card in psutil.net_io_counters(pernic=True).items()
            if name.startswith("lo")
        )

    def run():
        with cluster, Client(cluster) as client:
            geometry, readings = ShardedCloud(put(x), put(y), client=client), []
            problem = otf.Balanced(put(x), put(y), geometry=geometry, epsilon=0.05 * mean_cost(x, y))
            solution = otf.solve(problem, progress=lambda state: readings.append(loopback_bytes()))
        traffic = (readings[-1] - readings[1]) / (len(readings) - 2)
        return f"residual {solution.residual:.0e} in {solution.iterations} iterations, {traffic / 1e6:.2f} MB each"

    return run
