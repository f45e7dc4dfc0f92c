"""Marginals and joint draws from a nesting, checked and repaired against the joint density."""

from __future__ import annotations

import numpy as np

from ..formulas.margins import coordinate_margins, mapped_margins
from ..marginals.from_sample import margins_of
from ..marginals.table import Margins, Route
from ..nested.conditional import Conditional
from ..nested.nesting import Nesting
from ..problem.findings import Findings
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import binned_ranks, chance_multiplier, cumulative
from ..sampling.copula import Copula, Proposal
from ..sampling.sobol import unpaired_stride
from ..sampling.thinning import balanced_choice
from ..weights import Weights
from .assessed import Assessed
from .check import Check, compare, run_check
from .estimate import Estimate
from .sample import MOST_BALANCED, Sample, largest_sample, sample_size, wanted_points

REPAIR_BUDGET = 0.6  # Nominal seconds; ten times that if the result would be unreliable without.


class _OuterDistribution:
    """The outer marginals and draws that ``request.method`` asks for."""

    def __init__(
        self,
        nesting: Nesting,
        request: Request,
        findings: Findings,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._design, self._copula, dim = nesting.design, None, nesting.design.density.dim
        self._weigh(max(2 * count, 2**14), rng)
        if self.evidence.size < 1.2 * count and len(self._points) < self._design.largest_sample:
            self._weigh(int(1.5 * count / max(self.evidence.share, 0.2)), rng)
        # The Monte Carlo error of the outer marginals, beyond that of the pool.
        self.error = 0.3 / np.sqrt(max(self.evidence.size, 1))
        if self.evidence.doubt > 1 or self.evidence.size < count:
            worst = max(1, 0.5 * chance_multiplier(dim)) * self.evidence.log_mean_error
            self.error = max(self.error, worst)
        self.margins = Margins.empty(0)
        if dim and request.adaptive:
            keep = self.evidence.raw > 1e-4 / len(self._points)
            weights = self.evidence.raw[keep] / self.evidence.raw[keep].sum()
            self.margins = margins_of(self._points[keep].T, weights, Route.NESTED)
        elif dim:
            target, mode = nesting.outer_target
            angles = np.flatnonzero(np.isin(nesting.inner.outer, nesting.inner.posterior.angles))
            labels = self._design.density.labels
            self.margins, drawn = coordinate_margins(
                target, mode, labels, angles, request, findings
            )
            self._copula = Copula(drawn, mode.root)

    def _weigh(self, count: int, rng: np.random.Generator) -> None:
        count = min(count, self._design.largest_sample)
        self._points, scores, log_proposal = self._design.propose(count, rng)
        self._log_density = self._design.log_outer(self._points, scores)
        self.evidence = Weights.of(self._log_density - log_proposal)

    def log_surrogate(self, outer: Array) -> Array:
        scores = self._design.copula.pull(outer)[0]
        return self._design.log_outer(outer, scores) - self.evidence.log_mean

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Unweighted outer points, and their log-density."""
        if self._copula is not None:
            proposal = self._copula.sample(count, rng)
            order = rng.permutation(count)
            return proposal.points[order], proposal.log_density[order]
        bins = binned_ranks(self._points)
        chosen = balanced_choice(
            bins, cumulative(bins, self.evidence.raw), self.evidence.raw, count, rng
        )
        return self._points[chosen], self._log_density[chosen] - self.evidence.log_mean


def _check(nesting: Nesting, sample: Sample, log_density: Array, request: Request) -> Check:
    used, stride = 0, unpaired_stride(nesting.inner.dim)
    points, log_density = sample.points[::stride], log_density[::stride]

    def propose(count: int) -> Proposal:
        nonlocal used
        rows, used = slice(used, used + count), used + count
        return Proposal(points[rows], log_density[rows], log_density[rows])

    posterior, predicted = nesting.inner.posterior, nesting.inner_errors[0]
    return run_check(posterior, propose, sample.edges, sample.rows, request, len(points), predicted)


def _repair(
    nesting: Nesting,
    conditional: Conditional,
    before: Assessed,
    share: float,
    request: Request,
    rng: np.random.Generator,
) -> Assessed | None:
    """Reweights a larger pool by the joint density, which removes the inner step's error too."""
    posterior = nesting.inner.posterior
    cost = conditional.cost + posterior.target.cost.value + 8e-8 * len(posterior.scalar_labels)
    budget = (
        REPAIR_BUDGET * request.budget_scale * (10 if before.worst > request.tolerance / 2 else 1)
    )
    count = int(
        min(wanted_points(request, share, 2.0), budget / cost, largest_sample(posterior, request))
    )
    if 1.3 / np.sqrt(max(count * share, 1)) > before.worst or count * share < request.draws / 2:
        return None
    request.progress("Repairing")
    outer, _, log_outer = nesting.design.propose(count, rng)
    points, log_conditional = conditional.draw(outer, rng)
    log_weights = posterior.target.value(points) - log_outer - log_conditional
    return Assessed.reweighted(posterior, points, log_weights, before.sample.margins)


def fit_nested(nesting: Nesting, request: Request, rng: np.random.Generator) -> Estimate:
    inner, design, findings = nesting.inner, nesting.design, nesting.findings.copy()
    posterior, count = inner.posterior, sample_size(inner.posterior, request)
    curve = _OuterDistribution(nesting, request, findings, count, rng)
    conditional = Conditional(design, request)
    outer, log_outer = curve.sample(count, rng)
    points, log_conditional = conditional.draw(outer, rng)
    coordinates = Margins.empty(posterior.target.dim)
    coordinates[inner.outer] = curve.margins
    margins = mapped_margins(posterior, coordinates, points[0], points[1])[0]
    route = Route.QUADRATURE if design.density.quadrature else Route.NESTED
    sample = Sample(posterior, points, None, margins, route)
    check = _check(nesting, sample, log_outer + log_conditional, request)
    assessed = Assessed.by_check(sample, check)
    predicted, evidence_error = nesting.inner_errors
    predicted = float(np.linalg.norm([predicted, design.error, conditional.error]))
    if check.resolution > request.aim / 2:
        # Weights over many effects degenerate even when every margin is good. Then only a gap that
        # stands out from the noise counts, beside what the theory predicts.
        log_surrogate = log_outer if request.adaptive else curve.log_surrogate(outer)
        outer_check = compare(sample.bins, log_surrogate, Proposal(points, log_outer, log_outer))
        error = np.hypot(
            Assessed.by_check(sample, outer_check).error, min(predicted, check.resolution)
        )
        seen = check.excess(caution=1.5 - 0.5 * check.weights.share) * (check.weights.size > 100)
        assessed = Assessed(
            sample, np.fmax(error, seen).clip(max=1), assessed.gap, assessed.noise, check.weights
        )
    assessed = assessed.at_least(max(findings.unseen, curve.error))
    # Reweighting undoes the stratification of the draws, which thinning restores for only so many.
    worthwhile = request.aim * (1 if len(sample.rows) <= MOST_BALANCED else 2)
    if request.adaptive and assessed.worst > np.hypot(worthwhile, sample.noise):
        share = check.weights.share * curve.evidence.share
        repaired = _repair(nesting, conditional, assessed, share, request, rng)
        if repaired and repaired.is_sound and repaired.worst < assessed.worst:
            assessed = repaired
    estimate = assessed.estimate(request, findings, rng)
    evidence_error = float(np.linalg.norm([evidence_error, 2.5 * design.error, curve.error]))
    if assessed.weights.size < 100 or evidence_error < estimate.log_evidence_error:
        estimate.log_evidence, estimate.log_evidence_error = curve.evidence.log_mean, evidence_error
    estimate.latent, estimate.inner_step = inner.latent, nesting.inner_step
    estimate.inner_error = nesting.inner_errors[0]
    if design.corrections is not None:
        estimate.epsilon = float(design.node_weights @ design.epsilon(design.nodes.nodes))
    return estimate
