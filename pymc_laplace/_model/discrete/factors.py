"""The terms of the log-density that hold some variables, and their totals at chosen values.

Elements that share a term form a *group*. Groups are independent given the other variables, so one
*slot* can hold a value for every group at once, and one pass over the graph evaluates all slots.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._core.chunks import slices
from ..._core.linalg.groups import GroupSums
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import DiscreteKind, posterior_failure
from ..._core.problem.target import Array
from ..bound import Bound
from ..functions import Outputs
from ..graphs import Graph
from ..layout import Layout
from ..tracing import Lowered
from .batching import Batched, over_slots
from .coupling import NONE, Coupling
from .lookups import as_data
from .plain import Part

EVALUATED_ELEMENTS = 2**20  # Of the terms, in one batch of points.


def group_totals(array: Any, groups: Array, count: int, slots: int) -> Any:
    """From (slots, elements) to (slots, groups), by the cheapest means that the order allows."""
    if (groups == NONE).any():
        array, groups = array[:, as_data(np.flatnonzero(groups != NONE))], groups[groups != NONE]
    each = len(groups) // count
    if each and np.array_equal(groups, np.repeat(np.arange(count), each)):
        return array if each == 1 else array.reshape((slots, count, each)).sum(axis=2)
    if each and np.array_equal(groups, np.tile(np.arange(count), each)):
        return array.reshape((slots, each, count)).sum(axis=1)
    if (np.diff(groups) == 1).all():
        margins = (pt.zeros((slots, size)) for size in (groups[0], count - 1 - groups[-1]))
        return pt.concatenate([next(margins), array, next(margins)], axis=1)
    return pt.inc_subtensor(pt.zeros((slots, count))[:, as_data(groups)], array)


def _total_by_product(array: Any, cases: Array, used: Array) -> Any:
    """(slots, 1): the total of the ``used`` elements, as a product with a matrix of 0s and 1s.

    Zero times infinity is NaN, so what is not finite is counted apart.
    """
    count = int(cases.max()) + 1
    matrix = as_data(((cases[:, None] == np.arange(count)[:, None]) & used).astype(float))
    matrix, flat = matrix.reshape((len(cases), count * len(used))), array.ravel()
    is_finite, undefined = pt.abs(flat) < np.inf, len(used) + 1.0
    flags = matrix @ pt.switch(is_finite, 0.0, pt.switch(flat < 0, 1.0, undefined))
    total = matrix @ pt.switch(is_finite, flat, 0.0)
    return pt.switch(flags > 0, pt.switch(flags < undefined, -np.inf, np.nan), total)[:, None]


def _slot_totals(batched: Batched, groups: Array, count: int, slots: int) -> Any:
    array, cases = batched.array, batched.cases
    if cases is not None and count == 1:
        return _total_by_product(array, cases, groups != NONE)
    if cases is not None:
        array = array.ravel()[as_data(cases.astype(int) * len(groups) + np.arange(len(groups)))]
    return group_totals(array, groups, count, slots)


def only_own_states(table: Any, states: Array) -> Any:
    """Takes out the repeats in groups that have fewer ``states`` than the most."""
    own = np.arange(states.max())[:, None] < states
    return table if own.all() else pt.switch(as_data(own), table, -np.inf)


class Factors:
    """``parts`` are in the plain ``inputs``. ``layout`` is that of the variables ``names``."""

    def __init__(
        self,
        joint: Bound,
        inputs: Mapping[str, Any],
        lowered: Lowered,
        names: Sequence[str],
        parts: Sequence[Part],
    ) -> None:
        self.joint, self._inputs, self._lowered = joint, inputs, lowered
        self.names, self.parts = list(names), list(parts)
        self.layout = Layout((name, joint.layout[name].shape) for name in names)
        self.columns = np.concatenate([joint.layout[name].indices for name in names])
        self.arrays = [part.array for part in parts]
        self.sizes = [lowered[array].size for array in self.arrays]

    def coupling(self, marks: Array, arrays: Sequence[Any] | None = None) -> Coupling:
        """With a mark for each element of the variables: ``NONE``, or less than their count."""
        marked = {self._inputs[x.name]: marks[x.span].reshape(x.shape) for x in self.layout}
        return Coupling(arrays or self.arrays, marked, len(marks), self._lowered)

    def owners(self, marks: Array) -> list[Array] | None:
        """For each part, the one mark on which each element depends. None if two marks meet."""
        coupling = self.coupling(marks)
        return None if coupling.links.nnz else list(map(coupling.marks_of, self.arrays))

    @functools.cached_property
    def _outputs(self) -> Outputs:
        logs = [pt.switch(x.array, 0.0, -np.inf) if x.is_condition else x.array for x in self.parts]
        return self.joint.outputs(Graph(logs, list(self._inputs.values()), stabilise=False))

    def totals_at(self, points: Array, values: Array, owners: Sequence[Array], count: int) -> Array:
        """(points, slots, groups): the totals at joint points, with these variables at ``values``
        (slots, elements). Where a value is NaN, the point's own stays."""
        owner = np.concatenate(owners)
        used, totals = np.flatnonzero(owner != NONE), np.empty((len(points), len(values), count))
        add = GroupSums(owner[used], count)
        for point, total in zip(points, totals, strict=True):
            for rows in slices(len(values), EVALUATED_ELEMENTS // max(len(owner), len(point))):
                moved = np.tile(point, (len(values[rows]), 1))
                own = point[self.columns]
                moved[:, self.columns] = np.where(np.isnan(values[rows]), own, values[rows])
                total[rows] = add(self._outputs.flat(moved)[:, used])
        return totals

    def _tabulate(self, values: Array, expression: Any) -> Array:
        graph = Graph([expression], [self._inputs[name] for name in self.names], stabilise=False)
        examples = [values[0, block.span].reshape(block.shape) for block in self.layout]
        outputs = Outputs(graph, self.joint.data_for(graph), examples)
        table = outputs.flat(values).reshape(len(values), *outputs.shapes[0])
        if outputs.kinds[0] == "f":
            return table
        if np.isnan(table).any():
            raise NoAnswerError(posterior_failure(DiscreteKind.UNDEFINED_STATE, self.names))
        return table.astype(expression.type.dtype)

    def table(
        self, values: Array, owners: Mapping[int, Array], count: int
    ) -> tuple[Any, list[Any]]:
        """(slots, groups): the same totals as a graph in the other variables, for the parts at the
        keys of ``owners``. Also the log-densities of the elements that belong to no group."""
        arrays, tabulate = (
            [self.arrays[k] for k in owners],
            functools.partial(self._tabulate, values),
        )
        batched = over_slots(arrays, self._inputs, self.names, self._lowered, tabulate)
        totals: list[Any] = []
        violations: list[Any] = []
        constants = []
        for (k, groups), own in zip(owners.items(), batched, strict=True):
            is_condition = self.parts[k].is_condition
            array = (pt.eq(own.array, 0) if is_condition else own.array).astype("float64")
            if (groups != NONE).any():
                total = _slot_totals(Batched(array, own.cases), groups, count, len(values))
                (violations if is_condition else totals).append(total)
            if (groups == NONE).any():
                fixed = array[0][as_data(np.flatnonzero(groups == NONE))]
                constants.append(pt.switch(fixed, -np.inf, 0.0) if is_condition else fixed)
        table = sum(totals[1:], totals[0]) if totals else pt.zeros((len(values), count))
        return pt.switch(sum(violations) > 0, -np.inf, table) if violations else table, constants
