"""A density whose every evaluation is counted as work."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from .meter import spend
from .posterior import JointDensity
from .target import Array, Assembly, Target

Density = TypeVar("Density", bound=JointDensity)
Result = TypeVar("Result")


def _counted(
    function: Callable[[Array], Result], each: float, call: float
) -> Callable[[Array], Result]:
    def counted(points: Array) -> Result:
        spend(len(points) * each + call)
        return function(points)

    return counted


class Metered(Target):
    """Each order of derivative about doubles the number of calls that a batch makes."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.dim, self.cost, self.resolution = target.dim, target.cost, target.resolution

    @property
    def is_thread_safe(self) -> bool:
        return self._target.is_thread_safe

    def value(self, points: Array) -> Array:
        spend(len(points) * self.cost.value + self.cost.call / 4)
        return self._target.value(points)

    def gradient(self, points: Array) -> tuple[Array, Array]:
        spend(len(points) * self.cost.gradient + self.cost.call / 2)
        return self._target.gradient(points)

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        spend(len(points) * self.cost.hessian(directions.shape[1]) + self.cost.call)
        return self._target.products(points, directions)

    def assembly(self) -> Assembly | None:
        if (own := self._target.assembly()) is None:
            return None
        return dataclasses.replace(own, evaluate=_counted(own.evaluate, own.cost, self.cost.call))


def metered(density: Density) -> Density:
    cost = density.target.cost
    return dataclasses.replace(
        density,
        target=Metered(density.target),
        condition=lambda coordinates: Metered(density.condition(coordinates)),
        # Terms are written out, where the density adds them up as it goes.
        terms=_counted(density.terms, 2 * cost.value, cost.call / 4),
    )
