from otframe.problems.partial import Partial
from otframe.problems.unbalanced import Unbalanced

__all__ = ["Partial", "Unbalanced"]
