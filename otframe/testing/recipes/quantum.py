from __future__ import annotations

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.hermitian import adjoint, eye
from otframe.problems.quantum import Quantum
from otframe.testing.recipe import Data, Recipe

_ENTRIES = np.arange(16.0).reshape(4, 4)
_COST = np.cos(_ENTRIES) + 1j * np.sin(2 * _ENTRIES)


def _state(points: Array, weights: Array) -> Array:
    """A mixture of one qubit for each atom, and a little noise."""
    xp = namespace(points)
    first, second = xp.unstack(points + 0j, axis=1)
    qubits = xp.stack([xp.cos(first), xp.sin(first) * xp.exp(1j * second)])
    state = (qubits * weights) @ adjoint(qubits)
    return 0.8 * state + 0.1 * eye(2, state)


def _qubits(data: Data, epsilon: float) -> Quantum:
    cost = from_host((_COST + _COST.conj().T) / 2, data.x) * data.unit**2
    states = _state(data.x / data.unit, data.a), _state(data.y / data.unit, data.b)
    return Quantum(*states, cost, epsilon=epsilon * data.unit**2)


_UNPLACED = ("translation", "matrix_free")
RECIPES = [
    Recipe("exact-qubits", lambda data: _qubits(data, 0), without=_UNPLACED),
    Recipe("entropic-qubits", lambda data: _qubits(data, 2.0), without=_UNPLACED),
]
