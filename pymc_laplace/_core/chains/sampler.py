"""Runs chains until their error meets the aim, or plainly will not meet the tolerance."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..budget import (
    CHAINS_SECONDS,
    DEAR_GRADIENT_SECONDS,
    FEWEST_CHAINS,
    LEAPFROG_SECONDS,
    MOST_CHAIN_POINTS,
    MOST_CHAINS,
    MOST_WATCHED_SCALARS,
    SAMPLE_ELEMENTS,
)
from ..problem.posterior import Posterior
from ..problem.progress import OutOfTime
from ..problem.request import Request
from ..problem.target import Array, Target
from ..sampling.bins import CUTS, binned
from .kernel import Kernel
from .mixing import DROPPED_SHARE, Mixing

WARM_UP_SHARE = 0.3  # Of the whole budget, at most.
FEWEST_TRANSITIONS = 24
# The chains stop at this share of the tolerance. The aim itself would take twice as long, for an
# error below that of the 4,000 draws which are returned.
WANTED_SHARE = 0.6
# Once the ordinary budget is spent, this share is enough.
ACCEPTED_SHARE = 0.8
LONGEST_GROWTH, SHORTEST_GROWTH = 3.0, 1.25  # Of the chains' length between two looks at them.
# They are given up when even this many times what is left of the budget would not be enough. It is
# above 1, since early estimates include what is left of the start.
PATIENCE = 2.0
# Chains that are several times as long, yet hold under this many effective draws each and have
# kept this share of their error, are stuck or on different modes.
STUCK_PER_CHAIN, STUCK_ERROR = 1.5, 0.9
# A region in which this share of the transitions diverge may hold twice that share of the mass,
# unseen (calibrated on funnels, against quadrature).
MASS_PER_DIVERGENCE = 2.0
MOST_SHORTENINGS = 3  # Of the step, to be rid of divergences.


@dataclass(frozen=True)
class Run:
    points: Array  # (draws, chains, dim)
    divergent_share: float


def chain_count(target: Target) -> int:
    """Enough to repay a call and to judge mixing, and fewer where each gradient is dear."""
    each = target.cost.gradient + LEAPFROG_SECONDS * target.dim
    return MOST_CHAINS if each < DEAR_GRADIENT_SECONDS else FEWEST_CHAINS


def _watched_scalars(posterior: Posterior) -> Array:
    """Small variables, which hold the scales that mix slowly, and a spread of the rest."""
    count = len(posterior.scalar_labels)
    small = posterior.smallest_variables(np.ones(count, bool), MOST_WATCHED_SCALARS // 2)
    return np.union1d(small, np.linspace(0, count - 1, MOST_WATCHED_SCALARS // 2).astype(int))


class _Trace:
    """Every ``stride``-th state, with the stride doubled whenever the memory is full."""

    def __init__(self, kernel: Kernel, posterior: Posterior, most: int) -> None:
        self._kernel, self._before = kernel, dataclasses.replace(kernel.tally)
        self._report, self._watched = posterior.report, _watched_scalars(posterior)
        self._most, self._stride, self.transitions = most, 1, 0
        self._states: list[tuple[Array, Array]] = []

    @property
    def seconds(self) -> float:
        return self._kernel.tally.seconds - self._before.seconds

    @property
    def divergent_share(self) -> float:
        now, before = self._kernel.tally, self._before
        return (now.divergent - before.divergent) / (now.transitions - before.transitions)

    def extend(self, transitions: int, rng: np.random.Generator) -> None:
        while self.transitions < transitions:
            self._kernel.step(rng)
            self.transitions += 1
            if self.transitions % self._stride == 0:
                points = self._kernel.points
                self._states.append((points, self._report(points)[:, self._watched]))
            if len(self._states) >= self._most:
                self._states, self._stride = self._states[1::2], 2 * self._stride

    def _kept(self, part: int) -> Array:
        states = self._states[int(DROPPED_SHARE * len(self._states)) :]
        return np.stack([state[part] for state in states])

    def run(self) -> Run:
        return Run(self._kept(0), self.divergent_share)

    def mixing(self) -> Mixing:
        values = self._kept(1)
        flat = values.reshape(-1, values.shape[2]).T
        bins = binned(flat, np.quantile(flat, CUTS, axis=1, method="lower").T)
        return Mixing.of(bins.reshape(len(flat), *values.shape[:2]))


def _shortest_length(request: Request, chains: int) -> int:
    return max(FEWEST_TRANSITIONS, int(request.draws / chains / (1 - DROPPED_SHARE)) + 2)


def _first_trace(
    kernel: Kernel, posterior: Posterior, request: Request, seconds: float, rng: np.random.Generator
) -> _Trace:
    """It begins again with a shorter step while divergences would count in the error."""
    chains = len(kernel.points)
    most = MOST_CHAIN_POINTS * int(request.budget_scale + 1)
    most = max(min(most, SAMPLE_ELEMENTS // posterior.target.dim), 3 * request.draws)
    for shortenings in range(MOST_SHORTENINGS + 1):
        trace = _Trace(kernel, posterior, 2 * (most // (2 * chains)))
        trace.extend(FEWEST_TRANSITIONS, rng)
        is_clean = MASS_PER_DIVERGENCE * trace.divergent_share < request.aim
        if is_clean or shortenings == MOST_SHORTENINGS or kernel.tally.seconds > seconds / 2:
            break
        kernel.shorten_step()
    trace.extend(_shortest_length(request, chains), rng)
    return trace


def run_chains(
    kernel: Kernel, posterior: Posterior, request: Request, seconds: float, rng: np.random.Generator
) -> Iterator[Run]:
    """In at most about ``seconds``, nominal. Only some scalars are watched, so a caller who finds
    that the others fall short may ask for a longer run."""
    kernel.warm_up(WARM_UP_SHARE * seconds, rng)
    trace, earlier = _first_trace(kernel, posterior, request, seconds, rng), np.inf
    while True:
        mixing, spent = trace.mixing(), kernel.tally.seconds
        room = 1 + (seconds - spent) / trace.seconds
        ordinary_room = 1 + (CHAINS_SECONDS * request.budget_scale - spent) / trace.seconds
        needed = mixing.shortfall(ACCEPTED_SHARE * request.tolerance)
        wanted = max(min(mixing.shortfall(WANTED_SHARE * request.tolerance), ordinary_room), needed)
        is_stuck = mixing.per_chain.min() < STUCK_PER_CHAIN and mixing.worst > STUCK_ERROR * earlier
        if room < SHORTEST_GROWTH or needed > PATIENCE * room or is_stuck:
            break
        if needed <= 1 and wanted < SHORTEST_GROWTH:
            yield trace.run()
            wanted = LONGEST_GROWTH / 2
        growth = min(max(wanted, SHORTEST_GROWTH), LONGEST_GROWTH, room)
        earlier = mixing.worst
        try:
            trace.extend(int(growth * trace.transitions), rng)
        except OutOfTime:
            break
    yield trace.run()
