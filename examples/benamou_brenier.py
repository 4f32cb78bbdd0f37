"""Paths of least action

A ring becomes two bumps; growth replaces long journeys; and a field of tensors moves with its orientations.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

figure, panels = plt.subplots(3, 5, figsize=(12, 7), layout="constrained")

x, y = np.meshgrid(*[(np.arange(32) + 0.5) / 32] * 2, indexing="ij")
ring = np.exp(-((np.hypot(x - 0.35, y - 0.35) - 0.2) ** 2) / 0.003)
bumps = sum(np.exp(-((x - u) ** 2 + (y - v) ** 2) / 0.01) for u, v in [(0.8, 0.45), (0.5, 0.8)])
plane = otf.solve(otf.Dynamic(*(otf.Measure.grid(v).normalized() for v in (ring, bumps)), steps=16))


def bump(centre, cells=64):
    values = np.exp(-(((np.arange(cells) + 0.5) / cells - centre) ** 2) / 0.005)
    return values / values.sum()


ends = (
    otf.Measure.grid(0.8 * bump(0.15) + 0.2 * bump(0.7)),
    otf.Measure.grid(0.2 * bump(0.3) + 0.8 * bump(0.85)),
)
lines = {"transport": otf.solve(otf.Dynamic(*ends)), "with growth": otf.solve(otf.Dynamic(*ends, growth=0.1))}

flat, slanted = np.diag([1, 0.1]), np.array([[0.45, 0.4], [0.4, 0.65]])
fields = [
    otf.MatrixGrid(bump(u, 24)[:, None, None] * flat + bump(v, 24)[:, None, None] * slanted)
    for u, v in [(0.15, 0.45), (0.85, 0.6)]
]
tensors = otf.solve(otf.Dynamic(*fields, steps=8))
angles = np.linspace(0, 2 * np.pi, 40)

for t, (top, middle, bottom) in zip(np.linspace(0, 1, 5), panels.T, strict=True):
    top.imshow(plane.trajectory(t).values.T, origin="lower", cmap="magma")
    top.set(title=f"t = {t:g}", xticks=[], yticks=[])
    for label, solution in lines.items():
        middle.plot(solution.trajectory(t).values, label=label)
    middle.set(ylim=(0, 0.12), xticks=[], yticks=[])
    for cell, matrix in enumerate(tensors.interpolate(t).values):
        u, v = 12 * matrix @ [np.cos(angles), np.sin(angles)]
        bottom.fill(cell + u, v, color=plt.cm.viridis(cell / 24), alpha=0.5)
    bottom.set(xlim=(-2, 25), ylim=(-7, 7), aspect="equal", xticks=[], yticks=[])
panels[1, 0].legend()

Path("output").mkdir(exist_ok=True)
figure.savefig("output/benamou_brenier.png", dpi=110)
