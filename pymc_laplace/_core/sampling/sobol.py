"""Evenly spread random numbers, so that draws add little noise of their own."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..budget import WORTH_COMPILING_COLUMNS
from ..problem.target import Array

LARGEST_SOBOL = 64  # Empirical: the advantage of Sobol points fades with the dimension.
HALF_CELL = 2.0**-31  # Half the spacing of SciPy's 30-bit points, so that none is zero.
# The table of a Latin hypercube holds between these many times the entries of a row, and within
# that this many orders. The distribution of a row's maximum is then right to 0.003, and
# that of its sum of squares to 0.008.
TABLE_RATIOS, AMPLE_ORDERS = (16, 32), 32
SPREAD_STRATA = 16  # At each end. Further in, neighbouring strata differ by under 3% in tail area.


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

    Each column is a cyclic shift of one of some random orders, so a row samples a table without
    replacement. A random sign for each column keeps that from shrinking the variance of a total.
    """

    def __init__(self, count: int, dim: int, rng: np.random.Generator) -> None:
        self._sobol = special.ndtri(uniforms(count, dim, rng)) if dim <= LARGEST_SOBOL else None
        if self._sobol is not None:
            return
        self._half = half = (count + 1) // 2
        self._strata = special.ndtri((np.arange(half) + 0.5) / half)
        n_orders = int(np.ceil(np.clip(AMPLE_ORDERS, *np.multiply(TABLE_RATIOS, dim / half))))
        orders = np.hstack([np.tile(rng.permutation(half), 2) for _ in range(n_orders)])
        self._orders = orders.astype(np.min_scalar_type(half))
        starts = rng.choice(n_orders * half, dim, replace=False)
        self._starts, self._signs = starts + starts // half * half, rng.choice([-1.0, 1.0], dim)
        self._tail_from = -special.ndtri(min(SPREAD_STRATA, half // 2) / half)
        self._phases = rng.uniform(size=half), rng.uniform(size=dim)

    def __getitem__(self, rows: Array) -> Array:
        if self._sobol is not None:
            return self._sobol[rows]
        if len(self._starts) >= WORTH_COMPILING_COLUMNS:
            from .row_kernels import hypercube_rows

            scores = hypercube_rows(self._strata, self._orders, self._starts, self._signs, rows)
        else:
            scores = self._strata.take(self._orders.take(self._starts + rows[:, None] // 2))
            scores *= self._signs
            scores *= 1 - 2 * (rows[:, None] % 2)
        self._spread_tails(scores, rows // 2)
        return scores

    def _spread_tails(self, scores: Array, pairs: Array) -> None:
        """Moves far scores from the middle of their stratum to anywhere in it. The largest of
        thousands of effects would otherwise take a few values, and never pass the last middle."""
        far = np.flatnonzero(np.abs(scores) > self._tail_from)
        middles, (rows, columns) = scores.take(far), np.divmod(far, scores.shape[1])
        places = (self._phases[0][pairs[rows]] + self._phases[1][columns]) % 1
        strata = np.floor(self._half * special.ndtr(-np.abs(middles)))
        scores.put(far, np.copysign(special.ndtri((strata + 1 - places) / self._half), middles))


def normal_scores(count: int, dim: int, rng: np.random.Generator) -> Array:
    """All of ``ScoreRows`` at once."""
    return ScoreRows(count, dim, rng)[np.arange(count)]
