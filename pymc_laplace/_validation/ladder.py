"""Scores folds from one fit, each by the cheapest method that is sure enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.chunks import slices
from .._core.problem.target import Array
from .fitted import BATCH_ELEMENTS, Fitted, Method
from .folds import Folds
from .own_effects import OwnEffects
from .reweighting import Reweighting
from .scores import Scores
from .shared_effects import SharedEffects

# The largest error that is accepted, in nats, for each unit of tolerance: 0.1 by default, which is
# a tenth of a predictive density.
LIMIT_PER_TOLERANCE = 10 / 3
GROWTH = 4  # Of the draws from one round of a method to the next, which halves the noise.
FEWEST_DRAWS = 256  # Fewer say little about the tail of the weights.
MOST_WEIGHTS = 2**24  # Draws times rows, in the first round.
# Nominal seconds that a round may spend on errors between the aim and the limit: so many, or else
# as many as this number of evaluations of the model takes.
SPARE_SECONDS = 0.1
SPARE_EVALUATIONS = 2**14


@dataclass(frozen=True)
class Accuracy:
    """Work that is cheap goes on down to the ``aim``, and all work down to the ``limit``."""

    aim: float
    limit: float

    @classmethod
    def of(cls, tolerance: float) -> Accuracy:
        return cls(tolerance, LIMIT_PER_TOLERANCE * tolerance)


def _worth_a_round(method: Method, errors: Array, count: int, accuracy: Accuracy) -> Array:
    """All folds above the limit, and as many of the next worst as add little to the cost."""
    order = np.argsort(-errors, kind="stable")
    needed, wanted = (int((errors > x).sum()) for x in (accuracy.limit, accuracy.aim))
    spare = max(SPARE_SECONDS, SPARE_EVALUATIONS * method.fitted.binding.target.cost.value)
    allowed = spare / count + (method.seconds(needed) if needed else 0)
    while needed < wanted and method.seconds(needed + 1) <= allowed:
        needed += 1
    return np.sort(order[:needed])


def _refine(method: Method, folds: Folds, scores: Scores, first: int, accuracy: Accuracy) -> None:
    """Rounds of ever more draws, for as long as those can help."""
    most = len(method.fitted.estimate.draws)
    count, is_hopeful = min(first, most), np.ones(len(folds), bool)
    while True:
        errors = np.where(is_hopeful, folds.largest(scores.error), 0)
        if not (chosen := _worth_a_round(method, errors, count, accuracy)).size:
            return
        found = np.full(len(scores.error), np.inf)
        for served, own in method.scores(folds.take(chosen), count):
            scores.improve(served.slots, own)
            found[served.slots] = own.error
        if count == most:
            return
        # Noise falls as the root of the draws, and the unseen tail of light weights in proportion.
        is_hopeful = folds.largest(found) * count / most < np.fmin(errors, accuracy.limit)
        count = min(GROWTH * count, most)


def _first_draws(fitted: Fitted, folds: Folds) -> int:
    rows = len(fitted.likelihood.kept) * fitted.likelihood.passes(folds)
    return min(max(MOST_WEIGHTS // rows, FEWEST_DRAWS), len(fitted.estimate.draws))


def first_guess(fitted: Fitted, folds: Folds, scores: Scores) -> None:
    """The least work that gives every score a value, for when time has run out."""
    if np.isnan(scores.value).any():
        count = min(FEWEST_DRAWS, len(fitted.estimate.draws))
        for served, own in Reweighting(fitted, folds).scores(folds, count):
            scores.improve(served.slots, own)


def in_sample(fitted: Fitted, folds: Folds) -> float:
    """The total score under the fit that has seen every row. Its excess is ``p_loo``."""
    count, total = _first_draws(fitted, folds), np.full(len(folds.slots), -np.inf)
    for rows in slices(count, BATCH_ELEMENTS // fitted.width):
        scored = fitted.likelihood.of_folds(fitted.draws(rows), folds)[1]
        total = np.logaddexp(total, special.logsumexp(scored, axis=0))
    return float((total - np.log(count)).sum())


def climb(fitted: Fitted, folds: Folds, scores: Scores, accuracy: Accuracy) -> None:
    """Improves ``scores`` in place, so that a time limit leaves the best so far."""
    _refine(Reweighting(fitted, folds), folds, scores, _first_draws(fitted, folds), accuracy)
    for method in (OwnEffects, SharedEffects):
        _refine(method(fitted), folds, scores, FEWEST_DRAWS, accuracy)
