"""The distortion between squared-Euclidean spaces, whose distance matrices have rank d + 2."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, full, largest, precision, total
from otframe.backends.gradients import detach
from otframe.costs import Bilinear
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.point_cloud import cloud
from otframe.geometry.space import Space
from otframe.plans import Plan
from otframe.problems.gromov.distortion import Distortion


def squared_euclidean_points(space: Space) -> Array | None:
    """Points whose squared distances are the space's, if it has some and their factors are the smaller form."""
    geometry = space.geometry
    form = geometry._axis_sum() if isinstance(geometry, PointCloud) else None
    if form is None or form.terms != "squares" or form.power != 1 or form.x.shape[1] > max(len(space), 8):
        return None
    return form.x if bool(namespace(form.x).all(form.x == form.y)) else None


class _Factors:
    """D = left · rightᵀ, where `right` has the columns x, ‖x‖² and 1, for x centred and of unit spread."""

    def __init__(self, points: Array, weights: Array) -> None:
        xp, shares = namespace(points), detach(weights) / total(weights)
        x = points - detach(points)[0, :]  # makes copies of one point exactly zero
        x = x - shares @ detach(x)
        # Beside a variance that only very light atoms make, their own fourth powers would overflow.
        variance = max(total(shares * dot(x, x)), precision(x) * largest(dot(x, x))) or 1.0
        x = x / variance**0.5
        norms, ones = dot(x, x)[:, None], full((x.shape[0], 1), 1.0, x)
        self.right = xp.concat([x, norms, ones], axis=1)
        self.left = variance * xp.concat([-2 * x, ones, norms], axis=1)
        self.rank = x.shape[1] + 2

    def gram(self, marginal: Array) -> Array:
        return self.right.T @ (marginal[:, None] * self.right)

    def squares(self, gram: Array) -> Array:
        """D² applied to the marginal that has this Gram matrix."""
        return dot(self.left @ gram, self.left)


class FactoredDistortion(Distortion):
    """The moments are the second moments, under the plan, of both spaces' right factors."""

    def __init__(self, x: Array, a: Array, y: Array, b: Array) -> None:
        self._source, self._target = _Factors(x, a), _Factors(y, b)

    def moments(self, plan: Plan) -> Array:
        xp, (p, q) = namespace(plan._like), plan.marginals
        cross = self._source.right.T @ plan._product(self._target.right)
        top, bottom = [self._source.gram(p), cross], [cross.T, self._target.gram(q)]
        return xp.concat([xp.concat(top, axis=1), xp.concat(bottom, axis=1)])

    def _terms(self, moments: Array) -> tuple[Array, Array, Array]:
        """B(P, ·) = rows ⊕ columns + source.left · middle · target.leftᵀ."""
        r = self._source.rank
        rows, columns = self._source.squares(moments[:r, :r]), self._target.squares(moments[r:, r:])
        return rows, columns, -2 * moments[:r, r:]

    def pair(self, moments: Array, plan: Plan) -> Array:
        (rows, columns, middle), (p, q) = self._terms(moments), plan.marginals
        cross = self._source.left.T @ plan._product(self._target.left)
        return dot(rows, p) + dot(columns, q) + namespace(p).sum(middle * cross)

    def costs(self, moments: Array, factor: float, extra: Any) -> Geometry:
        xp, (rows, columns, middle) = namespace(moments), self._terms(factor * moments)
        u = xp.concat(
            [self._source.left @ middle, rows[:, None] + extra, xp.ones_like(rows)[:, None]], axis=1
        )
        v = xp.concat([self._target.left, xp.ones_like(columns)[:, None], columns[:, None]], axis=1)
        return cloud(u, v, Bilinear(xp.eye(u.shape[1], dtype=u.dtype, device=u.device)))

    def coupling_costs(self, moments: Array, factor: float, extra: Any) -> tuple[Geometry, Any, Any]:
        """As squared distances in d + 1 dimensions, which the simplex searches fastest."""
        xp, (rows, columns, middle) = namespace(moments), self._terms(factor * moments)
        x, y = self._source.left, self._target.left
        x_mean, y_mean = xp.mean(x, axis=0), xp.mean(y, axis=0)
        rows, columns = rows + x @ (middle @ y_mean) + extra, columns + (y - y_mean) @ (x_mean @ middle)
        varying = [xp.concat([z[..., :-2], z[..., -1:]], axis=-1) for z in (x - x_mean, y - y_mean, middle)]
        core = xp.concat([varying[2][:-2, :], varying[2][-1:, :]])
        left, strengths, right = xp.linalg.svd(-core / 2, full_matrices=False)
        u, v = varying[0] @ (left * strengths**0.5), varying[1] @ (right.T * strengths**0.5)
        return cloud(u, v), rows - dot(u, u), columns - dot(v, v)
