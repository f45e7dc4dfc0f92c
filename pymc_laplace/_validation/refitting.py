"""The last rung: a whole fit without the fold."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.problem.findings import Finding, failures
from .._core.problem.posterior import Posterior
from .._core.problem.request import Request
from .._core.problem.target import Array
from .._model.discrete.choices import Choices, revising
from .._model.guarded_fit import WronglyEvaluated, guarded_fit
from .._model.model import Binding
from .fitted import Fitted
from .folds import Fold, Folds
from .ladder import Accuracy, Ladder
from .observed import MaskedGraphs, Observed
from .scores import STANDARD_ERRORS, Scores

METHOD = "refit"


def evidence_of(estimate: Estimate) -> tuple[float, float]:
    """The log evidence and its error, which is infinite if there is none to trust."""
    value, error = estimate.statistics.log_evidence, estimate.statistics.log_evidence_error
    is_known = np.isfinite(value + error) and not failures(estimate.findings)
    return value, STANDARD_ERRORS * error if is_known else np.inf


@dataclass
class Refitter:
    """All that another process needs. ``evidence`` is the whole fit's, in logs, with its error."""

    model: Any
    initvals: Mapping[Any, Any]
    latent: Sequence[str] | None
    backend: str
    request: Request
    accuracy: Accuracy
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
        outputs, estimate = binding.values(list(binding.parameters.values())), None
        while estimate is None:
            with contextlib.suppress(WronglyEvaluated):  # The guard has replaced what was at fault.
                analysis = Analysis(binding.density(), binding.plan(self.latent))
                estimate = guarded_fit(binding, analysis, posterior, outputs, self.request, rng)
        if binding.discrete:
            binding.discrete.check(estimate.draws)
        return binding, posterior, estimate

    def _log_evidence(self, kept: Array, rng: np.random.Generator) -> tuple[float, float]:
        if kept.all():
            return self.evidence
        return evidence_of(revising(functools.partial(self._fit, kept, rng))[2])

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
        folds, scores = Folds(each), Scores.unknown(len(each))
        without, least = evidence_of(estimate)

        def by_evidence(k: int) -> None:
            if least < scores.error[k]:
                restored = kept.copy()
                restored[fold.scored[k]] = True
                value, error = self._log_evidence(restored, rng)
                if (error := np.hypot(least, error)) < scores.error[k]:
                    scores.value[k], scores.error[k] = value - without, error

        # The limit is loose so as to spare refits, and this one has been paid for.
        limit = max(self.accuracy.limit / 2, self.accuracy.aim)
        ladder = Ladder(fitted, folds, scores, replace(self.accuracy, limit=limit))
        ladder.start()
        if fold.scored.shape[1] == len(fold.left_out):  # The other evidence is the whole fit's.
            by_evidence(0)
        ladder.climb()
        for k in np.flatnonzero(scores.error > self.accuracy.limit):
            by_evidence(int(k))
        scores.method[:] = METHOD
        return scores, failures(estimate.findings)
