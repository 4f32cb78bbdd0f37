"""Transport as a path of least action (Benamou and Brenier)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, Place, cached, move, namespace, to_host
from otframe.backends.arrays import item_size, largest, precision, total
from otframe.backends.gradients import detach, tracked_arrays, with_gradient_of, without_gradient
from otframe.backends.inputs import as_count, as_number, common_place
from otframe.errors import InputError, require_fits
from otframe.geometry.staggered import Staggered, require_one_grid, spacings
from otframe.measures.axes import sizes
from otframe.measures.measure import Measure
from otframe.measures.trajectory import Trajectory
from otframe.measures.valued import MatrixGrid, ValuedGrid
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import mass_tolerance
from otframe.problems.fibres import Channels, Matrices
from otframe.problems.report import Certificate

_ARRAYS_PER_WAY = 20


class DynamicSolution(Solution):
    """`value` is the action, and `potentials` are its slopes in the source's and the target's values.

    The shapes below are followed by that of what a cell holds, if it is a vector or a matrix.

    Attributes:
        densities: The mass in each cell at the times k/steps, `(steps + 1, *grid)`.
        momenta: For each axis, mass times velocity on the faces across it, in each step: `(steps, *grid)` with
            one more entry along that axis. The first and the last are the walls.
        sources: The rate at which mass appears in each cell in each step, `(steps, *grid)`; `None` without growth.
    """

    problem: Dynamic
    densities: Array
    momenta: tuple[Array, ...]
    sources: Array | None

    @cached
    def trajectory(self) -> Trajectory:
        """The path as grid measures; for vectors and matrices, their total mass."""
        problem, xp = self.problem, namespace(self.densities)
        masses = problem._fibre.mass(problem._packed(self.densities))
        frames = [problem._cells._replace(weights=xp.reshape(frame, (-1,))) for frame in xp.unstack(masses)]
        return Trajectory(np.linspace(0, 1, problem.steps + 1), frames)


class Dynamic(Problem):
    """min ∫∫ (|m|² + growth² s²) / ρ over the paths with ∂ₜρ + div m = s from the source to the target.

    Without growth s = 0, and the value tends to W₂² as the grid and the steps are refined.

    Args:
        source: A `Measure.grid`, a `VectorGrid` or a `MatrixGrid`, evenly spaced along each axis.
        target: Of the same kind, on the same grid.
        steps: How many steps of time, at least 2.
        growth: The length κ that prices creating and destroying mass, which then travels no farther than πκ.
        cohesion: For a `VectorGrid`, how much cheaper it is for the channels to move together: the mobility is
            diag(u) + cohesion · Σu · qqᵀ, with q the constant unit vector.
    """

    def __init__(
        self, source: Any, target: Any, steps: int = 32, *, growth: float | None = None, cohesion: float = 0
    ) -> None:
        self._widths = spacings(getattr(source, "axes", None), "source")
        spacings(getattr(target, "axes", None), "target")
        if type(source) is not type(target) or source.values.shape != target.values.shape:
            raise InputError(f"source is a {source!r} and target a {target!r}. They need one kind and shape.")
        if not isinstance(source, Measure | ValuedGrid):
            raise InputError(f"source and target must be Measure.grid, not {type(source).__name__}.")
        require_one_grid(source.axes or (), target.axes, "source and target")
        self.source, self.target = move((source, target), common_place([source.values, target.values]))
        self.steps, self.cohesion = as_count(steps, "steps", least=2), as_number(cohesion, "cohesion")
        self.growth = None if growth is None else as_number(growth, "growth", strict=True)
        self._shape = sizes(source.axes or ())
        self._held = tuple(source.values.shape[len(self._shape) :])
        if self.cohesion and len(self._held) != 1:
            raise InputError("cohesion acts between the channels of a VectorGrid. Leave it out.")
        size = math.prod(source.values.shape) * self.steps * item_size(self.like) * (len(self._shape) + 1)
        require_fits(f"{self.steps} steps on this grid", _ARRAYS_PER_WAY * size, "Use fewer cells or steps.")
        if self.growth is None:
            self._require_equal_masses()

    def _require_equal_masses(self) -> None:
        ends = Place.of(self.like).widened().receive(detach(self._ends))
        first, second = namespace(ends).unstack(self._totals(ends))
        if largest(first - second) > mass_tolerance(precision(self.like)) * largest(first):
            shown = [", ".join(f"{mass:.9g}" for mass in to_host(side).flat) for side in (first, second)]
            way = "Rescale them" if self._held else "Call normalized() on both measures"
            raise InputError(
                f"Dynamic needs equal masses{' in every entry' * bool(self._held)}, but source has {shown[0]} "
                f"and target has {shown[1]}. {way}, or give growth=."
            )

    @property
    def like(self) -> Array:
        return self._cells.weights

    @property
    def _cells(self) -> Measure:
        return self.source._cells if isinstance(self.source, ValuedGrid) else self.source

    @cached
    def _fibre(self) -> Channels:
        if isinstance(self.source, MatrixGrid):
            return Matrices(self._held[0], self.like)
        return Channels(math.prod(self._held), self.cohesion, self.like)

    def _grid(self, unit: float = 1.0) -> Staggered:
        """With lengths measured in `unit`."""
        widths = [width / unit for width in self._widths]
        return Staggered(self._shape, widths, self.like, self.growth and self.growth / unit)

    @property
    def _ends(self) -> Array:
        return self._packed(namespace(self.like).stack([self.source.values, self.target.values]))

    def _packed(self, array: Array) -> Array:
        """From the user's layout to (time, channel, *grid)."""
        xp = namespace(array)
        return xp.moveaxis(xp.reshape(array, (*array.shape[: 1 + len(self._shape)], -1)), -1, 1)

    def _unpacked(self, array: Array) -> Array:
        xp = namespace(array)
        return xp.reshape(xp.moveaxis(array, 1, -1), (array.shape[0], *array.shape[2:], *self._held))

    def _totals(self, array: Array) -> Array:
        return namespace(array).sum(array, axis=tuple(range(2, array.ndim)), keepdims=True)

    def _path(self, inner: Array) -> Array:
        ends = self._ends
        return namespace(inner).concat([ends[:1, ...], inner, ends[1:, ...]])

    def _prices(self, grid: Staggered, potential: Array, spins: Any) -> Array:
        """The slopes of the Lagrangian in the masses at each time, once the fluxes are minimised out.

        Between the ends they are the slack in the Hamilton-Jacobi inequality. `spins` are the multipliers that keep
        matrix fluxes symmetric.
        """
        xp, fibre = namespace(potential), self._fibre
        pairs = zip(grid.gradients(fibre.offer(potential)), spins, strict=True)
        squares = [fibre.square(slope / 2 + spin - fibre.allowed(spin)) for slope, spin in pairs]
        kinetic = fibre.collect(grid.shares(squares)) / (2 * self.steps)
        zero = xp.zeros_like(potential[:1, ...])
        return xp.concat([zero, potential - kinetic]) - xp.concat([potential + kinetic, zero])

    def evaluate(self, result: Result) -> Solution:
        """A solver gives the `masses` between the ends, the `fluxes`, the `potential` and the `spins`.

        The action is taken from the Lagrangian, whose error is of second order; m²/ρ is 0/0 in empty cells.
        """
        found, xp, fibre = result.extras, namespace(self.like), self._fibre
        prices = self._prices(self._grid(), found["potential"], found["spins"])
        value = xp.sum(prices * self._path(found["masses"]))
        f, g = xp.unstack(self._unpacked(self._in_gauge(prices[:: self.steps, ...])))
        solution = DynamicSolution(self, (value + abs(value)) / 2, potentials=(f, g))
        fluxes = [self._unpacked(fibre.share(flux)) for flux in found["fluxes"]]
        return solution._replace(
            densities=self._unpacked(self._path(fibre.positive(found["masses"]))),
            momenta=tuple(fluxes[: len(self._shape)]),
            sources=fluxes[-1] / self.growth if self.growth else None,
            _found=found,
        )

    def _in_gauge(self, slopes: Array) -> Array:
        """Without growth a constant can move from f to g. Choose it so that ⟨f, a⟩ = ⟨g, b⟩."""
        if self.growth:
            return slopes
        xp, ends = namespace(slopes), self._ends
        f, g = xp.unstack(slopes)
        shift = (total(f * ends[0, ...]) - total(g * ends[1, ...])) / total(self._fibre.mass(ends))
        unit = xp.reshape(self._fibre.unit, (-1, *[1] * len(self._shape)))
        return xp.stack([f - shift * unit, g + shift * unit])

    def certify(self, solution: Any) -> Certificate:
        """Bounds on the optimum of the discrete problem, at this grid and these steps."""
        found, xp, fibre, grid = solution._found, namespace(self.like), self._fibre, self._grid()
        upper = self._feasible_action(grid, found["masses"], found["fluxes"])
        prices, ends = self._prices(grid, found["potential"], found["spins"]), self._ends
        mass = total(fibre.mass(ends[:1, ...]))
        if self.growth:  # more than this cannot be grown for the price `upper`
            mass = (mass**0.5 + (fibre.mobility * upper / 2) ** 0.5 / self.growth) ** 2
        worst = xp.min(xp.reshape(fibre.least(prices[1:-1, ...]), (self.steps - 1, -1)), axis=1)
        lower = total(prices[:: self.steps, ...] * ends) + mass * total(xp.clip(worst, max=0.0))
        return Certificate(lower if lower > 0 else 0.0, upper)

    def _feasible_action(self, grid: Staggered, masses: Array, fluxes: list[Array]) -> float:
        """Blend the path with a uniform one until it is positive, and mend its fluxes by a Poisson solve."""
        xp, fibre, cells = namespace(masses), self._fibre, math.prod(self._shape)
        uniform = xp.mean(self._totals(self._ends), axis=0, keepdims=True) / cells
        if self.growth is None:
            masses = masses + (uniform - self._totals(masses) / cells)
        least = math.inf
        for blend in (1.0, *(10 ** (-k / 2) for k in range(1, 21)), 0.0):
            inner = (1 - blend) * masses + blend * uniform
            if self.growth:
                inner = fibre.positive(inner) + blend * uniform
            elif float(xp.min(fibre.least(inner))) < -16 * precision(inner) * largest(uniform):
                break
            path, kept = self._path(inner), [(1 - blend) * fibre.allowed(flux) for flux in fluxes]
            missing = self.steps * xp.diff(path, axis=0) - fibre.share(grid.inflow(kept))
            faces = grid.means(fibre.extend(path[1:, ...] + path[:-1, ...]) / 2)
            action = 0.0
            for face, flux, mend in zip(faces, kept, grid.least_fluxes(missing), strict=True):
                common = xp.zeros_like(flux[:, : int(bool(self.cohesion)), ...])
                action += fibre.action(face, flux + xp.concat([mend, common], axis=1)) / self.steps
            least = min(least, action)
        return least

    def differentiate(self, solution: Solution) -> Solution:
        xp, ends = namespace(self.like), self._ends
        slopes = self._packed(xp.stack(solution.potentials))
        envelope = xp.sum(slopes * ends)
        if axes := tracked_arrays(self.source.axes, self.target.axes):
            message = "Dynamic has gradients in the masses, not in the axes. Detach the axes."
            envelope = envelope + without_gradient(xp.zeros_like(envelope), axes, message)
        return self._guarded(solution, value=with_gradient_of(solution.value, envelope))

    def _interpolate(self, solution: Any, t: float) -> Any:
        k = min(int(t * self.steps), self.steps - 1)
        before, after = solution.densities[k, ...], solution.densities[k + 1, ...]
        declare: Any = type(self.source) if self._held else Measure.grid
        return declare(before + (t * self.steps - k) * (after - before), self.source.axes)

    def __repr__(self) -> str:
        options = "".join(
            f", {name}={getattr(self, name):g}" for name in ("growth", "cohesion") if getattr(self, name)
        )
        return f"Dynamic({'×'.join(map(str, self.source.values.shape))}, steps={self.steps}{options})"
