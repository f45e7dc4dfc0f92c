"""Importance sampling from a Laplace approximation, in a sample that grows until it is enough.

It is exact in the limit, and works while the approximation's errors, added up over all coordinates,
leave the weights a useful effective share.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ...budget import LOOK_SECONDS, PASS_SECONDS, POINT_SECONDS, SPECIAL_SECONDS, STEP_SECONDS
from ...problem.posterior import Posterior
from ...problem.progress import report_stage
from ...problem.target import Array
from ...sampling.bins import typical_multiplier
from ...sampling.student_mixture import adapt, fit_mixture, flattened
from ...weights import effective_size
from ..assessed import FEWEST_EFFECTIVE, Assessed
from ..check import HOPELESS_SIZE
from ..direct import DirectApproximation
from ..nested import NestedApproximation
from ..proposal import KEPT_SHARE, first_proposal
from ..sample import largest_sample
from .laplace import DirectLaplace, NestedLaplace, NestedQuadrature
from .method import Method

STAGE = "Importance sampling"
POINTS_PER_DRAW = 2.5  # Effective ones, so that few draws repeat a point.
FEWEST_PER_DRAW = 0.5  # With fewer, most draws would.
WANTED_SHARE = 0.7  # Of the aim: the error for which a cheap sample is sized.
LEAST_GROWTH = 2  # Each answer sorts the whole sample again.
# A round of adaptation has this many points for each entry of a covariance matrix, within limits.
ROUND_POINTS_PER_ENTRY = 30
SMALLEST_ROUND = 512
USUAL_ROUND = 4096
LARGEST_ROUND = 32768
USUAL_ROUNDS = 3
MOST_ROUNDS = 12
# The effective share that adaptation, or power tails, have typically reached on the calibration.
USUAL_SHARE = 0.3
MOST_RECOVERED = 20  # In more dimensions, adaptation does not recover from collapsed weights.


class _ImportanceSampling(Method):
    follows: ClassVar[str]  # The method whose approximation it corrects.
    most_growth = math.inf  # Of the sample, from one answer to the next.
    _count = 0  # Of the points so far.
    _share: float | None = None  # The effective share, once it has been measured.

    @property
    def _approximation(self) -> Any:
        return self.candidates.approximations[self.follows]

    @abstractmethod
    def _expected_share(self) -> float: ...

    @abstractmethod
    def _proposal_seconds(self) -> float:
        """For drawing one point, with its density."""

    @property
    def _point_seconds(self) -> float:
        summaries = SPECIAL_SECONDS * len(self.posterior.scalar_labels)
        return self.posterior.target.cost.value + self._proposal_seconds() + summaries

    def _points_for(self, error: float, per_draw: float) -> float:
        """A distribution function from n effective points has a standard error of ½ / √n."""
        share = self._expected_share() if self._share is None else self._share
        if not share > 0:
            return math.inf
        multiplier = typical_multiplier(len(self.posterior.scalar_labels))
        points = max((0.5 * multiplier / error) ** 2, per_draw * self.request.draws) / share
        if latest := self.candidates.answers.get(self.name):
            growth = np.clip((latest.worst / error) ** 2, LEAST_GROWTH, self.most_growth)
            points = max(points, self._count * growth)
        return points

    def _next_count(self, goal: float) -> float:
        """Enough for the ``goal``, and for the aim as far as that doubles a small fit's work."""
        needed = self._points_for(goal, FEWEST_PER_DRAW)
        if needed > (largest := largest_sample(self.posterior, self.request)):
            return math.inf
        wanted = self._points_for(WANTED_SHARE * self.request.aim, POINTS_PER_DRAW)
        seconds = np.clip(sum(self.candidates.work.values()), LOOK_SECONDS, STEP_SECONDS)
        cheap = seconds * self.request.effort / self._point_seconds
        return max(needed, min(wanted, cheap, largest))

    def price(self, goal: float) -> float:
        if self.follows not in self.candidates.approximations:
            return math.inf
        needed = self._points_for(goal, FEWEST_PER_DRAW)
        return needed * self._point_seconds if self._next_count(goal) < math.inf else math.inf

    def _answer(self, points: Array, log_weights: Array) -> Assessed | None:
        approximation = self._approximation
        if not np.isfinite(log_weights).any():
            self._share = 0.0
            return None

        def reassess(posterior: Posterior) -> Assessed:
            margins = approximation.analytic_margins(posterior)
            return Assessed.reweighted(posterior, points, log_weights, margins)

        margins = approximation.own_sample.margins
        assessed = Assessed.reweighted(approximation.posterior, points, log_weights, margins)
        self.modes, self.has_trend = approximation.modes, assessed.is_sound
        self._count, self._share = len(points), assessed.statistics.effective_share
        answer: Assessed = approximation.concluded(assessed, reassess)
        return answer


