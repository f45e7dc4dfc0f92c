"""A checked request to fit a PyMC or Bambi model, shared by ``fit`` and ``pm.fit``."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from . import _bambi
from ._engine import Engine
from ._options import FitOptions, ModelOptions
from ._verdict import warn_if_unreliable


@dataclasses.dataclass(frozen=True)
class Job:
    engine: Engine
    options: FitOptions
    for_bambi: bool

    @classmethod
    def checked(
        cls, *, model: Any, tolerance: Any, latent: Any, initvals: Any, backend: Any, **rest: Any
    ) -> Job:
        for_bambi = _bambi.is_model(model)
        setup = ModelOptions.checked(
            _bambi.pymc_model(model) if for_bambi else model, tolerance, latent, initvals, backend
        )
        options = FitOptions.checked(setup, **rest)
        if for_bambi:
            reported = _bambi.reported(model, options.reported, rest["var_names"] is not None)
            options = dataclasses.replace(options, reported=reported)
        return cls(Engine(setup), options, for_bambi)

    def run(self, rng: np.random.Generator) -> Any:
        """The result. A warning points at the caller's caller, which is the user's code."""
        result = self.engine.fit(self.options, rng)
        if self.for_bambi:
            result = _bambi.arranged(result, list(self.engine.model.coords))
        warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=3)
        return result
