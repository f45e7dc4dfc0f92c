"""Chains for a nested fit, in the coordinates (outer point, normal scores of the latent block).

Those coordinates have no funnel. The scores move as in ``rotation``. The outer point moves with the
scores held, so the effects follow it (Knorr-Held and Rue's one-block move), and no gradient through
the interpolation is needed. The better the approximation, the nearer each transition is to an
independent draw.
"""

from __future__ import annotations

import numpy as np

from ..nested.design.design import Design
from ..nested.design.refinement import FEWEST_EFFECTIVE, refitted
from ..nested.draws.conditional import Conditional
from ..nested.draws.latent_map import (
    log_weights,
    seconds_per_use,
    whole_points,
)
from ..problem.target import Array
from ..sampling.copula import log_normal
from ..sampling.student_mixture import tempered
from .kernel import DIVERGENT_ENERGY, TARGET_ACCEPTANCE, Kernel, acceptance, jittered_steps
from .rotation import QUARTER_TURN, Scores, transition

FIRST_KICKS, MOST_KICKS = 3, 64
OUTER_MOVES = 2  # For each move of the scores. One costs about as much as two kicks.
# The outer move's angle is tuned to this. At a quarter turn it is an independence proposal.
OUTER_ACCEPTANCE = 0.35
WARM_UP_TRANSITIONS = 8
COPULA_POINTS = 4096


class BlockedKernel(Kernel):
    def __init__(
        self, design: Design, conditional: Conditional, count: int, rng: np.random.Generator
    ) -> None:
        """``count`` chains start from the design's outer density, to which a copula is fitted."""
        outer, _, log_weights = design.weighted_sample(COPULA_POINTS, rng)
        weights = tempered(log_weights, FEWEST_EFFECTIVE)[0]
        self._copula = refitted(design.copula, outer, weights) if outer.size else design.copula
        self._conditional, self.diverged = conditional, np.zeros(count, bool)
        self._scores = self._copula.pull(outer[rng.choice(len(outer), count, p=weights)])[0]
        self._outer, self._log_volume = self._copula.push(self._scores)
        self._maps = conditional.maps(self._outer)
        self._normal = rng.normal(size=(count, design.inner.dim))
        self._kicks, self._angle = float(FIRST_KICKS), QUARTER_TURN

    @staticmethod
    def transition_seconds(design: Design, conditional: Conditional) -> float:
        """Nominal, for one chain before any tuning."""
        cost, use = design.inner.target.cost, seconds_per_use(design.inner)
        kicks = (FIRST_KICKS + 1) * (cost.gradient + 2 * use)
        return kicks + (OUTER_MOVES + 1) * (cost.value + use + conditional.map_cost)

    @property
    def points(self) -> Array:
        return whole_points(self._maps, self._normal)

    def step(self, rng: np.random.Generator) -> None:
        self._move_outer(self._move_scores(rng)[0], rng)

    def shorten_step(self) -> None:
        self._kicks = min(2 * self._kicks, MOST_KICKS)

    def warm_up(self, seconds: float, rng: np.random.Generator) -> None:
        for k in range(WARM_UP_TRANSITIONS):
            log_weight, accepted = self._move_scores(rng)
            gain = 2.5 / np.sqrt(1 + k / 2)
            self._kicks *= np.exp(gain * (TARGET_ACCEPTANCE - accepted))
            self._kicks = float(np.clip(self._kicks, 1, MOST_KICKS))
            self._angle *= np.exp(gain * (self._move_outer(log_weight, rng) - OUTER_ACCEPTANCE))
            self._angle = min(self._angle, QUARTER_TURN)
        self._restart_impossible(rng)

    def _restart_impossible(self, rng: np.random.Generator) -> None:
        """A chain that began outside the support may not have found its way in."""
        inside = np.isfinite(log_weights(self._maps, self._normal))
        if inside.any() and not inside.all():
            source = np.where(
                inside, range(len(inside)), rng.choice(np.flatnonzero(inside), len(inside))
            )
            self._scores, self._log_volume = self._scores[source], self._log_volume[source]
            self._outer, self._normal = self._outer[source], self._normal[source]
            self._maps = self._conditional.maps(self._outer)

    def _move_scores(self, rng: np.random.Generator) -> tuple[Array, float]:
        """The log weights afterwards, and the mean acceptance of the usual trajectories."""
        kicks = int(np.ceil(self._kicks))
        angles, is_usual = jittered_steps(QUARTER_TURN / kicks, len(self._normal), rng)
        momenta = rng.normal(size=self._normal.shape)
        start = Scores.at(self._maps, self._normal)
        end, rise = transition(self._maps, start, momenta, angles, kicks, rng)
        self._normal, self.diverged = end.normal, rise > DIVERGENT_ENERGY
        return end.log_weight, float(acceptance(rise[is_usual]).mean())

    def _stiffness(self) -> Array:
        """Where the approximation is poor the scores lie far out, and suit no distant outer point.
        They are held while that moves, so its step may depend on them."""
        dim = self._normal.shape[1]
        excess = (np.square(self._normal).sum(axis=1) - dim) / np.sqrt(2 * dim)
        return np.maximum(excess, 1)

    def _move_outer(self, log_weight: Array, rng: np.random.Generator) -> float:
        """Crank-Nicolson proposals in the copula's scores, which leave its normal unchanged."""
        if not self._scores.shape[1]:
            return 1.0
        count, accepted = len(log_weight), 0.0
        log_weight = np.where(np.isfinite(log_weight), log_weight, -np.inf)
        for _ in range(OUTER_MOVES):
            angles = jittered_steps(self._angle / self._stiffness(), count, rng)[0]
            noise = rng.normal(size=self._scores.shape)
            scores = np.cos(angles) * self._scores + np.sin(angles) * noise
            outer, log_volume = self._copula.push(scores)
            proposed = log_weights(self._conditional.maps(outer), self._normal)
            gain = proposed + log_volume - log_normal(scores)
            gain -= log_weight + self._log_volume - log_normal(self._scores)
            taken = (rng.random(count) < acceptance(-gain)) & np.isfinite(proposed)
            self._scores[taken], self._log_volume[taken] = scores[taken], log_volume[taken]
            self._outer = np.where(taken[:, None], outer, self._outer)
            log_weight, accepted = np.where(taken, proposed, log_weight), accepted + taken.mean()
        self._maps = self._conditional.maps(self._outer)
        return accepted / OUTER_MOVES
