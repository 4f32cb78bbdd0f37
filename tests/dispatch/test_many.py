import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import otframe as otf
from otframe.solvers.entropic.stacks import SinkhornStacks
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn

INFEASIBLE = otf.Balanced([0.5, 0.5], [0.5, 0.5], [[1, np.inf], [2, np.inf]], epsilon=1.0)


def cases(count=6):
    """(x, a, y, b, ε) of unequal sizes and masses, some with an empty atom."""
    for k in range(count):
        x, a, y, b = random_clouds(3 + k % 5, 8 - k % 4, seed=k)
        if k % 2:
            a[0] = b[1] = 0
        yield x, (1 + k) * a / a.sum(), y, (1 + k) * b / b.sum(), 0.3 + k % 3


def declared(send=np.asarray, count=6):
    return [
        otf.Balanced(otf.Measure(send(x), send(a)), otf.Measure(send(y), send(b)), epsilon=epsilon)
        for x, a, y, b, epsilon in cases(count)
    ]


@pytest.fixture
def stacks(monkeypatch):
    """The size of each stack that was solved. A solve outside a stack fails."""
    sizes, solve_stack = [], SinkhornStacks.solve_stack
    monkeypatch.setattr(
        SinkhornStacks, "solve_stack", lambda s, p, r: sizes.append(len(p)) or solve_stack(s, p, r)
    )
    monkeypatch.setattr(otf.solvers.Sinkhorn, "solve", None)
    return sizes


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_unequal_problems_share_one_stack(on, dtype, stacks):
    problems = declared(lambda array: on(array, dtype))
    solutions, tolerance = otf.solve_many(problems), 1e-5 if dtype == "float64" else 1e-3
    assert stacks == [6]
    for problem, solution, (x, a, y, b, epsilon) in zip(problems, solutions, cases(), strict=True):
        costs = squared_distances(x, y)
        value, plan = textbook_sinkhorn(a, b, costs, epsilon)
        assert solution.problem is problem
        assert solution.value.dtype == problem.like.dtype
        assert float(solution.value) == pytest.approx(value, rel=tolerance)
        np.testing.assert_allclose(host(solution.plan.dense()), plan, atol=tolerance)
        f, g = map(host, solution.potentials)
        densities = np.exp((f[:, None] + g - costs) / epsilon)
        np.testing.assert_allclose(np.r_[densities @ b, a @ densities], 1, rtol=10 * tolerance)


def test_a_stack_runs_on_another_backend(backend, stacks):
    solutions = otf.solve_many(declared(), backend=backend, tol=1e-10)
    assert stacks == [6]
    assert all(isinstance(s.value, float) and s.residual < 1e-10 for s in solutions)


def test_each_problem_has_its_own_status(stacks):
    x, _, y, _ = random_clouds(9, 9)
    problems = [otf.Balanced(x, y, epsilon=epsilon) for epsilon in (1e4, 0.4, 1e3)]
    with pytest.raises(otf.ConvergenceError, match=r"1 of 3 problems.*problems\[1\]") as caught:
        otf.solve_many(problems, max_iter=5, tol=1e-12)
    assert [s.status for s in caught.value.solutions] == ["converged", "max_iter", "converged"]
    assert caught.value.solution is caught.value.solutions[1]
    with pytest.warns(otf.ConvergenceWarning):
        otf.solve_many(problems, max_iter=5, tol=1e-12, on_failure="warn")
    easy, hard, _ = otf.solve_many(problems)
    assert easy.iterations < hard.iterations


def test_hard_problems_in_a_stack_are_still_solved():
    x, a, y, b = random_clouds(8, 8)
    huge = squared_distances(x, y) + 1e32 * np.eye(8)
    problems = [*declared(), otf.Balanced(a, b, huge, epsilon=0.5)]
    problems.append(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), epsilon=1e-6))
    solutions = otf.solve_many(problems)
    assert solutions[-2].value == pytest.approx(textbook_sinkhorn(a, b, huge, 0.5)[0])
    assert solutions[-1].value == pytest.approx(highs_value(a, b, squared_distances(x, y)), abs=1e-4)


@pytest.mark.parametrize("threads", [False, True])
def test_a_failure_keeps_the_other_solutions(threads):
    x = np.eye(3)
    broken = otf.Balanced(x, x + 1, lambda u, v: np.where(u[..., 2] > 0, np.nan, v[..., 0]), epsilon=1.0)
    problems = [*declared(count=3), INFEASIBLE, broken, otf.Sliced(x, x), otf.Balanced(x, x + 1)]
    with ThreadPoolExecutor(2) as pool, pytest.raises(otf.InfeasibleError) as caught:
        otf.solve_many(problems, executor=pool if threads else None, on_failure="ignore")
    solutions = caught.value.solutions
    assert [s is None for s in solutions] == [False] * 3 + [True] * 2 + [False] * 2
    assert solutions[-1].value == pytest.approx(3)
    assert "problems[3]" in caught.value.__notes__[0]


def test_processes_keep_order_and_gradients_and_survive_a_problem_that_cannot_travel():
    x = torch.tensor(random_clouds(5, 5)[0], requires_grad=True)
    problems = [otf.Balanced(1 * x, x.detach() + k, epsilon=k % 2) for k in range(1, 13)]
    local = otf.Balanced(np.eye(2), np.eye(2), lambda u, v: (u - v)[..., 0] ** 2)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(Exception, match=r"pickle|local object") as caught:
        otf.solve_many([local, *problems], executor=pool, backend="numpy")
    lost, *solutions = caught.value.solutions
    assert lost is None
    for k, (problem, solution) in enumerate(zip(problems, solutions, strict=True), 1):
        assert solution.problem is problem
        (gradient,) = torch.autograd.grad(solution.transport_cost, x)
        np.testing.assert_allclose(gradient.sum(0), -2 * k, rtol=1e-4)


def test_an_executor_needs_only_submit_and_gets_chunks_on_the_callers_backend():
    chunks = []
    with ThreadPoolExecutor(1) as pool, otf.use_backend("torch"):
        executor = SimpleNamespace(
            submit=lambda f, chunk, *rest: chunks.append(chunk) or pool.submit(f, chunk, *rest)
        )
        solutions = otf.solve_many(declared(count=300), executor=executor)
    assert 1 < len(chunks) < 300
    assert {task.backend.name for chunk in chunks for task in chunk} == {"torch"}
    assert [s.plan.shape[0] for s in solutions] == [3 + k % 5 for k in range(300)]


def test_init_progress_and_ctrl_c():
    problems, seen = declared(), []
    first = otf.solve_many(problems, tol=1e-9, progress=lambda state: seen.append(state.iteration))
    assert seen == [1, 2, 3, 4, 5, 6]
    assert all(s.iterations <= 1 for s in otf.solve_many(problems, init=first))

    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(otf.Interrupted) as caught:
        otf.solve_many(problems, progress=interrupt)
    assert caught.value.solutions[0].converged


def test_bad_arguments():
    assert otf.solve_many([]) == []
    for arguments, message in [
        ({"problems": INFEASIBLE}, "list of problems"),
        ({"problems": [1]}, "Expected a problem"),
        ({"problems": [INFEASIBLE], "init": []}, "init must hold"),
        ({"problems": [INFEASIBLE], "executor": 4}, "executor must be"),
    ]:
        with pytest.raises(otf.InputError, match=message):
            otf.solve_many(**arguments)
