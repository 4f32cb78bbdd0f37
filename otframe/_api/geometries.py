from otframe.solvers.structured.knothe import knothe_rosenblatt

__all__ = ["knothe_rosenblatt"]
