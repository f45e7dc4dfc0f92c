"""Judges many short chains by how their own distribution functions differ.

The chains are independent, so the spread of their means is an honest standard error, with no model
of the autocorrelation, as in the nested R-hat of Margossian et al. (2024). It includes chains that
are stuck, or that sit on different modes. It cannot see a bias that all of them share, so each must
also hold several effective draws, and their two halves must agree.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem.target import Array
from ..sampling.bins import chance_multiplier, typical_multiplier

# The bins, of 64, at whose upper edges the distribution functions are compared.
COMPARED_BINS = np.array([1, 7, 19, 31, 43, 55, 61])
# With this many effective draws a chain, and the first sixth dropped, under a fiftieth of any error
# in the starting points is left.
FEWEST_PER_CHAIN = 5.0
DROPPED_SHARE = 1 / 6
# Chains aim at that. They have failed only below this, since the fewest of many estimates is low.
UNMIXED_PER_CHAIN = 3.0
# Scalars with this share of the largest noise have a chance of the largest error.
NEARLY_WORST = 0.7
# The share of the chance excess that is taken off. All of it would flatter one slow scalar.
SELECTION_SHARE = 0.6
KOLMOGOROV_GAP = 1.8  # In standard errors, the mean largest gap of one distribution function.


@dataclass(frozen=True)
class Mixing:
    """For each scalar: the largest standard error of its distribution function, the gap between
    the halves of the chains beyond chance, and the fewest effective draws in a chain."""

    noise: Array
    trend: Array
    per_chain: Array

    @classmethod
    def of(cls, bins: Array) -> Mixing:
        """``bins`` has shape (scalars, draws, chains)."""
        scalars, draws, chains = bins.shape
        noise, trend, per_chain = (
            np.zeros(scalars),
            np.zeros(scalars),
            np.full(scalars, draws * 1.0),
        )
        chance = chance_multiplier(scalars * len(COMPARED_BINS))
        for edge in COMPARED_BINS:
            early, late = (half.mean(axis=1) for half in np.array_split(bins <= edge, 2, axis=1))
            means, change = (early + late) / 2, late - early
            level, variance = means.mean(axis=1), means.var(axis=1, ddof=1)
            noise = np.maximum(noise, np.sqrt(variance / chains))
            per_chain = np.fmin(per_chain, level * (1 - level) / variance)
            unexplained = change.mean(axis=1) ** 2 - chance**2 * change.var(axis=1) / chains
            trend = np.maximum(trend, np.sqrt(unexplained.clip(0)))
        # The largest of many estimated variances is too large by chance, and is drawn back.
        by_chance = 1 + SELECTION_SHARE * chance / np.sqrt(2 * (chains - 1))
        noise = np.maximum(np.minimum(noise, np.median(noise) if scalars else 0), noise / by_chance)
        return cls(noise, trend, per_chain)

    @property
    def error(self) -> Array:
        nearly_worst = np.count_nonzero(self.noise >= NEARLY_WORST * self.noise.max(initial=0))
        multiplier = typical_multiplier(int(nearly_worst), KOLMOGOROV_GAP)
        return np.hypot(multiplier * self.noise, self.trend)

    @property
    def worst(self) -> float:
        return float(self.error.max(initial=0))

    @property
    def effective_size(self) -> float:
        """The independent draws that would have the largest of the standard errors."""
        return float(0.25 / max(self.noise.max(initial=0), 1e-4) ** 2)

    def shortfall(self, wanted_error: float) -> float:
        """How many times as long the chains must be to mix, and to reach that error."""
        for_error = (self.worst / wanted_error) ** 2
        return float(max(for_error, FEWEST_PER_CHAIN / self.per_chain.min(initial=np.inf)))
