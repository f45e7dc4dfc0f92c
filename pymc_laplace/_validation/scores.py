"""Scores as ratios of importance sums, with their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.chunks import slices
from .._core.marginals.sensitivity import PER_SHIFT
from .._core.problem.target import Array
from .._core.weights import BENIGN_SHARE, Weights
from .folds import Folds

STANDARD_ERRORS = 2  # In a stated error.
# A Pareto shape is not told from 1 above this, and at 1 the unseen tail has no bound.
LARGEST_SHAPE = 0.95
# The spread of log weights is read between the median and this normal score, from so many draws.
SPREAD_SCORE = 1.5
SPREAD_DRAWS = 512
CHUNK_ELEMENTS = 2**18  # Of the weights, at a time, which keeps the work in cache.


@dataclass
class Ratios:
    """For each draw, the log of the density without a fold over the fitted one, (draws, folds), and
    the same with each score's rows put back, (draws, scores). Only the first draws have ``pit``."""

    without: Array
    restored: Array
    pit: Array


@dataclass
class Scores:
    """One entry for each slot. ``error`` is in nats, and infinite where nothing is known."""

    value: Array
    error: Array
    pit: Array
    method: Array

    @classmethod
    def unknown(cls, count: int) -> Scores:
        value, error, pit = (np.full(count, fill) for fill in (np.nan, np.inf, np.nan))
        return cls(value, error, pit, np.full(count, "none", object))

    def improve(self, slots: Array, other: Scores) -> None:
        """Takes those of ``other`` that are surer. It has one for each of ``slots``."""
        better = (other.error < self.error[slots]) | np.isnan(self.value[slots])
        for name, array in vars(self).items():
            array[slots[better]] = getattr(other, name)[better]


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Weights that sum to one along each row, and the log of the sum that they had."""
    peak = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - peak)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    return weights, (peak + np.log(total))[:, 0]


def _unseen_shares(logs: Array, weights: Array) -> Array:
    """The share of each sum that lies beyond its largest weight w. In a Pareto tail of shape k that
    is ``w k / (1 - k)``. It is the bias that a standard error cannot show."""
    shapes = np.zeros(len(logs))
    uneven = np.einsum("ij,ij->i", weights, weights) * logs.shape[1] > 1 / BENIGN_SHARE
    shapes[uneven] = [Weights.of(row).pareto_k for row in logs[uneven]]
    shapes = shapes.clip(0, LARGEST_SHAPE)
    return weights.max(axis=1) * shapes / (1 - shapes)


def _unseen_if_lognormal(logs: Array) -> Array:
    """The same share if the log weights are normal with the sd s of their upper half: ``Φ(s - z)``,
    where z is the score of the largest. Inverse likelihoods have no lighter tail than that, and
    two quantiles are steadier than a Pareto fit, which a lucky sample can pass."""
    middle, upper = np.quantile(logs[:, :SPREAD_DRAWS], special.ndtr([0, SPREAD_SCORE]), axis=1)
    largest = -special.ndtri(1 / logs.shape[1])
    return special.ndtr((upper - middle) / SPREAD_SCORE - largest) - special.ndtr(-largest)


def scores_of(ratios: Ratios, folds: Folds, cdf_error: float, method: str) -> Scores:
    """``log Σ restored - log Σ without`` (Gelfand, Dey and Chang 1992).

    With a and b the two sets of normalised weights, the delta method gives the variance
    ``Σ (a - b)²``. Draws that are shifted by δ sds move a score by at most δ times the sd of
    ``S (a - b)``, and δ follows from the ``cdf_error`` of the fit.
    """
    count, scores = len(ratios.without), Scores.unknown(len(folds.slots))
    per_noise = np.hypot(STANDARD_ERRORS, np.sqrt(count) * cdf_error / PER_SHIFT)
    for part in slices(len(scores.value), CHUNK_ELEMENTS // count):
        own, fold = np.unique(folds.fold_of_score[part], return_inverse=True)
        logs = [
            np.ascontiguousarray(x.T) for x in (ratios.restored[:, part], ratios.without[:, own])
        ]
        (above, log_above), (below, log_below) = map(_normalised, logs)
        scores.value[part] = log_above - log_below[fold]
        noise = np.linalg.norm(above - below[fold], axis=1)
        unseen = np.maximum(_unseen_shares(logs[1], below), _unseen_if_lognormal(logs[1]))
        unseen = np.maximum(_unseen_shares(logs[0], above), unseen[fold])
        scores.error[part] = np.hypot(per_noise * noise, unseen)
        if len(ratios.pit):
            weights = _normalised(logs[1][:, : len(ratios.pit)])[0][fold]
            scores.pit[part] = np.einsum("ij,ji->i", weights, ratios.pit[:, part]).clip(0, 1)
    scores.error[~np.isfinite(scores.value + scores.error)] = np.inf
    scores.method[:] = method
    return scores
