"""The one training loop. Torch is imported only when it runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from otframe.backends import Array, Place
from otframe.backends.inputs import as_count
from otframe.errors import ConvergenceError, InputError

_LEARNING_RATE = 3e-3


def place_of(model: Any) -> Place:
    """Where the parameters of a torch module are."""
    first = next(iter(model.parameters()), None) if hasattr(model, "parameters") else None
    if first is None:
        raise InputError(f"Training needs a torch.nn.Module with parameters, not {type(model).__name__}.")
    return Place.of(first)


def train(model: Any, loss: Callable[[], Array], steps: int, optimizer: Any) -> list[float]:
    """The loss before each step. Without an `optimizer`: Adam, with a rate that falls from 3e-3 to 0."""
    import torch

    steps, losses, schedule = as_count(steps, "steps"), [], None
    if optimizer is None:
        optimizer = torch.optim.Adam(model.parameters(), lr=_LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with torch.enable_grad():
        for k in range(steps):
            value = loss()
            losses.append(float(value.detach()))
            if not math.isfinite(losses[-1]):
                raise ConvergenceError(
                    f"The loss is {losses[-1]} in step {k + 1}. Lower the learning rate.", losses
                )
            optimizer.zero_grad()
            value.backward()
            optimizer.step()
            if schedule is not None:
                schedule.step()
    return losses
