"""Schrödinger bridges

Random paths from one cloud to two. Entropy both mixes the pairs and shakes the paths.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf
from otframe import flows

random = np.random.default_rng(0)
source = otf.Measure(random.normal(0, 0.4, 200))
target = otf.Measure(np.r_[random.normal(-2, 0.2, 80), random.normal(1.5, 0.3, 120)])

figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
for panel, epsilon in zip(panels, [0, 0.1, 1.5], strict=True):
    path = flows.bridge(otf.solve(otf.Balanced(source, target, epsilon=epsilon)), paths=80, steps=200)
    for line in path.points[..., 0].T:
        panel.plot(path.times, line, color=plt.cm.coolwarm(0.5 + line[0]), linewidth=0.7)
    panel.set(title=f"ε = {epsilon}", xlabel="t")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/schrodinger_bridge.png", dpi=110)
