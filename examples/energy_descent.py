"""Particles down four energies

The same cloud descends the energy distance, the sliced distance and the Sinkhorn divergence to a ring, and then a sum
of attraction and repulsion.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf
from otframe import flows

random = np.random.default_rng(0)
start = random.normal([-2, -1], 0.25, (120, 2))
angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
ring = np.c_[np.cos(angles), np.sin(angles)]

swarm = flows.Interaction(lambda x, y: np.exp(-((x - y) ** 2).sum(-1)))
energies = {
    "MMD": 3 * flows.MMD(ring, "energy"),
    "Sliced": 2 * flows.Sliced(ring),
    "Sinkhorn": flows.Sinkhorn(ring, epsilon=0.1) / 2,
    "Potential + Interaction": flows.Potential(lambda x: (x**2).sum(-1) / 2) + 4 * swarm,
}
figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained", sharex=True, sharey=True)
for panel, (title, energy) in zip(panels, energies.items(), strict=True):
    points = flows.integrate(energy, otf.Measure(start), duration=6, steps=60, method="euler").points
    panel.plot(points[..., 0], points[..., 1], color="0.7", linewidth=0.4, zorder=0)
    panel.scatter(*points[0].T, s=6)
    panel.scatter(*points[-1].T, s=6)
    panel.set(title=title, aspect="equal")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/energy_descent.png", dpi=110)
