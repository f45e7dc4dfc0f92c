"""The first rung: the draws as they are, weighted by the inverse likelihood of each fold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core.problem.target import Array
from .fitted import Fitted, Method
from .folds import Folds
from .scores import Ratios, Scores

# So many draws are moved this many times as far from their mean, to look for an edge of support.
EDGE_PROBES = 64
EDGE_REACH = 2.0


class Reweighting(Method):
    name = "importance"

    def __init__(self, fitted: Fitted, folds: Folds) -> None:
        super().__init__(fitted)
        self._passes_per_fold = fitted.likelihood.passes(folds) / len(folds)

    def seconds(self, n_folds: int) -> float:
        return max(self._passes_per_fold * n_folds, 1) * self.fitted.binding.target.cost.value

    def _hold_an_edge(self, folds: Folds) -> Array:
        """Whether each fold rules out points nearby, as the largest datum does for the end of a
        uniform distribution. No weight can then show the mass that lies there without it."""
        fitted = self.fitted
        points = fitted.centre + EDGE_REACH * (fitted.draws(slice(EDGE_PROBES)) - fitted.centre)
        impossible = np.isneginf(fitted.likelihood.of_folds(points, folds)[0])
        # Where every row is impossible, leaving one fold out changes nothing.
        return impossible[~impossible.all(axis=1) | (len(folds) == 1)].sum(axis=0) > 0

    def scores(self, folds: Folds, count: int) -> Iterator[tuple[Folds, Scores]]:
        fitted, likelihood = self.fitted, self.fitted.likelihood

        def weigh(draws: Array, with_pit: bool) -> Ratios:
            left_out, scored = likelihood.of_folds(draws, folds)
            without = -left_out if fitted.has_folds else np.zeros_like(left_out)
            pit = likelihood.pit(draws, folds) if with_pit else scored[:0]
            return Ratios(without, without[:, folds.fold_of_score] + scored, pit)

        scores = fitted.score(weigh, folds, count, 1, self.name)
        if fitted.has_folds:
            scores.error[self._hold_an_edge(folds)[folds.fold_of_score]] = np.inf
        yield folds, scores
