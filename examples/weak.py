"""Weak transport pays only for the mean

An atom can spread over a ring for free, as long as it stays centred. What is left is to bring the means inside.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import otframe as otf

x = np.random.default_rng(0).normal(size=(25, 2)) * [0.9, 0.25]
angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
y = np.c_[np.cos(angles), np.sin(angles)]

figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for panel, problem in zip(panels, (otf.Balanced, otf.Weak), strict=True):
    solution = otf.solve(problem(x, y))
    plan = solution.plan.sparse(1e-4).tocoo()
    panel.add_collection(
        LineCollection(np.stack([x[plan.row], y[plan.col]], 1), lw=60 * plan.data, color="0.7")
    )
    panel.quiver(*x.T, *(solution.map() - x).T, angles="xy", scale_units="xy", scale=1, width=0.004, zorder=3)
    panel.plot(*x.T, "o", *y.T, ".")
    panel.set(title=f"{problem.__name__}: {solution.value:.3f}; arrows to the means", aspect=1)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/weak.png", dpi=120)
