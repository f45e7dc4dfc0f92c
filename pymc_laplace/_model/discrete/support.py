"""The least and the greatest value at which a discrete variable is summed."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping

import numpy as np
import pytensor.tensor as pt

from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import DiscreteKind, posterior_failure
from ..._core.problem.target import Array
from ..bound import Bound
from ..graphs import Graph
from ..tracing import sources_of

MOST_VARIED_PARENTS = 6  # Bounds are tried with each of these at either end.


class Support:
    """``low`` and ``high`` hold for each element, whatever its discrete ``parents`` are.

    ``is_open`` marks the elements that lack a bound, and ``is_cut`` (2, elements) those of their
    ends that a window sets.
    """

    low: Array
    high: Array
    is_open: Array
    is_cut: Array

    def __init__(self, joint: Bound, name: str, earlier: Collection[str]) -> None:
        self._joint, self.name, graphs = joint, name, joint.graphs
        shape = joint.layout[name].shape
        bounds = graphs.in_values([pt.broadcast_to(x, shape) for x in graphs.ranges[name].bounds])
        self.parents = sorted(frozenset().union(*sources_of(bounds, graphs.inputs)))
        if not set(self.parents) <= set(earlier) or len(self.parents) > MOST_VARIED_PARENTS:
            raise self._refusal()
        self._outputs = joint.outputs(Graph(bounds, graphs.value_variables, stabilise=False))

    def settle(self, supports: Mapping[str, Support]) -> None:
        """Once those of its parents are settled and cut."""
        joint = self._joint
        corners = np.tile(joint.start, (2 ** len(self.parents), 1))
        ends = itertools.product(*((supports[x].low, supports[x].high) for x in self.parents))
        for corner, values in zip(corners, ends, strict=True):
            for parent, value in zip(self.parents, values, strict=True):
                corner[joint.layout[parent].span] = value
        self.low, self.high = self._extremes(corners)
        if np.isnan([self.low, self.high]).any():
            raise self._refusal()
        self.is_cut = np.isinf([self.low, self.high])
        self.is_open = self.is_cut[0] | self.is_cut[1]

    def cut(self, lowest: int, highest: int) -> None:
        """Confines the elements that lack a bound. A large count is cut from below as well."""
        bounds, is_open = np.array([self.low, self.high]), self.is_open
        ends = np.clip([[lowest], [highest]], *bounds)
        self.low, self.high = np.where(is_open, ends, bounds)
        self.is_cut = np.array([self.low, self.high]) != bounds

    def _extremes(self, points: Array) -> tuple[Array, Array]:
        low, high = (self._outputs.flat(points, [k]) for k in (0, 1))
        low = np.ceil(low.min(axis=0))
        return low, np.maximum(np.floor(high.max(axis=0)), low)

    def _refusal(self) -> NoAnswerError:
        return NoAnswerError(posterior_failure(DiscreteKind.MOVING_BOUNDS, [self.name]))

    def confirm(self, points: Array) -> None:
        """At every state of the parents, since a bound need not be monotone in them."""
        low, high = self._extremes(points)
        if not (self.is_cut | [low >= self.low, high <= self.high]).all():
            raise self._refusal()
