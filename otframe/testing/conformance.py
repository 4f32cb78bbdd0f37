"""The properties that every solver must have."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings, strategies

from otframe.backends import Backend, Place, move, to_host
from otframe.dispatch.choice import as_solver
from otframe.dispatch.solve import solve
from otframe.errors import NoSolverError
from otframe.problems.base import Solution
from otframe.solvers.base import Solver
from otframe.solvers.registry import handles
from otframe.testing.recipe import Data, Recipe, builtin_recipes

_TOLERANCES = {"float64": 2e-5, "float32": 2e-3}
_SIZES = strategies.sampled_from([5, 1, 2, 3, 9])


def recipes_for(solver: str | Solver[Any]) -> list[Recipe]:
    """The built-in recipes whose problems the solver accepts."""
    chosen = as_solver(solver)
    return [recipe for recipe in builtin_recipes() if _accepts(chosen, recipe, Data.random(5, 6, 0))]


def _accepts(solver: Solver[Any], recipe: Recipe, data: Data) -> bool:
    problem = recipe.build(data)
    return handles(solver, type(problem)) and solver.declines(problem) is None


def check_solver(
    solver: str | Solver[Any],
    recipes: Iterable[Recipe] | None = None,
    *,
    backend: Backend | str = "numpy",
    examples: int = 10,
) -> None:
    """Raise AssertionError unless the solver has every property on seeded random problems.

    The certificate brackets the value and closes; the value is unchanged by permutation, translation,
    zero-weight padding and going matrix-free, and scales as it should; gradients equal finite differences
    (torch in float64); results stay where the inputs are; and inputs are left untouched.

    Args:
        solver: A registered name or an instance.
        recipes: The kinds of problem; by default the built-in ones that the solver accepts.
        backend: Where the inputs live, and their precision.
        examples: How many problems of each kind.
    """
    chosen, place = as_solver(solver), Place.of(np.zeros(1)).toward(backend)
    recipes = recipes_for(chosen) if recipes is None else list(recipes)
    if not recipes:
        raise NoSolverError(f"{chosen.name} accepts no built-in recipe. Pass your own in recipes=.")

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(n=_SIZES, m=_SIZES.map(lambda size: size + (size > 3)), seed=strategies.integers(0, 2**16))
    def holds(recipe: Recipe, n: int, m: int, seed: int) -> None:
        data = Data.random(n, m, seed)
        if _accepts(chosen, recipe, data):
            _Case(chosen, recipe, place, data, seed).check()
            checked.add(recipe.name)

    checked: set[str] = set()
    for recipe in recipes:
        holds(recipe)
        assert recipe.name in checked, (
            f"{chosen.name} declined every problem of {recipe}, so nothing was checked"
        )


class _Case:
    def __init__(self, solver: Solver[Any], recipe: Recipe, place: Place, data: Data, seed: int) -> None:
        self.solver, self.recipe, self.place, self.data = solver, recipe, place, data
        self.random = np.random.default_rng(seed + 1)
        self.solution = self.solved(data)
        self.value = float(self.solution.value)
        # A solution that says it is not the optimum promises only a true certificate.
        self.without = recipe.without + ("closes", "gradient") * getattr(self.solution, "surrogate", False)
        self.tolerance = _TOLERANCES[place.dtype] * recipe.slack * max(1.0, abs(self.value))

    def solved(self, data: Data) -> Solution:
        sent = move(data._replace(**{name: getattr(data, name).copy() for name in "xayb"}), self.place)
        before = [to_host(array).copy() for array in sent[:4]]
        solution = solve(self.recipe.build(sent), self.solver)
        assert all(map(np.array_equal, before, map(to_host, sent[:4]))), "an input was modified"
        assert Place.of(solution.value) == self.place, f"the value is in {Place.of(solution.value).backend()}"
        return solution

    def check(self) -> None:
        properties: dict[str, Callable[[], None]] = {
            "certificate": self.certificate,
            "permutation": self.permutation,
            "translation": lambda: self.same(
                "translation", self.data._replace(x=self.data.x + 2, y=self.data.y + 2)
            ),
            "scaling": self.scaling,
            "padding": self.padding,
            "matrix_free": lambda: self.same("going matrix-free", self.data._replace(memory_budget=0)),
            "gradient": self.gradient,
        }
        for name, check in properties.items():
            if name not in self.without:
                check()

    def same(self, change: str, data: Data, factor: float = 1.0) -> None:
        if _accepts(self.solver, self.recipe, data):
            found = float(self.solved(data).value) / factor
            assert abs(found - self.value) <= self.tolerance, f"{change} changed {self.value} to {found}"

    def certificate(self) -> None:
        bounds, margin = self.solution._bounds(), 5 * self.tolerance  # certificate() always holds the value
        assert bounds.lower <= bounds.upper + self.tolerance, f"{bounds} contradicts itself"
        assert bounds.lower - margin <= self.value <= bounds.upper + margin, f"{bounds} misses {self.value}"
        assert "closes" in self.without or self.solution.certificate().gap <= margin, f"{bounds} is open"
        early = solve(self.solution.problem, self.solver, max_iter=1, on_failure="ignore").certificate()
        overlap = (
            early.lower <= bounds.upper + self.tolerance and bounds.lower <= early.upper + self.tolerance
        )
        assert overlap, f"after one iteration, {early} contradicts {bounds}"

    def permutation(self) -> None:
        x, a, y, b = self.data[:4]
        i, j = self.random.permutation(len(a)), self.random.permutation(len(b))
        self.same("permutation", Data(x[i], a[i], y[j], b[j]))

    def scaling(self) -> None:
        unit = 8.0
        scaled = self.data._replace(x=unit * self.data.x, y=unit * self.data.y, unit=unit)
        self.same("scaling", scaled, unit**self.recipe.degree)

    def padding(self) -> None:
        x, a, y, b = self.data[:4]
        self.same(
            "padding",
            Data(np.vstack([[3.0, -2.0], x]), np.r_[0, a], np.vstack([y, [-1.0, 4.0]]), np.r_[b, 0]),
        )

    def gradient(self) -> None:
        """Along one random direction that keeps the masses."""
        if self.place.adapter.name != "torch" or self.place.dtype != "float64":
            return
        arrays = self.data[:4]
        directions = [self.random.normal(size=array.shape) for array in arrays]
        for index in (1, 3):
            directions[index] = arrays[index] * (directions[index] - directions[index] @ arrays[index])
        leaves = [self.place.receive(array.copy()).requires_grad_() for array in arrays]
        (-3 * solve(self.recipe.build(Data(*leaves)), self.solver).value).backward()
        pairs = zip(leaves, directions, strict=True)
        found = (
            sum(np.vdot(to_host(leaf.grad), direction) for leaf, direction in pairs if leaf.grad is not None)
            / -3
        )
        step = 1e-4
        ahead, behind = (
            float(self.solved(Data(*(u + s * d for u, d in zip(arrays, directions, strict=True)))).value)
            for s in (step, -step)
        )
        # At a kink of an exact problem, any slope between the two one-sided ones is right.
        low, high = sorted([(ahead - self.value) / step, (self.value - behind) / step])
        margin = 10 * self.tolerance
        assert low - margin <= found <= high + margin, (
            f"the gradient gives {found}, differences {low} to {high}"
        )
