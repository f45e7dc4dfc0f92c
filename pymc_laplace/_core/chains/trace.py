"""The states that chains have passed through since they warmed up."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..budget import ELEMENT_SECONDS, KEPT_ELEMENTS, SPECIAL_SECONDS
from ..problem.meter import measured, spend
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array, Target
from ..sampling.bins import CUTS, binned
from .kernel import Kernel
from .mixing import DROPPED_SHARE, Mixing

FEWEST_CHAINS = 32  # Fewer could not judge their own mixing.
MOST_CHAINS = 64
COSTLY_GRADIENT_SECONDS = 1e-4  # Above this, more chains no longer share the cost of a call.
FEWEST_TRANSITIONS = 24
KEPT_POINTS = 2**14  # At the default tolerance.
MOST_WATCHED_SCALARS = 200  # They decide when chains stop. All are judged afterwards.
# A region in which this share of the transitions diverge may hold twice that share of the mass,
# unseen (calibrated on funnels, against quadrature).
MASS_PER_DIVERGENCE = 2.0
MOST_SHORTENINGS = 3  # Of the step, to be rid of divergences.


@dataclasses.dataclass(frozen=True)
class Run:
    """The states are shuffled, so that the leading ones come from all through the chains."""

    times: Array  # (draws,): the order in which they came.
    points: Array  # (draws, chains, dim)
    diverging: Array  # (draws, chains)
    unseen: float  # The share of the mass that divergences may hide.


def chain_count(target: Target) -> int:
    each = target.cost.gradient + ELEMENT_SECONDS * target.dim
    return MOST_CHAINS if each < COSTLY_GRADIENT_SECONDS else FEWEST_CHAINS


def _watched_scalars(posterior: Posterior) -> Array:
    """Small variables, which hold the scales that mix slowly, and a spread of the rest."""
    count = len(posterior.scalar_labels)
    small = posterior.smallest_variables(np.ones(count, bool), MOST_WATCHED_SCALARS // 2)
    return np.union1d(small, np.linspace(0, count - 1, MOST_WATCHED_SCALARS // 2).astype(int))


class Trace:
    """Every ``stride``-th state, with the stride doubled whenever the memory is full."""

    def __init__(self, kernel: Kernel, posterior: Posterior, request: Request) -> None:
        self._kernel, self._request, chains = kernel, request, len(kernel.points)
        self._report, self._watched = posterior.report, _watched_scalars(posterior)
        most = min(KEPT_POINTS * max(request.effort, 1), KEPT_ELEMENTS / posterior.target.dim)
        self._most = 2 * int(max(most, 3 * request.draws) // (2 * chains))
        # So that there is a point for every draw.
        self._shortest = int(request.draws / chains / (1 - DROPPED_SHARE)) + 2
        self._shortenings = 0
        self._clear()

    def _clear(self) -> None:
        self._states: list[tuple[Array, ...]] = []
        self._stride, self._divergent, self.transitions, self.seconds = 1, 0.0, 0, 0.0

    @property
    def unseen(self) -> float:
        return MASS_PER_DIVERGENCE * self._divergent / self.transitions

    @property
    def has_states(self) -> bool:
        """Enough for each half of a chain to have two."""
        return len(self._states) >= 4

    def begin(self, rng: np.random.Generator) -> None:
        """It begins again with a shorter step while divergences would count in the error."""
        self.extend(FEWEST_TRANSITIONS, rng)
        while self._shortenings < MOST_SHORTENINGS and self.unseen >= self._request.aim:
            self._shortenings += 1
            self._kernel.shorten_step()
            self._clear()
            self.extend(FEWEST_TRANSITIONS, rng)

    @property
    def shortfall(self) -> float:
        """How many times as long it must be, to fill the draws."""
        return self._shortest / self.transitions

    def extend(self, transitions: float, rng: np.random.Generator) -> None:
        while self.transitions < transitions:
            self.seconds += measured(lambda: self._kernel.step(rng))[1]
            self.transitions += 1
            self._divergent += float(self._kernel.diverged.mean())
            if self.transitions % self._stride == 0:
                points = self._kernel.points
                values = self._report(points)[:, self._watched]
                self._states.append((points, self._kernel.diverged, values))
            if len(self._states) >= self._most:
                self._states, self._stride = self._states[1::2], 2 * self._stride

    @property
    def _kept(self) -> list[tuple[Array, ...]]:
        return self._states[int(DROPPED_SHARE * len(self._states)) :]

    def run(self) -> Run:
        kept = self._kept
        times = np.random.default_rng(0).permutation(len(kept))
        points, diverging = (np.stack([kept[k][part] for k in times]) for part in (0, 1))
        return Run(times, points, diverging, self.unseen)

    def mixing(self) -> Mixing:
        """Of the watched scalars."""
        values = np.stack([state[2] for state in self._kept])
        spend(SPECIAL_SECONDS * values.size)
        flat = values.reshape(-1, values.shape[2]).T
        bins = binned(flat, np.quantile(flat, CUTS, axis=1, method="lower").T)
        return Mixing.of(bins.reshape(len(flat), *values.shape[:2]))
