import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, logm

import otframe as otf
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn


def state(n, seed, rank=None, decay=0):
    random, rank = np.random.default_rng(seed), rank or n
    root = random.normal(size=(n, rank)) + 1j * random.normal(size=(n, rank))
    root *= 10 ** np.linspace(0, -decay / 2, rank)
    return root @ root.conj().T / np.vdot(root, root).real


def observable(size, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, size, size))
    return (parts[0] + parts[0].T + 1j * (parts[1] - parts[1].T)) / 2


A, B, C = state(2, 1), state(3, 2), observable(6)


def sent(on, *arrays):
    return [on(array, "complex128") for array in arrays]


def test_exact_matches_cvxpy(on):
    plan = cp.Variable((6, 6), hermitian=True)
    constraints = [plan >> 0, cp.partial_trace(plan, (2, 3), 1) == A, cp.partial_trace(plan, (2, 3), 0) == B]
    expected = cp.Problem(cp.Minimize(cp.real(cp.trace(C @ plan))), constraints).solve("SCS", eps=1e-9)
    solution = otf.solve(otf.Quantum(*sent(on, A, B, C)))
    assert float(solution.value) == pytest.approx(expected, abs=1e-7)
    assert solution.certificate().gap < 1e-8
    f, g = map(host, solution.potentials)
    assert np.linalg.eigvalsh(C - np.kron(f, np.eye(3)) - np.kron(np.eye(2), g))[0] > -1e-9
    assert np.trace(f @ A) == pytest.approx(np.trace(g @ B))
    assert np.allclose(host(solution.plan.marginals[0]), A)
    assert np.allclose(host(solution.plan.T.marginals[0]), B)
    assert np.allclose(host(solution.plan @ np.eye(6)), host(solution.plan.dense()))


@pytest.mark.parametrize("solver", [None, "quantum_bregman"])
def test_entropic_meets_the_optimality_conditions(on, solver):
    solution = otf.solve(otf.Quantum(*sent(on, A, B, C), epsilon=1.5), solver, tol=1e-9)
    f, g = map(host, solution.potentials)
    plan = expm((np.kron(f, np.eye(3)) + np.kron(np.eye(2), g) - C) / 1.5)
    assert np.allclose(host(solution.plan.dense()), plan)
    assert np.allclose(np.einsum("ijkj->ik", plan.reshape(2, 3, 2, 3)), A)
    assert np.allclose(np.einsum("ijil->jl", plan.reshape(2, 3, 2, 3)), B)
    assert float(solution.transport_cost) == pytest.approx(np.trace(C @ plan).real)
    assert float(solution.value) == pytest.approx(
        np.trace(C @ plan + 1.5 * plan @ (logm(plan) - np.eye(6))).real
    )


@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 4), st.integers(0, 99), st.sampled_from([0, 6]))
def test_small_epsilon_approaches_the_exact_value(n, m, rank, seed, decay):
    data = state(n, seed, min(rank, n), decay), state(m, seed + 1), observable(n * m, seed)
    exact, entropic = (otf.solve(otf.Quantum(*data, epsilon=epsilon)) for epsilon in (0, 1e-4))
    assert exact.certificate().gap < 1e-7
    assert exact.value - 1e-4 * (1.01 + np.log(n * m)) <= entropic.value <= exact.value - 0.99e-4


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_pure_states(on, epsilon):
    first, second = state(3, 0, rank=1), state(3, 1, rank=1)
    solution = otf.solve(otf.Quantum(*sent(on, first, second), epsilon=epsilon))
    assert float(solution.value) == pytest.approx((1 - np.trace(first @ second).real) / 2 - epsilon)
    assert solution.certificate().gap < 1e-9


@pytest.mark.parametrize(("epsilon", "solver"), [(0, None), (0.4, None), (0.4, "gurvits")])
def test_diagonal_inputs_are_classical(on, epsilon, solver):
    x, a, y, b = random_clouds(3, 4)
    costs = squared_distances(x, y)
    expected = highs_value(a, b, costs)
    if epsilon:
        expected = textbook_sinkhorn(a, b, costs, epsilon)[0] + epsilon * (a @ np.log(a) + b @ np.log(b) - 1)
    problem = otf.Quantum(*(on(np.diag(entries)) for entries in (a, b, costs.ravel())), epsilon=epsilon)
    solution = otf.solve(problem, solver)
    assert float(solution.value) == pytest.approx(expected, abs=1e-5)
    assert host(solution.plan.dense()).dtype == float


def test_gurvits_says_that_it_solves_a_surrogate():
    problem = otf.Quantum(A, B, C, epsilon=0.7)
    true, surrogate = otf.solve(problem), otf.solve(problem, "gurvits")
    assert surrogate.surrogate and not true.surrogate and "surrogate" in repr(surrogate)
    assert surrogate.certificate().lower < true.value < surrogate.value - 1e-3
    half = expm(
        (np.kron(surrogate.potentials[0], np.eye(3)) + np.kron(np.eye(2), surrogate.potentials[1])) / 1.4
    )
    assert np.allclose(surrogate.plan.dense(), half @ expm(-C / 0.7) @ half)
    assert "only when named" in str(otf.explain(problem))


def test_warm_start():
    problem = otf.Quantum(A, B, C, epsilon=0.01)
    assert otf.solve(problem, init=otf.solve(problem, tol=1e-9)).iterations == 1


@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_gradients_also_of_singular_states(epsilon, rank):
    def value(root, cost):
        target = root @ root.mH
        return otf.solve(
            otf.Quantum(A, target / target.trace(), cost + cost.mH, epsilon=epsilon), tol=1e-11
        ).value

    leaves = [torch.tensor(array, requires_grad=True) for array in (observable(3, 5)[:, :rank], C)]
    assert torch.autograd.gradcheck(value, leaves, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[1, 1j], [1j, 1]], A), otf.InputError, r"source.*not Hermitian.*\[0, 1\]"),
        ((A, np.diag([1.5, -0.5])), otf.InputError, "target.*not positive.*-0.5"),
        ((A, 2 * A), otf.InputError, r"equal traces.*normalized\(\)"),
        ((A, B), otf.InputError, "give a cost"),
        ((A, B, np.eye(4)), otf.InputError, r"\(6, 6\)"),
        ((A, B, np.tri(6)), otf.InputError, "cost is not Hermitian"),
        ((np.eye(100), np.eye(100)), otf.TooLargeError, "GiB"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        otf.Quantum(*arguments)


def test_relative_epsilon():
    product = np.kron(A, B)
    deviation = np.sqrt(np.trace(C @ C @ product) - np.trace(C @ product) ** 2).real
    assert otf.Quantum(A, B, C, epsilon=otf.Relative(0.1)).epsilon == pytest.approx(0.1 * deviation)
    assert otf.Quantum(A, B, 3 * np.eye(6), epsilon=otf.Relative(0.1)).epsilon == 0.1
