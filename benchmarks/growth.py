"""Time and memory at a row's size and at ten times it, in a fresh process for each row."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import otframe as otf
from benchmarks.harness import duration, median_time, peak_memory
from benchmarks.other_data import PROBLEMS
from benchmarks.rows.gromov import copies
from benchmarks.workloads import clouds, image, mean_cost, weights


def between_clouds(name, dimension=2):
    def prepare(n):
        x, y = clouds(n, n, dimension)
        return lambda: otf.solve(PROBLEMS[name](x, y))

    return prepare


def weighted(dimension, ratio=1.0):
    def prepare(n):
        m = int(ratio * n)
        (x, y), a, b = clouds(n, m, dimension), weights(n), weights(m, 1)
        return lambda: otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b)))

    return prepare


def images(cells):
    u, v = (image(name, round(cells**0.5)) for name in ("camera", "coins"))
    return lambda: otf.solve(otf.Balanced(otf.Measure.grid(u), otf.Measure.grid(v)))


def divergence(n):
    import torch

    x, y = clouds(n, n, 3, 0, np.float32)
    source, target = torch.tensor(x, requires_grad=True), torch.tensor(y)
    return lambda: otf.sinkhorn_divergence(source, target, epsilon=0.01 * mean_cost(x, y)).backward()


def gromov(n):
    x, y = copies(n, 0)
    return lambda: otf.solve(otf.GromovWasserstein(x, y))


#: The atoms a side in the row, and what prepares its problem at any size.
ROWS = {
    "exact-2d": (4000, between_clouds("exact")),
    "exact-50d": (4000, weighted(50, 0.75)),
    "exact-image": (4096, images),
    "entropic": (2000, between_clouds("entropic")),
    "entropic-sharp": (2000, between_clouds("entropic-sharp")),
    "unbalanced": (2000, between_clouds("unbalanced")),
    "divergence": (5000, divergence),
    "line": (10**6, weighted(1)),
    "sliced": (20_000, between_clouds("sliced", 50)),
    "gromov": (1000, gromov),
}


def measured(name):
    size, prepare = ROWS[name]
    prepare(size)()  # compiles
    cells = []
    for atoms in (size, 10 * size):
        cells += [f"{atoms:,}", duration(median_time(prepare(atoms), 1.0)), f"{peak_memory() / 1e6:.0f} MB"]
    return cells


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    for name in parser.parse_args().names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print("| " + " | ".join([name, *process.submit(measured, name).result()]) + " |", flush=True)


if __name__ == "__main__":
    main()
