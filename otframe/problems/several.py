"""What problems over a list of measures share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import log, precision, total
from otframe.backends.gradients import detach
from otframe.backends.inputs import common_place
from otframe.backends.node import first_array
from otframe.backends.registry import NUMPY, find_adapter
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.measures.measure import Measure, as_measure
from otframe.plans import GibbsPlan, Plan
from otframe.plans.derivatives import fixed_plan_cost
from otframe.problems.bounds import mass_tolerance


def as_list(measures: Any, least: int) -> list[Any]:
    if find_adapter(measures) and measures.ndim:
        measures = namespace(measures).unstack(measures)
    if not isinstance(measures, Iterable):
        raise InputError(f"measures must be a list of measures, not a {type(measures).__name__}.")
    measures = list(measures)
    if len(measures) < least:
        raise InputError(f"measures must hold at least {least}, not {len(measures)}.")
    return measures


def as_measures(measures: Sequence[Any], *, histograms: bool) -> tuple[Measure, ...]:
    """`histograms` says that a bare 1-D array holds weights."""
    flat = "histogram" if histograms else None
    return tuple(as_measure(measure, f"measures[{s}]", flat=flat) for s, measure in enumerate(measures))


def meeting_place(data: Iterable[Any], parameters: Iterable[Any] = ()) -> Place:
    """Where the data meet. A parameter can draw NumPy data into its library, but takes their precision."""
    place = common_place(array for part in data if (array := first_array(part)) is not None)
    for parameter in map(first_array, parameters):
        if parameter is not None and place.adapter is NUMPY:
            place = Place(adapter_of(parameter), parameter.device, place.dtype)
    return place


def require_one_mass(measures: Sequence[Measure], problem: str, way_out: str = "") -> None:
    masses = [total(measure.weights) for measure in measures]
    low, high = masses.index(min(masses)), masses.index(max(masses))
    if masses[high] - masses[low] > mass_tolerance(precision(measures[0].weights)) * masses[high]:
        raise InputError(
            f"{problem} needs equal masses, but measures[{low}] has {masses[low]:.9g} and measures[{high}] has "
            f"{masses[high]:.9g}. Call normalized() on each measure{way_out}."
        )


def evened_weights(measures: Sequence[Measure]) -> tuple[Array, ...]:
    """The weights of each, scaled to the mean mass."""
    xp, place = namespace(measures[0].weights), Place.of(measures[0].weights)
    masses = xp.stack([xp.sum(place.widened().receive(detach(own.weights))) for own in measures])
    factors = place.receive(xp.mean(masses) / masses)
    return tuple(measure.weights * factors[s] for s, measure in enumerate(measures))


def weighted(potential: Array, weights: Array, epsilon: float) -> Array:
    """The potential with its weights folded in: −inf at an empty atom."""
    if epsilon:
        return potential + epsilon * log(weights)
    return namespace(weights).where(weights > 0, potential, -math.inf)


def largest_error(marginals: Iterable[Array], targets: Iterable[Array]) -> Array:
    """The largest L1 distance of a marginal from its target, in float64 where the device has it."""
    gaps = [abs(have - want) for have, want in zip(marginals, targets, strict=True)]
    xp, wide = namespace(gaps[0]), Place.of(gaps[0]).widened()
    return xp.max(xp.stack([xp.sum(wide.receive(gap)) for gap in gaps]))


def fixed_cost(plan: Plan, geometry: Geometry) -> Array:
    """Something with the gradient of ⟨C, P⟩ in the costs alone."""
    return fixed_plan_cost(plan, geometry) if isinstance(plan, GibbsPlan) else plan._cost(geometry)
