"""The last rung: a whole fit without the fold."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.fit.schedule import fit_posterior
from .._core.problem.findings import Finding, failures
from .._core.problem.posterior import Posterior
from .._core.problem.request import Request
from .._core.problem.target import Array
from .._model.discrete.choices import Choices, revising
from .._model.model import Binding
from .fitted import Fitted
from .folds import Fold, Folds
from .ladder import Accuracy, climb
from .observed import MaskedGraphs, Observed
from .scores import STANDARD_ERRORS, Scores

METHOD = "refit"


@dataclass
class Refitter:
    """All that another process needs. ``evidence`` is the whole fit's, in logs, with its error."""

    model: Any
    initvals: Mapping[Any, Any]
    latent: Sequence[str] | None
    backend: str
    request: Request
    name: str
    uniforms: Array  # One for each row, for the PIT values.
    evidence: tuple[float, float]

    @functools.cached_property
    def _graphs(self) -> MaskedGraphs:
        return MaskedGraphs(self.model, self.initvals, self.name, self.uniforms.shape)

    @functools.cached_property
    def _observed(self) -> Observed:
        observed = Observed(self.model, self.name)
        observed.randomise(self.uniforms)
        return observed

    def _fit(
        self, kept: Array, rng: np.random.Generator, choices: Choices
    ) -> tuple[Binding, Posterior, Estimate]:
        self._graphs.kept.set_value(kept.reshape(self.uniforms.shape))
        binding = Binding(self._graphs, self.backend, self.latent, choices)
        binding.refuse_bad_start()
        posterior = binding.posterior_of_free_variables()[0]
        analysis = Analysis(binding.density(), binding.plan(self.latent))
        estimate = fit_posterior(analysis, posterior, self.request, rng)
        if binding.discrete:
            binding.discrete.check(estimate.draws)
        return binding, posterior, estimate

    def _log_evidence(self, kept: Array, rng: np.random.Generator) -> tuple[float, float]:
        if kept.all():
            return self.evidence
        found = revising(functools.partial(self._fit, kept, rng))[2]
        return found.statistics.log_evidence, np.inf if failures(
            found.findings
        ) else found.statistics.log_evidence_error

    def __call__(self, fold: Fold, rng: np.random.Generator) -> tuple[Scores, list[Finding]]:
        return revising(functools.partial(self._scores, fold, rng))

    def _scores(
        self, fold: Fold, rng: np.random.Generator, choices: Choices
    ) -> tuple[Scores, list[Finding]]:
        """The fold's scores, and the reasons not to trust its fit.

        Rows are scored from the new draws. Where that is not sure enough, as for many rows at once,
        the score is the difference of the log evidence with and without them.
        """
        kept = np.bincount(fold.left_out, minlength=self.uniforms.size) == 0
        binding, posterior, estimate = self._fit(kept, rng, choices)
        fitted = Fitted(binding, posterior, estimate, self._observed, kept, rng)
        each = [Fold(rows, rows[None], np.array([k])) for k, rows in enumerate(fold.scored)]
        scores, accuracy = Scores.unknown(len(each)), Accuracy.of(self.request.tolerance)
        climb(fitted, Folds(each), scores, accuracy)
        doubts = failures(estimate.findings)
        least = STANDARD_ERRORS * estimate.statistics.log_evidence_error
        for k in np.flatnonzero((scores.error > max(accuracy.limit, least)) & (not doubts)):
            if np.isfinite(estimate.statistics.log_evidence + least):
                restored = kept.copy()
                restored[fold.scored[k]] = True
                value, error = self._log_evidence(restored, rng)
                if (error := np.hypot(least, STANDARD_ERRORS * error)) < scores.error[k]:
                    scores.value[k], scores.error[k] = (
                        value - estimate.statistics.log_evidence,
                        error,
                    )
        scores.method[:] = METHOD
        return scores, doubts
