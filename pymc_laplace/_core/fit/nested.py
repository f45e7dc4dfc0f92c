"""The approximation with an inner step: outer points, and the latent block given each.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ..formulas.margins import mapped_margins
from ..marginals.table import Margins, Route
from ..modes.known import Modes
from ..nested.draws.conditional import Conditional
from ..nested.nesting import Nesting
from ..nested.outer.restarts import OuterMode
from ..problem.findings import Kind, failures, method_failure
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import JOINT_TOLERANCE, Request
from ..problem.target import Array
from ..sampling.copula import Proposal
from ..sampling.sobol import unpaired_stride
from ..weights import HEAVY_WEIGHTS
from .approximation import Approximation
from .assessed import EVIDENCE_PER_CDF_ERROR, FEWEST_EFFECTIVE, Assessed, InnerIntegral
from .check import Check, Proposer, compare
from .drift_check import DriftCheck
from .outer_distribution import OuterDistribution
from .sample import Sample, sample_size

# Degenerate weights understate their noise, so a gap must clear up to this multiple of it. The
# multiple falls to 1 as the effective share rises to 1 (calibrated).
DEGENERATE_CAUTION = 1.5
LEAST_WIDENING = 1.5  # Times the sample's points, so that a third or more are wider ones.
# Below this effective share, the check's weights are uneven for other reasons than the tails.
LEAST_HEAVY_SHARE = 0.01
# Beyond this error, the terms of the series were not seen to shrink as theory predicts. It is then
# trusted no further than its last term.
CONVERGING_ERROR = 0.06


def _needs_power_tails(nesting: Nesting, check: Check, effective_share: float) -> bool:
    """Quadrature leaves little error but in the tails, which its maps make normal."""
    is_heavy = check.weights.pareto_k > HEAVY_WEIGHTS
    return nesting.by_quadrature and is_heavy and effective_share > LEAST_HEAVY_SHARE


class NestedApproximation(Approximation):
    """``p(θ | y) p(x | θ, y)``, both interpolated between the inner solves of a design."""

    def __init__(
        self,
        posterior: Posterior,
        modes: Modes[OuterMode],
        nesting: Nesting,
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        self.posterior, self.modes, self.nesting, self.request = posterior, modes, nesting, request
        self._rng = rng
        self.conditional = Conditional(nesting.design, request)
        count = sample_size(posterior, request, self.conditional.cost)
        self.outer = OuterDistribution(nesting, request, count, rng)
        self.outer_points, self._log_outer, self._log_proposal = self.outer.sample(count, rng)
        report_stage("Drawing")
        self._are_draws = count == request.draws
        order = rng.permutation(count) if self._are_draws else np.arange(count)
        self._points, log_conditional = self.conditional.draw(self.outer_points, rng, order)
        self._unpaired = np.argsort(order)[:: unpaired_stride(nesting.inner.dim)]
        self._log_density = self._log_outer + log_conditional

    def analytic_margins(self, posterior: Posterior) -> Margins:
        coordinates = Margins.empty(posterior.target.dim)
        coordinates[self.nesting.inner.outer] = self.outer.margins
        return mapped_margins(posterior, coordinates, *self._points[:2])[0]

    def sample(self, posterior: Posterior) -> Sample:
        return self.sample_of(self._points, posterior)

    def sample_of(self, points: Array, posterior: Posterior) -> Sample:
        """There must be one at each of the ``outer_points``."""
        route = Route.QUADRATURE if self.nesting.by_quadrature else Route.NESTED
        margins = self.analytic_margins(posterior)
        return Sample(posterior, points, None, margins, route, shuffled=self._are_draws)

    def proposer(self) -> Proposer:
        """The sample's own points, since fresh ones would cost as much again."""
        used, points, log_density = 0, self._points, self._log_density

        def propose(count: int) -> Proposal:
            nonlocal used
            rows, used = self._unpaired[used : used + count], used + count
            return Proposal(points[rows], log_density[rows], log_density[rows])

        return Proposer(propose, len(self._unpaired), self.nesting.inner_errors.margins)

    @property
    def effective_share(self) -> float:
        """What the weights of a ``widened`` sample are expected to keep."""
        return self.check.weights.share * self.outer.evidence.share

    @property
    def needs_power_tails(self) -> bool:
        return _needs_power_tails(self.nesting, self.check, self.effective_share)

    def widened(self, count: int, rng: np.random.Generator, *, fresh: bool) -> tuple[Array, Array]:
        """At least ``count`` points with their log-density: the sample's, and more from wider ones.

        The density is that of the mixture of the two (Veach and Guibas, 1995), so the wider points
        still weigh fully any mass that the design's own density lacks. The points are all new if
        that density takes inner solves, if they must be ``fresh``, or if they need power tails.
        """
        design, of_kept, kept = self.nesting.design, self._log_proposal, len(self._points)
        heavy = self.needs_power_tails
        if fresh or heavy or of_kept is None or design.point_seconds:
            outer, _, log_wide = design.propose(count, rng)
            points, log_conditional = self.conditional.draw(outer, rng, heavy=heavy)
            return points, log_wide + log_conditional
        count = max(count, int(LEAST_WIDENING * kept))
        outer, _, log_wide = design.propose(count - kept, rng)
        points, log_conditional = self.conditional.draw(outer, rng)
        log_own = np.append(self._log_outer, self.outer.log_surrogate(outer))
        log_wide = np.append(of_kept, log_wide)
        share = kept / count
        log_outer = np.logaddexp(log_own + np.log(share), log_wide + np.log1p(-share))
        log_conditional = np.append(self._log_density - self._log_outer, log_conditional)
        return np.vstack([self._points, points]), log_outer + log_conditional

    def assess(self, sample: Sample, check: Check, remaining: float = 1.0) -> Assessed:
        """Transitions of the sample's points may have left only a share of their drift."""
        request, assessed = self.request, Assessed.by_check(sample, check)
        if check.resolution > request.aim / 2:
            error = self._error_by_drift(sample, check, self.drift.error(sample), remaining)
            is_impossible = assessed.has_impossible_points or self.drift.impossible > 0
            assessed = dataclasses.replace(
                assessed, error=error, has_impossible_points=is_impossible
            )
        # Over many effects the distance is always large, so it counts only when asked to be small.
        share = self.effective_share * (request.joint_tolerance < JOINT_TOLERANCE)
        unresolved = self.unresolved(share, is_blind=self.needs_power_tails)
        assessed = dataclasses.replace(assessed, unresolved=unresolved)
        return assessed.lacking(self.outer.unseen).at_least(self.outer.error)

    @functools.cached_property
    def drift(self) -> DriftCheck:
        return DriftCheck(self.conditional, self.outer_points, self.request, self._rng)

    def joint_error(self) -> float:
        """By drift, where the weights are too uneven to show it."""
        if self.check.weights.size > FEWEST_EFFECTIVE:
            return super().joint_error()
        return self.drift.joint_error(self.posterior)

    @property
    def predicted_outer_error(self) -> float:
        return math.hypot(self.nesting.inner_errors.outer, self.nesting.design.error)

    def _error_by_drift(self, sample: Sample, check: Check, drift: Array, share: float) -> Array:
        """Weights over many effects degenerate even when every margin is good. Then drift measures
        the error given the outer point, and theory predicts that of the outer distribution. A gap
        that stands out from the weights' noise counts too, and none that they rule out."""
        if self.request.adaptive:  # The outer points then follow the design's own density.
            outer_check = dataclasses.replace(check, gap=0 * check.gap, noise=0 * check.noise)
        else:
            proposal = Proposal(sample.points, self._log_outer, self._log_outer)
            log_surrogate = self.outer.log_surrogate(self.outer_points)
            outer_check = compare(sample.bins, log_surrogate, proposal)
        of_outer = Assessed.by_check(sample, outer_check).error
        error = np.hypot(share * drift, self.predicted_outer_error)
        if error.max(initial=0) > CONVERGING_ERROR:
            error = np.maximum(error, self.nesting.inner_errors.last_term)
        if check.weights.size > FEWEST_EFFECTIVE:
            caution = DEGENERATE_CAUTION - (DEGENERATE_CAUTION - 1) * check.weights.share
            ceiling = np.abs(check.gap).max(axis=1) + check.resolution
            error = np.maximum(np.minimum(error, ceiling), check.excess(caution=caution))
        return np.hypot(of_outer, error)

    def with_findings(self, assessed: Assessed) -> Assessed:
        nesting, tolerance = self.nesting, self.request.tolerance
        assessed, findings = (
            assessed.lacking(nesting.elsewhere),
            [*nesting.findings, *self.outer.findings],
        )
        unresolved = not np.hypot(self.outer.error, nesting.design.error) <= tolerance
        # A collapsed sample makes every scalar look constant, and so free of error.
        is_poor = assessed.worst > tolerance or not assessed.sample.rows.size
        if unresolved and is_poor and not (failures(findings) or assessed.is_corrected):
            labels = nesting.design.density.labels
            findings.append(method_failure(Kind.OUTER_UNRESOLVED, labels, count=len(labels)))
        interpolation = EVIDENCE_PER_CDF_ERROR * nesting.design.error
        # The integral may reach beyond the support, or into another part of a mixture.
        possible = np.mean(self.check.log_target > -np.inf)
        noise = np.sqrt((1 / possible - 1) / len(self.check.points))
        error = math.hypot(nesting.inner_errors.evidence, interpolation, self.outer.error, noise)
        if not assessed.is_sound or error < assessed.statistics.log_evidence_error:
            assessed = assessed.with_evidence(
                self.outer.evidence.log_mean + np.log(possible), error
            )
        return dataclasses.replace(
            assessed, findings=findings, inner=self.inner_integral, rays=nesting.rays
        )

    @functools.cached_property
    def inner_integral(self) -> InnerIntegral:
        nesting = self.nesting
        error = nesting.inner_errors.margins
        return InnerIntegral(nesting.inner.latent, nesting.inner_step, error, nesting.mean_epsilon)
