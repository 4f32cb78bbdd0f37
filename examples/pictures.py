"""What otf.plot draws

One call for each panel.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

random = np.random.default_rng(0)
x, y = random.normal(size=(40, 2)), random.normal(size=(50, 2)) / 2 + [4, 1]
line = np.linspace(0, 1, 80)
rows, columns = np.meshgrid(line[::2], line[::2], indexing="ij")
radii = np.hypot(rows - 0.5, columns - 0.5)
bump, bumps, disc, ring = (
    otf.Measure.grid(values).normalized()
    for values in (
        np.exp(-80 * (line - 0.3) ** 2),
        np.exp(-300 * (line - 0.55) ** 2) + np.exp(-300 * (line - 0.8) ** 2),
        1.0 * (np.hypot(rows - 0.3, columns - 0.3) < 0.2),
        1.0 * (abs(radii - 0.38) < 0.08),
    )
)
gaussians = otf.Gaussian([0, 0], [[1, 0.8], [0.8, 1]]), otf.Gaussian([7, 1], [[0.3, -0.4], [-0.4, 2]])
exact, entropic = otf.solve(otf.Balanced(x, y)), otf.solve(otf.Balanced(bump, bumps, epsilon=0.002))
hill = otf.Density(np.exp(-6 * radii**2)).normalized()
times = np.linspace(0, 1, 30)
swirl = otf.Trajectory(
    times, [(x + 3) @ [[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]] for t in 3 * times]
)

figure, axes = plt.subplots(3, 3, figsize=(14, 10), layout="constrained")
panels = iter(axes.flat)
otf.plot.measure(otf.Measure(x, random.random(40)), next(panels)).set_title("measure")
otf.plot.coupling(exact, next(panels)).set_title("coupling")
otf.plot.plan(entropic, next(panels)).set_title("plan", y=1.18)
otf.plot.interpolation(otf.solve(otf.Balanced(disc, ring)), next(panels), frames=4).set_title("interpolation")
otf.plot.interpolation(otf.solve(otf.Balanced(*gaussians)), next(panels)).set_title("interpolation")
otf.plot.barycenter(otf.solve(otf.Barycenter([x, y], support=30)), next(panels)).set_title("barycenter")
otf.plot.cells(otf.solve(otf.Balanced(hill, random.random((30, 2)))), next(panels)).set_title("cells")
otf.plot.flow(swirl, next(panels), frames=3).set_title("flow")
otf.plot.convergence(entropic, next(panels)).set_title("convergence")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/pictures.png", dpi=90)
