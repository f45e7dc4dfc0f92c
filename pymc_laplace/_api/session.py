"""Keeps a model's graphs between fits, and binds them to its present data."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from .._core.fit.routes import Plan
from .._model.model import Binding, ModelGraphs
from .assemble import Fit
from .options import FitOptions, ModelOptions
from .runtime import numerical_work, progress_bar


class Engine:
    """One model's graphs, and their binding to its present data."""

    def __init__(self, options: ModelOptions) -> None:
        self.options, self.model = options, options.model
        self._graphs: ModelGraphs | None = None
        self._binding: Binding | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.options,)

    @property
    def graphs(self) -> ModelGraphs:
        if self._graphs is None or not self._graphs.is_current():
            self._graphs, self._binding = ModelGraphs(self.model, self.options.initvals), None
        return self._graphs

    def bind(self) -> Binding:
        """The same object for as long as the model and its data stay the same."""
        graphs = self.graphs
        if self._binding is None or not self._binding.is_current():
            self._binding = None
            binding = Binding(graphs, self.options.backend)
            binding.refuse_bad_start()
            self._binding = binding
        return self._binding

    def plan(self, binding: Binding) -> Plan:
        layout, chosen = binding.layout, self.options.latent
        split = binding.graphs.hierarchy.split({block.name: block.size for block in layout})
        if chosen is not None:
            return Plan(layout.indices(chosen), layout.indices(chosen), layout.indices(()), False)
        latent, effects, reserve = map(layout.indices, (split.inner, split.effects, split.reserve))
        return Plan(latent, effects, reserve, True)

    def fit(self, options: FitOptions, rng: np.random.Generator) -> Any:
        """The result. Warning about its verdict is left to the caller."""
        with numerical_work(), progress_bar(options.progressbar) as progress:
            started, binding = time.perf_counter(), self.bind()
            return Fit(binding, options, progress, started).run(self.plan(binding), rng)
