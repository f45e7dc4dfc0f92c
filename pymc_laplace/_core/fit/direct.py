"""The approximation without an inner step: a marginal for each coordinate, joined by a copula."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..budget import MOST_CURVED_SCALARS
from ..formulas.margins import (
    add_curved_margins,
    coordinate_margins,
    mapped_margins,
    use_tierney_kadane_moments,
)
from ..formulas.troughs import Trough
from ..marginals.table import Route
from ..modes.propriety import judged
from ..modes.survey import Modes
from ..problem.dependence import SEVERAL
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, Severity, note, posterior_failure, route_failure
from ..problem.mode_kinds import ModeKind
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.copula import Copula
from .assessed import Assessed
from .check import Check, Proposer
from .estimate import Estimate
from .sample import Sample, sample_size

# Chains cross a valley this many nats deep about once in twenty tries, often enough to mix.
CROSSABLE_VALLEY = 3
# In more dimensions, draws from the priors seldom meet what mass lies there.
MOST_COVERED_BY_PRIORS = 6


class DirectApproximation:
    """It needs a dense Hessian at the mode, and about 35 more for each coordinate profiled."""

    def __init__(self, posterior: Posterior, modes: Modes, request: Request) -> None:
        self.posterior = dataclasses.replace(posterior, target=modes.target)
        self.modes, self.mode, self.request = modes, modes.all[0], request
        if not self.mode.smooth and not request.adaptive:
            raise NoAnswerError(route_failure(Kind.METHOD_NEEDS_SMOOTH_MODE, self.mode.suspects))
        self.coordinates = coordinate_margins(
            modes.target, self.mode, posterior.labels, posterior.angles, request
        )
        self.tails = [judged(posterior, finding) for finding in self.coordinates.findings]
        self._copula = Copula(self.coordinates.drawn, self.mode.root)

    def draw(self, rng: np.random.Generator) -> Sample:
        posterior, request = self.posterior, self.request
        points = self._copula.sample(sample_size(posterior, request), rng).points
        margins, source = mapped_margins(posterior, self.coordinates.stored, points[0], points[1])
        if request.method != "normal" and self.mode.smooth:
            rows = posterior.smallest_variables(source == SEVERAL, MOST_CURVED_SCALARS)
            add_curved_margins(posterior, self.mode, margins, rows, request)
        if request.method == "tierney-kadane":
            use_tierney_kadane_moments(posterior, self.mode, margins)
        return Sample(posterior, points, None, margins, Route.DRAWS)

    def proposer(self, sample: Sample, rng: np.random.Generator) -> Proposer:
        return Proposer(lambda count: self._copula.defensive_sample(count, rng))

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
        unseen = max(self._mass_elsewhere, self.coordinates.unseen)
        return assessed.at_least(spread / 2).at_least(unseen)

    def finish(self, assessed: Assessed, check: Check, draws: Array) -> Estimate:
        assessed = assessed.at_least(self.modes.unseen)
        findings = [] if self.mode.smooth else [note(Kind.ROUGH_MODE, self.mode.suspects)]
        # A repair draws from the priors too, and so measures a tail that only they end.
        findings += [
            f for f in self.tails if f.kind is not ModeKind.LONG_TAIL or not self._covers(assessed)
        ]
        findings += self._missed_summits(assessed) + self._other_modes(assessed)
        if check.undefined:
            counts = {"count": check.undefined, "checked": len(check.points)}
            findings.append(note(Kind.UNDEFINED_DENSITY, (), **counts))
        return assessed.estimate(draws, findings)

    @property
    def _mass_elsewhere(self) -> float:
        return 1 - self.modes.shares[0]

    @property
    def may_spread_over_priors(self) -> bool:
        """Whether there are signs of mass far from the modes, as under a faint signal."""
        has_long_tail = any(finding.kind is ModeKind.LONG_TAIL for finding in self.tails)
        return has_long_tail or bool(self.coordinates.troughs) or len(self.modes.all) > 1

    def _covers(self, assessed: Assessed) -> bool:
        return assessed.is_repaired and self.posterior.target.dim <= MOST_COVERED_BY_PRIORS

    def _missed_summits(self, assessed: Assessed) -> list[Finding]:
        """A summit beyond a trough counts unless a repair has reached it, or it is negligible."""

        def is_covered(trough: Trough) -> bool:
            below = float(np.mean(assessed.sample.points[:, trough.coordinate] < trough.level))
            return trough.is_negligible or (assessed.is_repaired and 0 < below < 1)

        troughs = self.coordinates.troughs
        missed = [self.posterior.labels[t.coordinate] for t in troughs if not is_covered(t)]
        return [posterior_failure(Kind.MISSED_SUMMIT, missed)] if missed else []

    def _other_modes(self, assessed: Assessed) -> list[Finding]:
        """A repair starts from every known mode, and its error says whether it covered them."""
        modes, labels, tolerance = self.modes, self.posterior.labels, self.request.tolerance
        if len(modes.all) == 1:
            return []
        if modes.unseen > tolerance:
            return [modes.finding(labels, ModeKind.MODES_UNCOUNTED, Severity.POSTERIOR_FAILURE)]
        if assessed.worst <= tolerance:
            return [modes.finding(labels, Kind.SEVERAL_MODES, Severity.NOTE)]
        beyond_reach = 1 - modes.shares[modes.groups(CROSSABLE_VALLEY)[0]].sum()
        is_final = beyond_reach > self.request.aim
        severity = Severity.POSTERIOR_FAILURE if is_final else Severity.ROUTE_FAILURE
        return [modes.finding(labels, Kind.MODES_NOT_COVERED, severity)]
