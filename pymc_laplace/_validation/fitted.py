"""A fit from whose draws folds are scored, and the interface of the ways to score them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from .._core.chunks import slices
from .._core.fit.estimate import Estimate
from .._core.nested.inner.solver import Inner
from .._core.problem.errors import NoAnswerError
from .._core.problem.posterior import Posterior
from .._core.problem.progress import report_stage
from .._core.problem.target import Array
from .._model.model import Binding
from .folds import Folds
from .likelihood import IndependentRows, Likelihood
from .observed import Observed
from .scores import Ratios, Scores, scores_of
from .summed import SummedRows

BATCH_ELEMENTS = 2**20  # Points times their coordinates and rows, in one evaluation.
# A distribution function costs ten times a density, and a PIT value needs only two digits. So it
# is evaluated at only some of the draws, and at fewer where there are many rows.
MOST_PIT_DRAWS = 1024
MOST_PIT_ELEMENTS = 2**19
FEWEST_PIT_DRAWS = 192

# Given some draws and whether PIT values are wanted.
Weigher = Callable[[Array, bool], Ratios]


class Fitted:
    """The fit to the rows ``kept``. A fold must lie wholly inside those, or wholly outside."""

    def __init__(
        self,
        binding: Binding,
        posterior: Posterior,
        estimate: Estimate,
        observed: Observed,
        kept: Array,
        rng: np.random.Generator,
    ) -> None:
        self.binding, self.posterior, self.estimate, self.rng = binding, posterior, estimate, rng
        self.has_folds = bool(kept.all())  # Whether the rows to score were fitted.
        self._order = rng.permutation(len(estimate.draws))  # Chains would repeat themselves.
        self.centre = estimate.draws.mean(axis=0)
        self.likelihood: Likelihood = (
            SummedRows(binding, observed, kept, estimate.draws[0])
            if binding.involves_discrete(observed.log_density)
            else IndependentRows(binding, observed, kept)
        )
        self.width = len(self.centre) + len(kept)
        self._inners: dict[bytes, Inner | None] = {}

    def draws(self, rows: slice) -> Array:
        return self.estimate.draws[self._order[rows]]

    def inner(self, latent: Array) -> Inner | None:
        """The solver for these whole variables, or None if their Hessian is too large."""
        if (key := latent.tobytes()) not in self._inners:
            try:
                self._inners[key] = Inner(self.posterior, latent, self.estimate.draws[0])
            except NoAnswerError:
                self._inners[key] = None
        return self._inners[key]

    def score(
        self, weigh: Weigher, folds: Folds, count: int, points_per_draw: int, method: str
    ) -> Scores:
        """From the first ``count`` draws."""
        likelihood, n_pit = self.likelihood, 0
        if likelihood.observed.pit is not None and (folds.scored.sizes == 1).all():
            affordable = max(MOST_PIT_ELEMENTS // len(likelihood.kept), FEWEST_PIT_DRAWS)
            n_pit = min(affordable, MOST_PIT_DRAWS, count)
        widths = (count, len(folds)), (count, len(folds.slots)), (n_pit, len(folds.slots))
        ratios = Ratios(*map(np.empty, widths))
        size = BATCH_ELEMENTS // (points_per_draw * self.width)
        for start, stop in ((0, n_pit), (n_pit, count)):
            for part in slices(stop - start, size) if stop > start else ():
                report_stage("Scoring the rows")
                rows = slice(start + part.start, start + part.stop)
                found = weigh(self.draws(rows), stop == n_pit)
                ratios.without[rows], ratios.restored[rows] = found.without, found.restored
                if stop == n_pit:
                    ratios.pit[rows] = found.pit
        return scores_of(ratios, folds, min(self.estimate.worst, 1), method)


class Method(ABC):
    """One rung of the ladder."""

    name: str

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    @abstractmethod
    def seconds(self, n_folds: int) -> float:
        """Nominal seconds for each draw."""

    @abstractmethod
    def scores(self, folds: Folds, count: int) -> Iterator[tuple[Folds, Scores]]:
        """From ``count`` draws, for those of the folds that it can serve."""
