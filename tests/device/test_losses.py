import otframe as otf
from benchmarks.counting import count_work
from tests.helpers import random_clouds


class AsOneIteration(otf.Solver):
    """Brings all the work of a closed form inside the loop, where it is counted."""

    name, problem_type = "as_one_iteration", otf.Problem

    def __init__(self, solver):
        self.solver = solver

    def estimate(self, problem):
        return 0

    def solve(self, problem, run):
        found = []
        run.iterate(lambda: found.append(self.solver.solve(problem, run)) or 0.0)
        return found[0]


def measures(d):
    x, a, y, b = random_clouds(20, 24, d)
    return otf.Measure(x, a), otf.Measure(y, b)


def test_the_ascent_reads_once_in_ten_iterations():
    counts = count_work(otf.Sliced(*measures(3), directions=5, reduce="max"), "slice_ascent")
    assert 0 < counts["reads"] <= counts["iterations"] / 10


def test_the_circles_bisection_reads_nothing():
    problem = otf.Balanced(*measures(1), otf.costs.Circle(2))
    counts = count_work(problem, AsOneIteration(otf.solvers.CircleCut()))
    assert counts["operations"] > 53 * 10
    assert counts["reads"] <= 5  # the two masses, and the three arrays of the plan
