"""The exact sum over some discrete variables that share terms, and their conditional distribution.

With ``t[s, g]`` the total of the terms of group g in its state s, the sum over all joint states is
``Σ_g log Σ_s exp t[s, g]``, and each group's state has the probabilities ``softmax_s t[s, g]``.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._core.problem.discrete_kinds import DiscreteKind
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import posterior_failure
from ..._core.problem.target import Array
from ..._core.problem.text import listing
from ..bound import Bound
from ..functions import Outputs
from ..graphs import Graph
from ..layout import Layout
from ..tracing import Lowered
from .batching import Batched, as_data, over_slots
from .coupling import NONE
from .states import fewest_slots
from .support import Support

# One evaluation of the density then takes some 50 ms, and a fit some thousands of them.
MOST_SUMMED_TERMS = 4_000_000  # Slots, times the elements of the terms in each.
MOST_SLOTS = 2**16  # Each draw has a probability for every one.


@dataclass(frozen=True)
class Part:
    """An array of log-densities from the term ``name``, or of conditions that must all hold."""

    name: str
    array: Any
    is_condition: bool = False


def _group_totals(array: Any, groups: Array, count: int, slots: int) -> Any:
    """From (slots, elements) to (slots, groups), by the cheapest means that the order allows."""
    if (groups == NONE).any():
        array, groups = array[:, as_data(np.flatnonzero(groups != NONE))], groups[groups != NONE]
    each = len(groups) // count
    if each and np.array_equal(groups, np.repeat(np.arange(count), each)):
        return array if each == 1 else array.reshape((slots, count, each)).sum(axis=2)
    if each and np.array_equal(groups, np.tile(np.arange(count), each)):
        return array.reshape((slots, each, count)).sum(axis=1)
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
    return _group_totals(array, groups, count, slots)


def _only_own_states(table: Any, states: Array) -> Any:
    """Takes out the repeats in groups that have fewer ``states`` than the most."""
    own = np.arange(states.max())[:, None] < states
    return table if own.all() else pt.switch(as_data(own), table, -np.inf)


class Sum:
    """``table`` is t as (outer states, states, groups); ``term`` holds the independent log sums."""

    def __init__(
        self,
        joint: Bound,
        inputs: Mapping[str, Any],
        supports: Mapping[str, Support],
        parts: Sequence[Part],
        lowered: Lowered,
    ) -> None:
        self._joint, self._inputs, self.names = joint, inputs, list(supports)
        self.layout = Layout((name, joint.layout[name].shape) for name in supports)
        self.columns = np.concatenate([joint.layout[name].indices for name in supports])
        self.term_names = list(dict.fromkeys(part.name for part in parts))
        self.name = f"{listing(self.term_names)} summed over {listing(self.names)}"
        self.low = np.concatenate([support.low for support in supports.values()])
        high = np.concatenate([support.high for support in supports.values()])
        arrays, counts = [part.array for part in parts], (high - self.low + 1).astype(int)
        self.grouping = grouping = fewest_slots(arrays, self.layout, inputs, counts, lowered)
        self._refuse_too_many(parts)
        self.outer_offsets, self.offsets = (grouping.offsets(outer=x) for x in (True, False))
        self.shape = len(self.outer_offsets), len(self.offsets), len(grouping.outer)
        # (slots, elements)
        self.values = (self.low + self.outer_offsets[:, None] + self.offsets).reshape(-1, len(high))
        for support in supports.values():
            if support.parents:
                support.confirm(self.at_slots(joint.start[None])[0])
        batched = over_slots(arrays, inputs, self.names, lowered, self._tabulate)
        self.table, constants = self._table(parts, batched)
        self.term = pt.concatenate([self._log_sums(), *constants])

    def _refuse_too_many(self, parts: Sequence[Part]) -> None:
        grouping = self.grouping
        pairs = list(zip(parts, grouping.term_groups, strict=True))
        size = sum(len(groups) for part, groups in pairs if not part.is_condition)
        if grouping.log_slots < math.log(min(MOST_SLOTS, MOST_SUMMED_TERMS / max(size, 1))) + 1e-9:
            return
        outer = grouping.outer[grouping.groups]
        logs = np.bincount(outer, np.log(grouping.counts))
        members = np.flatnonzero(outer == logs.argmax())
        names = self.layout.names_at(members)
        if len(members) > len(names) and grouping.log_slots > math.log(MOST_SLOTS):
            inside = np.flatnonzero(grouping.outer == logs.argmax())
            terms = [x.name for x, groups in pairs if np.isin(groups, inside).any()]
            terms = [name for name in dict.fromkeys(terms) if name not in names] or names
            facts = {"count": len(members), "digits": logs.max() / math.log(10)}
            raise NoAnswerError(
                posterior_failure(DiscreteKind.COUPLED, names, terms=listing(terms), **facts)
            )
        states = math.prod(
            round(math.exp(grouping.log_states(outer=x).max())) for x in (True, False)
        )
        limits = {"most_states": MOST_SLOTS, "most_terms": MOST_SUMMED_TERMS}
        raise NoAnswerError(
            posterior_failure(
                DiscreteKind.TOO_MANY_STATES, names, states=states, size=size, **limits
            )
        )

    def at_slots(self, points: Array) -> Array:
        """(points, slots, coordinates): joint points, with these variables at each slot."""
        result = np.repeat(points[:, None], len(self.values), axis=1)
        result[:, :, self.columns] = self.values
        return result

    def _tabulate(self, expression: Any) -> Array:
        graph = Graph([expression], [self._inputs[name] for name in self.names], stabilise=False)
        examples = [self.values[0, block.span].reshape(block.shape) for block in self.layout]
        outputs = Outputs(graph, self._joint.data_for(graph), examples)
        table = outputs.flat(self.values).reshape(len(self.values), *outputs.shapes[0])
        if outputs.kinds[0] == "f":
            return table
        if np.isnan(table).any():
            raise NoAnswerError(posterior_failure(DiscreteKind.UNDEFINED_STATE, self.names))
        return table.astype(expression.type.dtype)

    def _table(self, parts: Sequence[Part], batched: Sequence[Batched]) -> tuple[Any, list[Any]]:
        """Also the log-densities of the elements that depend on no discrete variable."""
        totals: list[Any] = []
        violations: list[Any] = []
        constants = []
        for part, own, groups in zip(parts, batched, self.grouping.term_groups, strict=True):
            array = (pt.eq(own.array, 0) if part.is_condition else own.array).astype("float64")
            if (groups != NONE).any():
                total = _slot_totals(
                    Batched(array, own.cases), groups, self.shape[2], len(self.values)
                )
                (violations if part.is_condition else totals).append(total)
            if (groups == NONE).any():
                fixed = array[0][as_data(np.flatnonzero(groups == NONE))]
                constants.append(pt.switch(fixed, -np.inf, 0.0) if part.is_condition else fixed)
        table = sum(totals[1:], totals[0])
        if violations:
            table = pt.switch(sum(violations) > 0, -np.inf, table)
        states = self.grouping.states(outer=False)
        return _only_own_states(table.reshape(self.shape), states), constants

    def _log_sums(self) -> Any:
        grouping = self.grouping
        if not grouping.is_nested:
            return pt.logsumexp(self.table[0], axis=0)
        states = grouping.states(outer=True)
        # An outer state that is impossible must not put NaN in the derivatives of the others.
        possible = pt.isneginf(self.table).all(axis=1, keepdims=True) < 1
        inner = pt.logsumexp(pt.switch(possible, self.table, 0.0), axis=1)
        inner = pt.switch(possible[:, 0], inner, -np.inf)
        totals = _group_totals(inner, grouping.outer, len(states), self.shape[0])
        return pt.logsumexp(_only_own_states(totals, states), axis=0)
