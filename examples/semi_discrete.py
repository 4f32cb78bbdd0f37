"""Laguerre cells of a density and of a sampler

Each cell holds the same mass: exactly for the ring, and to within sampling error for the Gaussian.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

import otframe as otf

random = np.random.default_rng(0)
u = np.linspace(-1, 1, 200)
ring = np.abs(np.hypot(u[:, None], u) - 0.7) < 0.25
normal = otf.Sampler(lambda count, random: 0.4 * random.normal(size=(count, 2)))
sources = {"A density with a hole": otf.Density(ring, [u, u]).normalized(), "A Gaussian sampler": normal}
sites = random.uniform(-0.9, 0.9, (40, 2))

figure, panels = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for panel, (title, source) in zip(panels, sources.items(), strict=True):
    solution = otf.solve(otf.Balanced(source, sites))
    draws = source.sample(20_000)
    panel.scatter(*draws.T, c=solution.cell_of(draws) % 20, cmap="tab20", s=1)
    panel.add_collection(PolyCollection(solution.cells, facecolor="none", edgecolor="black", linewidth=0.6))
    panel.plot(*sites.T, "k.")
    panel.set(title=f"{title}: W₂² = {solution.value:.4f}", xlim=(-1, 1), ylim=(-1, 1), aspect=1)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/semi_discrete.png", dpi=120)
