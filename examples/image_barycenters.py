"""Barycenters of real images

Between a horse and a photographer from scikit-image. Averaging pixels overlays the pictures.
The entropic barycenter moves their mass, and blurs it; debiasing undoes the blur.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform, util

import otframe as otf

SIZE, EPSILON = 64, 4e-4


def as_grid(picture):
    values = transform.resize(util.img_as_float(picture), (SIZE, SIZE)) + 1e-3
    return otf.Measure.grid(values).normalized()


horse = as_grid(~data.horse())
photographer = as_grid(np.clip(0.3 - util.img_as_float(data.camera()), 0, None))  # his dark coat is the mass
times = np.linspace(0, 1, 5)


def barycenter(t, debiased):
    problem = otf.Barycenter([horse, photographer], [1 - t, t], epsilon=EPSILON, debiased=debiased)
    return otf.solve(problem, tol=1e-3).measure.values


rows = {
    "pixel mean": [(1 - t) * horse.values + t * photographer.values for t in times],
    "entropic": [barycenter(t, debiased=False) for t in times],
    "debiased": [barycenter(t, debiased=True) for t in times],
}

figure, panels = plt.subplots(len(rows), len(times), figsize=(10, 6.3), layout="constrained")
for line, (name, pictures) in zip(panels, rows.items(), strict=True):
    line[0].set_ylabel(name)
    for panel, picture in zip(line, pictures, strict=True):
        panel.imshow(picture, cmap="gray_r", vmin=0, vmax=photographer.values.max())
        panel.set(xticks=[], yticks=[])
for panel, t in zip(panels[0], times, strict=True):
    panel.set_title(f"weights {1 - t:g}, {t:g}")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/image_barycenters.png", dpi=110)
