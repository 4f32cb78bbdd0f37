import math

import numpy as np
import pytest

import otframe as otf


class Claimed(otf.Problem):
    def __init__(self, lower, upper):
        self.bounds = lower, upper

    def evaluate(self, result):
        return otf.Solution(self, self.bounds[1])

    def certify(self, solution):
        return otf.Certificate(*self.bounds)


def certificate(lower, upper):
    return Claimed(lower, upper).evaluate(otf.Result()).certificate()


@pytest.mark.parametrize(("lower", "upper"), [(5, 3), (1.001e9, 1e9), (math.inf, 2)])
def test_a_contradiction_proves_nothing(lower, upper):
    assert certificate(lower, upper) == otf.Certificate(-math.inf, math.inf)
    assert otf.Certificate(lower, upper).gap == lower - upper


def test_a_crossing_by_rounding_counts_in_the_gap():
    found = certificate(1e-17, 0)
    assert (found.lower, found.upper, found.gap) == (0, 1e-17, 1e-17)


def test_a_bound_that_is_not_a_number_says_nothing():
    assert otf.Certificate(math.nan, 1) == otf.Certificate(-math.inf, 1)
    assert otf.Certificate(math.inf, math.inf).gap == math.inf


def test_the_upper_bound_allows_for_a_plan_with_few_digits():
    costs = [[258.0439, 258.0439], [1e-10, 1e-12]]
    for epsilon in np.geomspace(1e-10, 1e-8, 20):
        problem = otf.Balanced([0.5, 0.5], [0.5, 0.5], costs, epsilon=epsilon)
        bounds = otf.solve(problem, on_failure="ignore")._bounds()
        assert bounds.lower <= 129.02195 + epsilon and bounds.upper >= 129.02195


def test_a_problem_without_arrays_may_give_a_plain_number():
    assert Claimed(1, 2).evaluate(otf.Result()).value.dtype == np.float64
