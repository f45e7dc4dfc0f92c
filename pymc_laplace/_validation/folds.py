"""What is left out, and what is then scored. Rows here are the elements of a flat array."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.problem.target import Array


@dataclass(frozen=True)
class Fold:
    """Each row of the matrix ``scored`` lists rows that share one score. They are all left out.

    ``slots`` are the places of those scores in the result.
    """

    left_out: Array
    scored: Array
    slots: Array


class Totals:
    """Adds up some sets of columns, none of them empty."""

    def __init__(self, sets: Sequence[Array]) -> None:
        self.sizes = np.array([len(members) for members in sets])
        self.members, self._starts = np.concatenate(sets), self.sizes.cumsum() - self.sizes

    def __call__(self, columns: Array) -> Array:
        chosen = columns.take(self.members, axis=-1)
        if len(self.members) == len(self.sizes):
            return chosen
        return np.add.reduceat(chosen, self._starts, axis=-1)


class Folds:
    """Several folds. Arrays over their scores are in the order of ``slots``."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        self._folds = folds

    def __len__(self) -> int:
        return len(self._folds)

    def __iter__(self) -> Iterator[Fold]:
        return iter(self._folds)

    def take(self, positions: Sequence[int] | Array) -> Folds:
        return Folds([self._folds[k] for k in positions])

    @functools.cached_property
    def slots(self) -> Array:
        return np.concatenate([fold.slots for fold in self])

    @functools.cached_property
    def fold_of_score(self) -> Array:
        return np.repeat(np.arange(len(self)), [len(fold.slots) for fold in self])

    @functools.cached_property
    def left_out(self) -> Totals:
        return Totals([fold.left_out for fold in self])

    @functools.cached_property
    def scored(self) -> Totals:
        return Totals([rows for fold in self for rows in fold.scored])

    @functools.cached_property
    def score_sizes(self) -> Array:
        """For each fold, the number of rows that share a score."""
        return np.array([fold.scored.shape[1] for fold in self])

    def largest(self, by_slot: Array) -> Array:
        """For each fold, the largest of its scores' entries."""
        starts = np.searchsorted(self.fold_of_score, np.arange(len(self)))
        return np.maximum.reduceat(by_slot[self.slots], starts)


def disjoint_batches(sets: Sequence[Array]) -> list[Array]:
    """The positions of the sets, in batches within which no two share a member, by first fit."""
    if len(members := np.concatenate(sets)) == len(np.unique(members)):
        return [np.arange(len(sets))]
    used = [0] * (int(members.max()) + 1)  # For each member, one bit for each batch that holds it.
    batches: list[list[int]] = []
    for position, own in enumerate(one.tolist() for one in sets):
        taken = functools.reduce(int.__or__, (used[member] for member in own), 0)
        first_free = (~taken & (taken + 1)).bit_length() - 1
        batches += [[]] * (first_free == len(batches))
        batches[first_free].append(position)
        for member in own:
            used[member] |= 1 << first_free
    return [np.array(batch) for batch in batches]
