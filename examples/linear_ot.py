"""Blending shapes by linear optimal transport

Four solves embed four shapes. Every blend after that is a mean of vectors.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

random = np.random.default_rng(0)
points = random.uniform(-1, 1, (8000, 2))
x, y = points.T
radius = np.hypot(x, y)
masks = [abs(radius - 0.8) < 0.15, np.minimum(abs(x), abs(y)) < 0.2, abs(x) < (1 - y) / 2, abs(y) > 0.6]
lot = otf.LinearOT(points[:800])
vectors = lot.embed([points[mask][:800] for mask in masks])

figure, panel = plt.subplots(figsize=(6, 6), layout="constrained")
for s in np.linspace(0, 1, 4):
    for t in np.linspace(0, 1, 4):
        blend = lot.measure(np.outer([1 - s, s], [1 - t, t]).ravel() @ vectors)
        panel.scatter(*(blend.points + 7.5 * np.array([s, t])).T, s=2, color=(0.8 * s, 0.3, 0.9 * t))
panel.set(aspect=1)
panel.axis("off")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/linear_ot.png", dpi=120)
