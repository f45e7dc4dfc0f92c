"""The approximation with an inner step: outer points, and the latent block given each.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..budget import CACHED_ELEMENTS, DRIFT_SCALAR_SECONDS, DRIFT_SECONDS
from ..chunks import run_each, slices
from ..formulas.margins import mapped_margins
from ..marginals.table import Margins, Route
from ..nested.draws.conditional import Conditional
from ..nested.draws.drift import Drift, moved_draws, scalar_drift
from ..nested.nesting import Nesting
from ..problem.findings import Kind, failures, route_failure
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.scalar_values import ScalarValues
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
LEAST_WIDENING = 1.5  # Times the sample's points, so that a third or more are wider ones.

# Draws for the drift check. The fewest give a standard error of a tenth of a typical move.
DRIFT_POINTS = (128, 512)


class NestedApproximation:
    """``p(θ | y) p(x | θ, y)``, both interpolated between the inner solves of a design."""

    def __init__(
        self, posterior: Posterior, nesting: Nesting, request: Request, rng: np.random.Generator
    ) -> None:
        self.posterior, self.nesting, self.request, self._rng = posterior, nesting, request, rng
        self.conditional = Conditional(nesting.design, request)
        count = sample_size(posterior, request, self.conditional.cost)
        self.outer = OuterDistribution(nesting, request, count, rng)
        self._outer_points, self._log_outer, self._log_proposal = self.outer.sample(count, rng)

    def draw(self, rng: np.random.Generator) -> Sample:
        report_stage("Drawing")
        count = len(self._outer_points)
        are_draws = count == self.request.draws
        order = rng.permutation(count) if are_draws else np.arange(count)
        points, log_conditional = self.conditional.draw(self._outer_points, rng, order)
        self._unpaired = np.argsort(order)[:: unpaired_stride(self.nesting.inner.dim)]
        self._log_density = self._log_outer + log_conditional
        coordinates = Margins.empty(self.posterior.target.dim)
        coordinates[self.nesting.inner.outer] = self.outer.margins
        margins = mapped_margins(self.posterior, coordinates, points[0], points[1])[0]
        route = Route.QUADRATURE if self.nesting.by_quadrature else Route.NESTED
        return Sample(self.posterior, points, None, margins, route, shuffled=are_draws)

    def proposer(self, sample: Sample, rng: np.random.Generator) -> Proposer:
        """The sample's own points, since fresh ones would cost as much again."""
        used, points, log_density = 0, sample.points, self._log_density

        def propose(count: int) -> Proposal:
            nonlocal used
            rows, used = self._unpaired[used : used + count], used + count
            return Proposal(points[rows], log_density[rows], log_density[rows])

        return Proposer(propose, len(self._unpaired), self.nesting.inner_errors.margins)

    def widened(
        self, sample: Sample, count: int, rng: np.random.Generator, *, heavy: bool = False
    ) -> tuple[Array, Array]:
        """``count`` points with their log-density: the sample's, and more from wider outer points.

        The density is that of the mixture of the two (Veach and Guibas, 1995), so the wider points
        still weigh fully any mass that the design's own density lacks. An explored design would
        need inner solves for that density, and its points are all new. So are ``heavy`` ones,
        whose effects have power tails.
        """
        design, of_kept, kept = self.nesting.design, self._log_proposal, len(sample.points)
        if heavy or of_kept is None or design.is_explored or count < LEAST_WIDENING * kept:
            outer, _, log_wide = design.propose(count, rng)
            points, log_conditional = self.conditional.draw(outer, rng, heavy=heavy)
            return points, log_wide + log_conditional
        outer, _, log_wide = design.propose(count - kept, rng)
        points, log_conditional = self.conditional.draw(outer, rng)
        log_own = np.append(self._log_outer, self.outer.log_surrogate(outer))
        log_wide = np.append(of_kept, log_wide)
        share = kept / count
        log_outer = np.logaddexp(log_own + np.log(share), log_wide + np.log1p(-share))
        log_conditional = np.append(self._log_density - self._log_outer, log_conditional)
        return np.vstack([sample.points, points]), log_outer + log_conditional

    def assess(self, sample: Sample, check: Check) -> Assessed:
        assessed = Assessed.by_check(sample, check)
        if check.resolution > self.request.aim / 2:
            drift = self._drift(sample)
            error = self._error_by_drift(sample, check, drift)
            assessed = dataclasses.replace(assessed, error=error, impossible=drift.impossible)
        return assessed.at_least(self.outer.unseen).at_least(self.outer.error)

    def _drift(self, sample: Sample) -> Drift:
        report_stage("Checking")
        target = self.nesting.inner.target
        cost = target.cost.gradient + 3 * self.conditional.cost
        cost += DRIFT_SCALAR_SECONDS * len(sample.rows)
        count = int(np.clip(DRIFT_SECONDS * self.request.budget_scale / cost, *DRIFT_POINTS))
        outer = self._outer_points[:count]
        share = len(outer) / len(self._outer_points)
        before, after, moves = moved_draws(self.conditional, outer, share, self._rng)
        possible = ~np.isnan(moves[:, 0])
        start, end = (ScalarValues(self.posterior, x[possible]) for x in (before, after))
        rows, edges = sample.rows, sample.edges

        def of_part(part: slice) -> tuple[Array, Array]:
            return scalar_drift(start[rows[part]], end[rows[part]], edges[part], len(rows))

        parts = slices(len(rows), CACHED_ELEMENTS // count)
        found = run_each(of_part, parts, 1e9 * DRIFT_SCALAR_SECONDS * len(rows) * count)
        gap, noise = map(np.concatenate, zip(*found, strict=True))
        return Drift(gap, noise, 1 - float(possible.mean()))

    def _error_by_drift(self, sample: Sample, check: Check, drift: Drift) -> Array:
        """Weights over many effects degenerate even when every margin is good. Then drift measures
        the error given the outer point, and theory predicts that of the outer distribution. A gap
        that stands out from the weights' noise counts too, and none that they rule out."""
        if self.request.adaptive:  # The outer points then follow the design's own density.
            outer_check = dataclasses.replace(check, gap=0 * check.gap, noise=0 * check.noise)
        else:
            proposal = Proposal(sample.points, self._log_outer, self._log_outer)
            log_surrogate = self.outer.log_surrogate(self._outer_points)
            outer_check = compare(sample.bins, log_surrogate, proposal)
        of_outer = Assessed.by_check(sample, outer_check).error
        predicted = np.hypot(self.nesting.inner_errors.outer, self.nesting.design.error)
        error = np.hypot(drift.error(check.multiplier), predicted)
        if check.weights.size > FEWEST_EFFECTIVE:
            caution = DEGENERATE_CAUTION - (DEGENERATE_CAUTION - 1) * check.weights.share
            ceiling = np.abs(check.gap).max(axis=1) + check.resolution
            error = np.maximum(np.minimum(error, ceiling), check.excess(caution=caution))
        return np.hypot(of_outer, error)

    def finish(self, assessed: Assessed, check: Check, draws: Array) -> Estimate:
        nesting = self.nesting
        findings = [*nesting.findings, *self.outer.findings]
        unresolved = not np.hypot(self.outer.error, nesting.design.error) <= self.request.tolerance
        # A collapsed sample makes every scalar look constant, and so free of error.
        is_doubtful = assessed.worst > self.request.tolerance or not assessed.sample.rows.size
        is_unexplained = is_doubtful and not failures(findings)
        if unresolved and is_unexplained and not assessed.is_repaired:
            labels = nesting.design.density.labels
            findings.append(route_failure(Kind.OUTER_UNRESOLVED, labels, count=len(labels)))
        estimate = assessed.estimate(draws, findings)
        interpolation = EVIDENCE_PER_CDF_ERROR * nesting.design.error
        error = float(
            np.linalg.norm([nesting.inner_errors.evidence, interpolation, self.outer.error])
        )
        if not assessed.is_sound or error < estimate.log_evidence_error:
            estimate.log_evidence, estimate.log_evidence_error = self.outer.evidence.log_mean, error
        estimate.latent, estimate.inner_step = nesting.inner.latent, nesting.inner_step
        estimate.inner_error, estimate.epsilon = nesting.inner_errors.margins, nesting.mean_epsilon
        return estimate
