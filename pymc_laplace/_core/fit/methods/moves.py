"""Gives each nested draw a few exact transitions, where there are too many effects for weights.

A nested draw skews each whitened coordinate by itself. A linear predictor that is a sum of several,
as on a map, then lacks most of its skewness, and the small errors of many effects add up in their
total. Transitions that leave ``p(x | θ, y)`` unchanged mend both, as in the resample-move of Gilks
and Berzuini (2001). Each outer point stays, so no chain has to mix over those.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...budget import SPECIAL_SECONDS
from ...chains.rotation import QUARTER_TURN, Scores, transition
from ...nested.draws.drift import MOST_LEFT_OUT
from ...nested.draws.latent_map import seconds_per_use, whole_points
from ...problem.posterior import Posterior
from ...problem.target import Array
from ...sampling.sobol import ScoreRows
from ..assessed import FEWEST_EFFECTIVE, Assessed
from ..nested import CONVERGING_ERROR, NestedApproximation
from .chains import is_a_guide
from .laplace import NestedLaplace
from .method import Method

KICKS = 2  # Nine in ten transitions of a few thousand effects are then accepted.
USUAL_ACCEPTANCE = 0.9


def _remaining(accepted: float) -> float:
    """The share of an error that one transition leaves. A quarter turn removes all but the orders
    that the drift check leaves out. That fails for a large error, as under heavy tails."""
    return 1 - accepted * (1 - MOST_LEFT_OUT)


class HamiltonianMoves(Method):
    name = "Hamiltonian moves"

    @property
    def _nested(self) -> NestedApproximation | None:
        found = self.candidates.approximations.get(NestedLaplace.name)
        return found if isinstance(found, NestedApproximation) else None

    def _transitions(self, nested: NestedApproximation, goal: float) -> float:
        answer = self.candidates.answers[NestedLaplace.name]
        room = goal**2 - nested.predicted_outer_error**2
        if not room > 0 or answer.worst > CONVERGING_ERROR:
            return math.inf
        share = math.sqrt(room) / answer.bound
        return max(math.ceil(math.log(share, _remaining(USUAL_ACCEPTANCE))), 1)

    def price(self, goal: float) -> float:
        if not (nested := self._nested) or self.name in self.candidates.work:
            return math.inf
        answer, inner = self.candidates.answers[NestedLaplace.name], nested.nesting.inner
        is_doubtful = answer.has_impossible_points or answer.unseen or not is_a_guide(answer)
        if is_doubtful or nested.check.weights.size > FEWEST_EFFECTIVE:
            return math.inf
        gradients = 1 + KICKS * self._transitions(nested, goal)
        each = gradients * (inner.target.cost.gradient + seconds_per_use(inner))
        each += nested.conditional.cost + SPECIAL_SECONDS * len(self.posterior.scalar_labels)
        return len(nested.outer_points) * each

    def _moved(self, nested: NestedApproximation, transitions: int) -> tuple[Array, Array]:
        """The points, and the share of each transition that was accepted. Momenta become the
        positions, so they are spread as evenly."""
        outer, dim, rng = nested.outer_points, nested.nesting.inner.dim, self.rng
        starts, *momenta = (ScoreRows(len(outer), dim, rng) for _ in range(transitions + 1))
        orders = [rng.permutation(len(outer)) for _ in range(transitions + 1)]
        points, accepted = np.empty((len(outer), self.posterior.target.dim)), np.zeros(transitions)
        for rows in nested.conditional.batches(outer):
            maps = nested.conditional.maps(outer[rows], len(rows) / len(outer))
            scores = Scores.at(maps, starts[orders[-1][rows]])
            angles = np.full((len(rows), 1), QUARTER_TURN / KICKS)
            for k, own in enumerate(momenta):
                before = scores.log_weight
                scores = transition(maps, scores, own[orders[k][rows]], angles, KICKS, rng)[0]
                accepted[k] += np.count_nonzero(scores.log_weight != before) / len(outer)
            points[rows] = whole_points(maps, scores.normal)
        return points, accepted

    def steps(self) -> Iterator[Assessed]:
        nested = self._nested
        assert nested is not None
        points, accepted = self._moved(nested, int(self._transitions(nested, self.candidates.goal)))
        remaining = math.prod(map(_remaining, accepted))

        def reassess(posterior: Posterior) -> Assessed:
            sample = nested.sample_of(points, posterior)
            return nested.assess(sample, nested.check.of(sample), remaining)

        self.modes, answer = nested.modes, nested.concluded(reassess(self.posterior), reassess)
        yield nested.with_joint_error(answer, remaining * nested.joint_error())
