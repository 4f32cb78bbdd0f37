"""A quantum coupling

The optimal joint state of two noisy wave packets under the antisymmetric cost, with and without entropy.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import otframe as otf

LEVELS = 5


def packet(centre, momentum):
    """A wave packet, mixed with a little noise."""
    levels = np.arange(LEVELS)
    wave = np.exp(-((levels - centre) ** 2) / 4 + 1j * momentum * levels)
    return otf.DensityMatrix(np.outer(wave, wave.conj()) + 0.15 * np.eye(LEVELS)).normalized()


source, target = packet(1, 0.0), packet(3, 0.6)
figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
panels = [("source |A|", source.matrix), ("target |B|", target.matrix)]
for epsilon in (0, 0.3):
    solution = otf.solve(otf.Quantum(source, target, epsilon=epsilon))
    print(f"ε = {epsilon}: value {solution.value:.6f}, certified gap {solution.certificate().gap:.1e}")
    panels.append((f"coupling |T|, ε = {epsilon}", solution.plan.dense()))
for axis, (title, matrix) in zip(axes, panels, strict=True):
    figure.colorbar(axis.imshow(abs(matrix), cmap="magma", vmin=0), shrink=0.8)
    axis.set_title(title)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/quantum_coupling.png", dpi=110)
