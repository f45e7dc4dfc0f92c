"""The importance check: how far reweighting to the true posterior moves each marginal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import (
    CUTS,
    binned,
    chance_multiplier,
    cumulative,
    standard_errors,
)
from ..sampling.copula import Proposal
from ..weights import Weights, normalised

CHECK_BUDGET = 0.1  # Nominal seconds, when the answer is plain; ten times that while it is not.
LARGEST_CHECK = 2**15


@dataclass(frozen=True)
class Check:
    """``gap`` is the true less the approximate distribution function, at the edges of the bins."""

    gap: Array
    noise: Array
    weights: Weights
    points: Array
    distance: float  # In total variation, which bounds the error for any function at all.
    undefined: int  # Points at which the log-density was NaN.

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
    """The approximation's own weights are a control variate: the noise shrinks with the gap."""
    weights = Weights.of(log_target - proposal.log_density)
    own = normalised(proposal.log_own - proposal.log_density)
    change = weights.raw - own if weights.share > 0.5 else weights.smoothed - own
    noise = weights.doubt * standard_errors(bins, change, CUTS)
    # With a handful of effective points, the sample cannot even tell its own noise.
    floor = 0.5 / np.sqrt(max(weights.size, 1)) if weights.size < 50 else 0.0
    distance = float(np.abs(change).sum() / 2)
    undefined = int(np.isnan(log_target).sum())
    return Check(
        cumulative(bins, change),
        np.maximum(noise, floor),
        weights,
        proposal.points,
        distance,
        undefined,
    )


def run_check(
    posterior: Posterior,
    propose: Callable[[int], Proposal],
    edges: Array,
    rows: Array,
    request: Request,
    largest: int = LARGEST_CHECK,
    predicted: float = np.inf,
) -> Check:
    """Doubles the sample until the noise cannot hide an error that matters, or the budget is spent.

    ``propose`` gives further points at each call. ``rows`` picks the scalars that have ``edges``.
    Less is spent if theory has ``predicted`` a small error.
    """
    cost = posterior.target.cost.value + 3e-8 * (len(rows) + posterior.target.dim)
    count = int(2 ** np.clip(np.log2(0.1 * CHECK_BUDGET / cost), 7, 11).round())
    parts: list[tuple[Array, ...]] = []
    while True:
        request.progress("Checking")
        new = propose(min(count, largest))
        bins = binned(posterior.report(new.points).T[rows], edges)
        log_target = posterior.target.value(new.points)
        parts.append((bins.T, log_target, new.points, new.log_density, new.log_own))
        bins, log_target, *joined = (np.concatenate(part) for part in zip(*parts, strict=True))
        check, count = compare(bins.T, log_target, Proposal(*joined)), len(log_target)
        error = check.error().max(initial=0)
        plausible = np.abs(check.gap).max(initial=0) + check.resolution / 2
        if check.resolution < request.aim / 2 or plausible < request.aim or 2 * count > largest:
            return check
        if error > 2 * check.resolution and (request.adaptive or error > 2 * request.tolerance):
            return check
        hidden = min(check.resolution, predicted)
        hopeless = check.weights.size < 20 and count >= 512
        budget = CHECK_BUDGET * request.budget_scale * (10 if hidden > request.aim else 1)
        unresolved = hidden > request.tolerance and count < 2048
        if hopeless or (2 * count * cost > budget and not unresolved):
            return check
