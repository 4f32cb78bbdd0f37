"""Tokens through a deep transformer

Self-attention as a velocity field. Gaussian tokens stay Gaussian, and the ellipses follow the closed equations.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf
from otframe import flows

start = otf.Gaussian([0, 0], [[0.5, 0.1], [0.1, 0.2]])
values = {"V = −I gathers": -np.eye(2), "V turns": np.array([[0.0, -1], [1, 0]])}
angles = np.linspace(0, 2 * np.pi, 60)

figure, panels = plt.subplots(2, 4, figsize=(11, 5.6), layout="constrained", sharex=True, sharey=True)
for row, (title, value) in zip(panels, values.items(), strict=True):
    attention = flows.Attention(np.eye(2), np.eye(2), value)
    tokens, closure = (
        flows.integrate(attention, mu, duration=3, steps=30) for mu in (start.sample(800), start)
    )
    for depth, panel in enumerate(row):
        panel.scatter(*tokens(depth).points.T, s=3)
        outline = 2 * np.linalg.cholesky(closure(depth).cov) @ [np.cos(angles), np.sin(angles)]
        panel.plot(*(closure(depth).mean[:, None] + outline), "k")
        panel.set(title=f"{title}, depth {depth}", aspect="equal")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/attention_flow.png", dpi=110)
