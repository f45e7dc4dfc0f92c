"""A checked request to fit a PyMC or Bambi model, shared by ``fit`` and ``pm.fit``."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._results.messages import warn_if_unreliable
from . import bambi
from .options import FitOptions, ModelOptions
from .session import Engine


@dataclasses.dataclass(frozen=True)
class Job:
    engine: Engine
    options: FitOptions
    for_bambi: bool

    @classmethod
    def checked(
        cls, *, model: Any, tolerance: Any, latent: Any, initvals: Any, backend: Any, **rest: Any
    ) -> Job:
        for_bambi = bambi.is_model(model)
        setup = ModelOptions.checked(
            bambi.pymc_model(model) if for_bambi else model, tolerance, latent, initvals, backend
        )
        options = FitOptions.checked(setup, **rest)
        if for_bambi:
            reported = bambi.reported(model, options.reported, rest["var_names"] is not None)
            options = dataclasses.replace(options, reported=reported)
        return cls(Engine(setup), options, for_bambi)

    def run(self, rng: np.random.Generator) -> Any:
        """The result. A warning points at the caller's caller, which is the user's code."""
        result = self.engine.fit(self.options, rng)
        if self.for_bambi:
            result = bambi.arranged(result, list(self.engine.model.coords))
        warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=3)
        return result
