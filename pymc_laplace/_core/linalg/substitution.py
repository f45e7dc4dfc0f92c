"""Substitution with sparse unit triangles ``I - N``, for a batch of one pattern.

SciPy's own solver converts and checks the matrix at each call, which takes ten times as long as
the arithmetic. N is strictly lower triangular and is stored by columns, with ``entries`` of shape
(batch, fill). The ``vectors`` have shape (batch, dim, k), and are overwritten.
"""

from __future__ import annotations

from .compiling import kernel
from .dense import Array


@kernel
def forwards(pointers: Array, rows: Array, entries: Array, vectors: Array) -> None:
    """``(I - N)⁻¹ vectors``."""
    count = vectors.shape[2]
    for member in range(len(vectors)):
        x, below = vectors[member], entries[member]
        for j in range(len(x)):
            if count == 1:
                known = x[j, 0]
                for q in range(pointers[j], pointers[j + 1]):
                    x[rows[q], 0] += below[q] * known
            else:
                for q in range(pointers[j], pointers[j + 1]):
                    i, entry = rows[q], below[q]
                    for k in range(count):
                        x[i, k] += entry * x[j, k]


@kernel
def backwards(pointers: Array, rows: Array, entries: Array, vectors: Array) -> None:
    """``(I - N)⁻ᵀ vectors``."""
    count = vectors.shape[2]
    for member in range(len(vectors)):
        x, below = vectors[member], entries[member]
        for j in range(len(x) - 1, -1, -1):
            if count == 1:
                total = x[j, 0]
                for q in range(pointers[j], pointers[j + 1]):
                    total += below[q] * x[rows[q], 0]
                x[j, 0] = total
            else:
                for q in range(pointers[j], pointers[j + 1]):
                    i, entry = rows[q], below[q]
                    for k in range(count):
                        x[j, k] += entry * x[i, k]
