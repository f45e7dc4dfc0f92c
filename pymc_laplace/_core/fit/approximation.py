"""What the direct and the nested Laplace approximation have in common."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..marginals.table import Margins
from ..modes.known import Modes
from ..problem.findings import Kind, method_failure
from ..problem.posterior import Posterior
from ..problem.request import Request
from .assessed import Assessed
from .check import Check, Proposer, run_check
from .dependence import weighed_error
from .sample import Sample

# A joint error alone calls for importance sampling only above this effective share, where that is
# cheap. Over many coordinates the weights are uneven however good each margin is.
CHEAP_SHARE = 0.3
MOST_UNRESOLVED = 2  # Times the aim: halfway to the tolerance.


class Approximation(ABC):
    """It has drawn its points, and can describe any scalars by them. It serves one request."""

    posterior: Posterior
    request: Request
    modes: Modes[Any]

    @abstractmethod
    def analytic_margins(self, posterior: Posterior) -> Margins:
        """Of those of the scalars that need no sample."""

    @abstractmethod
    def sample(self, posterior: Posterior) -> Sample:
        """Its own points."""

    @abstractmethod
    def proposer(self) -> Proposer:
        """Points of known density, for the importance check."""

    @abstractmethod
    def assess(self, sample: Sample, check: Check) -> Assessed:
        """Joins the error that the check measured to any that only theory can predict."""

    @abstractmethod
    def with_findings(self, assessed: Assessed) -> Assessed:
        """Adds what it knows to its own answer, or to one that was reweighted from it."""

    @functools.cached_property
    def own_sample(self) -> Sample:
        return self.sample(self.posterior)

    @functools.cached_property
    def check(self) -> Check:
        return run_check(self.posterior, self.proposer(), self.own_sample, self.request)

    def joint_error(self) -> float:
        """Of the distribution functions of the log-density's terms."""
        return weighed_error(self.posterior, self.check)

    def unresolved(self, effective_share: float, *, is_blind: bool) -> float:
        """The error to allow for beyond the measured one: from the joint distribution, or from mass
        that the check ``is_blind`` to. It makes importance sampling worth a few seconds at most."""
        request = self.request
        excess = self.check.distance / request.joint_tolerance * (effective_share > CHEAP_SHARE)
        return request.aim * (MOST_UNRESOLVED if is_blind else min(excess, MOST_UNRESOLVED))

    def answer(self) -> Assessed:
        def reassess(posterior: Posterior) -> Assessed:
            sample = self.sample(posterior)
            return self.assess(sample, self.check.of(sample))

        assessed, request = self.assess(self.own_sample, self.check), self.request
        answer = self.concluded(assessed, reassess)
        # The distance in total variation bounds the error of every function.
        if (
            not request.adaptive
            or assessed.worst > request.tolerance
            or self.check.distance < request.tolerance
        ):
            return answer
        return self.with_joint_error(answer, self.joint_error())

    def with_joint_error(self, answer: Assessed, error: float) -> Assessed:
        if error > (tolerance := self.request.tolerance):
            finding = method_failure(Kind.JOINT_ERROR, error=error, tolerance=tolerance)
            answer = replace(answer, findings=[*answer.findings, finding])
        return replace(answer, unresolved=max(answer.unresolved, error))

    def concluded(self, assessed: Assessed, reassess: Callable[[Posterior], Assessed]) -> Assessed:
        assessed = self.with_findings(assessed)
        of_modes = self.modes.reported(
            self.posterior.labels, assessed.worst, self.request.tolerance
        )
        return replace(assessed, findings=[*assessed.findings, *of_modes], reassess=reassess)
