"""Matching with outliers

Two noisy copies of one curve, each with stray points of its own. Balanced transport must move the strays too,
which drags the whole matching along the curve. Partial transport leaves a set share of the mass behind, and
unbalanced transport leaves whatever is dearer to move than to drop.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import otframe as otf

INLIERS, OUTLIERS = 120, 24
random = np.random.default_rng(0)


def noisy_curve(lift, strays_at):
    t = np.linspace(-2, 2, INLIERS)
    curve = np.c_[t, 0.5 * np.sin(2 * t) + lift] + 0.02 * random.normal(size=(INLIERS, 2))
    return np.r_[curve, strays_at + 0.2 * random.normal(size=(OUTLIERS, 2))]


x, y = noisy_curve(0, [-2.4, -1.6]), noisy_curve(0.3, [2.4, 1.9])
problems = {
    "Balanced": otf.Balanced(x, y),
    "Partial, mass 5/6": otf.Partial(x, y, mass=INLIERS / (INLIERS + OUTLIERS)),
    "Unbalanced, TV(0.3)": otf.Unbalanced(x, y, penalty=otf.divergences.TV(0.3)),
    "Unbalanced, KL(0.2)": otf.Unbalanced(x, y, penalty=otf.divergences.KL(0.2)),
}

figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
for axis, (name, problem) in zip(axes.flat, problems.items(), strict=True):
    plan = otf.solve(problem).plan
    pairs = plan.sparse().tocoo()
    segments = np.stack([x[pairs.row], y[pairs.col]], axis=1)
    axis.add_collection(LineCollection(segments, linewidths=pairs.data * len(x), colors="0.5", zorder=0))
    for points, moved, colour in zip((x, y), plan.marginals, ("C0", "C3"), strict=True):
        axis.scatter(*points.T, s=18, facecolors="none", edgecolors=colour, linewidths=0.5)
        axis.scatter(*points.T, s=18 * moved * len(points), color=colour, linewidths=0)
    strays = plan.marginals[0][INLIERS:].sum() * len(x) / OUTLIERS
    axis.set(title=f"{name}: moves {strays:.0%} of the blue strays", aspect="equal", xticks=[], yticks=[])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/matching_with_outliers.png", dpi=110)
