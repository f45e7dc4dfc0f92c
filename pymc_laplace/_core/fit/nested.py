"""The approximation with an inner step: outer points, and the latent block given each.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..formulas.margins import mapped_margins
from ..marginals.table import Margins, Route
from ..nested.conditional import Conditional
from ..nested.nesting import Nesting
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.copula import Proposal
from ..sampling.sobol import unpaired_stride
from .assessed import FEWEST_EFFECTIVE, Assessed
from .check import Check, Proposer, compare
from .estimate import Estimate
from .outer_distribution import OuterDistribution
from .sample import Sample, sample_size

# Degenerate weights understate their noise, so a gap must clear up to this multiple of it. The
# multiple falls to 1 as the effective share rises to 1 (calibrated).
DEGENERATE_CAUTION = 1.5
# Nats of log evidence for a unit of CDF error from interpolation: a tilt of the log-density by one
# nat an sd moves a normal distribution function by 0.4.
EVIDENCE_PER_CDF_ERROR = 2.5


class NestedApproximation:
    """``p(θ | y) p(x | θ, y)``, both interpolated between the inner solves of a design."""

    def __init__(
        self, posterior: Posterior, nesting: Nesting, request: Request, rng: np.random.Generator
    ) -> None:
        self.posterior, self.nesting, self.request = posterior, nesting, request
        count = sample_size(posterior, request)
        self.outer = OuterDistribution(nesting, request, count, rng)
        self.conditional = Conditional(nesting.design, request)
        self._outer_points, self._log_outer = self.outer.sample(count, rng)

    def draw(self, rng: np.random.Generator) -> Sample:
        report_stage("Drawing")
        points, log_conditional = self.conditional.draw(self._outer_points, rng)
        self._log_density = self._log_outer + log_conditional
        coordinates = Margins.empty(self.posterior.target.dim)
        coordinates[self.nesting.inner.outer] = self.outer.margins
        margins = mapped_margins(self.posterior, coordinates, points[0], points[1])[0]
        route = Route.QUADRATURE if self.nesting.by_quadrature else Route.NESTED
        return Sample(self.posterior, points, None, margins, route)

    def proposer(self, sample: Sample, rng: np.random.Generator) -> Proposer:
        """The sample's own points, since fresh ones would cost as much again."""
        used, stride = 0, unpaired_stride(self.nesting.inner.dim)
        points, log_density = sample.points[::stride], self._log_density[::stride]

        def propose(count: int) -> Proposal:
            nonlocal used
            rows, used = slice(used, used + count), used + count
            return Proposal(points[rows], log_density[rows], log_density[rows])

        return Proposer(propose, len(points), self.nesting.inner_errors[0])

    def assess(self, sample: Sample, check: Check) -> Assessed:
        assessed = Assessed.by_check(sample, check)
        if check.resolution > self.request.aim / 2:
            assessed = dataclasses.replace(assessed, error=self._predicted_error(sample, check))
        return assessed.at_least(max(self.outer.unseen, self.outer.error))

    def _predicted_error(self, sample: Sample, check: Check) -> Array:
        """Weights over many effects degenerate even when every margin is good. Then only a gap
        that stands out from their noise counts, beside what the theory predicts."""
        log_outer = log_surrogate = self._log_outer
        if not self.request.adaptive:
            log_surrogate = self.outer.log_surrogate(self._outer_points)
        of_outer = compare(
            sample.bins, log_surrogate, Proposal(sample.points, log_outer, log_outer)
        )
        parts = [self.nesting.inner_errors[0], self.nesting.design.error]
        predicted = min(float(np.linalg.norm(parts)), check.resolution)
        error = np.hypot(Assessed.by_check(sample, of_outer).error, predicted)
        if check.weights.size > FEWEST_EFFECTIVE:
            caution = DEGENERATE_CAUTION - (DEGENERATE_CAUTION - 1) * check.weights.share
            error = np.fmax(error, check.excess(caution=caution))
        return error.clip(max=1)

    def finish(self, assessed: Assessed, check: Check, draws: Array) -> Estimate:
        nesting = self.nesting
        estimate = assessed.estimate(draws, [*nesting.findings, *self.outer.findings])
        interpolation = EVIDENCE_PER_CDF_ERROR * nesting.design.error
        error = float(np.linalg.norm([nesting.inner_errors[1], interpolation, self.outer.error]))
        if not assessed.is_sound or error < estimate.log_evidence_error:
            estimate.log_evidence, estimate.log_evidence_error = self.outer.evidence.log_mean, error
        estimate.latent, estimate.inner_step = nesting.inner.latent, nesting.inner_step
        estimate.inner_error, estimate.epsilon = nesting.inner_errors[0], nesting.mean_epsilon
        return estimate
