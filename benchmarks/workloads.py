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


def _digits(size, random):
    from sklearn.datasets import load_digits

    pictures, labels = load_digits(return_X_y=True)
    return pictures[labels < 5], pictures[labels >= 5]


def _colours(size, random):
    from skimage import data

    return (random.choice(photo.reshape(-1, 3), size) / 255 for photo in (data.astronaut(), data.coffee()))


def _far_clusters(size, random):
    centres = 100 * random.normal(size=(8, 2))
    return (centres[random.integers(8, size=size)] + random.normal(size=(size, 2)) for _ in "xy")


#: Pairs of clouds, from a size and a NumPy generator.
OTHER_DATA = {
    "clouds": lambda size, random: clouds(size, size, 2, random),
    "digits": _digits,
    "colours": _colours,
    "heavy-tails": lambda size, random: random.standard_t(2, size=(2, size, 2)),
    "far-clusters": _far_clusters,
    "duplicates": lambda size, random: (random.choice(own, size) for own in clouds(50, 50, 2, random)),
    "wide": lambda size, random: clouds(100, 50 * size, 2, random),
    "tall": lambda size, random: clouds(50 * size, 100, 2, random),
    "d=784": lambda size, random: clouds(size, size, 784, random),
}
