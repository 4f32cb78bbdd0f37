"""A cost, a solver, a problem and a backend added from outside, through public names only."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import otframe as otf
from otframe.testing import Recipe, check_solver

PLUGIN = """
import numpy as np
import otframe as otf


class Taxicab(otf.Cost):
    def __call__(self, x, y):
        xp = otf.namespace(x)
        return xp.sum(xp.abs(x - y), axis=-1)


class OnePoint(otf.Solver):
    name, problem_type = "one_point", otf.Balanced

    def declines(self, problem):
        return None if problem.geometry.shape[0] == 1 and not problem.epsilon else "it needs one source atom"

    def estimate(self, problem):
        return 0.0

    def solve(self, problem, run):
        a, b = problem.marginals
        g = problem.geometry.block(slice(None), slice(None))[0, :]
        return otf.Result(otf.plans.DensePlan(b[None, :]), (0 * a, g))


class Tagged(np.ndarray):
    pass


class TaggedAdapter(otf.Adapter):
    name, received = "tagged", 0

    def owns(self, array):
        return isinstance(array, Tagged)

    def namespace(self):
        return np

    def from_host(self, array, device):
        TaggedAdapter.received += 1
        return array.view(Tagged)


class Unsolved(otf.Problem):
    def __init__(self):
        self.data = np.ones(1)

    def evaluate(self, result):
        return otf.Solution(self, result.extras["value"])
"""

USER = """
import numpy as np, pytest
import otframe as otf, otframe.testing

x, y = np.zeros((1, 2)), np.array([[1.0, 2.0], [-3.0, 0.0]])
assert otf.solve(otf.Balanced(x, y)).solver == "one_point"  # found through the entry point
import plugin

assert otf.solve(otf.Balanced(x, y, plugin.Taxicab())).certificate().upper == pytest.approx(3)
assert "it needs one source atom" in str(otf.explain(otf.Balanced(y, x)))
recipe = otframe.testing.Recipe("one", lambda d: otf.Balanced(*d.measures))
otframe.testing.check_solver("one_point", [recipe], examples=20)

otf.register_backend(plugin.TaggedAdapter)
for epsilon in (0, 0.5):
    problem = otf.Balanced(y, y + 1, plugin.Taxicab(), epsilon=epsilon)
    assert otf.solve(problem, backend="tagged").value == pytest.approx(otf.solve(problem).value)
assert plugin.TaggedAdapter.received

with pytest.raises(otf.NoSolverError, match="register"):
    otf.solve(plugin.Unsolved())


@otf.register
class Sum(otf.Solver):
    name, problem_type = "sum", plugin.Unsolved
    estimate = lambda self, problem: 0.0
    solve = lambda self, problem, run: otf.Result(value=problem.data.sum())


assert otf.solve(plugin.Unsolved(), backend="tagged").value == 1
print("extended")
"""


def test_extending_from_outside(tmp_path):
    (tmp_path / "plugin.py").write_text(PLUGIN)
    metadata = tmp_path / "plugin-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[otframe.solvers]\none_point = plugin:OnePoint\n")
    path = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[1])])
    finished = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(USER)],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert finished.stdout == "extended\n", finished.stderr


def test_the_conformance_suite_does_not_pass_by_checking_nothing():
    exact = Recipe("exact", lambda data: otf.Balanced(*data.measures))
    with pytest.raises(AssertionError, match="declined every problem"):
        check_solver("sinkhorn", [exact], examples=2)
    with pytest.raises(otf.InputError, match="gradients"):
        Recipe("misspelt", exact.build, without=("gradients",))
