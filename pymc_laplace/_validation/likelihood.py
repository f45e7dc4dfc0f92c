"""The log-likelihood of a fold's rows, at points of a fit."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod

import numpy as np

from .._core.problem.target import Array, Target
from .._model.model import Binding
from .._model.model_graphs import Graphs
from .folds import Fold, Folds
from .observed import Observed


class Likelihood(ABC):
    """``kept`` marks the rows that ``binding`` is fitted to. Every density of a fold's rows is
    conditional on the point, and on the kept rows outside that fold."""

    def __init__(self, binding: Binding, observed: Observed, kept: Array) -> None:
        self.binding, self.observed, self.kept = binding, observed, kept

    def passes(self, folds: Folds) -> int:
        """How many evaluations of the model ``of_folds`` takes at each point."""
        return 1

    @abstractmethod
    def of_folds(self, points: Array, folds: Folds) -> tuple[Array, Array]:
        """The log-density of all that is left out, (points, folds), and that of each score."""

    @abstractmethod
    def pit(self, points: Array, folds: Folds) -> Array:
        """(points, scores), for scores of single rows."""

    @abstractmethod
    def split(self, points: Array, fold: Fold) -> tuple[Array, Array, Array]:
        """The log posterior density without the fold, and then what ``of_folds`` gives for it.

        The first is no difference, so it holds where the fold's rows are impossible.
        """

    @abstractmethod
    def gradient(self, points: Array, fold: Fold) -> Array:
        """That of the log-density of all that is left out."""


class IndependentRows(Likelihood):
    """Rows that are independent given the point."""

    def rows(self, points: Array) -> Array:
        return self.binding.values([self.observed.log_density]).flat(points)

    @functools.cached_property
    def _other_graphs(self) -> Graphs:
        graphs = self.binding.graphs
        others = {name: x for name, x in graphs.log_densities.items() if name != self.observed.name}
        return Graphs(graphs.model, graphs.inputs, others, graphs.translate)

    def other_terms(self, points: Array) -> Array:
        """Every additive term of the log posterior density, but for the rows."""
        return self.binding.outputs(self._other_graphs.terms).flat(points)

    @functools.cached_property
    def weighted(self) -> Target:
        """The weighted sum of the rows. The weights follow the coordinates in each point."""
        return self.binding.weighted_sum([self.observed.log_density], [len(self.kept)])

    def with_weights(self, points: Array, weights: Array) -> Array:
        return np.hstack([points, np.broadcast_to(weights, (len(points), len(self.kept)))])

    def of_folds(self, points: Array, folds: Folds) -> tuple[Array, Array]:
        rows = self.rows(points)
        return folds.left_out(rows), folds.scored(rows)

    def pit(self, points: Array, folds: Folds) -> Array:
        return folds.scored(self.binding.values([self.observed.pit]).flat(points))

    def split(self, points: Array, fold: Fold) -> tuple[Array, Array, Array]:
        rows = self.rows(points)
        left_out, scored = rows[:, fold.left_out].sum(axis=1), rows[:, fold.scored].sum(axis=2)
        rows[:, fold.left_out] = 0
        rows[:, ~self.kept] = 0
        return self.other_terms(points).sum(axis=1) + rows.sum(axis=1), left_out[:, None], scored

    def gradient(self, points: Array, fold: Fold) -> Array:
        weights = np.bincount(fold.left_out, minlength=len(self.kept))
        return self.weighted.gradient(self.with_weights(points, weights))[1]
