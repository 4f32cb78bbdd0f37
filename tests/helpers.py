"""Independent answers, and moving test data about."""

import tracemalloc

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp

import otframe as otf
from otframe.backends import Place, to_host


class Library:
    def __init__(self, backend):
        self.backend = backend
        self.name, _, device = backend.partition(":")
        self.device = device or None

    def __call__(self, values, dtype="float64"):
        array = np.array(values, dtype=dtype)
        precision = "float32" if dtype in ("float32", "complex64") else "float64"
        return Place.of(np.zeros(1)).toward(otf.Backend(self.name, self.device, precision)).receive(array)


def host(array):
    return np.array(to_host(array))


def squared_distances(x, y):
    return ((x[:, None] - y[None]) ** 2).sum(-1)


def random_clouds(n, m, d=2, seed=0):
    """x, a, y, b."""
    random = np.random.default_rng(seed)
    a, b = random.uniform(0.1, 1.1, n), random.uniform(0.1, 1.1, m)
    return random.normal(size=(n, d)), a / a.sum(), random.normal(size=(m, d)) + 0.5, b / b.sum()


def highs_value(a, b, costs):
    """The exact value, by HiGHS; infinite if there is no feasible plan."""
    n, m = costs.shape
    sums = sparse.vstack(
        [sparse.kron(sparse.eye(n), np.ones((1, m))), sparse.kron(np.ones((1, n)), sparse.eye(m))]
    )
    allowed = np.isfinite(costs.ravel())
    found = linprog(costs.ravel()[allowed], A_eq=sums.tocsc()[:, allowed], b_eq=np.r_[a, b])
    return found.fun if found.status == 0 else np.inf


def textbook_sinkhorn(a, b, costs, epsilon):
    """The entropic value and plan, by plain log-domain iterations run to rounding error."""
    g = np.zeros(len(b))
    for _ in range(100_000):
        f = -epsilon * logsumexp((g - costs) / epsilon, b=b, axis=1)
        g, previous = -epsilon * logsumexp((f[:, None] - costs) / epsilon, b=a[:, None], axis=0), g
        if np.abs(g - previous).max() < 1e-12 * epsilon:
            break
    plan = np.outer(a, b) * np.exp((f[:, None] + g - costs) / epsilon)
    return f @ a + g @ b + epsilon * (a.sum() * b.sum() - plan.sum()), plan


def peak_bytes(function):
    """The most that NumPy held at once during the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
