"""Exact relabellings of symmetric spaces, by colour refinement. Everything here is on the host.

Atoms are coloured by what they see of each other's colours. Where several stay alike, one pair is singled
out, and the choice is undone if the two spaces then stop agreeing.
"""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray

_MOST_WORK = 2e9  # matrix entries read
_WORK_A_ROUND = 1e5  # the overhead of one round, in the same unit
_TIE = 1e-6


def find_isometry(
    u: HostArray, a: HostArray, v: HostArray, b: HostArray, features: HostArray | None
) -> HostArray | None:
    """A permutation σ with u = v[σ][:, σ] and a = b[σ] up to rounding; `None` if the search finds none."""
    size = len(a)
    links = _scrambled(_classes(np.stack([u, v])))
    colours = _scrambled(_classes(np.stack([a, b])))
    if features is not None:  # atoms that match for free share a colour
        kinds = (features <= features.min(axis=0) + _TIE * np.ptp(features)).argmax(axis=0)
        colours += _scrambled(np.stack([kinds[features.argmin(axis=1)], kinds]) + size)
    refiner = _Refiner(links)
    pending: list[tuple[HostArray, int, int]] = [(colours, -1, -1)]
    while pending and refiner.work < _MOST_WORK:
        colours, row, column = pending.pop()
        if row >= 0:
            colours = colours.copy()
            colours[0, row] = colours[1, column] = ~colours[0, row]
        if (refined := refiner.refined(colours)) is None:
            continue
        image = np.empty(size, np.int64)
        image[np.argsort(refined[0], kind="stable")] = np.argsort(refined[1], kind="stable")
        if np.array_equal(links[0], links[1][np.ix_(image, image)]):
            return image
        shades, counts = np.unique(refined[0], return_counts=True)
        if counts.max() > 1:
            rows, columns = (np.flatnonzero(side == shades[counts.argmax()]) for side in refined)
            pending.extend((refined, rows[0], column) for column in columns[::-1])
    return None


class _Refiner:
    def __init__(self, links: HostArray) -> None:
        self._links = links + _scrambled(links).mT  # tells an arc from its reverse
        self.work = 0.0

    def refined(self, colours: HostArray) -> HostArray | None:
        """The colours once no class splits any more; `None` if the two spaces' classes differ."""
        count = 0
        while True:
            self.work += self._links.size + _WORK_A_ROUND
            colours = _scrambled(colours + (self._links @ _scrambled(colours)[..., None])[..., 0])
            first, second = np.sort(colours)
            if not np.array_equal(first, second):
                return None
            count, before = 1 + int(np.count_nonzero(np.diff(first))), count
            if count == before:
                return colours


def _classes(values: HostArray) -> HostArray:
    """Numbers the values, alike for those that differ by rounding alone."""
    distinct = np.unique(values)
    jumps = np.diff(distinct) > _TIE * abs(distinct).max()
    return np.searchsorted(distinct[1:][jumps], values, side="right")


def _scrambled(numbers: HostArray) -> HostArray:
    """A hash, so that sums of different multisets differ."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return bits ^ (bits >> np.uint64(29))
