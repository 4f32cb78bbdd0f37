from otframe.problems.bottleneck import Bottleneck
from otframe.problems.partial import Partial
from otframe.problems.unbalanced import Unbalanced

__all__ = ["Bottleneck", "Partial", "Unbalanced"]
