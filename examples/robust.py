"""The worst case in a Wasserstein ball

With one radius, W₁ sends a few points far, W₂ moves many a little, and W∞ moves all by the same distance.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

data = np.random.default_rng(0).normal(size=(40, 2)) / 2
u = np.linspace(-2, 2, 121)
grid = np.stack(np.meshgrid(u, u), axis=-1).reshape(-1, 2)


def loss(z):
    return np.exp(-((z - [1.2, 0.8]) ** 2).sum(axis=1)) + 0.6 * np.exp(-2 * ((z + 1) ** 2).sum(axis=1))


figure, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for panel, p in zip(panels, (1, 2, np.inf), strict=True):
    solution = otf.solve(otf.Robust(data, loss, np.r_[data, grid], radius=0.3, p=p))
    panel.contourf(u, u, loss(grid).reshape(121, 121), 12, cmap="Oranges")
    panel.quiver(*data.T, *(solution.map() - data).T, angles="xy", scale_units="xy", scale=1, width=0.005)
    panel.plot(*data.T, ".")
    panel.set(title=f"p = {p}: loss {loss(data).mean():.2f} → {solution.value:.2f}", aspect=1)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/robust.png", dpi=120)
