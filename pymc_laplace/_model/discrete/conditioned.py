"""The continuous density at each joint state of a few indicators, which are otherwise summed out.

An indicator that is off leaves other parameters to their priors. In the sum that is a low and wide
plateau beside a peak, which no one approximation covers. Given the state, the model is ordinary.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from ..._core.problem.posterior import JointDensity
from ..._core.problem.target import Array, Assembly, Target
from ..bound import Bound
from ..functions import bind_target
from ..graphs import symbolic_work
from ..model_graphs import Graphs
from .enumeration import Enumeration
from .variables import DiscreteVariables

STATE = "(state)"
MOST_STATES = 16  # Each takes a fit.
MOST_VALUES = 4  # A variable with more is a count or a place, whose neighbouring values are alike.


class _AtState(Target):
    """``target``, with the state as the last of the coordinates that it holds fixed."""

    def __init__(self, target: Target, state: Array) -> None:
        self._target, self._state = target, state
        self.dim, self.cost, self.resolution = target.dim, target.cost, target.resolution

    @property
    def is_thread_safe(self) -> bool:
        return self._target.is_thread_safe

    def value(self, points: Array) -> Array:
        return self._target.value(_beside(points, self._state))

    def gradient(self, points: Array) -> tuple[Array, Array]:
        return self._target.gradient(_beside(points, self._state))

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        return self._target.products(_beside(points, self._state), directions)

    def assembly(self) -> Assembly | None:
        if (own := self._target.assembly()) is None:
            return None
        return dataclasses.replace(own, evaluate=lambda x: own.evaluate(_beside(x, self._state)))


def _beside(points: Array, state: Array) -> Array:
    return np.hstack([points, np.tile(state, (len(points), 1))])


def _state_count(part: Enumeration) -> int:
    return math.prod(part.grouping.states(outer=False).tolist())


def _indicator_sums(variables: DiscreteVariables) -> list[Enumeration]:
    """From the smallest, for as long as their joint states are few."""
    found: list[Enumeration] = []
    sums = [x for x in variables.sums if isinstance(x, Enumeration) and not x.grouping.is_nested]
    for part in sorted(sums, key=_state_count):
        is_few = _state_count(part) * math.prod(map(_state_count, found)) <= MOST_STATES
        if (
            is_few
            and np.ptp(part.values, axis=0).max() < MOST_VALUES
            and not variables.is_cut(part)
        ):
            found.append(part)
    return found


class Conditioned:
    """One graph and one tape serve all states, since the state is an input."""

    def __init__(self, variables: DiscreteVariables, backend: str, counts: Counter[str]) -> None:
        self._variables, self._backend, self._counts = variables, backend, counts
        self._sums = _indicator_sums(variables) if variables.has_continuous else []
        sizes = [size for part in self._sums for size in part.grouping.states(outer=False)]
        self.states = [np.array(s, float) for s in itertools.product(*map(range, sizes)) if s]
        self._targets: dict[tuple[int, ...], Target] = {}

    @functools.cached_property
    def _bound(self) -> Bound:
        continuous, size = self._variables.continuous, len(self.states[0])
        graphs, first = continuous.graphs, 0
        with symbolic_work():
            state, terms = pt.tensor(STATE, dtype="float64", shape=(size,)), dict[str, Any]()
            for part in self._sums:
                _, states, groups = part.shape
                is_taken = pt.eq(np.arange(states)[:, None], state[first : first + groups])
                taken = pt.switch(is_taken, part.table[0], 0.0).sum(axis=0)
                terms[part.name], first = pt.concatenate([taken, *part.constants]), first + groups
            arrays = clone_replace(list(terms.values()), self._variables.held)
        terms = {**graphs.log_densities, **dict(zip(terms, arrays, strict=True))}
        own = Graphs(graphs.model, {**graphs.inputs, STATE: state}, terms, graphs.translate)
        return Bound(own, [*continuous.examples, self.states[0]], continuous.data)

    def _conditional(self, coordinates: Array, state: Array) -> Target:
        bound = self._bound
        active = tuple(map(bound.graphs.names.index, bound.layout.names_at(coordinates)))
        if active not in self._targets:
            density = bound.graphs.density
            self._targets[active] = bind_target(
                density,
                bound.data_for(density.graph),
                bound.examples,
                active,
                self._backend,
                self._counts,
            )
        return _AtState(self._targets[active], state)

    def density(self, summed: JointDensity, state: Array) -> JointDensity:
        """``log p(x, z, y)`` at this state z."""
        bound = self._bound
        return dataclasses.replace(
            summed,
            target=self._conditional(np.arange(len(summed.start)), state),
            condition=lambda coordinates: self._conditional(coordinates, state),
            terms=lambda points: bound.outputs(bound.graphs.terms).flat(_beside(points, state)),
        )
