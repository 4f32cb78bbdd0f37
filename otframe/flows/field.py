"""Velocity fields, which may depend on the measure that they move; and energies, whose descent is one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from otframe.backends import Array, Node, Place, move, namespace
from otframe.backends.gradients import constant_work, detach, tracked_arrays, without_gradient
from otframe.backends.inputs import as_number, common_place
from otframe.backends.node import first_array
from otframe.errors import InputError
from otframe.flows.calculus import as_function, located, shaped
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure, as_measure, points_of


class Field(Node):
    """A velocity field. Fields add, subtract and scale by numbers.

    Args:
        function: `function(t, x, measure)` gives the `(n, d)` velocities at the points `x`, while the state
            is `measure`. Where a field is expected, a bare `function(t, x)` serves too.
    """

    def __init__(self, function: Callable[[float, Array, Any], Array]) -> None:
        self._function = as_function(function, "function")

    def velocity(self, measure: Any, t: float = 0.0) -> Array:
        """At the atoms of a measure or of an `(n, d)` cloud, as an `(n, d)` array."""
        if isinstance(measure, Gaussian):
            raise InputError("A Gaussian has no atoms to give velocities at. Pass measure.sample(k).")
        with meeting(self, measure) as (field, state):
            found = field._velocity(t, located(state)[0], state)
        return constant(found, self, measure)

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        """`x` are the atoms of `measure`, or the cubature nodes of a Gaussian one."""
        return shaped(self._function(t, x, measure), x.shape, "A velocity field")

    @property
    def _terms(self) -> tuple[tuple[float, Any], ...]:
        return ((1.0, self),)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        return combined(self._terms + as_field(other)._terms)

    def __mul__(self, factor: float) -> Any:
        factor = as_number(factor, "The factor of a field", least=-math.inf)
        return combined(tuple((factor * weight, term) for weight, term in self._terms))

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __truediv__(self, divisor: float) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -as_field(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Energy(Field):
    """A function of a measure. Calling it gives its value, and its velocity is minus its Wasserstein gradient."""

    def __init__(self) -> None:
        if type(self) is Energy:
            raise InputError("Energy is the base of the energies. For one of your own, use Functional.")

    def __call__(self, measure: Any) -> Array:
        with meeting(self, measure) as (energy, state):
            found = energy._value(state)
        return constant(found, self, measure)

    def _value(self, measure: Any) -> Array:
        raise InputError(f"{self!r} has no value on this measure.")

    def _variation(self, measure: Measure) -> Array:
        """The slope of the value in each atom's mass."""
        raise InputError(f"{self!r} cannot drive a flow on a grid.")


class _Sum(Field):
    def __init__(self, terms: tuple[tuple[float, Any], ...]) -> None:
        self._summands = terms

    @property
    def _terms(self) -> tuple[tuple[float, Any], ...]:
        return self._summands

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        parts = (weight * term._velocity(t, x, measure) for weight, term in self._terms)
        return sum(parts, namespace(x).zeros_like(x))

    def __repr__(self) -> str:
        return (
            " + ".join(f"{weight:g} * " * (weight != 1) + repr(term) for weight, term in self._terms) or "0"
        )


class _EnergySum(_Sum, Energy):
    def _value(self, measure: Any) -> Array:
        return sum((weight * term._value(measure) for weight, term in self._terms), 0 * measure.mass)

    def _variation(self, measure: Measure) -> Array:
        return sum((weight * term._variation(measure) for weight, term in self._terms), 0 * measure.weights)


def combined(terms: tuple[tuple[float, Any], ...]) -> Any:
    terms = tuple((weight, term) for weight, term in terms if weight)
    return (_EnergySum if all(isinstance(term, Energy) for _, term in terms) else _Sum)(terms)


def as_field(field: Any) -> Field:
    if isinstance(field, Field):
        return field
    if not callable(field) or isinstance(field, type):
        raise InputError(f"Expected an energy, a field or a function of (t, x), not {field!r}.")
    return Field(lambda t, x, _: field(t, x))


def as_state(measure: Any, name: str) -> Any:
    """A Gaussian, or atoms with positions."""
    if isinstance(measure, Gaussian):
        return measure
    measure = as_measure(measure, name, flat="samples")
    points_of(measure, "A flow")
    return measure


def require_dimension(x: Array, like: Array, name: str) -> None:
    if x.shape[-1] != like.shape[-1]:
        raise InputError(f"The measure is in {x.shape[-1]}-D, but {name} is in {like.shape[-1]}-D.")


@contextmanager
def meeting(field: Any, measure: Any) -> Iterator[tuple[Any, Any]]:
    """Both as constants where they meet, in the measure's precision, with nothing being recorded."""
    state = as_state(measure, "measure")
    like, own = first_array(state), first_array(field)
    shared = common_place([like] if own is None else [like, own])
    place = Place(shared.adapter, shared.device, Place.of(like).dtype)
    with constant_work(place):
        yield move(detach((field, state)), place)


def constant(result: Any, *inputs: Any) -> Any:
    """`result`, which raises if backpropagation reaches it."""
    message = "Flows are computed as constants. Detach their inputs; to train through one, see drift_loss."
    return without_gradient(result, tracked_arrays(*inputs), message)
