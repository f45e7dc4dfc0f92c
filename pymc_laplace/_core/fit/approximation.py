"""The two interfaces that the pipeline works through."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from .assessed import Assessed
from .check import Check, Proposer
from .estimate import Estimate
from .sample import Sample


class Approximation(Protocol):
    """One way to approximate a posterior. An instance serves one request, in this order."""

    posterior: Posterior
    request: Request

    def draw(self, rng: np.random.Generator) -> Sample:
        """Joint points, with whatever marginals are known analytically."""

    def proposer(self, sample: Sample, rng: np.random.Generator) -> Proposer:
        """Points of known density, for the importance check."""

    def assess(self, sample: Sample, check: Check) -> Assessed:
        """Joins the error that the check measured to any that only theory can predict."""

    def finish(self, assessed: Assessed, check: Check, draws: Array) -> Estimate:
        """Adds the findings that stand once repairs are over, and what else this route knows."""


class Repair(Protocol):
    """One way to lower the error of an assessed sample."""

    @classmethod
    def if_needed(
        cls, approximation: Approximation, before: Assessed, check: Check
    ) -> Repair | None:
        """None if it does not suit the approximation, or the error does not call for it."""

    def run(self, rng: np.random.Generator) -> Assessed | None:
        """None if it cannot be afforded, or fails."""

    def is_better(self, repaired: Assessed) -> bool:
        """Whether ``repaired`` should take the place of what was there before."""
