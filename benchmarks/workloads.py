"""The data that the rows share."""

import numpy as np


def clouds(n, m, d, seed=0, dtype=np.float64):
    """Standard normal points, and a mixture of five narrow Gaussians."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, d))
    y = random.normal(size=(5, d))[random.integers(5, size=m)] + 0.25 * random.normal(size=(m, d))
    return x.astype(dtype), y.astype(dtype)


def weights(n, seed=0):
    masses = np.random.default_rng([seed, n]).uniform(0.1, 1.1, n)
    return masses / masses.sum()


def uniform(n):
    return np.full(n, 1 / n)


def mean_cost(x, y):
    """The mean of ‖x − y‖² over all pairs."""
    return float(x.var(0).sum() + y.var(0).sum() + ((x.mean(0) - y.mean(0)) ** 2).sum())


def image(name, size):
    """One of scikit-image's pictures, as a positive histogram."""
    from skimage import data, transform, util

    values = transform.resize(util.img_as_float(getattr(data, name)()), (size, size)) + 1e-3
    return values / values.sum()
