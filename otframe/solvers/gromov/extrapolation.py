"""Anderson extrapolation for a map on long vectors whose fixed points need not be minima."""

from __future__ import annotations

import array_api_extra as xpx
import numpy as np

from otframe.backends import Array, from_host, namespace, to_host

_MEMORY = 5


class Extrapolation:
    """Unlike the scaling iteration's, it remembers few steps, and forgets them all when the moves grow.

    Growing moves mean that the map is leaving a saddle, to which extrapolation would lead back.
    """

    def __init__(self, like: Array) -> None:
        shape, xp = (_MEMORY, like.shape[0]), namespace(like)
        self._points, self._moves = (xp.zeros(shape, dtype=like.dtype, device=like.device) for _ in "ab")
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._slots: list[int] = []
        self._damping = 1.0

    def contraction(self, point: Array, move: Array) -> float:
        """The length of the move from `point`, over that of the step that led there."""
        stride = point - self._points[self._slots[-1], :]
        ahead, behind = float(move @ move), float(stride @ stride)
        return (ahead / behind) ** 0.5 if behind else float(ahead > 0)

    def advance(self, point: Array, move: Array) -> Array:
        """The next guess, given that the map sends `point` to `point + move`."""
        xp, earlier = namespace(point), self._slots[1 - _MEMORY :]
        slot = min(set(range(_MEMORY)) - set(earlier))
        self._points = xpx.at(self._points)[slot, :].set(point, xp=xp)
        self._moves = xpx.at(self._moves)[slot, :].set(move, xp=xp)
        used = max([slot, *earlier]) + 1
        self._gram[slot, :used] = self._gram[:used, slot] = to_host(self._moves[:used, :] @ move)
        grows = earlier and self._gram[slot, slot] > self._gram[earlier[-1], earlier[-1]]
        self._slots = [slot] if grows else [*earlier, slot]
        return self._guess()

    def retreat(self) -> Array:
        """After a bad guess: a plain step from the last good one, halved if that is what just failed."""
        self._damping /= 2 if len(self._slots) == 1 else 1
        self._slots = self._slots[-1:]
        return self._guess()

    def _guess(self) -> Array:
        gram, used = self._gram[np.ix_(self._slots, self._slots)], max(self._slots) + 1
        gram = gram / (gram.max() or 1.0)
        shares = np.zeros(used)
        shares[self._slots] = np.linalg.solve(
            gram + np.diag(1e-9 * gram.diagonal() + 1e-200), np.ones(len(gram))
        )
        sent = from_host(shares / shares.sum(), self._points)
        guess = sent @ self._points[:used, :]
        guess += (self._damping * sent) @ self._moves[:used, :]
        return guess
