from otframe.problems.multimarginal import MultiMarginal

__all__ = ["MultiMarginal"]