class AdaptiveImportanceSampling(_ImportanceSampling):
    """From a Student-t mixture that starts at every known mode, and adapts to the posterior.

    It works in up to a few dozen dimensions: beyond, no mixture that can be fitted keeps the
    weights from collapsing.
    """

    name = "importance sampling"
    follows = DirectLaplace.name
    most_growth = 4.0  # A better mixture usually gains more than the points do.

    def _expected_share(self) -> float:
        direct: DirectApproximation = self._approximation
        weights, is_large = direct.check.weights, self.posterior.target.dim > MOST_RECOVERED
        if is_large and not (direct.has_remote_mass or direct.modes.plateau):
            return weights.share * (weights.size >= HOPELESS_SIZE)
        return max(weights.share, USUAL_SHARE)

    def _proposal_seconds(self) -> float:
        return POINT_SECONDS + PASS_SECONDS * self.posterior.target.dim**2

    @property
    def _round(self) -> int:
        entries = self.posterior.target.dim**2
        wanted = np.clip(ROUND_POINTS_PER_ENTRY * entries, USUAL_ROUND, LARGEST_ROUND)
        each = self.posterior.target.cost.value + self._proposal_seconds()
        cheap = STEP_SECONDS * self.request.effort / (USUAL_ROUNDS * each)
        return int(2 ** np.log2(np.clip(cheap, SMALLEST_ROUND, wanted)).round())

    def price(self, goal: float) -> float:
        each = self.posterior.target.cost.value + self._proposal_seconds()
        return super().price(goal) + (self._share is None) * USUAL_ROUNDS * self._round * each

    def steps(self) -> Iterator[Assessed | None]:
        """A sample that falls short has met weights that the adaptation missed, so the next is
        drawn from a mixture that has learnt from it."""
        direct: DirectApproximation = self._approximation
        space = direct.mode.whiten(direct.posterior.target)

        def log_target(whitened: Array) -> Array:
            report_stage(STAGE)
            return space.value(whitened)

        first, kept_share = first_proposal(direct, self.candidates.answers[self.follows])
        mixture, self._share = adapt(
            log_target, first, self._round, MOST_ROUNDS, self.rng, kept_share=kept_share
        )
        yield None
        while True:
            points = mixture.sample(int(self._next_count(self.candidates.goal)), self.rng)
            values, log_proposal = log_target(points), mixture.log_density(points)
            yield self._answer(
                space.original(points), values - log_proposal - direct.mode.logdet / 2
            )
            weights = flattened(values, log_proposal, space.dim)[0]
            if effective_size(weights) > FEWEST_EFFECTIVE:
                mixture = fit_mixture(points, weights, [], self.rng).blended(mixture, KEPT_SHARE)


class SeriesReweighting(_ImportanceSampling):
    """Weights a nested sample by the joint density, which removes the error of the inner step and
    of interpolation alike."""

    name = "reweighting"
    follows = NestedLaplace.name

    def _expected_share(self) -> float:
        nested: NestedApproximation = self._approximation
        return USUAL_SHARE if nested.needs_power_tails else nested.effective_share

    def _proposal_seconds(self) -> float:
        return float(self._approximation.conditional.cost)

    def steps(self) -> Iterator[Assessed | None]:
        nested: NestedApproximation = self._approximation
        points, log_weights = np.zeros((0, self.posterior.target.dim)), np.zeros(0)
        while True:
            report_stage(STAGE)
            count = int(self._next_count(self.candidates.goal)) - len(points)
            new, log_density = nested.widened(count, self.rng, fresh=len(points) > 0)
            log_weights = np.append(log_weights, self.posterior.target.value(new) - log_density)
            points = np.vstack([points, new]) if len(points) else new
            yield self._answer(points, log_weights)


class QuadratureReweighting(SeriesReweighting):
    name = "reweighted quadrature"
    follows = NestedQuadrature.name
