import numpy as np
import pytest

from otframe.kernels.buckets import bucket_sort

DRAWS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "ties": lambda random, shape: random.normal(size=shape).round(1),
    "equal": lambda random, shape: np.ones(shape),
    "every scale": lambda random, shape: random.normal(size=shape) * 10.0 ** random.uniform(-320, 300, shape),
    "extremes": lambda random, shape: random.choice([-np.inf, -1e308, -0.0, 0.0, 5e-324, np.inf], shape),
    "neighbours": lambda random, shape: 1 + random.integers(50, size=shape) * 2.0**-52,
    "integers": lambda random, shape: random.integers(2**64, size=shape, dtype=np.uint64),
    "powers": lambda random, shape: 2 ** random.integers(64, size=shape, dtype=np.uint64),
}


@pytest.mark.parametrize("name", DRAWS)
def test_it_sorts_as_numpy_does(name):
    random = np.random.default_rng(0)
    for size in (1, 2, 63, 65, 128, 129, 191, 193, 1000, 70_001):
        rows = DRAWS[name](random, (3, size))
        expected = np.sort(rows)
        bucket_sort(rows)
        assert np.array_equal(rows, expected)
