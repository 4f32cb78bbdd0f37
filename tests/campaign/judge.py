"""Degenerate data, and the verdict on a solve: a right answer or a clear error."""

import faulthandler
import math
from contextlib import contextmanager

import numpy as np
from hypothesis import event
from hypothesis import strategies as st

import otframe as otf
from otframe.backends import Place
from otframe.testing import Data

PATIENCE = 120  # seconds, for problems that take milliseconds


@st.composite
def clouds(draw, random):
    n = draw(st.sampled_from([1, 2, 3, 5, 8, 17, 40]))
    points = random.normal(size=(n, 2)) / 2
    points = {
        "generic": points,
        "lattice": np.round(2 * points) / 2,
        "duplicates": points[random.integers(min(n, 2), size=n)],
        "collinear": points * [1, 0],
        "outlier": points * np.r_[30, np.ones(n - 1)][:, None],
    }[draw(st.sampled_from(["generic", "lattice", "duplicates", "collinear", "outlier"]))]
    weights = random.uniform(0.1, 1.1, n) if draw(st.booleans()) else np.ones(n)
    small = random.random(n) < 0.4
    small[random.integers(n)] = False
    weights[small] *= draw(st.sampled_from([1, 0, 1e-8, 1e-30, 1e-300]))
    return points, weights / weights.sum()


@st.composite
def degenerate_data(draw):
    """Ties, zero and tiny weights, extreme scales, and an ε from 1e-6 to 1e6 times the recipe's own."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    x, a = draw(clouds(random))
    y, b = (x, a) if draw(st.integers(0, 7)) == 7 else draw(clouds(random))
    scale = draw(st.sampled_from([1, 1, 1e-6, 1e6]))
    unit = scale * draw(st.sampled_from([1, 1, 0.1, 1e-3, 30, 1e3]))
    budget = {"memory_budget": 0} if draw(st.integers(0, 3)) == 3 else {}
    return Data(scale * x, a, scale * y, b, unit, **budget)


@contextmanager
def watchdog():
    """A hang ends the process with a traceback, even inside a compiled kernel."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True, file=2)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def judge(declare, solver=None, *, scale, closes=True, slack=1, **options):
    """Solve `declare()`. `scale` is the size of the largest costs, to which tolerances are relative."""
    with watchdog():
        try:
            solution = otf.solve(declare(), solver, **options)
        except otf.ConvergenceError as error:
            solution = error.solution
        except otf.OTFrameError as error:
            event(type(error).__name__)
            return None
        bounds, value = solution._bounds(), float(solution.value)
    event(str(solution.status))
    single = Place.of(solution.value).dtype == "float32"
    scale = max(scale, abs(value)) if math.isfinite(value) else scale
    assert bounds.lower <= bounds.upper + (1e-5 if single else 1e-10) * scale, f"{bounds} contradicts itself"
    if solution.converged:
        # Where ε nears the rounding of the potentials, the default tolerance rises, and the gap with it.
        tolerance = max(1e-2 if single else 1e-4, 4 * solution.residual) * slack * scale
        assert bounds.lower - tolerance <= value <= bounds.upper + tolerance, f"{bounds} misses {value}"
        assert not closes or getattr(solution, "surrogate", False) or bounds.gap <= tolerance, (
            f"{bounds} is open"
        )
    return solution
