"""Train a generator of digits with the Sinkhorn divergence

A small network turns noise into 8×8 images. Its only loss is the divergence between a generated minibatch and one
from scikit-learn's digits: there is no discriminator.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from otframe.integrations.torch import SinkhornLoss

NOISE, BATCH, STEPS = 8, 128, 200

torch.manual_seed(0)
torch.set_num_threads(1)  # the network is too small to share out
digits = torch.tensor(load_digits().data / 16, dtype=torch.float32)
generator = torch.nn.Sequential(
    torch.nn.Linear(NOISE, 128),
    torch.nn.ReLU(),
    torch.nn.Linear(128, 128),
    torch.nn.ReLU(),
    torch.nn.Linear(128, 64),
    torch.nn.Sigmoid(),
)
optimiser = torch.optim.Adam(generator.parameters(), lr=1e-2)
divergence = SinkhornLoss(epsilon=0.5, tol=1e-2)

losses = []
for _ in range(STEPS):
    loss = divergence(generator(torch.randn(BATCH, NOISE)), digits[torch.randint(len(digits), (BATCH,))])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

with torch.no_grad():
    samples = generator(torch.randn(64, NOISE))
floor = divergence(*digits[torch.randint(len(digits), (2, 10, BATCH))]).item()
print(f"The loss fell from {losses[0]:.2f} to {losses[-1]:.2f}; between two real batches it is {floor:.2f}.")

figure, (curve, *sheets) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
curve.plot(losses, label="generated against real")
curve.axhline(floor, color="grey", linestyle="--", label="real against real")
curve.set(xlabel="step", title="Sinkhorn divergence", ylim=0)
curve.legend()
for axes, images, title in zip(sheets, (samples, digits[-64:]), ("Generated", "Real"), strict=True):
    tiles = torch.nn.functional.pad(images.reshape(8, 8, 8, 8), (1, 1, 1, 1))
    axes.imshow(tiles.permute(0, 2, 1, 3).reshape(80, 80), cmap="gray_r")
    axes.set(title=title, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/digit_generator.png", dpi=110)
