import math
import pickle

import numpy as np
import pytest

import otframe as otf
from tests.helpers import random_clouds

X, _, Y, _ = random_clouds(30, 40)
EXACT, ENTROPIC = otf.Balanced(X, Y), otf.Balanced(X, Y, epsilon=0.05)


def test_explain_names_the_choice_and_each_reason():
    explanation = otf.explain(EXACT)
    assert explanation.solver == otf.solve(EXACT).solver == "network_simplex"
    assert "on the host" in str(explanation)
    assert "declined: it needs epsilon > 0" in str(explanation)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": "sinkhorn"}, otf.NoSolverError, "epsilon > 0"),
        ({"solver": "emd"}, otf.InputError, "network_simplex"),
        ({"tol": 0}, otf.InputError, "tol"),
        ({"max_iter": 1.5}, otf.InputError, "max_iter"),
        ({"on_failure": "skip"}, otf.InputError, "on_failure"),
        ({"progress": "yes"}, otf.InputError, "progress"),
        ({"init": X}, otf.InputError, "init"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        otf.solve(EXACT, **options)


def test_tol_bounds_the_measured_residual():
    loose, tight = otf.solve(ENTROPIC, tol=1e-2), otf.solve(ENTROPIC, tol=1e-10)
    assert tight.residual <= 1e-10 < loose.residual <= 1e-2
    plan = loose.plan.dense()
    assert loose.residual == pytest.approx(abs(plan.sum(1) - 1 / 30).sum() + abs(plan.sum(0) - 1 / 40).sum())


def test_progress_and_history(capsys):
    seen = []
    solution = otf.solve(ENTROPIC, progress=seen.append)
    assert [state.residual for state in seen] == list(solution.history)
    assert seen[-1].iteration == solution.history.iterations[-1] == solution.iterations
    otf.solve(ENTROPIC, progress=True)
    assert "sinkhorn" in capsys.readouterr().err


def test_failure_can_warn_and_survives_pickling():
    with pytest.warns(otf.ConvergenceWarning, match="max_iter"):
        assert otf.solve(ENTROPIC, max_iter=3, on_failure="warn").iterations == 3
    with pytest.raises(otf.ConvergenceError) as caught:
        otf.solve(ENTROPIC, max_iter=3)
    assert pickle.loads(pickle.dumps(caught.value)).solution.status == "max_iter"


@pytest.mark.parametrize("problem", [EXACT, ENTROPIC], ids=["exact", "entropic"])
def test_ctrl_c_stops_the_program_and_keeps_the_work(problem):
    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        otf.solve(problem, progress=interrupt, on_failure="ignore")
    partial = caught.value.solution
    assert partial.status is otf.Status.INTERRUPTED
    assert otf.solve(problem, init=partial).value == pytest.approx(otf.solve(problem).value)


class Scripted(otf.Solver):
    """Reports the given residual, and returns a multiple of the product plan."""

    name, problem_type = "scripted", otf.Balanced

    def __init__(self, residual, mass=1.0):
        self.residual, self.mass = residual, mass

    def estimate(self, problem):
        return 1.0

    def solve(self, problem, run):
        run.iterate(lambda: self.residual, patience=5)
        return otf.Result(otf.plans.DensePlan(self.mass * np.outer(*problem.marginals)))


@pytest.mark.parametrize(
    ("solver", "status"),
    [
        (Scripted(0.5), "stalled"),
        (Scripted(math.nan), "non_finite"),
        (Scripted(0.0, mass=math.nan), "non_finite"),
        (Scripted(0.0, mass=0.5), "inaccurate"),
    ],
)
def test_no_solver_is_taken_at_its_word(solver, status):
    assert otf.solve(EXACT, solver, on_failure="ignore").status == status


def test_init_is_refused_by_a_solver_that_would_ignore_it():
    with pytest.raises(otf.InputError, match="init"):
        otf.solve(EXACT, Scripted(0.0), init=otf.solve(EXACT))


def test_a_nested_failure_names_the_inner_loop():
    class Outer(Scripted):
        def solve(self, problem, run):
            return otf.Result(run.solve(ENTROPIC, max_iter=2).plan)

    with pytest.raises(otf.ConvergenceError, match="sinkhorn, inside scripted"):
        otf.solve(EXACT, Outer(0.0))


def test_notebook_tables_keep_users_text_as_text():
    def cost(u, v):
        return abs(u - v).sum(-1)

    cost.__name__ = "<script>&"
    problem = otf.Balanced(X, Y, cost)
    for shown in (problem, otf.explain(problem), otf.solve(problem)):
        page = shown._repr_html_()
        assert page.startswith("<table>") and "&lt;script&gt;&amp;" in page and "<script>" not in page
