"""Substitution with sparse unit triangles ``I - N``, for a batch of one pattern.

SciPy's own solver converts and checks the matrix at each call, which takes ten times as long as
the arithmetic. N is strictly lower triangular and is stored by columns, with ``entries`` of shape
(batch, fill). The ``vectors`` have shape (batch, dim, k), and are overwritten.
"""

from __future__ import annotations

import numpy as np

from .compiling import kernel
from .dense import Array

FEWEST_TOGETHER = 4  # Fewer vectors are quicker one by one than as the innermost loop.


@kernel
def forwards(pointers: Array, rows: Array, entries: Array, vectors: Array) -> None:
    """``(I - N)⁻¹ vectors``."""
    count = vectors.shape[2]
    for member in range(len(vectors)):
        x, below = vectors[member], entries[member]
        for j in range(len(x)):
            if count < FEWEST_TOGETHER:
                for k in range(count):
                    known = x[j, k]
                    for q in range(pointers[j], pointers[j + 1]):
                        x[rows[q], k] += below[q] * known
            else:
                for q in range(pointers[j], pointers[j + 1]):
                    i, entry = rows[q], below[q]
                    for k in range(count):
                        x[i, k] += entry * x[j, k]


@kernel
def backwards(pointers: Array, rows: Array, entries: Array, vectors: Array) -> None:
    """``(I - N)⁻ᵀ vectors``."""
    count = vectors.shape[2]
    totals = np.empty(count)
    for member in range(len(vectors)):
        x, below = vectors[member], entries[member]
        for j in range(len(x) - 1, -1, -1):
            if count < FEWEST_TOGETHER:
                for k in range(count):
                    total = x[j, k]
                    for q in range(pointers[j], pointers[j + 1]):
                        total += below[q] * x[rows[q], k]
                    x[j, k] = total
            else:
                totals[:] = 0  # Apart from x, so that the compiler may take several at a time.
                for q in range(pointers[j], pointers[j + 1]):
                    i, entry = rows[q], below[q]
                    for k in range(count):
                        totals[k] += entry * x[i, k]
                for k in range(count):
                    x[j, k] += totals[k]
