"""Matching two graphs by their shortest paths alone.

The second graph is the first with its nodes shuffled and a few edges added. Colours travel along the plan.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import Delaunay

import otframe as otf

random = np.random.default_rng(1)
n = 60
positions = random.random((n, 2))
triangles = Delaunay(positions).simplices
adjacency = np.zeros((n, n))
adjacency[triangles, np.roll(triangles, 1, axis=1)] = 1
adjacency = np.maximum(adjacency, adjacency.T)

two_hops = np.argwhere(np.triu((adjacency @ adjacency > 1) & (adjacency == 0), 1))
i, j = random.choice(two_hops, 6, replace=False).T
edited = adjacency.copy()
edited[i, j] = edited[j, i] = 1
order = random.permutation(n)
edited = edited[np.ix_(order, order)]

solution = otf.solve(otf.GromovWasserstein(otf.geometry.Graph(adjacency), otf.geometry.Graph(edited)))
partners = solution.plan.dense().argmax(axis=0)
found = (partners == order).sum()
print(
    f"value {solution.value:.4f}, at least {solution.certificate().lower:.4f}; {found} of {n} nodes recovered"
)

colours = np.arctan2(*(positions - 0.5).T)
turned = positions[order, ::-1]
panels = [
    ("source", adjacency, positions, colours),
    ("target, coloured by node number", edited, turned, colours),
    (f"target, coloured by the plan: {found} of {n} right", edited, turned, colours[partners]),
]
figure, axes = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
for axis, (title, edges, points, shades) in zip(axes, panels, strict=True):
    axis.add_collection(LineCollection(points[np.argwhere(np.triu(edges))], colors="0.75", linewidths=0.8))
    axis.scatter(*points.T, c=shades, cmap="hsv", s=70, edgecolors="black", zorder=2)
    axis.set_title(title)
    axis.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/graph_matching.png", dpi=110)
