"""Colour transfer

Each photograph is a cloud of points in RGB space. Transport between a sample of each gives a map, which then
moves every pixel. The exact map matches the palette best; the entropic one is smoother.

The two photographs ship with scikit-learn (CC BY 2.0, by danielbuechele and vultilion).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import otframe as otf

SAMPLES = 20_000

source, palette = (load_sample_image(name) / 255 for name in ("china.jpg", "flower.jpg"))
random = np.random.default_rng(0)
x, y = (random.choice(photo.reshape(-1, 3), SAMPLES, replace=False) for photo in (source, palette))

photos = {"source": source, "palette": palette}
for title, problem in {
    "exact transport": otf.Balanced(x, y),
    "entropic transport": otf.Balanced(x[:2000], y[:2000], epsilon=0.01),
}.items():
    print(otf.explain(problem))
    solution = otf.solve(problem)
    print(f"value {solution.value:.6f}, certified gap {solution.certificate().gap:.1e}\n")
    photos[title] = solution.map(source.reshape(-1, 3)).reshape(source.shape).clip(0, 1)

figure, axes = plt.subplots(2, 2, figsize=(11, 7.8), layout="constrained")
for axis, (title, photo) in zip(axes.flat, photos.items(), strict=True):
    axis.imshow(photo)
    axis.set_title(title)
    axis.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/colour_transfer.png", dpi=110)
print("saved output/colour_transfer.png")
