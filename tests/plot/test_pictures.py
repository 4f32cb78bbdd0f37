import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import otframe as otf
from tests.helpers import host, random_clouds

matplotlib.use("Agg")
X, _, Y, _ = random_clouds(6, 6)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_a_coupling_joins_the_matched_points(on, ax):
    solution = otf.solve(otf.Balanced(on(X), on(Y)))
    assert otf.plot.coupling(solution, ax) is ax
    assert np.allclose(ax.collections[0].get_segments(), np.stack([X, host(solution.map())], axis=1))


def test_a_full_plan_is_sampled_and_may_have_gradients(ax):
    solution = otf.solve(otf.Balanced(torch.tensor(X, requires_grad=True), Y, epsilon=1))
    assert 0 < len(otf.plot.coupling(solution, ax, max_lines=10).collections[0].get_segments()) <= 10


@pytest.mark.parametrize("bins", [6, 3])
def test_a_plan_is_shown_by_its_mean_entries(on, ax, bins):
    solution = otf.solve(otf.Balanced(on(X), on(Y), epsilon=1))
    expected = host(solution.plan.dense()).reshape(bins, 6 // bins, bins, -1).mean((1, 3))
    assert np.allclose(otf.plot.plan(solution, ax, max_bins=bins).collections[0].get_array(), expected)
    assert len(ax.child_axes) == 2


@pytest.mark.parametrize(
    "measure",
    [
        X,
        X[:, 0],
        otf.Measure.histogram([1, 2]),
        otf.Measure.grid(np.ones(4)),
        otf.Measure.grid(np.ones((2, 3, 4))),
        otf.Gaussian([0], [[1]]),
        otf.Mixture([otf.Gaussian([0, 0], np.eye(2)), otf.Gaussian([1, 0], np.zeros((2, 2)))]),
        otf.Sampler(lambda count, random: random.normal(size=(count, 3))),
    ],
    ids=lambda measure: type(measure).__name__,
)
def test_every_kind_of_measure_is_drawn(measure):
    ax = otf.plot.measure(measure)
    ax.figure.canvas.draw()
    assert ax.has_data()
    plt.close(ax.figure)


def test_interpolating_images_keeps_their_mass(ax):
    first, second = (
        otf.Measure.grid(values).normalized() for values in np.random.default_rng(0).random((2, 5, 5))
    )
    otf.plot.interpolation(otf.solve(otf.Balanced(first, second)), ax, frames=3)
    assert [mesh.get_array().sum() for mesh in ax.collections] == pytest.approx([1, 1, 1])


def test_convergence_shows_the_history(ax):
    solution = otf.solve(otf.Balanced(X, Y, epsilon=0.1))
    assert list(otf.plot.convergence(solution, ax).lines[0].get_ydata()) == list(solution.history)


@pytest.mark.parametrize("picture", [otf.plot.cells, otf.plot.barycenter, otf.plot.flow])
def test_the_wrong_solution_is_named(ax, picture):
    with pytest.raises(otf.InputError, match="draws a"):
        picture(otf.solve(otf.Balanced(X, Y)), ax)
