"""Douglas-Rachford splitting between the continuity equation and the action."""

from __future__ import annotations

import math
from collections.abc import Callable

from otframe.backends import Array, namespace
from otframe.backends.arrays import full
from otframe.problems.fibres import Channels, Matrices, positive_part
from otframe.solvers.dynamic.projection import Point, Projection
from otframe.solvers.loop import Run, Step

_RELAXATION = 1.8
_CHECK_EVERY = 10
_MAX_ITER = 50_000


class Splitting:
    """Minimises Σ flux² / face plus a function of the masses, in units where masses and speeds are near 1.

    Args:
        project: Onto the constraints.
        fibre: What the cells hold.
        prox: The proximal map of the function of the masses, given the step size.
        gamma: The step size, at which the residual is measured and `state` is kept between rounds.

    Attributes:
        state: The point that the iteration moves, and `slacks`, one for each way, which only matrices use.
        admissible: The last masses that `prox` returned.
    """

    def __init__(
        self, project: Projection, fibre: Channels, prox: Callable[[Array, float], Array], gamma: float
    ) -> None:
        self._project, self._fibre, self._prox, self._gamma = project, fibre, prox, gamma
        self.state = project.start()
        self.admissible = self.state.masses
        self.slacks = list(self.state.fluxes)

    def run(self, run: Run, mass: float, dip: tuple[float, ...]) -> None:
        """Iterate until the two halves differ by `run.tol` times `mass`, in the L1 norm.

        A step size suits cells of about its own mass. To settle the thin tails, it passes through the factors of
        `dip`, ever more rarely.
        """
        base, dip_at = self._gamma, _CHECK_EVERY

        def step() -> Step:
            nonlocal dip_at
            factors = [1.0] * min(_CHECK_EVERY, run.remaining)
            hold = _CHECK_EVERY * (1 + run.iterations // 300)
            if run.iterations >= dip_at and run.remaining >= hold * (len(dip) + 1):
                factors = [factor for factor in dip for _ in range(hold)] + factors
                dip_at = 2 * (run.iterations + len(factors))
            for factor in factors:
                gaps = self._advance(base * factor)
            xp = namespace(gaps[0])
            return Step(float(sum(xp.sum(abs(gap)) for gap in gaps)) / mass, len(factors))

        run.iterate(step, default_max_iter=_MAX_ITER, patience=_MAX_ITER // 10)

    def _resize(self, x: Point, gamma: float) -> None:
        """The state less its projection `x` is the step size times the dual variables, which must not change."""
        z, ratio = self.state, gamma / self._gamma
        faces, fluxes = ([u + ratio * (v - u) for u, v in zip(x[k], z[k], strict=True)] for k in (1, 2))
        self.state = Point(x.masses + ratio * (z.masses - x.masses), faces, fluxes)
        if isinstance(self._fibre, Matrices):
            unit = namespace(x.masses).reshape(self._fibre.unit, (-1, *[1] * (x.masses.ndim - 2)))
            self.slacks = [slack + 2 * (gamma - self._gamma) * unit for slack in self.slacks]
        self._gamma = gamma

    def _advance(self, gamma: float) -> list[Array]:
        x, _ = self._project(self.state)
        if gamma != self._gamma:
            self._resize(x, gamma)
        z = self.state
        self.admissible = self._prox(2 * x.masses - z.masses, gamma)
        gaps, faces, fluxes = [self.admissible - x.masses], [], []
        for way, (face, flux) in enumerate(zip(x.faces, x.fluxes, strict=True)):
            mirrored = 2 * face - z.faces[way], 2 * flux - z.fluxes[way]
            if isinstance(self._fibre, Matrices):
                new_face, new_flux = self._matrix_prox(self._fibre, way, *mirrored)
            else:
                new_face, new_flux = _scalar_prox(*mirrored, face, self._gamma)
            gaps += [new_face - face, new_flux - flux]
            faces.append(z.faces[way] + _RELAXATION * gaps[-2])
            fluxes.append(z.fluxes[way] + _RELAXATION * gaps[-1])
        self.state = Point(z.masses + _RELAXATION * gaps[0], faces, fluxes)
        return gaps

    def _matrix_prox(self, fibre: Matrices, way: int, face: Array, flux: Array) -> tuple[Array, Array]:
        """tr(PᵀA⁻¹P) is the least 2 tr S with [[A, P/√2], [Pᵀ/√2, S]] ⪰ 0, so S joins the unknowns."""
        xp, k = namespace(face), fibre.size
        A, P, S = fibre.unpack(face), fibre.unpack(flux) / math.sqrt(2), fibre.unpack(self.slacks[way])
        descent = 2 * self._gamma * xp.reshape(fibre.unit, (k, k))
        rows = xp.concat([A, P], axis=-1), xp.concat([P.mT, S - 2 * descent], axis=-1)
        block = positive_part(xp.concat(rows, axis=-2))
        self.slacks[way] = fibre.pack(S + _RELAXATION * (block[..., k:, k:] - S + descent))
        return fibre.pack(block[..., :k, :k]), fibre.pack(block[..., :k, k:]) * math.sqrt(2)


def _scalar_prox(mass: Array, flux: Array, guess: Array, gamma: float) -> tuple[Array, Array]:
    """The proximal map of γ flux² / mass.

    The new mass plus 2γ is the root u of u − p − q/u². That is concave, so Newton's method is safe above the lower
    bound; and `guess` is the root itself at a fixed point of the splitting, so two steps are enough.
    """
    xp, shift = namespace(mass), 2 * gamma
    p, q = mass + shift, gamma * flux * flux
    least = xp.maximum(p, full((), shift, p))
    u = xp.maximum(guess + shift, least)
    for _ in range(2):
        ratio = q / (u * u)
        u = xp.maximum(u * (p + 3 * ratio) / (u + 2 * ratio), least)
    mass = u - shift
    return mass, flux * mass / u
