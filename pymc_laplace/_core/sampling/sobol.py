"""Evenly spread random numbers, so that draws add little noise of their own."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..problem.target import Array

LARGEST_SOBOL = 64  # Empirical: the advantage of Sobol points fades with the dimension.
HALF_CELL = 2.0**-31  # Half the spacing of SciPy's 30-bit points, so that none is zero.


def uniforms(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points, any leading power of two of which is itself balanced.

    Sobol (1967), with SciPy's scrambling. It costs O(count dim).
    """
    if dim == 0:
        return np.zeros((count, 0))
    sobol = qmc.Sobol(dim, seed=int(rng.integers(2**63)))
    return sobol.random_base2(int(np.ceil(np.log2(max(count, 1)))))[:count] + HALF_CELL


def unpaired_stride(dim: int) -> int:
    """Every this many rows of ``normal_scores`` are free of opposite pairs.

    A pair's terms in an importance check agree, which its standard errors do not allow for.
    """
    return 1 if dim <= LARGEST_SOBOL else 2


class ScoreRows:
    """Standard normal scores ``Φ⁻¹(u)``, from Sobol points up to ``LARGEST_SOBOL`` dimensions.

    In many dimensions it is a Latin hypercube (McKay, Beckman and Conover 1979) in antithetic
    pairs, which balances each margin and is cheaper. Its rows are then built only when asked for.
    Each odd row is the opposite of an even one.
    """

    def __init__(self, count: int, dim: int, rng: np.random.Generator) -> None:
        self._sobol = special.ndtri(uniforms(count, dim, rng)) if dim <= LARGEST_SOBOL else None
        if self._sobol is None:
            half = (count + 1) // 2
            strata = special.ndtri((np.arange(half) + 0.5) / half)
            # Each column is a cyclic shift of one of a few random orders.
            n_orders = -(-8 * dim // half)
            self._orders = np.hstack([np.tile(rng.permutation(strata), 2) for _ in range(n_orders)])
            starts = rng.choice(n_orders * half, dim, replace=False)
            self._starts = starts + starts // half * half

    def __getitem__(self, rows: Array) -> Array:
        if self._sobol is not None:
            return self._sobol[rows]
        scores = self._orders.take(self._starts + rows[:, None] // 2)
        scores *= 1 - 2 * (rows[:, None] % 2)
        return scores


def normal_scores(count: int, dim: int, rng: np.random.Generator) -> Array:
    """All of ``ScoreRows`` at once."""
    return ScoreRows(count, dim, rng)[np.arange(count)]
