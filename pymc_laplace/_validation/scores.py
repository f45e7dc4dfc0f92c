"""Scores as ratios of importance sums, with their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.chunks import slices
from .._core.marginals.sensitivity import PER_SHIFT
from .._core.problem.target import Array
from .folds import Folds

STANDARD_ERRORS = 2  # In a stated error.
# A Pareto shape is not told from 1 above this, and at 1 the unseen tail has no bound.
LARGEST_SHAPE = 0.95
FAR_TAIL = 4  # The shape is also read from a tail this many times shorter, in case it grows.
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


def _unseen_shares(logs: Array, log_sums: Array) -> Array:
    """The share of each sum that lies beyond its largest weight w, which no standard error shows.

    In a Pareto tail of shape k it is ``w k / (1 - k)``. From the m largest logs, k is Hill's (1975)
    mean excess, with a standard error of ``k / √m``. A sample that has missed the tail looks best
    of all, so k is taken at its upper bound, and w as no less than the tail predicts.
    """
    long = max(int(min(logs.shape[1] / 5, 3 * np.sqrt(logs.shape[1]))), 1)
    short = -(-long // FAR_TAIL)
    top = -np.sort(-np.partition(logs, -long - 1, axis=1)[:, -long - 1 :], axis=1)
    near, far = (top[:, :m].mean(axis=1) - top[:, m] for m in (long, short))
    shape = np.maximum(near * (1 + STANDARD_ERRORS / np.sqrt(long)), far * (1 + 1 / np.sqrt(short)))
    shape = np.fmin(shape, LARGEST_SHAPE)
    largest = np.fmax(top[:, 0], top[:, short] + near * np.log(short))
    return np.exp(np.fmin(largest - log_sums, 0)) * shape / (1 - shape)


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
        unseen = np.maximum(
            _unseen_shares(logs[0], log_above), _unseen_shares(logs[1], log_below)[fold]
        )
        scores.error[part] = np.hypot(per_noise * noise, unseen)
        if len(ratios.pit):
            weights = _normalised(logs[1][:, : len(ratios.pit)])[0][fold]
            scores.pit[part] = np.einsum("ij,ji->i", weights, ratios.pit[:, part]).clip(0, 1)
    scores.error[~np.isfinite(scores.value + scores.error)] = np.inf
    scores.method[:] = method
    return scores
