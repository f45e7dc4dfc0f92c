"""The importance check: how far reweighting to the true posterior moves each marginal.

With self-normalised weights w towards the posterior and v towards the approximation, the error of
a distribution function at an edge c is ``Σ (w - v) 1[g ≤ c]``. Subtracting v is a control variate,
so the noise shrinks with the error. It holds while the weights have a useful effective size, which
falls exponentially with the total divergence. Each point costs one density evaluation.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..budget import ELEMENT_SECONDS, GLANCE_SECONDS, LOOK_SECONDS, STEP_SECONDS
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import (
    CUTS,
    chance_multiplier,
    cumulative,
    median_noise,
    standard_errors,
)
from ..sampling.copula import Proposal
from ..weights import Weights, normalised
from .sample import Sample

# Above this effective share the raw weights are bounded enough to need no Pareto smoothing.
BENIGN_SHARE = 0.5
# With fewer effective points than this, a sample cannot even tell its own noise (calibrated).
FEWEST_FOR_NOISE = 50
FEWEST_POINTS = 2**7
MOST_POINTS = 2**15
# An error this many times the resolution is plain, and more points would not change the verdict.
PLAIN_ERROR = 2
# Weights this degenerate after so many points will not recover with more.
HOPELESS_SIZE = 20
HOPELESS_AFTER = 512
# While noise could hide an error above the tolerance, this many points are taken at any cost,
# unless the weights already look hopeless.
LEAST_WHEN_UNRESOLVED = 2048


@dataclass(frozen=True)
class Proposer:
    """``propose`` gives further points at each call, up to ``largest`` in all.

    Less is spent on the check if theory has ``predicted`` a small error.
    """

    propose: Callable[[int], Proposal]
    largest: int = MOST_POINTS
    predicted: float = np.inf


@dataclass(frozen=True)
class Check:
    """``gap`` is the true less the approximate distribution function, at the edges of the bins."""

    gap: Array
    noise: Array
    weights: Weights
    proposal: Proposal
    log_target: Array  # At the proposal's points.
    distance: float  # In total variation, which bounds the error for any function at all.

    def of(self, sample: Sample) -> Check:
        """The same points and weights, for the scalars of another ``sample``."""
        return compare(sample.bins_of(self.points), self.log_target, self.proposal)

    @property
    def points(self) -> Array:
        return self.proposal.points

    @property
    def undefined(self) -> int:
        """The number of points at which the log-density was NaN."""
        return int(np.isnan(self.log_target).sum())

    @property
    def multiplier(self) -> float:
        return chance_multiplier(len(self.gap))

    @property
    def resolution(self) -> float:
        """The largest error that could hide in the noise."""
        return self.multiplier * float(self.noise.max(initial=0))

    def excess(self, offset: Array | float = 0.0, caution: float = 1.0) -> Array:
        """For each scalar, the largest part of ``gap + offset`` that noise cannot explain."""
        squares = np.square(self.gap + offset) - np.square(caution * self.multiplier * self.noise)
        return np.sqrt(squares.max(axis=1).clip(0, 1))

    def error(self, offset: Array | float = 0.0) -> Array:
        return np.hypot(self.excess(offset), self.noise.max(axis=1)).clip(max=1)


def compare(bins: Array, log_target: Array, proposal: Proposal) -> Check:
    """The check on the points of one ``proposal``, whose scalars fall in ``bins``."""
    weights = Weights.of(log_target - proposal.log_density)
    own = normalised(proposal.log_own - proposal.log_density)
    change = (weights.raw if weights.share > BENIGN_SHARE else weights.smoothed) - own
    noise = weights.inflation * standard_errors(bins, change, CUTS)
    floor = median_noise(weights.size) if weights.size < FEWEST_FOR_NOISE else 0.0
    return Check(
        gap=cumulative(bins, change),
        noise=np.maximum(noise, floor),
        weights=weights,
        proposal=proposal,
        log_target=log_target,
        distance=float(np.abs(change).sum() / 2),
    )


def _is_conclusive(check: Check, request: Request) -> bool:
    """Whether the error is plainly below the aim, or plainly matters."""
    plausible = np.abs(check.gap).max(initial=0) + check.resolution / 2
    if check.resolution < request.aim / 2 or plausible < request.aim:
        return True
    error = check.error().max(initial=0)
    matters = request.adaptive or error > PLAIN_ERROR * request.tolerance
    return error > PLAIN_ERROR * check.resolution and matters


def _is_worth_doubling(check: Check, proposer: Proposer, cost: float, request: Request) -> bool:
    count, hidden = len(check.points), min(check.resolution, proposer.predicted)
    hopeless = check.weights.size < HOPELESS_SIZE and count >= HOPELESS_AFTER
    if hopeless or 2 * count > proposer.largest:
        return False
    budget = (STEP_SECONDS if hidden > request.aim else LOOK_SECONDS) * request.effort
    unresolved = hidden > request.tolerance and count < LEAST_WHEN_UNRESOLVED
    is_promising = check.weights.share > HOPELESS_SIZE / HOPELESS_AFTER
    return (unresolved and is_promising) or 2 * count * cost <= budget


def run_check(posterior: Posterior, proposer: Proposer, sample: Sample, request: Request) -> Check:
    """Doubles the points until noise cannot hide an error that matters, or the budget is spent."""
    target = posterior.target
    cost = target.cost.value + ELEMENT_SECONDS * (len(sample.rows) + target.dim)
    count = int(
        np.clip(2 ** np.log2(GLANCE_SECONDS / cost).round(), FEWEST_POINTS, LEAST_WHEN_UNRESOLVED)
    )
    parts: list[tuple[Array, ...]] = []
    while True:
        report_stage("Checking")
        new = proposer.propose(min(count, proposer.largest))
        bins = sample.bins_of(new.points)
        parts.append((bins.T, target.value(new.points), new.points, new.log_density, new.log_own))
        bins, log_target, *joined = (np.concatenate(part) for part in zip(*parts, strict=True))
        check, count = compare(bins.T, log_target, Proposal(*joined)), len(log_target)
        if _is_conclusive(check, request) or not _is_worth_doubling(check, proposer, cost, request):
            return check
