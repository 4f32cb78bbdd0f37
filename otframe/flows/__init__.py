"""Measures in motion: velocity fields and energies, and the ways to follow them."""

from otframe.flows.bridges import bridge
from otframe.flows.discrepancies import MMD, Sinkhorn, Sliced
from otframe.flows.energies import Entropy, Fisher, Functional, Interaction, PorousMedium, Potential
from otframe.flows.field import Energy, Field
from otframe.flows.generators import drift_loss, update_generator
from otframe.flows.integration import integrate
from otframe.flows.matching import FlowMatching, ProbabilityFlow
from otframe.flows.minimizing import jko
from otframe.flows.reconstruction import least_squares_velocity
from otframe.flows.softmax import Attention, Drifting

__all__ = [
    "MMD",
    "Attention",
    "Drifting",
    "Energy",
    "Entropy",
    "Field",
    "Fisher",
    "FlowMatching",
    "Functional",
    "Interaction",
    "PorousMedium",
    "Potential",
    "ProbabilityFlow",
    "Sinkhorn",
    "Sliced",
    "bridge",
    "drift_loss",
    "integrate",
    "jko",
    "least_squares_velocity",
    "update_generator",
]
