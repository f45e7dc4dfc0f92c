"""The distribution of one sum's variables given the continuous ones, at a batch of points."""

from __future__ import annotations

import functools

import numpy as np

from ..._core.linalg.groups import GroupSums
from ..._core.problem.target import Array
from .sums import Sum


def _normalised(logs: Array, axis: int) -> tuple[Array, Array]:
    """Probabilities along the axis, and the log of their former sum. Zeros if that is zero."""
    peak = logs.max(axis=axis, keepdims=True)
    shares = logs - np.where(np.isneginf(peak), 0, peak)
    np.exp(shares, out=shares)
    mass = shares.sum(axis=axis, keepdims=True)
    shares /= np.where(mass == 0, 1, mass)
    return shares, np.squeeze(np.log(mass) + peak, axis)


def _choose(shares: Array, rng: np.random.Generator) -> Array:
    """From (points, states, groups), one state of each group at each point.

    Each group's uniforms are stratified over the points, in an order of its own. So each point's
    draw is exact, and frequencies have less noise than those of independent draws.
    """
    count, states, groups = shares.shape
    strata = rng.permuted(np.broadcast_to(np.arange(count), (groups, count)), axis=1).T
    level = (strata + rng.random((count, groups))) / count * shares.sum(axis=1)
    if states > groups:
        return (np.cumsum(shares[:, :-1], axis=1) <= level[:, None]).sum(axis=1)
    chosen = np.zeros((count, groups), int)
    for state in range(states - 1):
        level -= shares[:, state]
        chosen += level >= 0
    return chosen


class Conditional:
    """``outer`` is (points, outer states, outer groups); ``inner``, which is given the outer
    state, is (points, outer states, states, groups). ``table`` is as in ``Sum``, for each point."""

    def __init__(self, summed: Sum, table: Array) -> None:
        self._sum, self._grouping = summed, summed.grouping
        self.inner, logs = _normalised(table, 2)
        if self._grouping.is_nested:
            states = self._grouping.states(outer=True)
            totals = GroupSums(self._grouping.outer, len(states))(logs.reshape(-1, logs.shape[2]))
            own = np.arange(table.shape[1])[:, None] < states
            totals = np.where(own, totals.reshape(len(table), *own.shape), -np.inf)
            self.outer, logs = _normalised(totals, 1)
        self.log_sum = logs.reshape(len(table), -1).sum(axis=1)

    @functools.cached_property
    def of_slots(self) -> Array:
        """(points, slots, groups): the probability that each group is as in each slot."""
        shares = self.inner
        if self._grouping.is_nested:
            shares = shares * self.outer[:, :, None, self._grouping.outer]
        return shares.reshape(len(shares), -1, shares.shape[3])

    def draw(self, rng: np.random.Generator) -> Array:
        """(points, groups): the slot of each group."""
        if not self._grouping.is_nested:
            return _choose(self.inner[:, 0], rng)
        outer = _choose(self.outer, rng)[:, self._grouping.outer]
        inner = np.take_along_axis(self.inner, outer[:, None, None], axis=1)[:, 0]
        return outer * inner.shape[1] + _choose(inner, rng)

    def values(self, slots: Array) -> Array:
        """(points, elements), from the slot of each group."""
        values, groups = self._sum.values, self._grouping.groups
        return values.take(slots[:, groups] * len(groups) + np.arange(len(groups)))


def moments_of(summed: Sum, shares: Array) -> Array:
    """Mean, sd, skewness and mode of each element, from the probabilities (slots, groups)."""
    offsets = (summed.values - summed.low).astype(int)
    probabilities = np.zeros((offsets.max() + 1, offsets.shape[1]))
    elements = np.arange(offsets.shape[1])
    np.add.at(probabilities, (offsets, elements), shares[:, summed.grouping.groups])
    probabilities /= probabilities.sum(axis=0)
    values = np.arange(len(probabilities))[:, None]
    mean = (values * probabilities).sum(axis=0)
    variance, third = (((values - mean) ** k * probabilities).sum(axis=0) for k in (2, 3))
    mode = summed.low + probabilities.argmax(axis=0)
    return np.column_stack([summed.low + mean, np.sqrt(variance), third / variance**1.5, mode])
