"""Stippling a photograph

Equal-mass quantization gives each dot the same share of the ink, so the dots follow the darkness.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import otframe as otf

with cbook.get_sample_data("grace_hopper.jpg") as file:
    photograph = plt.imread(file)[:440:2, 56:456:2].mean(axis=2) / 255
ink = otf.Density((1 - photograph) ** 2)
dots = otf.solve(otf.Quantization(ink, 4000, equal_mass=True), tol=1e-2).measure.points

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 5), layout="constrained")
left.imshow(photograph, cmap="gray")
right.scatter(*np.flip(dots, axis=1).T, s=9, color="black", linewidth=0)
right.set(xlim=(0, 200 / 220), ylim=(1, 0), aspect=1)
for panel in (left, right):
    panel.axis("off")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/stippling.png", dpi=120)
