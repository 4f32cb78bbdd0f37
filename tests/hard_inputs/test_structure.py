import numpy as np
import pytest

import otframe as otf
from otframe.costs import Circle, Euclidean, Power
from tests.helpers import host


@pytest.fixture(params=["portable", "compiled"])
def line(request, monkeypatch, on):
    """Solves between weighted points on the line, by each of the two sweeps."""
    if request.param == "compiled":
        monkeypatch.setattr("otframe.measures.quantiles.LEAST_COMPILED", 0)

    def solve(x, a, y, b, cost=None, dtype="float64"):
        sides = (
            otf.Measure(on(points, dtype), weights and on(weights, dtype))
            for points, weights in ((x, a), (y, b))
        )
        return otf.solve(otf.Balanced(*sides, cost), "sort_and_sweep")

    return solve


def test_weights_left_unsorted(line):
    assert float(line([2, 0], [0.75, 0.25], [0, 1], None, Euclidean()).value) == pytest.approx(1)


def test_zero_weights(line):
    x = np.array([0.0, 2, 5])
    solution = line(x, [0, 1, 0], x, [1, 0, 0])
    f, g = map(host, solution.potentials)
    assert float(solution.value) == 4
    assert (f[:, None] + g <= (x[:, None] - x) ** 2 + 1e-12).all()


def test_far_atoms_without_mass_cost_no_digits(line):
    solution = line([-1e12, 0, 1, 1e12], [0, 0.3, 0.7, 0], [0.5, 2], [0.6, 0.4])
    assert float(solution.value) == pytest.approx(0.55, rel=1e-12)
    assert solution.certificate().gap < 1e-12


def test_tiny_weights_are_moved_and_rounding_is_not(line):
    assert float(line([0, 1e15], [1, 1e-30], [0], None).value) == pytest.approx(1)
    assert float(line([0, 0, 1e9], [0.1, 0.2, 0.7], [0, 1e9], [0.3, 0.7]).value) == 0


def test_cancellation_and_overflow(line):
    assert float(line([10000], None, [10001], None, dtype="float32").value) == 1
    with pytest.raises(otf.InputError, match="overflow"):
        line([1e30], None, [0], None, dtype="float32")


def test_rounded_masses(on):
    source = otf.Measure(on([0, 1, 2], "float32"), on([1 / 3] * 3, "float32"))
    assert float(otf.solve(otf.Balanced(source, otf.Measure(on([1, 2, 3])))).value) == pytest.approx(1)


@pytest.mark.parametrize("turn", [0, 0.05, 0.43, -7.5])
def test_the_circle_has_no_origin(on, turn):
    problem = otf.Balanced(on([[0.05], [0.5]]) + turn, on([[0.95], [0.6]]) + turn, Circle(1))
    assert float(otf.solve(problem, "circle_cut").value) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("solver", "cost"),
    [
        ("sort_and_sweep", Power(1)),
        ("circle_cut", Circle(1)),
        ("local_indicators", Power(0.5)),
        ("auction", None),
    ],
)
def test_zero_diameter(solver, cost):
    torch = pytest.importorskip("torch")
    x = torch.ones(5, 1, requires_grad=True)
    value = otf.solve(otf.Balanced(x, x.detach(), cost), solver).value
    value.backward()
    assert value.item() == 0
    assert not x.grad.any()


@pytest.mark.parametrize("solver", ["auction", "hungarian"])
def test_huge_and_infinite_costs(on, solver):
    thirds = on([1 / 3] * 3)
    for H in (1e32, np.inf):
        solution = otf.solve(otf.Balanced(thirds, thirds, on([[2, 1, H], [1, 2, H], [H, H, 3]])), solver)
        assert float(solution.value) == pytest.approx(5 / 3)
    with pytest.raises(otf.InfeasibleError):
        otf.solve(otf.Balanced(on([0.5] * 2), on([0.5] * 2), on([[1, np.inf], [2, np.inf]])), solver)


def test_singular_covariance(on):
    source, target = (otf.Gaussian(on([0, 0]), on(np.diag(diagonal))) for diagonal in ([1, 0], [0, 4]))
    solution = otf.solve(otf.Balanced(source, target))
    assert float(solution.value) == pytest.approx(5)
    with pytest.raises(otf.InputError, match="no optimal map"):
        solution.map(on([[1, 0]]))


def test_equal_eigenvalues():
    torch = pytest.importorskip("torch")
    cov = torch.eye(3, requires_grad=True)
    value = otf.solve(
        otf.Balanced(otf.Gaussian([0, 0, 0], cov), otf.Gaussian([0, 0, 0], 4 * torch.eye(3)))
    ).value
    value.backward()
    assert value.item() == pytest.approx(3)
    np.testing.assert_allclose(cov.grad, -np.eye(3), atol=1e-6)
