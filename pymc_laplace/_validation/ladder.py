"""Scores folds from one fit, each by the cheapest method that is sure enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.budget import DEFAULT_TOLERANCE
from .._core.chunks import slices
from .._core.problem.target import Array
from .fitted import BATCH_ELEMENTS, Fitted, Method
from .folds import Folds
from .own_effects import OwnEffects
from .reweighting import Reweighting, hold_an_edge
from .scores import Scores
from .shared_effects import SharedEffects

# The errors of a default tolerance, in nats. Others are in proportion.
DEFAULT_AIM = 0.03
# The limit is this many times the root of the number of scores, which is about a hundredth of the
# standard error of their total. It stays between the next two.
LIMIT_PER_ROOT = 0.012
LEAST_LIMIT = 0.05
MOST_LIMIT = 0.3
LEAST_WARNED = 0.1  # A tenth of a predictive density.
GROWTH = 4  # Of the draws from one round of a method to the next, which halves the noise.
FEWEST_DRAWS = 256  # Fewer say little about the tail of the weights.
# Plain weights start with this many draws, unless those times the rows exceed the second.
FIRST_PLAIN_DRAWS = 1024
MOST_WEIGHTS = 2**24
SPARE_SECONDS = 0.06  # Nominal: what a round may spend on errors between the aim and the limit.
# While the error of the total is above this share of its standard error, the aim is so many times
# lower, and the spare seconds as many times more.
TOTAL_ERROR_SHARE = 0.2
ZEAL = 4


@dataclass(frozen=True)
class Accuracy:
    """Cheap work goes on down to an error of ``aim``, and all work down to ``limit``. What is then
    above ``warned`` is doubtful."""

    aim: float
    limit: float
    warned: float

    @classmethod
    def of(cls, tolerance: float, n_scores: int) -> Accuracy:
        limit = float(np.clip(LIMIT_PER_ROOT * np.sqrt(n_scores), LEAST_LIMIT, MOST_LIMIT))
        errors = DEFAULT_AIM, limit, max(limit, LEAST_WARNED)
        return cls(*(error * tolerance / DEFAULT_TOLERANCE for error in errors))


class _Rounds:
    """One method's rounds of ever more draws, for as long as those can help."""

    def __init__(self, method: Method, folds: Folds, count: int, accuracy: Accuracy) -> None:
        self._method, self._folds, self._accuracy = method, folds, accuracy
        self._most = len(method.fitted.estimate.draws)
        self._count, self._is_hopeful = min(count, self._most), np.ones(len(folds), bool)

    def plan(self, errors: Array, zeal: float) -> tuple[Array, float]:
        """The folds for the next round, and its nominal seconds. They are all that are above the
        limit, and as many of the next worst as add little to the cost."""
        accuracy, seconds = self._accuracy, self._method.seconds
        errors = np.where(self._is_hopeful, errors, 0)
        size, wanted = (int((errors > x).sum()) for x in (accuracy.limit, accuracy.aim / zeal))
        allowed = zeal * SPARE_SECONDS / self._count + (seconds(size) if size else 0)
        while size < wanted and seconds(size + 1) <= allowed:
            size += 1
        return np.sort(np.argsort(-errors, kind="stable")[:size]), self._count * seconds(size)

    def run(self, chosen: Array, scores: Scores) -> None:
        found = np.full(len(scores.error), np.inf)
        for served, own in self._method.scores(self._folds.take(chosen), self._count):
            scores.improve(served.slots, own)
            found[served.slots] = own.error
        # Noise falls as the root of the draws, and the unseen tail of light weights in proportion.
        at_best = self._folds.largest(found) * self._count / self._most
        self._is_hopeful = (at_best < self._accuracy.limit) & (self._count < self._most)
        self._count = min(GROWTH * self._count, self._most)


class Ladder:
    """Improves ``scores`` in place, so that a time limit leaves the best so far."""

    def __init__(self, fitted: Fitted, folds: Folds, scores: Scores, accuracy: Accuracy) -> None:
        self._fitted, self._folds, self._scores = fitted, folds, scores
        rows = len(fitted.likelihood.kept) * fitted.likelihood.passes(folds)
        first = int(np.clip(MOST_WEIGHTS // rows, FEWEST_DRAWS, FIRST_PLAIN_DRAWS))
        self._first = min(first, len(fitted.estimate.draws))
        self._limit = accuracy.limit
        self._needs_refit = hold_an_edge(fitted, folds)
        self._rounds = [
            _Rounds(Reweighting(fitted, folds), folds, first, accuracy),
            _Rounds(OwnEffects(fitted), folds, FEWEST_DRAWS, accuracy),
            _Rounds(SharedEffects(fitted), folds, FEWEST_DRAWS, accuracy),
        ]

    def start(self) -> None:
        """The least work that gives every score a value."""
        self._rounds[0].run(np.arange(len(self._folds)), self._scores)
        self._scores.error[self._folds.slots[self._needs_refit[self._folds.fold_of_score]]] = np.inf

    def _is_total_unsure(self) -> bool:
        """Where scores hardly differ, small errors in each are large beside their total's."""
        folds, scores = self._folds, self._scores
        by_fold = np.bincount(folds.fold_of_score, np.fmin(scores.error[folds.slots], self._limit))
        spread = np.sqrt(len(scores.value)) * scores.value.std()
        return bool(np.linalg.norm(by_fold) > TOTAL_ERROR_SHARE * spread > 0)

    def climb(self) -> None:
        """Always takes the cheapest round that may help, until there is none."""
        while True:
            errors = np.where(self._needs_refit, 0, self._folds.largest(self._scores.error))
            zeal = ZEAL if self._fitted.has_folds and self._is_total_unsure() else 1
            plans = [(*rounds.plan(errors, zeal), rounds) for rounds in self._rounds]
            if not (plans := [plan for plan in plans if plan[0].size]):
                return
            chosen, _, cheapest = min(plans, key=lambda plan: plan[1])
            cheapest.run(chosen, self._scores)

    def in_sample(self) -> float:
        """The total score under the fit that has seen every row. Its excess is ``p_loo``."""
        fitted, total = self._fitted, np.full(len(self._folds.slots), -np.inf)
        for rows in slices(self._first, BATCH_ELEMENTS // fitted.width):
            scored = fitted.likelihood.of_folds(fitted.draws(rows), self._folds)[1]
            total = np.logaddexp(total, special.logsumexp(scored, axis=0))
        return float((total - np.log(self._first)).sum())
