"""Draws of thousands of effects: in one pass over each row, where NumPy would make ten."""

from __future__ import annotations

import numpy as np

from ..linalg.compiling import kernel
from ..problem.target import Array

FACTORS = 16  # So many slopes, which are near 1, are multiplied before a logarithm is taken.


@kernel
def hypercube_rows(strata: Array, orders: Array, starts: Array, signs: Array, rows: Array) -> Array:
    """As in ``ScoreRows``. The ``orders`` hold short numbers, and so stay in the cache."""
    scores = np.empty((len(rows), len(starts)))
    for k, row in enumerate(rows):
        shifted, parity = orders[row // 2 :], 1 - 2 * (row % 2)
        for j in range(len(starts)):
            scores[k, j] = parity * signs[j] * strata[shifted[starts[j]]]
    return scores


@kernel
def bent(
    scores: Array, shift: Array, scale: Array, lean: Array, bend: float, mean: float
) -> tuple[Array, Array, Array]:
    """As ``Skewed.pushed``."""
    values, slopes = np.empty(scores.shape), np.empty(scores.shape)
    log_densities, dim = np.zeros(len(scores)), scores.shape[1]
    for k in range(len(scores)):
        for j in range(dim):
            z = scores[k, j]
            hyperbola = np.sqrt(z * z + bend * bend)
            values[k, j] = shift[k, j] + scale[k, j] * z + lean[k, j] * (hyperbola - mean)
            slopes[k, j] = scale[k, j] + lean[k, j] * z / hyperbola
        for start in range(0, dim, FACTORS):
            product, squares = 1.0, 0.0
            for j in range(start, min(start + FACTORS, dim)):
                product, squares = product * slopes[k, j], squares + scores[k, j] ** 2
            log_densities[k] -= np.log(product) + squares / 2
    return values, slopes, log_densities - dim * np.log(2 * np.pi) / 2
