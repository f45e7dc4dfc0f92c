"""Repairs a nested fit by weighting a larger sample by the joint density.

That removes the error of the inner step and of interpolation alike. It works while the effects'
small errors, added up over all of them, leave the weights a useful effective share.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...budget import MOST_BALANCED_SCALARS, NESTED_REPAIR_SECONDS, REWEIGHTING_SECONDS, URGENCY
from ...problem.progress import report_stage
from ...problem.request import CHEAP_SHARE, JOINT_TOLERANCE, NEARLY_UNRELIABLE
from ...weights import HEAVY_WEIGHTS
from ..approximation import Approximation
from ..assessed import Assessed
from ..check import Check
from ..nested import NestedApproximation
from ..sample import largest_sample, wanted_points

# The sample aims at a standard error this many times below the aim.
MARGIN = 2.0
# Times 1 / √size, the gap that noise alone leaves 95% of the time (Kolmogorov's 1.36, rounded).
NOISE_LEFT = 1.3
# With power tails the weights are bounded, and have kept about the first effective share. Below
# the second, the check's weights are uneven for other reasons than the tails.
HEAVY_SHARE, LEAST_HEAVY_SHARE = 0.3, 0.01


@dataclass(frozen=True)
class JointReweighting:
    approximation: NestedApproximation
    before: Assessed
    share: float  # The effective share that the weights are expected to have.
    to_beat: float  # The error below which the repair is a gain.
    heavy: bool = False  # Whether the effects are drawn with power tails.

    @classmethod
    def if_needed(
        cls, approximation: Approximation, before: Assessed, check: Check
    ) -> JointReweighting | None:
        if not isinstance(approximation, NestedApproximation):
            return None
        request = approximation.request
        share = check.weights.share * approximation.outer.evidence.share
        # Quadrature leaves little error but in the tails, which its maps make normal.
        if (
            approximation.nesting.by_quadrature
            and check.weights.pareto_k > HEAVY_WEIGHTS
            and share > LEAST_HEAVY_SHARE
        ):
            to_beat = max(before.worst, 2 * request.aim)
            return cls(approximation, before, HEAVY_SHARE, to_beat, heavy=True)
        # Over many effects the distance is always large, so it counts only when asked to be small.
        is_tight = request.joint_tolerance < JOINT_TOLERANCE
        if is_tight and check.distance > request.joint_tolerance and share > CHEAP_SHARE:
            return cls(approximation, before, share, max(before.worst, 2 * request.aim))
        # Reweighting undoes the stratification, which thinning restores for only so many scalars.
        all_balanced = len(before.sample.rows) <= MOST_BALANCED_SCALARS
        worthwhile = request.aim * (1 if all_balanced else 2)
        if not before.worst > np.hypot(worthwhile, before.sample.noise):
            return None
        return cls(approximation, before, share, before.worst)

    def is_better(self, repaired: Assessed) -> bool:
        return repaired.worst < self.to_beat

    def run(self, rng: np.random.Generator) -> Assessed | None:
        posterior, request = self.approximation.posterior, self.approximation.request
        conditional = self.approximation.conditional
        cost = conditional.cost + posterior.target.cost.value
        cost += REWEIGHTING_SECONDS * len(posterior.scalar_labels)
        urgency = URGENCY if self.before.worst > NEARLY_UNRELIABLE * request.tolerance else 1
        affordable = NESTED_REPAIR_SECONDS * request.budget_scale * urgency / cost
        wanted = wanted_points(request, self.share, MARGIN)
        count = int(min(wanted, affordable, largest_sample(posterior, request)))
        size = count * self.share
        if NOISE_LEFT / np.sqrt(max(size, 1)) > self.to_beat or size < request.draws / 2:
            return None
        report_stage("Repairing")
        points, log_density = self.approximation.widened(
            self.before.sample, count, rng, heavy=self.heavy
        )
        log_weights = posterior.target.value(points) - log_density
        return Assessed.reweighted(posterior, points, log_weights, self.before.sample.margins)
