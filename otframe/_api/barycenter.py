from otframe.problems.barycenter import Barycenter
from otframe.problems.multimarginal import MultiMarginal

__all__ = ["Barycenter", "MultiMarginal"]
