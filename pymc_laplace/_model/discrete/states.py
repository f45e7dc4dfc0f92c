"""Lays out the joint states of discrete variables, so that one pass evaluates them all.

A change point is one group with many states; mixture labels are many groups with few. Slot s holds
the s-th joint state of every group.

Where that takes too many slots, the smallest variables are conditioned on. The others may then
fall into groups within an *outer group*, and the slots run over (outer state, state).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.problem.target import Array
from .coupling import NONE, Coupling
from .factors import Factors

FEW_SLOTS = 8  # With no more, conditioning cannot save enough to repay its second sum.


@dataclass(frozen=True)
class Grouping:
    """Of the elements, and of the elements of each term, with ``NONE`` for those that have none.

    The last groups, one for each outer group, have a single state and hold what is conditioned on.
    """

    groups: Array
    conditioned: Array
    outer: Array  # Of each group.
    term_groups: list[Array]
    counts: Array  # The values of each element.

    @property
    def is_nested(self) -> bool:
        return bool(self.conditioned.any())

    def _own(self, *, outer: bool) -> tuple[Array, Array]:
        """The elements of one level, and their groups at that level."""
        elements = np.flatnonzero(self.conditioned == outer)
        return elements, (self.outer[self.groups] if outer else self.groups)[elements]

    def log_states(self, *, outer: bool) -> Array:
        elements, groups = self._own(outer=outer)
        count = self.outer.max() + 1 if outer else len(self.outer)
        return np.bincount(groups, np.log(self.counts[elements]), count)

    def states(self, *, outer: bool) -> Array:
        """The number of joint states of each group, or outer group."""
        return np.rint(np.exp(self.log_states(outer=outer))).astype(int)

    @property
    def log_slots(self) -> float:
        return self.log_states(outer=True).max() + self.log_states(outer=False).max()

    def offsets(self, *, outer: bool) -> Array:
        """(states, elements): each value less the least. A group with fewer states repeats them."""
        elements, groups = self._own(outer=outer)
        states = self.states(outer=outer).max()
        offsets = np.zeros((states, len(self.counts)), int)
        offsets[:, elements] = joint_states(groups, self.counts[elements], states)
        return offsets


def joint_states(groups: Array, counts: Array, states: int) -> Array:
    """(states, elements): each group counts through its elements' ``counts``, as through digits."""
    order = np.argsort(groups, kind="stable")
    groups, logs = groups[order], np.log(counts[order])
    before, strides = np.cumsum(logs) - logs, np.empty(len(order), int)
    strides[order] = np.rint(np.exp(before - before[np.searchsorted(groups, groups)]))
    return np.arange(states)[:, None] // strides % counts


def fewest_slots(factors: Factors, counts: Array) -> Grouping:
    """Conditions on none of the variables, or on the smallest few."""
    layout, terms, numbers = factors.layout, factors.arrays, np.arange(len(counts))

    def coupling(conditioned: Array) -> Coupling:
        return factors.coupling(np.where(conditioned, NONE, numbers))

    conditioned = np.zeros(layout.size, bool)
    whole = coupling(conditioned)
    of_terms = [whole.groups_of(term) for term in terms]
    best = Grouping(whole.groups, conditioned, np.arange(whole.n_groups), of_terms, counts)
    for block in sorted(layout, key=lambda block: block.size)[:-1]:
        if best.log_slots <= np.log(FEW_SLOTS):
            break
        conditioned = conditioned | np.isin(numbers, block.indices)
        inner = coupling(conditioned)
        used, first = np.unique(inner.groups[~conditioned], return_index=True)
        renumbered = np.full(inner.n_groups + 1, NONE)
        renumbered[used] = np.arange(len(used))

        def merged(own: Array, outer: Array, renumbered: Array = renumbered) -> Array:
            fallback = np.where(outer == NONE, NONE, renumbered.max() + 1 + outer)
            return np.where(renumbered[own] == NONE, fallback, renumbered[own])

        found = Grouping(
            merged(inner.groups, whole.groups),
            conditioned,
            np.append(whole.groups[~conditioned][first], np.arange(whole.n_groups)),
            [merged(inner.groups_of(x), outer) for x, outer in zip(terms, of_terms, strict=True)],
            counts,
        )
        if found.log_slots < best.log_slots - 1e-9:  # A tie up to rounding goes to the simpler.
            best = found
    return best
