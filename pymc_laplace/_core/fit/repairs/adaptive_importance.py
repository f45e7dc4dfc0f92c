"""Repairs a direct fit by importance sampling from a Student-t mixture, adapted to the posterior.

It starts from every known mode, and is exact in the limit. It works in up to a few dozen
dimensions: beyond, no mixture that can be fitted keeps the weights from collapsing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...budget import (
    DIRECT_REPAIR_SECONDS,
    MIXTURE_SECONDS,
    POINT_SECONDS,
    REWEIGHTING_SECONDS,
    URGENCY,
)
from ...modes.screening import prior_draws
from ...problem.progress import report_stage
from ...problem.request import CHEAP_SHARE
from ...problem.target import Array
from ...sampling.student_mixture import StudentMixture, adapt
from ...weights import normalised
from ..approximation import Approximation
from ..assessed import Assessed
from ..check import HOPELESS_SIZE, Check
from ..direct import MOST_COVERED_BY_PRIORS, DirectApproximation
from ..from_chains import can_afford_chains
from ..sample import largest_sample, wanted_points

# Once the check's weights have collapsed in more dimensions than this, chains are the quicker way.
MOST_RECOVERED = 20
# The check's points move the first proposal if it has this many effective points a dimension.
POINTS_PER_DIMENSION = 10
# Their covariance and the Laplace one count equally at this many effective points an entry.
POINTS_PER_ENTRY = 5
# A round of adaptation has 30 points an entry of a covariance matrix, within these limits.
ROUND_POINTS_PER_ENTRY, SMALLEST_ROUND, LARGEST_ROUND = 30, 4096, 32768
MOST_ROUNDS = 12
# Of several modes' own approximations in each proposal. It costs at most that share of the points.
KEPT_SHARE = 0.3
# Where mass may lie far from the modes, this much of the first proposal is as wide as the priors.
# Coordinates that stay at the mode meanwhile get so many times their sd.
PRIOR_SHARE, BESIDE_PRIOR_SDS = 0.25, 2
# The final sample aims at a standard error this many times below the aim, and is topped up at
# most so many times as its effective share becomes known.
MARGIN, MOST_TOP_UPS = 2.6, 3


@dataclass(frozen=True)
class AdaptiveImportanceSampling:
    approximation: DirectApproximation
    before: Assessed
    check: Check

    @classmethod
    def if_needed(
        cls, approximation: Approximation, before: Assessed, check: Check
    ) -> AdaptiveImportanceSampling | None:
        if not isinstance(approximation, DirectApproximation):
            return None
        repair, request = cls(approximation, before, check), approximation.request
        is_hopeless = (
            approximation.posterior.target.dim > MOST_RECOVERED
            and check.weights.size < HOPELESS_SIZE
            and len(approximation.modes.all) == 1
            and all(trough.is_negligible for trough in approximation.coordinates.troughs)
        )
        if is_hopeless and can_afford_chains(approximation.posterior.target, request):
            return None
        jointly_off = check.distance > request.joint_tolerance and check.weights.share > CHEAP_SHARE
        unchecked = approximation.coordinates.troughs or not approximation.mode.smooth
        unchecked = unchecked or approximation.may_spread_over_priors
        return repair if repair._plausible_error > request.aim or jointly_off or unchecked else None

    @property
    def _plausible_error(self) -> float:
        return max(self.before.worst, self.check.resolution)

    @property
    def _searches_priors(self) -> bool:
        """On signs of remote mass, and in a few dimensions whenever the approximation is poor."""
        approximation = self.approximation
        is_poor = self._plausible_error > approximation.request.tolerance
        is_small = approximation.posterior.target.dim <= MOST_COVERED_BY_PRIORS
        return approximation.may_spread_over_priors or (is_poor and is_small)

    def is_better(self, repaired: Assessed) -> bool:
        return repaired.worst < max(self._plausible_error, self.approximation.request.aim)

    def _affordable_points(self) -> int:
        posterior, request = self.approximation.posterior, self.approximation.request
        cost = (
            posterior.target.cost.value
            + POINT_SECONDS
            + MIXTURE_SECONDS * posterior.target.dim**2
            + REWEIGHTING_SECONDS * len(posterior.scalar_labels)
        )
        urgency = URGENCY if self._plausible_error > request.tolerance / 2 else 1
        return int(DIRECT_REPAIR_SECONDS * request.budget_scale * urgency / cost)

    def _first_proposal(self) -> StudentMixture:
        """A component for each mode, in coordinates whitened at the main one."""
        modes, main, weights = self.approximation.modes, self.approximation.mode, self.check.weights
        offsets = np.transpose([mode.point - main.point for mode in modes.all])
        centres, dim = np.linalg.solve(main.root, offsets).T, len(main.point)
        roots = np.array([np.linalg.solve(main.root, mode.root) for mode in modes.all])
        covariances = roots @ roots.swapaxes(1, 2)
        if len(modes.all) == 1 and weights.size > POINTS_PER_DIMENSION * dim:
            seen = np.linalg.solve(main.root, (self.check.points - main.point).T)
            centres[0] = seen @ weights.smoothed
            lean = 1 / (1 + (1 / POINTS_PER_ENTRY) * weights.size / dim**2)
            measured = np.cov(seen, aweights=weights.smoothed)
            covariances[0] = lean * np.eye(dim) + (1 - lean) * measured
        at_modes = StudentMixture.guarded(modes.shares, centres, covariances)
        if not self._searches_priors:
            return at_modes
        return at_modes.blended(self._over_priors(), PRIOR_SHARE)

    def _over_priors(self) -> StudentMixture:
        """As wide as the priors: in all coordinates, and in each of a few by itself."""
        posterior, main = self.approximation.posterior, self.approximation.mode
        dim, sd = len(main.point), np.linalg.norm(main.root, axis=1)
        levels = np.outer(special.ndtr([-1, 0, 1]), np.ones(dim))
        low, middle, high = prior_draws(posterior, main.point, np.arange(dim), levels)
        width = np.maximum((high - low) / 2, sd)
        widest = np.argsort(-width / sd)[:MOST_COVERED_BY_PRIORS]
        spread = np.vstack([np.ones(dim, bool), np.eye(dim, dtype=bool)[widest]])
        centres = np.linalg.solve(main.root, (spread * (middle - main.point)).T).T
        scales = np.where(spread, width, BESIDE_PRIOR_SDS * sd)
        roots = np.linalg.inv(main.root) * scales[:, None]
        # Cholesky factors by QR, since squaring such unequal scales would lose the small ones.
        triangles = np.linalg.qr(roots.swapaxes(1, 2))[1].swapaxes(1, 2)
        triangles *= np.sign(np.diagonal(triangles, 0, 1, 2))[:, None]
        count = len(spread)
        return StudentMixture(np.full(count, 1 / count), centres, triangles, np.full(count, 4.0))

    def run(self, rng: np.random.Generator) -> Assessed | None:
        """A third of the budget adapts the mixture, and two thirds go to the final sample."""
        posterior, request = self.approximation.posterior, self.approximation.request
        if (affordable := self._affordable_points()) < SMALLEST_ROUND:
            return None
        main, dim = self.approximation.mode, posterior.target.dim
        space = main.whiten(posterior.target)

        def log_target(points: Array) -> Array:
            report_stage("Repairing")
            return space.value(points)

        count = 2 ** np.ceil(np.log2(ROUND_POINTS_PER_ENTRY * dim**2))
        count = min(int(np.clip(count, SMALLEST_ROUND, LARGEST_ROUND)), affordable // 8)
        rounds = min(MOST_ROUNDS, affordable // (3 * count))
        kept = KEPT_SHARE if self._searches_priors else 0.0
        first = self._first_proposal()
        mixture, share = adapt(log_target, first, count, rounds, rng, kept_share=kept)

        limit = max(min(affordable * 2 // 3, largest_sample(posterior, request)), 2 * request.draws)
        points, log_weights = np.zeros((0, dim)), np.zeros(0)
        for _ in range(MOST_TOP_UPS):
            extra = int(min(wanted_points(request, share, MARGIN), limit)) - len(points)
            if extra < len(points) / 2:
                break
            new = mixture.sample(extra, rng)
            points = np.vstack([points, new])
            log_weights = np.append(log_weights, log_target(new) - mixture.log_density(new))
            share = 1 / np.square(normalised(log_weights)).sum() / len(points)
        if not np.isfinite(log_weights).any():
            return None
        log_weights -= 0.5 * main.logdet
        earlier = self.before.sample.margins
        return Assessed.reweighted(posterior, space.original(points), log_weights, earlier)
