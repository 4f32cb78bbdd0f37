"""The solver of `Dynamic`."""

from __future__ import annotations

import math

from otframe.backends import namespace
from otframe.backends.arrays import largest, total
from otframe.errors import InputError
from otframe.problems.base import Result
from otframe.problems.dynamic import Dynamic
from otframe.solvers.base import Solver
from otframe.solvers.dynamic.projection import Projection
from otframe.solvers.dynamic.splitting import Splitting
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

_DEFAULT_TOL, _DIP = 1e-3, (0.1, 0.01, 0.1)
_GAMMA, _WEIGHT = 0.15, 0.2  # the iteration count is flat within a factor of 3 of either


@register
class DouglasRachford(Solver[Dynamic]):
    """Alternates a spectral Poisson solve with a proximal step on each face of a staggered grid.

    It is a first-order method, so its default `tol` is 1e-3; the error of the value is far smaller.
    """

    name = "douglas_rachford"
    problem_type = Dynamic
    warm_starts = True
    takes_numpy_views = True

    def estimate(self, problem: Dynamic) -> float:
        return 0.05 + 3e-5 * problem.steps * math.prod(problem.source.values.shape)

    def solve(self, problem: Dynamic, run: Run) -> Result:
        run.allow_rounding(_DEFAULT_TOL)
        fibre = problem._fibre
        density, length = _units(problem)
        ends = problem._ends / density
        project = Projection(problem._grid(length), fibre, ends, problem.steps, _WEIGHT)
        splitting = Splitting(project, fibre, lambda masses, _: fibre.positive(masses), _GAMMA)
        if run.init is not None:
            _resume(splitting, run)
        splitting.run(run, problem.steps * total(fibre.mass(ends)) / 2, _DIP)
        state, (found, multiplier) = splitting.state, project(splitting.state)
        return Result(
            masses=found.masses * density,
            fluxes=[flux * (density * length) for flux in found.fluxes],
            potential=multiplier * (length**2 / _GAMMA),
            spins=[(fibre.allowed(flux) - flux) * (length / (2 * _GAMMA)) for flux in state.fluxes],
            state=(state, splitting.slacks),
        )


def _units(problem: Dynamic) -> tuple[float, float]:
    """The mass of the cell that a typical particle is in, and about how far the particle goes."""
    xp, peak = namespace(problem.like), largest(problem._ends)
    ends = problem._ends / peak
    mass = total(problem._fibre.mass(ends)) / 2
    fluxes = problem._grid().least_fluxes(xp.diff(ends, axis=0))
    distance = math.hypot(*(total(abs(flux)) for flux in fluxes)) / mass
    return peak * total(ends * ends) / (2 * mass), max(distance, 1e-3 * min(map(abs, problem._widths)))


def _resume(splitting: Splitting, run: Run) -> None:
    state, slacks = getattr(run.init, "_found", {}).get("state", (None, ()))
    if state is None or [slack.shape for slack in slacks] != [slack.shape for slack in splitting.slacks]:
        raise InputError("init must be the solution of a Dynamic problem of the same kind, grid and steps.")
    splitting.state, splitting.slacks = state, list(slacks)
