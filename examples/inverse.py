"""Learning a sparse cost from observed matches

3,000 pairs are drawn from an entropic plan. An L1 penalty clears the sampling noise out of the fitted matrix.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import SymLogNorm

import otframe as otf

x, y = np.random.default_rng(0).normal(size=(2, 100, 6))
planted = np.zeros((6, 6))
planted[[0, 1, 2, 4], [0, 3, 2, 1]] = -1.0, 0.7, -0.5, 0.4
plan = otf.solve(otf.Balanced(x, y, otf.costs.Bilinear(planted), epsilon=1)).plan
observed = np.zeros(plan.shape)
np.add.at(observed, plan.sample(3000), 1 / 3000)

matrices = {"Planted": planted}
for l1 in (0, 0.04):
    matrices[f"Fitted, l1 = {l1}"] = otf.solve(
        otf.Inverse(observed, points=(x, y), epsilon=1, l1=l1)
    ).parameters

figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for panel, (title, matrix) in zip(panels, matrices.items(), strict=True):
    image = panel.imshow(matrix, cmap="RdBu", norm=SymLogNorm(0.05, vmin=-1, vmax=1))
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(image)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/inverse.png", dpi=120)
