"""Keeps a model's graphs and seed-free work between fits, for as long as they hold."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from .._core.chunks import thread_limit
from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.fit.routes import fit_posterior
from .._core.problem.findings import Finding
from .._core.problem.progress import reporting_to, time_limit
from .._messages.wording import worded_refusals
from .._model.model import Binding, ModelGraphs
from .._model.supports import point_masses
from . import bambi
from .assemble import Assembler
from .options import FitOptions, ModelOptions
from .runtime import numerical_work, progress_bar

GUARD_DRAWS = 64  # They give the guard a centre and a scale.


class Session:
    """One model's graphs, their binding to its present data, and the analysis of that."""

    def __init__(self, options: ModelOptions) -> None:
        self.options, self.model = options, options.model
        self._graphs: ModelGraphs | None = None
        self.caveats: list[Finding] = []  # Those that hold for every answer, once it is bound.
        self._bound: tuple[Binding, Analysis] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, (self.options,)

    def bind(self) -> tuple[Binding, Analysis]:
        """The same objects for as long as the model and its data stay the same."""
        if self._graphs is None or not self._graphs.is_current():
            self._graphs, self._bound = ModelGraphs(self.model, self.options.initvals), None
        if self._bound is None or not self._bound[0].is_current():
            self._bound = None
            binding = Binding(self._graphs, self.options.backend, self.options.latent)
            binding.refuse_bad_start()
            self.caveats = point_masses(self.model)
            self._bound = binding, Analysis(binding.density(), binding.plan(self.options.latent))
        return self._bound

    def _estimate(
        self, options: FitOptions, rng: np.random.Generator
    ) -> tuple[Assembler, Estimate]:
        """Starts again if the guard finds that the model was evaluated wrongly at the draws. Each
        time it has replaced what was at fault, and it refuses once nothing is left to replace."""
        started = time.perf_counter()
        while True:
            binding, analysis = self.bind()
            assembler = Assembler(binding, options, started)
            assembler.refuse_too_many_draws()
            estimate = fit_posterior(analysis, assembler.posterior, assembler.request, rng)
            with time_limit(None):
                if _verified(binding, assembler, estimate):
                    return assembler, estimate
            self._bound = binding, Analysis(binding.density(), analysis.plan)

    def fit(self, options: FitOptions, rng: np.random.Generator) -> Any:
        """The result. Warning about its verdict is left to the caller."""
        with (
            numerical_work(),
            worded_refusals(),
            thread_limit(options.cores),
            progress_bar(options.progressbar, "Reading the model") as progress,
            reporting_to(progress),
        ):
            with time_limit(options.max_seconds):
                assembler, estimate = self._estimate(options, rng)
            estimate.findings += self.caveats
            estimate.findings += assembler.binding.target.findings + assembler.outputs.findings
            progress("Building the result")
            result = assembler.result(estimate, rng)
        return bambi.arranged(result, list(self.model.coords)) if options.for_bambi else result


def _verified(binding: Binding, assembler: Assembler, estimate: Estimate) -> bool:
    """Checks the density, its derivatives as the fit used them, and the reported quantities."""
    draws, latent = estimate.draws[:GUARD_DRAWS], estimate.latent
    checks = [binding.target.verify(draws), assembler.outputs.verify(draws[:1])]
    if 0 < latent.size < binding.layout.size:
        order = np.concatenate([latent, np.setdiff1d(np.arange(binding.layout.size), latent)])
        checks.append(binding.conditional(latent).verify(draws[:, order]))
    return all(checks)
