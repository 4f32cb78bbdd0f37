"""Exact transport between quantum states."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, race, trial


def random_problem(n, seed):
    """Two complex states of full rank, and a Hermitian cost."""
    random = np.random.default_rng(seed)
    first, second, cost = (
        random.normal(size=(k, k)) + 1j * random.normal(size=(k, k)) for k in (n, n, n * n)
    )
    states = [root @ root.conj().T / np.vdot(root, root).real for root in (first, second)]
    return *states, (cost + cost.conj().T) / 2


@race("quantum", "exact, complex 8×8 states, 64×64 cost", "CVXPY with SCS at 1e-7", 5, 20)
def quantum(seed, put):
    import cvxpy as cp

    source, target, cost = data = random_problem(8, seed)
    sent = [put(array) for array in data]

    def scs():
        plan = cp.Variable((64, 64), hermitian=True)
        marginals = [cp.partial_trace(plan, (8, 8), 1) == source, cp.partial_trace(plan, (8, 8), 0) == target]
        return cp.Problem(cp.Minimize(cp.real(cp.trace(cost @ plan))), [plan >> 0, *marginals]).solve(
            "SCS", eps=1e-7
        )

    return Runners(
        lambda: otf.solve(otf.Quantum(*sent)),
        scs,
        lambda solution, value: (
            solution.certificate().gap < 1e-7 and abs(float(solution.value) - value) < 1e-4
        ),
    )


@trial("quantum-16", "exact, complex 16×16 states, 256×256 cost")
def quantum_16(seed, put):
    sent = [put(array) for array in random_problem(16, seed)]
    return lambda: otf.solve(otf.Quantum(*sent))
