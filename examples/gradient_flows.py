"""Gradient flows beside their closed forms

JKO steps for heat and for a porous medium; and one Ornstein-Uhlenbeck energy on a grid, on particles and on Gaussians.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf
from otframe import flows

x = np.linspace(-3, 3, 96)


def normal(mean, variance):
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def barenblatt(t):
    return np.maximum(3 ** (1 / 3) / 4 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)


confined = flows.Potential(lambda x: (x**2).sum(-1) / 2) + 0.2 * flows.Entropy()
cases = {
    "Heat": (flows.Entropy(), 0.3, lambda t: normal(0, 0.1 + 2 * t)),
    "Porous medium": (flows.PorousMedium(2), 0.6, lambda t: barenblatt(0.1 + t)),
    "Ornstein-Uhlenbeck": (confined, 1.2, lambda t: normal(2 * np.exp(-t), 0.2 - 0.15 * np.exp(-2 * t))),
}
figure, panels = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
width = x[1] - x[0]
for panel, (title, (energy, duration, exact)) in zip(panels, cases.items(), strict=False):
    path = flows.jko(energy, otf.Measure.grid(exact(0) * width, [x]), duration, steps=24, every=8)
    for t, measure in zip(path.times, path, strict=True):
        panel.plot(x, measure.values / width, linewidth=2.5, label=f"t = {t:.1f}")
        panel.plot(x, exact(t), "k:", linewidth=1)
    panel.set_title(f"{title} (dotted: exact)")
    panel.legend()

start = otf.Gaussian([4, 2], [[0.3, -0.25], [-0.25, 0.3]])
particles, gaussians = (flows.integrate(confined, mu, 2.4, 60) for mu in (start.sample(300), start))
angles = np.linspace(0, 2 * np.pi, 60)
for t in (0, 0.6, 2.4):
    panels[3].scatter(*particles(t).points.T, s=3)
    outline = 2 * np.linalg.cholesky(gaussians(t).cov) @ [np.cos(angles), np.sin(angles)]
    panels[3].plot(*(gaussians(t).mean[:, None] + outline), "k")
panels[3].set(title="Particles and Gaussians", aspect="equal")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/gradient_flows.png", dpi=110)
