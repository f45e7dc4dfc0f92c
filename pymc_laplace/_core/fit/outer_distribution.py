"""The outer coordinates of a nested fit: their marginals, their draws and the evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..budget import STEP_SECONDS
from ..formulas.margins import coordinate_margins
from ..marginals.from_sample import margins_of
from ..marginals.table import Margins, Route
from ..nested.nesting import Nesting
from ..problem.findings import Finding
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import binned_ranks, chance_multiplier, cumulative
from ..sampling.copula import Copula
from ..sampling.thinning import balanced_choice
from ..weights import Weights

# The weighted sample has twice the points that will be chosen from it, and at least this many.
FEWEST_WEIGHTED = 2**14
FEWEST_SOLVED = 2048  # Where each takes an inner solve.
# The effective size of the sample, in multiples of the points that are chosen from it.
SHORT_SIZE = 1.2  # Below this, it is enlarged.
WANTED_SIZE = 1.5  # It then aims at this.
LEAST_SHARE = 0.2  # A lower effective share is not made up for.
# Times 1 / √size, the largest gap of a smoothed distribution function from Sobol points; it is
# 0.87 for independent ones (calibrated by benchmarks/calibration.py).
SOBOL_GAP = 0.3
# A point with less than this share of the average weight is left out of the marginals.
NEGLIGIBLE_WEIGHT = 1e-4


class OuterDistribution:
    """Under "auto", importance sampling of the design's interpolated density, which takes no inner
    solve unless the design was explored. Under a named method, that method's marginals."""

    def __init__(
        self, nesting: Nesting, request: Request, count: int, rng: np.random.Generator
    ) -> None:
        self._design, dim = nesting.design, nesting.design.density.dim
        self._weighed: list[tuple[Array, Array, Array]] = []
        each = self._design.point_seconds
        cheap = max(STEP_SECONDS * request.effort / each, FEWEST_SOLVED) if each else np.inf
        self._weigh(min(max(2 * count, FEWEST_WEIGHTED), cheap), count, rng)
        wanted = 0.0
        if self.evidence.size < SHORT_SIZE * count:
            wanted = min(WANTED_SIZE * count / max(self.evidence.share, LEAST_SHARE), cheap)
        # Costly points are taken only as far as the verdict needs them.
        if each and self.error > 2 * request.aim:
            wanted = len(self._points) * (self.error / (2 * request.aim)) ** 2
        if (more := min(wanted, self._design.largest_sample) - len(self._points)) > 1:
            self._weigh(more, count, rng)

        self._copula: Copula | None = None
        self.findings: Sequence[Finding] = ()
        self.margins, self.unseen = Margins.empty(0), 0.0
        if dim and request.adaptive:
            keep = self.evidence.raw > NEGLIGIBLE_WEIGHT / len(self._points)
            weights = self.evidence.raw[keep] / self.evidence.raw[keep].sum()
            self.margins = margins_of(self._points[keep].T, weights, Route.NESTED)
        elif dim:
            target, mode = nesting.outer_target
            angles = np.flatnonzero(np.isin(nesting.inner.outer, nesting.inner.posterior.angles))
            named = coordinate_margins(target, mode, self._design.density.labels, angles, request)
            self.margins, self.findings, self.unseen = named.stored, named.findings, named.unseen
            self._copula = Copula(named.drawn, mode.root)

    def _weigh(self, more: float, count: int, rng: np.random.Generator) -> None:
        """Adds points. ``error`` is their Monte Carlo error, beyond that of ``count`` draws."""
        design = self._design
        points, scores, log_proposal = design.propose(int(min(more, design.largest_sample)), rng)
        self._weighed.append((points, log_proposal, design.log_outer(points, scores)))
        joined = map(np.concatenate, zip(*self._weighed, strict=True))
        self._points, self._log_proposal, self._log_density = joined
        self.evidence = Weights.of(self._log_density - self._log_proposal)
        self.error = SOBOL_GAP / np.sqrt(max(self.evidence.size, 1))
        if self.evidence.inflation > 1 or self.evidence.size < count:
            multiplier = max(1, chance_multiplier(design.density.dim) / 2)
            self.error = max(self.error, multiplier * self.evidence.log_mean_error)

    def log_surrogate(self, outer: Array) -> Array:
        """The design's own normalised log-density, whatever the method."""
        scores = self._design.copula.pull(outer)[0]
        return self._design.log_outer(outer, scores) - self.evidence.log_mean

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array | None]:
        """Unweighted outer points, their log-density, and that of the design's proposal if they
        were chosen from it."""
        if self._copula is not None:
            proposal = self._copula.sample(count, rng)
            order = rng.permutation(count)
            return proposal.points[order], proposal.log_density[order], None
        bins, weights = binned_ranks(self._points), self.evidence.raw
        chosen = balanced_choice(bins, cumulative(bins, weights), weights, count, rng)
        log_density = self._log_density[chosen] - self.evidence.log_mean
        return self._points[chosen], log_density, self._log_proposal[chosen]
