"""Keeps the best of the estimates that routes offer, and what the others have seen."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, Severity, failures, worst_severity
from ..problem.request import Request
from . import pipeline
from .assessed import Assessed
from .estimate import Estimate

SIZE_LIMITS = (Kind.DENSE_POSTERIOR, Kind.DENSE_LATENT_BLOCK)


def shortfall(estimate: Estimate) -> float:
    """A failure outranks any CDF error, which is at most 1."""
    return estimate.worst + bool(failures(estimate.findings))


class Contest:
    """The best estimate so far, and why other routes gave none."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.attempt: pipeline.Attempt | None = None  # The one behind ``best``, if there is one.
        self.best: Estimate | None = None
        self.witnesses: tuple[Assessed, ...] = ()
        self.refusals: list[tuple[Finding, ...]] = []
        # Posterior failures and latent modes of any estimate, even one that was passed over.
        self.troubles: list[Finding] = []

    def offer(self, work: Callable[[], pipeline.Attempt | Estimate | None]) -> None:
        """The first refusal stands, unless another route gives a reliable answer in its place."""
        try:
            found = work()
        except NoAnswerError as refusal:
            self.refusals.append(refusal.findings)
            return
        attempt = found if isinstance(found, pipeline.Attempt) else None
        estimate = found.estimate if isinstance(found, pipeline.Attempt) else found
        self.witnesses = attempt.witnesses if attempt else self.witnesses
        self.troubles += [
            f
            for f in (estimate.findings if estimate else ())
            if f.severity is Severity.POSTERIOR_FAILURE or f.kind is Kind.LATENT_MODES
        ]
        bar = self.request.tolerance if self.refusals else np.inf
        if estimate and shortfall(estimate) < (shortfall(self.best) if self.best else bar):
            self.attempt, self.best = attempt, estimate

    @property
    def allows_chains(self) -> bool:
        """Chains would overlook a mode or an improper tail that any route has seen. And a model
        past a limit on its size is owed a quick refusal."""
        standing = self.refusals[0] if self.refusals and not self.best else ()
        is_final = any(
            f.severity is Severity.POSTERIOR_FAILURE or f.kind in SIZE_LIMITS for f in standing
        )
        return (
            self.request.adaptive
            and not is_final
            and worst_severity(self.troubles) < Severity.POSTERIOR_FAILURE
        )
