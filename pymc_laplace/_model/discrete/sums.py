"""What the fit needs of an exact sum or integral over some variables: a term of the log-density
to stand in for theirs, and their distribution given the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._core.problem.target import Array
from ..._core.problem.text import listing
from .factors import Factors

# Slots, times the elements of the terms in each. One evaluation of the density then takes some
# 50 ms, and a fit some thousands of them.
MOST_SUMMED_TERMS = 4_000_000
MOST_SLOTS = 2**16  # Each draw has a probability for every one.


class Conditional(ABC):
    """The distribution of a sum's variables given the others, at a batch of points."""

    is_defined: Array  # For each point, whether any value has a positive and finite density.

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """(points, elements)."""

    @abstractmethod
    def trial(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Values at which a wrong sum would show, and their log-density at each point."""


class Sum(ABC):
    """``term`` holds independent log sums. ``table``, of this ``shape``, is all that the
    conditional distribution needs. Both are graphs in the other variables."""

    term: Any
    table: Any
    shape: tuple[int, ...]

    def __init__(self, factors: Factors) -> None:
        self.factors, self.names = factors, factors.names
        self.term_names = list(dict.fromkeys(part.name for part in factors.parts))
        self.name = f"{listing(self.term_names)} summed over {listing(self.names)}"

    @abstractmethod
    def given(self, tables: Array) -> Conditional:
        """From the table at each of a batch of points."""


class FiniteConditional(Conditional):
    @property
    @abstractmethod
    def probabilities(self) -> Array:
        """(points, slots, groups): that each group is as in each slot."""


class FiniteSum(Sum):
    """Over ``values`` (slots, elements), which list the states of each of the ``groups``."""

    values: Array
    groups: Array  # Of the elements.

    @abstractmethod
    def given(self, tables: Array) -> FiniteConditional: ...

    def at_slots(self, points: Array) -> Array:
        """(points, slots, coordinates): joint points, with these variables at each slot."""
        result = np.repeat(points[:, None], len(self.values), axis=1)
        result[:, :, self.factors.columns] = self.values
        return result

    def values_in(self, slots: Array) -> Array:
        """(points, elements), from the slot of each group."""
        count = len(self.groups)
        return self.values.take(slots[:, self.groups] * count + np.arange(count))

    def moments(self, probabilities: Array) -> Array:
        """Mean, sd, skewness and mode of each element, from the probabilities (slots, groups)."""
        low = self.values.min(axis=0)
        offsets = (self.values - low).astype(int)
        shares = np.zeros((offsets.max() + 1, len(low)))
        np.add.at(shares, (offsets, np.arange(len(low))), probabilities[:, self.groups])
        shares /= shares.sum(axis=0)
        values = np.arange(len(shares))[:, None]
        mean = (values * shares).sum(axis=0)
        variance, third = (((values - mean) ** k * shares).sum(axis=0) for k in (2, 3))
        mode = low + shares.argmax(axis=0)
        return np.column_stack([low + mean, np.sqrt(variance), third / variance**1.5, mode])


def stratified_levels(count: int, groups: int, rng: np.random.Generator) -> Array:
    """(points, groups) uniforms. Each group's are stratified over the points, in an order of its
    own. So each point's draw is exact, and frequencies have less noise than independent draws."""
    strata = rng.permuted(np.broadcast_to(np.arange(count), (groups, count)), axis=1).T
    return (strata + rng.random((count, groups))) / count
