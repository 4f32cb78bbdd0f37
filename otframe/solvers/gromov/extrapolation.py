"""Anderson extrapolation for a map on long vectors whose fixed points need not be minima."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, namespace, to_host
from otframe.backends.arrays import precision

_MEMORY = 5


class Extrapolation:
    """Unlike the scaling iteration's, it remembers few steps, and forgets them all when the moves grow.

    Growing moves mean that the map is leaving a saddle, to which extrapolation would lead back. It sees only
    differences of points, never the points, so float32 serves however close they come.
    """

    def __init__(self) -> None:
        self._moves: list[Array] = []
        #: From the image of each remembered point to that of the next.
        self._links: list[Array] = []
        self._gram, self._damping = np.zeros((0, 0)), 1.0
        self._stride: Array = None  # from the last good point to the guess

    def contraction(self, move: Array) -> float:
        """The length of the move from the guess, over that of the step that led there."""
        ahead, behind = float(move @ move), float(self._stride @ self._stride)
        return (ahead / behind) ** 0.5 if behind else float(ahead > 0)

    def advance(self, move: Array) -> Array:
        """The step from the guess to the next one, given that the map moves the guess by `move`."""
        kept = min(len(self._moves), _MEMORY - 1)
        moves = [*self._moves[len(self._moves) - kept :], move]
        gram = np.pad(self._gram[len(self._gram) - kept :, len(self._gram) - kept :], (0, 1))
        gram[-1] = gram[:, -1] = to_host(namespace(move).stack([other @ move for other in moves]))
        if not kept or gram[-1, -1] > gram[-2, -2]:
            self._moves, self._links, self._gram = [move], [], gram[-1:, -1:]
        else:
            link = move - moves[-2]
            link += self._stride
            self._moves, self._links, self._gram = moves, [*self._links, link][-kept:], gram
        self._stride = self._extrapolated()
        return self._stride

    def retreat(self) -> Array:
        """The step from a bad guess to a plain step from the last good point, halved if that is what failed."""
        self._damping /= 1 if self._links else 2
        self._moves, self._links, self._gram = self._moves[-1:], [], self._gram[-1:, -1:]
        failed, self._stride = self._stride, self._extrapolated()
        return self._stride - failed

    def _extrapolated(self) -> Array:
        """From the last point to the mixture of the images whose moves mix to the shortest."""
        gram, ridge = self._gram / (self._gram.max() or 1.0), max(1e-9, 8 * precision(self._moves[0]))
        shares = np.linalg.solve(gram + np.diag(ridge * gram.diagonal() + 1e-200), np.ones(len(gram)))
        shares /= shares.sum()
        terms = list(zip(-shares.cumsum()[:-1], self._links, strict=True))
        if self._damping < 1:
            terms += zip((self._damping - 1) * shares, self._moves, strict=True)
        stride = self._moves[-1]
        for factor, vector in terms:
            stride = float(factor) * vector + stride
        return stride
