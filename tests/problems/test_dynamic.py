import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from tests.helpers import host

grid = otf.Measure.grid


def bump(n, centre, width):
    values = np.exp(-(((np.arange(n) + 0.5) / n - centre) ** 2) / (2 * width**2))
    return values / values.sum()


def value(*arguments, **options):
    return float(otf.solve(otf.Dynamic(*arguments, **options)).value)


def test_action_converges_to_the_squared_distance():
    exact = 0.25**2 + 0.03**2
    errors = [
        abs(value(grid(bump(n, 0.35, 0.05)), grid(bump(n, 0.6, 0.08)), n // 4) - exact) for n in (16, 32, 64)
    ]
    assert errors[2] < errors[1] / 2 < errors[0] / 4
    assert errors[2] < 0.01 * exact


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_gaussian_in_the_plane(on, dtype):
    a, b = (np.outer(bump(16, x, 0.09), bump(12, y, 0.11)) for x, y in ((0.35, 0.4), (0.65, 0.6)))
    solution = otf.solve(otf.Dynamic(grid(on(a, dtype)), grid(on(b, dtype)), 6))
    assert float(solution.value) == pytest.approx(0.3**2 + 0.15**2, rel=0.03)
    rho, (across, along) = host(solution.densities), map(host, solution.momenta)
    assert rho.dtype == dtype
    assert rho.min() >= 0
    assert abs(rho[3] - np.outer(bump(16, 0.5, 0.09), bump(12, 0.5, 0.11))).sum() < 0.08
    balance = 6 * np.diff(rho, axis=0) + 16 * (np.diff(across, axis=1) + np.diff(along, axis=2))
    assert abs(balance).sum() / 6 < 5e-3
    assert across.sum() / 6 == pytest.approx(0.3, rel=0.01)
    np.testing.assert_array_equal(host(solution.trajectory(0.5).values), rho[3])
    np.testing.assert_allclose(host(solution.interpolate(0.25).values), (rho[1] + rho[2]) / 2, atol=1e-7)


def test_the_discrete_optimum_is_that_of_a_conic_solver():
    cp = pytest.importorskip("cvxpy")
    a, b = np.array([0.6, 0.3, 0.1, 0, 0]), np.array([0, 0, 0.2, 0.3, 0.5])
    rho, m = cp.Variable((4, 5), nonneg=True), cp.Variable((3, 6))
    face = (rho[1:, 1:] + rho[1:, :-1] + rho[:-1, 1:] + rho[:-1, :-1]) / 4
    action = sum(cp.quad_over_lin(m[t, i + 1], face[t, i]) for t in range(3) for i in range(4)) / 3
    rules = [
        rho[0] == a,
        rho[3] == b,
        m[:, 0] == 0,
        m[:, 5] == 0,
        3 * cp.diff(rho) + 5 * cp.diff(m, axis=1) == 0,
    ]
    exact = cp.Problem(cp.Minimize(action), rules).solve()
    problem = otf.Dynamic(grid(a), grid(b), 3)
    assert float(otf.solve(problem, tol=1e-7).value) == pytest.approx(exact, rel=1e-5)
    for cap in (1, 5, 30):
        bounds = otf.solve(problem, max_iter=cap, on_failure="ignore").certificate()
        assert bounds.lower <= exact <= bounds.upper + 1e-7 < np.inf


@pytest.mark.parametrize("growth", [0.08, 0.4])
def test_growth_gives_the_hellinger_kantorovich_value(growth):
    mu, nu = grid(bump(48, 0.35, 0.06)), grid(2 * bump(48, 0.6, 0.08))
    static = otf.Unbalanced(mu, nu, otf.costs.HellingerKantorovich(2 * growth), penalty=otf.divergences.KL(1))
    solution = otf.solve(otf.Dynamic(mu, nu, 24, growth=growth))
    assert float(solution.value) == pytest.approx(4 * growth**2 * float(otf.solve(static).value), rel=0.02)
    assert solution.sources.sum() / 24 == pytest.approx(1)


def channels():
    return np.c_[bump(16, 0.3, 0.1), 2 * bump(16, 0.6, 0.12)], np.c_[
        bump(16, 0.7, 0.1), 2 * bump(16, 0.45, 0.1)
    ]


@pytest.mark.parametrize("growth", [None, 0.3])
def test_vectors_and_commuting_matrices_reduce_to_scalars(on, growth):
    a, b = channels()
    scalars = sum(value(grid(a[:, k]), grid(b[:, k]), 4, growth=growth) for k in range(2))
    assert value(otf.VectorGrid(on(a)), otf.VectorGrid(on(b)), 4, growth=growth) == pytest.approx(
        scalars, rel=1e-3
    )
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    A, B = (otf.MatrixGrid(on(turn * side[:, None, :] @ turn.T)) for side in (a, b))
    solution = otf.solve(otf.Dynamic(A, B, 4, growth=growth))
    assert float(solution.value) == pytest.approx(scalars, rel=1e-3)
    assert solution.certificate().gap < 0.03 * scalars
    assert solution.interpolate(0.4).values.shape == (16, 2, 2)


def test_coupled_channels_that_move_together():
    """With equal channels, the mobility along q is (1 + 2 · cohesion) times the scalar one."""
    a, b = bump(16, 0.3, 0.1), bump(16, 0.7, 0.1)
    solution = otf.solve(
        otf.Dynamic(otf.VectorGrid(np.c_[a, a]), otf.VectorGrid(np.c_[b, b]), 6, cohesion=1.5)
    )
    assert float(solution.value) == pytest.approx(2 * value(grid(a), grid(b), 6) / 4, rel=1e-3)
    assert solution.certificate().gap < 0.03 * solution.value


def test_matrices_that_do_not_commute_match_a_conic_solver():
    cp = pytest.importorskip("cvxpy")
    factors = np.random.default_rng(0).normal(size=(3, 2, 2))
    a = factors @ factors.transpose(0, 2, 1)
    b, middle = a[[1, 2, 0]], [cp.Variable((2, 2), PSD=True) for _ in range(3)]
    action, rules = 0, []
    for before, after in ((a, middle), (middle, b)):
        flux = [0, cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), symmetric=True), 0]
        rules += [2 * (after[i] - before[i]) + 3 * (flux[i + 1] - flux[i]) == 0 for i in range(3)]
        for i in (1, 2):
            action += cp.matrix_frac(flux[i], (before[i - 1] + before[i] + after[i - 1] + after[i]) / 4) / 2
    exact = cp.Problem(cp.Minimize(action), rules).solve(solver="CLARABEL")
    solution = otf.solve(otf.Dynamic(otf.MatrixGrid(a), otf.MatrixGrid(b), 2), tol=1e-6)
    assert float(solution.value) == pytest.approx(exact, rel=1e-4)
    assert solution.certificate().gap < 1e-3 * exact


@settings(max_examples=6)
@given(seed=st.integers(0, 999), mass=st.sampled_from([1e-20, 1e20]), length=st.sampled_from([1e-6, -1e6]))
def test_units_and_reversal_change_nothing(seed, mass, length):
    a, b = (side / side.sum() for side in np.random.default_rng(seed).random((2, 7)) ** 4)
    axes = [length * (np.arange(7) + 0.5) / 7]
    scaled = value(grid(mass * b, axes), grid(mass * a, axes), 4)
    assert scaled / mass / length**2 == pytest.approx(value(grid(a), grid(b), 4), rel=1e-4)


def test_going_on_from_an_earlier_solution():
    problem = otf.Dynamic(grid(bump(24, 0.3, 0.06)), grid(bump(24, 0.7, 0.06)), 8)
    first = pickle.loads(pickle.dumps(otf.solve(problem)))
    assert otf.solve(problem, init=first).iterations <= 10 < first.iterations
    with pytest.raises(otf.InputError, match="same kind, grid and steps"):
        otf.solve(otf.Dynamic(problem.source, problem.target, 4), init=first)
