"""Importance weights, with Pareto smoothing (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .problem.target import Array

PRIOR_SHAPE_SUM = 5  # The weak prior on the shape: ten observations of 0.5, as in Vehtari et al.
PRIOR_COUNT = 10
SHORTEST_TAIL = 5  # Weights, for a Pareto fit.
# A rounding guard: smaller exceedances, relative to the largest weight, are ties.
TIED_WEIGHTS = 1e-10
ALIKE_RATIO = 2  # With no fit, weights are harmless if none is this many times the mean.
# The rest are empirical. Nearly equal weights are benign whatever their fitted shape.
BENIGN_SHARE = 0.9  # The effective size over the number of draws.
LARGE_SAMPLE_SHARE = 0.5  # Enough, given the effective size below.
LARGE_SAMPLE = 5000
INFLATED_SHAPE = 0.55  # Just past 1/2, where the variance of the weights becomes infinite.
INFLATION_PER_SHAPE = 4  # The growth of the factor on a standard error beyond that.
HEAVY_WEIGHTS = 0.7  # A shape above this points to mass that no draw has visited.
MOST_INFLATION = 3  # The largest such factor.


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one. A point with no finite weight has none."""
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.zeros(len(log_weights))
    weights = np.exp(np.where(finite, log_weights, -np.inf) - log_weights[finite].max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Kish's ``1 / Σ w²``, for weights that sum to one."""
    return float(1 / np.square(weights).sum()) if weights.any() else 0.0


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """Shape and scale for sorted exceedances (Zhang and Stephens, 2009), with a weak prior."""
    count = len(excess)
    size = 30 + int(np.sqrt(count))
    rates = 1 - np.sqrt(size / (np.arange(size) + 0.5))
    rates = rates / (3 * excess[(count + 2) // 4 - 1]) + 1 / excess[-1]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = normalised(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return float((count * shape + PRIOR_SHAPE_SUM) / (count + PRIOR_COUNT)), float(-shape / rate)


@dataclass(frozen=True)
class Weights:
    smoothed: Array
    raw: Array
    pareto_k: float
    log_mean: float  # Estimates the log of the ratio of normalising constants.

    @classmethod
    def of(cls, log_weights: Array) -> Weights:
        """Replaces the largest ``min(S / 5, 3 √S)`` of S weights by the quantiles of a generalised
        Pareto fit to them, capped at the largest raw weight.
        """
        raw, count = normalised(log_weights), len(log_weights)
        log_mean = special.logsumexp(log_weights[raw > 0]) - np.log(count) if raw.any() else np.nan
        length = int(min(count / 5, 3 * np.sqrt(count)))
        top = np.argpartition(raw, count - length - 1)[count - length - 1 :]
        top = top[np.argsort(raw[top])]
        excess = raw[top[1:]] - raw[top[0]]
        if length < SHORTEST_TAIL or not excess[length // 4 - 1] > TIED_WEIGHTS * raw[top[-1]]:
            all_alike = raw.any() and raw.max() * count < ALIKE_RATIO
            return cls(raw, raw, 0.0 if all_alike else np.inf, float(log_mean))
        shape, scale = _fit_pareto(excess)
        depth = -np.log1p(-(np.arange(length) + 0.5) / length)
        smoothed = raw.copy()
        fitted = raw[top[0]] + scale * depth * special.exprel(shape * depth)
        smoothed[top[1:]] = np.fmin(fitted, raw.max())
        return cls(smoothed / smoothed.sum(), raw, shape, float(log_mean))

    @property
    def size(self) -> float:
        return min(effective_size(self.raw), effective_size(self.smoothed))

    @property
    def share(self) -> float:
        return self.size / len(self.raw)

    @property
    def inflation(self) -> float:
        """How much to widen a standard error: heavy-tailed weights understate their own noise."""
        benign = self.share > BENIGN_SHARE or (
            self.share > LARGE_SAMPLE_SHARE and self.size > LARGE_SAMPLE
        )
        return (
            1.0
            if benign
            else float(
                np.clip(
                    1 + INFLATION_PER_SHAPE * (self.pareto_k - INFLATED_SHAPE), 1, MOST_INFLATION
                )
            )
        )

    @property
    def log_mean_error(self) -> float:
        """The delta method's ``√(1 / ESS - 1 / S)``, widened by ``inflation``."""
        if not self.size:
            return np.inf
        return self.inflation * float(np.sqrt(max(1 / self.size - 1 / len(self.raw), 0)))
