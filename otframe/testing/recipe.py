"""Ways to build a problem from a few random arrays, which the properties then transform."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array
from otframe.errors import InputError
from otframe.geometry.base import DEFAULT_MEMORY_BUDGET
from otframe.measures.measure import Measure
from otframe.problems.base import Problem

_PROPERTIES = (
    "certificate",
    "closes",
    "permutation",
    "translation",
    "scaling",
    "padding",
    "matrix_free",
    "gradient",
)


class Data(NamedTuple):
    """Two weighted clouds in the plane, each of mass 1.

    Attributes:
        unit: The factor by which the points were scaled. Whatever has the units of a squared distance, such
            as ε or a penalty, is to be multiplied by `unit ** 2`.
        memory_budget: For the geometry; 0 asks for a matrix-free one.
    """

    x: Array
    a: Array
    y: Array
    b: Array
    unit: float = 1.0
    memory_budget: float = DEFAULT_MEMORY_BUDGET

    @property
    def measures(self) -> tuple[Measure, Measure]:
        return Measure(self.x, self.a), Measure(self.y, self.b)

    @staticmethod
    def random(n: int, m: int, seed: int) -> Data:
        random = np.random.default_rng(seed)
        a, b = random.uniform(0.1, 1.1, n), random.uniform(0.1, 1.1, m)
        return Data(
            random.normal(size=(n, 2)) / 2, a / a.sum(), random.normal(size=(m, 2)) / 2 + 0.3, b / b.sum()
        )


@dataclass(frozen=True)
class Recipe:
    """One kind of problem.

    Attributes:
        name: For test reports.
        build: Declares the problem from `Data` on any backend, with differentiable array operations.
        without: The properties that do not hold for it, out of "certificate", "closes", "permutation",
            "translation", "scaling", "padding", "matrix_free" and "gradient".
        degree: Scaling the points by s scales the value by s ** degree.
        slack: Multiplies every tolerance, for problems solved less tightly than a marginal error of 1e-6.
    """

    name: str
    build: Callable[[Data], Problem]
    without: tuple[str, ...] = ()
    degree: float = 2
    slack: float = 1

    def __post_init__(self) -> None:
        if unknown := set(self.without) - set(_PROPERTIES):
            raise InputError(f"without takes names out of {', '.join(_PROPERTIES)}; got {sorted(unknown)}.")

    def __repr__(self) -> str:
        return f"Recipe({self.name!r})"


def builtin_recipes() -> list[Recipe]:
    """The `RECIPES` of every module in `otframe.testing.recipes`."""
    package: Any = importlib.import_module("otframe.testing.recipes")
    names = (f"{package.__name__}.{module.name}" for module in pkgutil.iter_modules(package.__path__))
    return [recipe for name in names for recipe in importlib.import_module(name).RECIPES]
