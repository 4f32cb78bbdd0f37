"""Pictures. Each function draws on `ax`, or on new axes, and returns them. They need the `plot` extra."""

from otframe.plot.measures import measure
from otframe.plot.sequences import barycenter, flow, interpolation
from otframe.plot.solutions import cells, convergence, coupling, plan

__all__ = ["barycenter", "cells", "convergence", "coupling", "flow", "interpolation", "measure", "plan"]
