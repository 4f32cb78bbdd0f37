"""Ground costs. Any function of two broadcastable `(..., d)` arrays is a cost as well."""

from otframe.costs.angular import Circle, Cosine, Sphere
from otframe.costs.base import Cost
from otframe.costs.cone import HellingerKantorovich
from otframe.costs.joint import Barycentric, Coulomb, PairwiseSum
from otframe.costs.norms import Euclidean, Power, SqEuclidean
from otframe.costs.quadratic import Bilinear, Mahalanobis

__all__ = [
    "Barycentric",
    "Bilinear",
    "Circle",
    "Cosine",
    "Cost",
    "Coulomb",
    "Euclidean",
    "HellingerKantorovich",
    "Mahalanobis",
    "PairwiseSum",
    "Power",
    "Sphere",
    "SqEuclidean",
]
