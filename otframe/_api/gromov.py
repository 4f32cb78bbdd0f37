from otframe.distances.gromov import gromov_wasserstein
from otframe.geometry.space import Space
from otframe.problems.gromov.barycenter import GromovBarycenter
from otframe.problems.gromov.problem import GromovWasserstein

__all__ = ["GromovBarycenter", "GromovWasserstein", "Space", "gromov_wasserstein"]
