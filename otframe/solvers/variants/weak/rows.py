"""Each row's Newton matrix, the Hessian of its cost plus a diagonal, inverted on the changes that sum to zero."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends import Array, adapter_of, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import dot, precision


class BarycentricRows:
    """For the Hessian 2yyᵀ, of rank d, by Woodbury's identity. `mobility` is the inverse of the diagonal."""

    def __init__(self, y: Array, mobility: Array) -> None:
        xp = self._xp = namespace(y)
        self._mobility, self._sums = mobility, xp.sum(mobility, axis=1, keepdims=True)
        # Centring each row's targets on their own mean splits the constraint off from the cost.
        roots = xp.sqrt(mobility)[:, :, None]
        centred = y - (mobility @ y / self._sums)[:, None, :]
        basis, sizes, _ = xp.linalg.svd(roots * centred, full_matrices=False)
        self._factor = roots * basis * xp.sqrt(2 * sizes**2 / (1 + 2 * sizes**2))[:, None, :]

    def apply(self, forces: Array) -> Array:
        """Each row's inverse applied to its row of `forces`, or to the only one."""
        forces = forces - dot(self._mobility, forces)[:, None] / self._sums
        return self._mobility * forces - (self._factor @ (forces[:, None, :] @ self._factor).mT)[:, :, 0]

    def summed(self, a: Array) -> Array:
        """Σ aᵢ (row i's inverse), m×m."""
        xp, m = self._xp, self._mobility.shape[1]
        means = self._mobility * xp.sqrt(a[:, None] / self._sums)
        spreads = xp.reshape((self._factor * xp.sqrt(a)[:, None, None]).mT, (-1, m))
        return h.diagonal(a @ self._mobility, a) - means.T @ means - spreads.T @ spreads


class DenseRows:
    """For any cost, with Hessians from central differences of its gradient: one-sided ones are indefinite."""

    def __init__(self, gradient: Callable[[Array], Array], laws: Array, mobility: Array) -> None:
        xp = self._xp = namespace(laws)
        identity = h.eye(laws.shape[1], laws)
        steps = precision(laws) ** (1 / 3) * laws
        nudges = (steps * unit for unit in xp.unstack(identity))
        changes = xp.stack([gradient(laws + nudge) - gradient(laws - nudge) for nudge in nudges], axis=1) / 2
        # Of the two estimates of an entry, that with the longer step has the smaller rounding error.
        hessians = (changes + changes.mT) / (steps[:, :, None] + steps[:, None, :])
        roots = xp.sqrt(mobility)
        along = roots / xp.sqrt(xp.sum(mobility, axis=1, keepdims=True))
        project = identity - along[:, :, None] * along[:, None, :]
        scaled = project @ (roots[:, :, None] * hessians * roots[:, None, :]) @ project
        # The diagonal is now the identity, and the rest of the ridge outweighs the differences' error.
        ridge = 1 + 1e-10 * xp.max(xp.abs(scaled), axis=(1, 2), keepdims=True)
        inverses = project @ adapter_of(laws).solve_regular(scaled + ridge * identity, project)
        self._inverses = roots[:, :, None] * inverses * roots[:, None, :]

    def apply(self, forces: Array) -> Array:
        return (self._inverses @ forces[:, :, None])[:, :, 0]

    def summed(self, a: Array) -> Array:
        return self._xp.tensordot(a, self._inverses, axes=1)


Rows = BarycentricRows | DenseRows
