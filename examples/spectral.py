"""The worst-case metric finds the plane that matters

Two clouds in 8-D differ along two hidden directions. The Ky Fan gauge recovers them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

random = np.random.default_rng(0)
x, y = random.normal(size=(2, 200, 8))
y[:, :2] += 2.5 * np.sign(y[:, :2])
rotation = np.linalg.qr(random.normal(size=(8, 8)))[0]
x, y = x @ rotation, y @ rotation
solution = otf.solve(otf.Spectral(x, y, gauge=otf.gauges.KyFan(2)), tol=1e-4)
views = {
    "The first two coordinates": np.eye(8)[:, :2],
    "The metric's plane": np.linalg.eigh(solution.metric)[1][:, -2:],
}

figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for panel, (title, plane) in zip(panels, views.items(), strict=True):
    panel.plot(*np.stack([x @ plane, solution.map() @ plane]).transpose(2, 0, 1), color="0.8", linewidth=0.5)
    panel.plot(*(x @ plane).T, ".", *(y @ plane).T, ".")
    panel.set(title=title, aspect=1)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/spectral.png", dpi=120)
