"""Convex polygons cut from a box by half-planes, and integrals of a piecewise constant density over them."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel

_GAUSS = 0.5 / 3**0.5  # two-point quadrature, which is exact for cubics


@kernel
def clip_cells(
    sites: Any,
    heights: Any,
    starts: Any,
    rivals: Any,
    box: Any,
    ends: Any,
    corners: Any,
    across: Any,
    spare: Any,
) -> None:
    """For each site j, the part of [−box, box] where u·sⱼ − hⱼ is at least that of each of its rivals.

    The corners of cell j go, anticlockwise, to `corners[ends[j] : ends[j + 1]]`, and `across` names the site
    beyond the side that starts at each corner, or −1 for the box. `spare` is a `(k, 3)` workspace.
    """
    for j in range(len(ends) - 1):
        first = ends[j]
        count = 4 if starts[j + 1] > starts[j] else 0
        for k in range(count):
            corners[first + k, 0] = box[0] if k == 1 or k == 2 else -box[0]
            corners[first + k, 1] = box[1] if k >= 2 else -box[1]
            across[first + k] = -1
        for position in range(starts[j], starts[j + 1]):
            rival = rivals[position]
            nx, ny = sites[rival, 0] - sites[j, 0], sites[rival, 1] - sites[j, 1]
            offset, kept = heights[rival] - heights[j], 0
            for k in range(count):
                p, q = first + k, first + (k + 1 if k + 1 < count else 0)
                here = corners[p, 0] * nx + corners[p, 1] * ny - offset
                there = corners[q, 0] * nx + corners[q, 1] * ny - offset
                if here <= 0:
                    spare[kept, 0], spare[kept, 1], spare[kept, 2] = corners[p, 0], corners[p, 1], across[p]
                    kept += 1
                if (here <= 0) != (there <= 0):
                    t = here / (here - there)
                    spare[kept, 0] = corners[p, 0] + t * (corners[q, 0] - corners[p, 0])
                    spare[kept, 1] = corners[p, 1] + t * (corners[q, 1] - corners[p, 1])
                    spare[kept, 2] = rival if here <= 0 else across[p]
                    kept += 1
            # Rounding can make a sliver cross a line more than twice; its room is one corner for each rival.
            count = min(kept, starts[j + 1] + 4 * (j + 1) - first)
            for k in range(count):
                corners[first + k, 0], corners[first + k, 1] = spare[k, 0], spare[k, 1]
                across[first + k] = int(spare[k, 2])
        ends[j + 1] = first + count


@kernel
def integrate_sides(
    tails: Any, heads: Any, pixels: Any, xs: Any, ys: Any, values: Any, prefixes: Any, sums: Any
) -> None:
    """Each side's share, by Green's theorem, of the integrals of ρ, xρ, yρ and (x² + y²)ρ; then ∫ρ along it.

    `pixels` holds the pixel of each tail, and `prefixes[i, j, k]` is the integral of xᵏρ up to `xs[i]`.
    """
    for side in range(len(tails)):
        x0, y0 = tails[side, 0], tails[side, 1]
        dx, dy = heads[side, 0] - x0, heads[side, 1] - y0
        i, j, t = pixels[side, 0], pixels[side, 1], 0.0
        while t < 1:
            next_i, next_j = i + (1 if dx > 0 else -1), j + (1 if dy > 0 else -1)
            leaves_x = (xs[max(i, next_i)] - x0) / dx if dx != 0 and 0 <= next_i < len(xs) - 1 else 2.0
            leaves_y = (ys[max(j, next_j)] - y0) / dy if dy != 0 and 0 <= next_j < len(ys) - 1 else 2.0
            end = max(t, min(leaves_x, leaves_y, 1.0))
            density, edge, weight = values[i, j], xs[i], (end - t) * dy / 2
            for node in (0.5 - _GAUSS, 0.5 + _GAUSS):
                x, y = x0 + (t + node * (end - t)) * dx, y0 + (t + node * (end - t)) * dy
                piece = density * (x - edge)
                mass = prefixes[i, j, 0] + piece
                square = prefixes[i, j, 2] + piece * (x * x + x * edge + edge * edge) / 3
                sums[side, 0] += weight * mass
                sums[side, 1] += weight * (prefixes[i, j, 1] + piece * (x + edge) / 2)
                sums[side, 2] += weight * y * mass
                sums[side, 3] += weight * (square + y * y * mass)
            sums[side, 4] += density * (end - t) * np.sqrt(dx * dx + dy * dy)
            t = end
            if leaves_x <= leaves_y:
                i = next_i
            else:
                j = next_j
