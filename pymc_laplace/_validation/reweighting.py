"""The first rung: the draws as they are, weighted by the inverse likelihood of each fold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core.problem.target import Array
from .fitted import Fitted, Method
from .folds import Folds
from .scores import Ratios, Scores

# To look for an edge of support, so many draws are moved up to so many times as far from the mean.
EDGE_PROBES = 128
EDGE_REACH = 2.0
SCORE_SECONDS = 1e-7  # Nominal: the arithmetic for one draw and one score.


def hold_an_edge(fitted: Fitted, folds: Folds) -> Array:
    """Whether each fold rules out points nearby, as the largest datum does for the end of a uniform
    distribution. No draw can then show the mass that lies there without it."""
    if not fitted.has_folds:
        return np.zeros(len(folds), bool)
    reach = np.linspace(1, EDGE_REACH, EDGE_PROBES)[: len(fitted.estimate.draws), None]
    points = fitted.centre + reach * (fitted.draws(slice(EDGE_PROBES)) - fitted.centre)
    impossible = np.isneginf(fitted.likelihood.of_folds(points, folds)[0])
    # Where other folds are impossible too, leaving one out changes nothing, unless they overlap.
    counts = impossible.sum(axis=1)
    overlap = np.bincount(folds.left_out.members).max()
    return impossible[counts <= overlap].sum(axis=0) > 0


class Reweighting(Method):
    name = "importance"

    def __init__(self, fitted: Fitted, folds: Folds) -> None:
        super().__init__(fitted)
        self._passes_per_fold = fitted.likelihood.passes(folds) / len(folds)
        self._scores_per_fold = len(folds.slots) / len(folds)

    def seconds(self, n_folds: int) -> float:
        passes, scores = max(self._passes_per_fold * n_folds, 1), self._scores_per_fold * n_folds
        return passes * self.fitted.binding.target.cost.value + SCORE_SECONDS * scores

    def scores(self, folds: Folds, count: int) -> Iterator[tuple[Folds, Scores]]:
        fitted, likelihood = self.fitted, self.fitted.likelihood

        def weigh(draws: Array, with_pit: bool) -> Ratios:
            left_out, scored = likelihood.of_folds(draws, folds)
            without = -left_out if fitted.has_folds else np.zeros_like(left_out)
            pit = likelihood.pit(draws, folds) if with_pit else scored[:0]
            return Ratios(without, without[:, folds.fold_of_score] + scored, pit)

        yield folds, fitted.score(weigh, folds, count, 1, self.name)
