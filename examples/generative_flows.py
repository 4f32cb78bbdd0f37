"""Generative flows

From noise to three clusters: the exact probability flow, flow matching with two pairings, and a one-step generator.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import otframe as otf
from otframe import flows

torch.manual_seed(0)
torch.set_num_threads(1)  # these networks are too small to share out
noise = otf.Gaussian([0, 0], np.eye(2))
clusters = [otf.Gaussian(mean, 0.06 * np.eye(2)) for mean in ([3, 0], [-1.5, 2.6], [-1.5, -2.6])]
data = np.vstack([cluster.sample(200, seed) for seed, cluster in enumerate(clusters)])
start = noise.sample(200, seed=9)


class Network(torch.nn.Sequential):
    def __init__(self, inputs):
        linear, silu = torch.nn.Linear, torch.nn.SiLU
        super().__init__(linear(inputs, 48), silu(), linear(48, 48), silu(), linear(48, 2))

    def forward(self, *arguments):
        return super().forward(torch.cat(arguments, dim=1))


fields = {"Exact probability flow": flows.ProbabilityFlow(otf.Mixture(clusters))}
for pairing in ("independent", "exact"):
    matching = fields[f"Flow matching, {pairing} pairs"] = flows.FlowMatching(Network(3), pairing=pairing)
    optimizer = torch.optim.Adam(matching.model.parameters(), 0.01)
    matching.fit(noise, data, steps=400, batch_size=64, optimizer=optimizer)
paths = {title: flows.integrate(field, start, steps=30).points for title, field in fields.items()}

network = Network(2)


def generator(z):
    return z + network(z)


# The wide kernel balances the clusters, and the narrow one shapes them.
drifting = flows.Drifting(data, epsilon=0.5) + flows.Drifting(data, epsilon=5.0)
optimizer = torch.optim.Adam(network.parameters(), 0.01)
for _ in range(300):
    optimizer.zero_grad()
    flows.drift_loss(drifting, generator(torch.randn(200, 2))).backward()
    optimizer.step()
paths["One step, trained by drifting"] = np.stack(
    [start, generator(torch.tensor(start).float()).detach().numpy()]
)

figure, panels = plt.subplots(1, 4, figsize=(13, 3.7), layout="constrained", sharex=True, sharey=True)
for panel, (title, points) in zip(panels, paths.items(), strict=True):
    panel.plot(points[..., 0], points[..., 1], color="0.7", linewidth=0.4, zorder=0)
    panel.scatter(*data.T, s=4, alpha=0.3)
    panel.scatter(*points[-1].T, s=5)
    panel.set(title=title, aspect="equal")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/generative_flows.png", dpi=110)
