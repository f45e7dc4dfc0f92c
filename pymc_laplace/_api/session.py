"""Keeps a model's graphs and seed-free work between fits, for as long as they hold."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import numpy as np

from .._core.chunks import thread_limit
from .._core.fit.analysis import Analysis
from .._core.fit.routes import fit_posterior
from .._core.problem.progress import reporting_to, time_limit
from .._messages.wording import worded_refusals
from .._model.model import Binding, ModelGraphs
from . import bambi
from .assemble import Assembler
from .options import FitOptions, ModelOptions
from .runtime import numerical_work, progress_bar


class Session:
    """One model's graphs, their binding to its present data, and the analysis of that."""

    def __init__(self, options: ModelOptions) -> None:
        self.options, self.model = options, options.model
        self._graphs: ModelGraphs | None = None
        self._bound: tuple[Binding, Analysis] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, (self.options,)

    def bind(self) -> tuple[Binding, Analysis]:
        """The same objects for as long as the model and its data stay the same."""
        if self._graphs is None or not self._graphs.is_current():
            self._graphs, self._bound = ModelGraphs(self.model, self.options.initvals), None
        if self._bound is None or not self._bound[0].is_current():
            self._bound = None
            binding = Binding(self._graphs, self.options.backend)
            binding.refuse_bad_start()
            self._bound = binding, Analysis(binding.density(), binding.plan(self.options.latent))
        return self._bound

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
                started, (binding, analysis) = time.perf_counter(), self.bind()
                assembler = Assembler(binding, options, started)
                analysis.refuse_oversized(analysis.plan.latent)
                assembler.refuse_too_many_draws()
                estimate = fit_posterior(analysis, assembler.posterior, options.request, rng)
            progress("Building the result")
            result = assembler.result(estimate)
        return bambi.arranged(result, list(self.model.coords)) if options.for_bambi else result


def prepare(
    *, model: Any, tolerance: Any, latent: Any, initvals: Any, backend: Any, **rest: Any
) -> tuple[Session, FitOptions]:
    """Checks the arguments of ``fit``, for a PyMC or a Bambi model."""
    for_bambi = bambi.is_model(model)
    setup = ModelOptions.checked(
        bambi.pymc_model(model) if for_bambi else model, tolerance, latent, initvals, backend
    )
    options = FitOptions.checked(setup, **rest)
    if for_bambi:
        reported = bambi.reported(model, options.reported, rest["var_names"] is not None)
        options = dataclasses.replace(options, reported=reported, for_bambi=True)
    return Session(setup), options
