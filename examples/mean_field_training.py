"""A two-layer network as particle descent

Each neuron is a particle (u, v). Down the risk, the neurons turn toward the kinks of a teacher's three.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import otframe as otf
from otframe import flows

random = np.random.default_rng(0)
inputs = torch.tensor(random.normal(size=(400, 2)))
teacher = np.array([[1.0, 0.2], [-0.6, 0.9], [-0.3, -1.0]])
labels = torch.relu(inputs @ torch.tensor(teacher).T).sum(1)


def risk(neurons):
    u, v = neurons.points[:, :2], neurons.points[:, 2]
    return ((torch.relu(inputs @ u.T) @ (neurons.weights * v) - labels) ** 2).mean() / 2


energy = flows.Functional(risk)
start = otf.Measure(np.c_[random.normal(0, 0.05, (100, 2)), np.full(100, 0.05)])
path = flows.integrate(energy, start, duration=100, steps=500, method="euler", every=5)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
scaled = path.points[..., :2] * path.points[..., 2:]
left.plot(scaled[..., 0], scaled[..., 1], color="0.7", linewidth=0.5)
left.scatter(*scaled[-1].T, s=8, zorder=3)
for direction in teacher:
    left.plot(*np.outer(direction, [-10, 10]), "k:")
left.set(title="Neurons v·u (dotted: the teacher's)", aspect="equal")
right.semilogy(path.times, [energy(neurons) for neurons in path])
right.set(title="Risk", xlabel="t")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/mean_field_training.png", dpi=110)
