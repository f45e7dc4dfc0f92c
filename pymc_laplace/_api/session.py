"""Keeps a model's graphs and seed-free work between fits, for as long as they hold."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._core.chunks import thread_limit
from .._core.fit.analysis import Analysis
from .._core.problem.findings import Finding
from .._core.problem.progress import past_any_limit, report_stage, reporting_to, time_limit
from .._messages.wording import worded_refusals
from .._model.discrete.choices import FIRST_CHOICES, Choices, revising
from .._model.guarded_fit import WronglyEvaluated, guarded_fit
from .._model.model import Binding, ModelGraphs
from .._tape.repeats import remembering_calls
from . import bambi
from .assemble import Assembler
from .options import FitOptions, ModelOptions
from .runtime import numerical_work, progress_bar

Value = TypeVar("Value")


class Session:
    """One model's graphs, their binding to its present data, and the analysis of that."""

    def __init__(self, options: ModelOptions) -> None:
        self.options, self.model = options, options.model
        self._graphs: ModelGraphs | None = None
        self.caveats: list[Finding] = []  # Those that hold for every answer, once it is bound.
        self._bound: dict[Choices, tuple[Binding, Analysis]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, (self.options,)

    def bind(self, choices: Choices = FIRST_CHOICES) -> tuple[Binding, Analysis]:
        """The same objects for as long as the model and its data stay the same."""
        if self._graphs is None or not self._graphs.is_current():
            self._graphs, self._bound = ModelGraphs(self.model, self.options.initvals), {}
        if not all(binding.is_current() for binding, _ in self._bound.values()):
            self._bound = {}
        if choices not in self._bound:
            binding = Binding(self._graphs, self.options.backend, self.options.latent, choices)
            binding.refuse_bad_start()
            plan = binding.plan(self.options.latent)
            self._bound[choices] = binding, Analysis(binding.density(), plan)
        self.caveats = self._bound[choices][0].point_masses
        return self._bound[choices]

    def run(
        self,
        work: Callable[[Binding, Analysis], Value],
        max_seconds: float | None,
        *,
        cores: int | None = None,
        progressbar: bool = False,
    ) -> Value:
        """The one entrance of fits and questions. It starts again if the guard finds a fault, or
        if the draws call for other choices about the sums."""

        def attempt(choices: Choices) -> Value:
            while True:
                binding, analysis = self.bind(choices)
                try:
                    return work(binding, analysis)
                except WronglyEvaluated:
                    self._bound[choices] = binding, Analysis(binding.density(), analysis.plan)

        with (
            worded_refusals(),
            time_limit(max_seconds),
            numerical_work(),
            thread_limit(cores),
            remembering_calls(),
            progress_bar(progressbar, "Reading the model") as progress,
            reporting_to(progress),
        ):
            return revising(attempt)

    def fit(self, options: FitOptions, rng: np.random.Generator) -> Any:
        """The result. Warning about its verdict is left to the caller."""
        started = time.perf_counter()

        def work(binding: Binding, analysis: Analysis) -> Any:
            assembler = Assembler(binding, options, started)
            assembler.refuse_too_many_draws()
            posterior, request = assembler.posterior, assembler.request
            estimate = guarded_fit(binding, analysis, posterior, assembler.outputs, request, rng)
            with past_any_limit():
                report_stage("Building the result")
                return assembler.result(estimate, self.caveats, rng)

        result = self.run(
            work, options.max_seconds, cores=options.cores, progressbar=options.progressbar
        )
        return bambi.arranged(result, list(self.model.coords)) if options.for_bambi else result
