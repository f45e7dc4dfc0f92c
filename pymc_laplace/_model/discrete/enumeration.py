"""The exact sum over discrete variables that fall into small independent groups.

With ``t[s, g]`` the total of the terms of group g in its state s, the sum over all joint states is
``Σ_g log Σ_s exp t[s, g]``, and each group's state has the probabilities ``softmax_s t[s, g]``.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._core.linalg.groups import GroupSums
from ..._core.problem.target import Array
from .factors import Factors, group_totals, only_own_states
from .states import Grouping
from .sums import FiniteConditional, FiniteSum, stratified_levels


def _normalised(logs: Array, axis: int) -> tuple[Array, Array]:
    """Probabilities along the axis, and the log of their former sum. Zeros if that is zero."""
    peak = logs.max(axis=axis, keepdims=True)
    shares = logs - np.where(np.isneginf(peak), 0, peak)
    np.exp(shares, out=shares)
    mass = shares.sum(axis=axis, keepdims=True)
    shares /= np.where(mass == 0, 1, mass)
    return shares, np.squeeze(np.log(mass) + peak, axis)


def _choose(shares: Array, rng: np.random.Generator) -> Array:
    """From (points, states, groups), one state of each group at each point."""
    count, states, groups = shares.shape
    level = stratified_levels(count, groups, rng) * shares.sum(axis=1)
    if states > groups:
        return (np.cumsum(shares[:, :-1], axis=1) <= level[:, None]).sum(axis=1)
    chosen = np.zeros((count, groups), int)
    for state in range(states - 1):
        level -= shares[:, state]
        chosen += level >= 0
    return chosen


class Enumeration(FiniteSum):
    """``table`` is t as (outer states, states, groups). ``low`` is each element's least value."""

    def __init__(self, factors: Factors, low: Array, grouping: Grouping) -> None:
        super().__init__(factors)
        self.grouping, self.groups = grouping, grouping.groups
        outer, inner = (grouping.offsets(outer=x) for x in (True, False))
        self.shape = len(outer), len(inner), len(grouping.outer)
        self.values = (low + outer[:, None] + inner).reshape(-1, len(low))
        owners = dict(enumerate(grouping.term_groups))
        table, self.constants = factors.table(self.values, owners, self.shape[2])
        self.table = only_own_states(table.reshape(self.shape), grouping.states(outer=False))
        self.term = pt.concatenate([self._log_sums(), *self.constants])

    def _log_sums(self) -> Any:
        grouping = self.grouping
        if not grouping.is_nested:
            return pt.logsumexp(self.table[0], axis=0)
        states = grouping.states(outer=True)
        # An outer state that is impossible must not put NaN in the derivatives of the others.
        possible = pt.isneginf(self.table).all(axis=1, keepdims=True) < 1
        inner = pt.logsumexp(pt.switch(possible, self.table, 0.0), axis=1)
        inner = pt.switch(possible[:, 0], inner, -np.inf)
        totals = group_totals(inner, grouping.outer, len(states), self.shape[0])
        return pt.logsumexp(only_own_states(totals, states), axis=0)

    def given(self, tables: Array) -> _States:
        return _States(self, tables)


class _States(FiniteConditional):
    """``outer`` is (points, outer states, outer groups); ``inner``, which is given the outer
    state, is (points, outer states, states, groups)."""

    def __init__(self, summed: Enumeration, tables: Array) -> None:
        self._sum, self._grouping, self._tables = summed, summed.grouping, tables
        self._inner, logs = _normalised(tables, 2)
        if self._grouping.is_nested:
            states = self._grouping.states(outer=True)
            totals = GroupSums(self._grouping.outer, len(states))(logs.reshape(-1, logs.shape[2]))
            own = np.arange(tables.shape[1])[:, None] < states
            totals = np.where(own, totals.reshape(len(tables), *own.shape), -np.inf)
            self._outer, logs = _normalised(totals, 1)
        self._log_sum = logs.reshape(len(tables), -1).sum(axis=1)
        self.is_defined = np.isfinite(self._log_sum)

    @functools.cached_property
    def probabilities(self) -> Array:
        shares = self._inner
        if self._grouping.is_nested:
            shares = shares * self._outer[:, :, None, self._grouping.outer]
        return shares.reshape(len(shares), -1, shares.shape[3])

    def _slots(self, rng: np.random.Generator) -> Array:
        if not self._grouping.is_nested:
            return _choose(self._inner[:, 0], rng)
        outer = _choose(self._outer, rng)[:, self._grouping.outer]
        inner = np.take_along_axis(self._inner, outer[:, None, None], axis=1)[:, 0]
        return outer * inner.shape[1] + _choose(inner, rng)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._sum.values_in(self._slots(rng))

    def trial(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Uniform over the states that are possible, so that a missed coupling would show."""
        tables = self._tables
        slots = _States(self._sum, np.where(np.isfinite(tables), 0.0, -np.inf))._slots(rng)
        by_slot = tables.reshape(len(tables), -1, tables.shape[3])
        chosen = np.take_along_axis(by_slot, slots[:, None], axis=1)
        return self._sum.values_in(slots), chosen.sum(axis=(1, 2)) - self._log_sum
