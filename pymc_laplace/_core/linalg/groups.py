"""Sums by group along the last axis of a batch."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .dense import Array

LONG_ROW = 5000  # From here, a product for each row beats transposing the batch.
LONG_RUN = 12  # From this mean length, sorted groups are summed as runs, with no matrix.


class GroupSums:
    """Element i goes to group ``groups[i]`` of ``size``. Equal groupings compare equal."""

    def __init__(self, groups: Array, size: int) -> None:
        self.groups, self.size, count = groups, size, len(groups)
        self._starts = None
        if count >= LONG_RUN * size and (np.diff(groups) >= 0).all():
            starts = np.flatnonzero(np.diff(groups, prepend=-1))
            self._starts = starts if len(starts) == size else None
        self._hash = hash((size, groups.tobytes()))

    @cached_property
    def _indicator(self) -> sparse.csc_array | sparse.csr_array:
        """Built on first use. Threads that race build equal matrices, and store them whole."""
        count = len(self.groups)
        indicator = sparse.csc_array(
            (np.ones(count), self.groups, np.arange(count + 1)), shape=(self.size, count)
        )
        return indicator.tocsr() if count >= LONG_ROW else indicator

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GroupSums):
            return NotImplemented
        return self.size == other.size and np.array_equal(self.groups, other.groups)

    def __call__(self, rows: Array) -> Array:
        """From (batch, elements) to (batch, groups)."""
        if self._starts is not None:
            return np.add.reduceat(rows, self._starts, axis=1)
        if rows.shape[1] >= LONG_ROW:
            return np.array([self._indicator @ row for row in rows]).reshape(-1, self.size)
        return (self._indicator @ rows.T).T
