"""The approximation without an inner step: a marginal for each coordinate, joined by a copula."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..formulas.margins import (
    add_curved_margins,
    coordinate_margins,
    mapped_margins,
    use_tierney_kadane_moments,
)
from ..formulas.troughs import Trough
from ..marginals.table import Margins, Route
from ..modes.known import Modes
from ..modes.propriety import judged
from ..modes.search import Mode
from ..problem.dependence import SEVERAL
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, method_failure, note, posterior_failure
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..sampling.copula import Copula
from .approximation import Approximation
from .assessed import Assessed
from .check import Check, Proposer
from .sample import Sample, sample_size

MOST_CURVED_SCALARS = 40  # Deterministics that get a profile of their own.
MOST_COVERED_BY_PRIORS = 6  # In more dimensions, draws from the priors seldom meet any mass.


class DirectApproximation(Approximation):
    """It needs a dense Hessian at the mode, and about 35 more for each coordinate profiled."""

    def __init__(
        self, posterior: Posterior, modes: Modes[Mode], request: Request, rng: np.random.Generator
    ) -> None:
        self.posterior = dataclasses.replace(posterior, target=modes.target)
        self.modes, self.mode, self.request, self._rng = modes, modes.all[0], request, rng
        if not self.mode.smooth and not request.adaptive:
            raise NoAnswerError(method_failure(Kind.METHOD_NEEDS_SMOOTH_MODE, self.mode.suspects))
        self.coordinates = coordinate_margins(
            modes.target, self.mode, posterior.labels, posterior.angles, request
        )
        self.tails = [judged(posterior, finding) for finding in self.coordinates.findings]
        self._copula = Copula(self.coordinates.drawn, self.mode.root)
        self._points = self._copula.sample(sample_size(posterior, request), rng).points

    def analytic_margins(self, posterior: Posterior) -> Margins:
        request = self.request
        margins, source = mapped_margins(posterior, self.coordinates.stored, *self._points[:2])
        if posterior.differentiate and request.method != "normal" and self.mode.smooth:
            rows = posterior.smallest_variables(source == SEVERAL, MOST_CURVED_SCALARS)
            add_curved_margins(posterior, self.mode, margins, rows, request)
        if posterior.differentiate and request.method == "tierney-kadane":
            use_tierney_kadane_moments(posterior, self.mode, margins)
        return margins

    def sample(self, posterior: Posterior) -> Sample:
        return Sample(posterior, self._points, None, self.analytic_margins(posterior), Route.DRAWS)

    def proposer(self) -> Proposer:
        return Proposer(lambda count: self._copula.defensive_sample(count, self._rng))

    def assess(self, sample: Sample, check: Check) -> Assessed:
        request, assessed = self.request, Assessed.by_check(sample, check)
        if request.adaptive and check.error().max(initial=0) < request.aim < assessed.worst:
            # The draws are right, and some analytic marginal of a function of them is not.
            sample.take_over(np.flatnonzero(assessed.error > request.aim))
            assessed = Assessed.by_check(sample, check)
        if check.resolution > request.tolerance:
            assessed = assessed.at_least(check.resolution)
        # Where the weights are too noisy to judge, the gap between r* and the density stands in:
        # one of the two is off by at least half of it.
        spread = np.minimum(sample.margins.spread[sample.rows], check.resolution)
        unseen = max(1 - self.modes.shares[0], self.coordinates.unseen)
        is_blind = self.has_remote_mass or not self.mode.smooth
        unresolved = max(check.resolution, self.unresolved(check.weights.share, is_blind=is_blind))
        return dataclasses.replace(
            assessed.at_least(spread / 2).lacking(unseen), unresolved=unresolved
        )

    @property
    def has_remote_mass(self) -> bool:
        """Whether there are signs of mass far from the main mode, as under a faint signal."""
        has_long_tail = any(finding.kind is Kind.LONG_TAIL for finding in self.tails)
        is_spread = self.coordinates.troughs or len(self.modes.all) > 1
        return has_long_tail or bool(is_spread)

    def with_findings(self, assessed: Assessed) -> Assessed:
        findings = [] if self.mode.smooth else [note(Kind.ROUGH_MODE, self.mode.suspects)]
        # Importance sampling draws from the priors too, and so measures a tail that only they end.
        covers = assessed.is_corrected and self.posterior.target.dim <= MOST_COVERED_BY_PRIORS
        findings += [f for f in self.tails if not (covers and f.kind is Kind.LONG_TAIL)]
        findings += self._missed_summits(assessed)
        if self.check.undefined:
            counts = {"count": self.check.undefined, "checked": len(self.check.points)}
            findings.append(note(Kind.UNDEFINED_DENSITY, (), **counts))
        return dataclasses.replace(assessed.lacking(self.modes.unseen), findings=findings)

    def _missed_summits(self, assessed: Assessed) -> list[Finding]:
        """A summit beyond a trough counts unless it is negligible. If importance sampling has not
        reached it, no other method would."""

        def is_covered(trough: Trough) -> bool:
            below = float(np.mean(assessed.sample.points[:, trough.coordinate] < trough.level))
            return trough.is_negligible or (assessed.is_corrected and 0 < below < 1)

        troughs = self.coordinates.troughs
        missed = [self.posterior.labels[t.coordinate] for t in troughs if not is_covered(t)]
        failure = posterior_failure if assessed.is_corrected else method_failure
        return [failure(Kind.MISSED_SUMMIT, missed)] if missed else []
