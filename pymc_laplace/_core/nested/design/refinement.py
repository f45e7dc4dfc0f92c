"""Follows a bent outer density with few inner solves, by adding nodes where its mass is."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ...budget import KEPT_ELEMENTS, LONG_STEP_SECONDS
from ...linalg.dense import cholesky
from ...marginals.from_sample import smooth_quantiles
from ...marginals.quantiles import CENTRE, SPACING, Quantiles
from ...problem.progress import report_stage
from ...problem.request import Request
from ...problem.target import Array
from ...sampling.bins import binned_ranks, cumulative
from ...sampling.copula import Copula
from ...sampling.student_mixture import StudentMixture, fit_mixture, tempered
from ...weights import effective_size, normalised
from ..inner.solver import STAGE, Solutions
from ..outer.cholesky_transform import TransformedCopula
from ..outer.density import ROUGH, OuterDensity
from .design import (
    FEWEST_PER_COORDINATE,
    LARGEST_LEFT_OUT,
    SETTLED_PARTS,
    Design,
    interpolation_error,
)
from .surrogate import Surrogate
from .warp import MOST_CROSSED, Bends

CANDIDATES = 8192  # Points of the surrogate from which a round fits its proposal and picks nodes.
FEWEST_EFFECTIVE = 400  # Of them. Weights are tempered until so many count.
# Of the change that the last round made to a marginal, the share that is taken to remain.
REMAINING_CHANGE = 0.5
FEWEST_ROUNDS = 2  # The first nodes need not reach the tails, so neither need the second.
GROWTH = 0.4  # Each round adds this share of the nodes so far.
OPEN_FROM = 10  # Nodes from the centre: the normal score 1.
MOST_EXCESS = 0.5  # Nats by which an importance weight may pass the largest at any node.
# Probes look for mass beyond the nodes. All three are tuned, as in ``surrogate``.
PROBE_HEIGHT = 4.0  # Nats above the surrogate's floor, of a node from which one may start.
PROBE_GAIN = 2.0  # Nats that each sd outwards counts for, in the choice of that node.
PROBE_STEPS = np.array([1.0, 3.0, 6.0])  # Sds by which they go on.
FEW_COORDINATES = 5  # With more, one node a side is probed from, not two.
WIDE = 1.5  # The first proposal's variance, in the copula's scores.


def _with_open_tails(margins: Quantiles) -> Quantiles:
    """Tails at least as long as a normal's. A sample that ends abruptly would make a wall."""
    x, slope = margins.x.copy(), margins.slope.copy()
    for tail, sign in (
        (np.s_[:, CENTRE + OPEN_FROM :], 1),
        (np.s_[:, CENTRE - OPEN_FROM :: -1], -1),
    ):
        slope[tail] = np.maximum.accumulate(slope[tail], axis=1)
        rises = SPACING * (slope[tail][:, 1:] + slope[tail][:, :-1]) / 2
        x[tail][:, 1:] = x[tail][:, :1] + sign * np.cumsum(rises, axis=1)
    return Quantiles(x, slope)


def refitted(copula: TransformedCopula, points: Array, weights: Array) -> TransformedCopula:
    """The Gaussian copula of a weighted sample. A margin that cannot be smoothed is kept."""
    if effective_size(weights) < 2:  # Too few for a covariance.
        return copula
    transformed = copula.transform.from_model(points)[0]
    margins = smooth_quantiles(transformed.T, weights, open_tails=True)
    lumpy = np.flatnonzero(np.isnan(margins.x[:, 0]))
    margins = margins.replacing(lumpy, copula.margins[lumpy])
    margins = _with_open_tails(margins)
    scores = Copula(margins, np.eye(len(margins))).margin_scores(transformed)[0]
    root = cholesky(np.atleast_2d(np.cov(scores.T, aweights=weights)))
    if not np.isfinite(root).all():  # A point lies beyond any score.
        return copula
    return TransformedCopula(margins, root, copula.transform)


@dataclass(frozen=True)
class ScoreMixture:
    """A mixture in a copula's scores, where it has only the dependence left to follow."""

    copula: TransformedCopula
    mixture: StudentMixture

    @classmethod
    def fitted(
        cls, copula: TransformedCopula, points: Array, weights: Array, rng: np.random.Generator
    ) -> ScoreMixture:
        counts = weights > 0
        copula = refitted(copula, points[counts], weights[counts])
        scores = copula.pull(points[counts])[0]
        return cls(copula, fit_mixture(scores, weights[counts], [], rng))

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Outer points, their scores and their log-density."""
        scores = self.mixture.sample(count, rng)[rng.permutation(count)]
        outer, log_volume = self.copula.push(scores)
        return outer, scores, self.mixture.log_density(scores) - log_volume

    def log_density(self, outer: Array) -> Array:
        scores, log_volume = self.copula.pull(outer)
        return self.mixture.log_density(scores) - log_volume


def _flattening(dim: int) -> float:
    """The power of the density that nodes are drawn from, so that they spread as a design's do."""
    return Design.spread(dim) ** -2


class Refinement:
    """The nodes so far, newest first, with the surrogate and the proposal fitted to them."""

    def __init__(self, density: OuterDensity, copula: TransformedCopula, peak: float) -> None:
        self._density, self._peak, self._rng = density, peak, np.random.default_rng(0)
        self.power, dim = _flattening(density.dim), density.dim
        wide = StudentMixture.guarded(np.ones(1), np.zeros((1, dim)), WIDE * np.eye(dim)[None])
        self.proposal = ScoreMixture(copula, wide)
        self._points, self._values = np.zeros((0, dim)), np.zeros(0)
        self._bends: Bends | None = None

    def add(self, solutions: Solutions) -> tuple[Array, Array]:
        """Gives the transformed points and their exact log-densities."""
        points, log_volume = self._density.transform.from_model(solutions.outer)
        values = self._density.values(solutions) + log_volume
        solved = np.isfinite(values)
        self._points = np.vstack([points[solved], self._points])
        self._values = np.append(values[solved], self._values)
        return points, values

    def fit(self, *, keep_bends: bool = False) -> None:
        report_stage(STAGE)
        bends = self._bends if keep_bends else None
        self._surrogate = Surrogate(self._points, self._values, self._peak, bends)
        self._bends = self._surrogate.bends

    def log_target(self, outer: Array, power: float = 1.0) -> Array:
        """A ``power`` of the surrogate, as a log-density of the model's coordinates.

        It is held under a multiple of the proposal, so that a stray bulge cannot take the mass.
        """
        transform = self._density.transform
        nodes, log_volume = transform.to_model(self._points)
        largest = np.nanmax(power * self._values - log_volume - self.proposal.log_density(nodes))
        points, log_volume = transform.from_model(outer)
        ceiling = self.proposal.log_density(outer) + largest + MOST_EXCESS
        values = np.minimum(power * self._surrogate(points) - log_volume, ceiling)
        return np.where(np.isnan(values), -np.inf, values)

    def adapt(self, power: float) -> tuple[Array, Array]:
        """Refits the proposal to this ``power`` of the surrogate. Gives the weighted points."""
        report_stage(STAGE)
        outer, _, log_density = self.proposal.propose(CANDIDATES, self._rng)
        weights = tempered(self.log_target(outer, power) - log_density, FEWEST_EFFECTIVE)[0]
        self.proposal = ScoreMixture.fitted(self.proposal.copula, outer, weights, self._rng)
        return outer, weights

    def next_nodes(self, count: int) -> Array:
        outer, weights = self.adapt(self.power)
        # A weighted sample without replacement, by exponential clocks.
        return outer[np.argsort(self._rng.exponential(size=len(weights)) / weights)[:count]]

    def probes(self) -> Array:
        """Outer points beyond the outermost high nodes, along each coordinate and to each side."""
        is_high = self._values >= min(self._surrogate.floor + PROBE_HEIGHT, np.median(self._values))
        points, values = self._points[is_high], self._values[is_high]
        width = points.std(axis=0)
        axes = np.vstack([np.eye(len(width)), -np.eye(len(width))])
        merit = values + PROBE_GAIN * axes @ (points / width).T
        starts = points[np.argsort(-merit, axis=1)[:, : 1 + (len(width) <= FEW_COORDINATES)]]
        steps = PROBE_STEPS[:, None, None, None] * axes[:, None]
        steps = steps + 0.02 * self._rng.normal(size=(len(steps), *starts.shape))  # No two alike.
        return self._density.transform.to_model((starts + width * steps).reshape(-1, len(width)))[0]

    def error_at(self, points: Array, values: Array) -> float:
        """What the surrogate's errors at new nodes would cost a distribution function."""
        solved = np.isfinite(values)
        if not solved.any():
            return 1.0
        values, predicted = values[solved], self._surrogate(points[solved])
        weights = normalised(np.maximum(values, predicted) - self.power * predicted)
        errors = (values - predicted).clip(-LARGEST_LEFT_OUT, LARGEST_LEFT_OUT)
        size = effective_size(weights) / len(weights) * len(self._values)
        return interpolation_error(np.sqrt(weights @ np.square(errors - weights @ errors)), size)

    def refit(self, *, keep_bends: bool) -> float:
        """Gives the largest change that the new nodes make to a distribution function."""
        outer, _, log_density = self.proposal.propose(CANDIDATES // 2, self._rng)
        before = normalised(self.log_target(outer) - log_density)
        self.fit(keep_bends=keep_bends)
        change = normalised(self.log_target(outer) - log_density) - before
        return float(np.abs(cumulative(binned_ranks(outer), change)).max())


class RefinedDesign(Design):
    """The outer density is a surrogate times exp(ε₀). Its nodes were drawn, round by round, from
    a flattened form of it, and ``error`` comes from nodes that it had not yet seen."""

    fresh_seconds = LONG_STEP_SECONDS

    def __init__(
        self,
        density: OuterDensity,
        state: Refinement,
        solutions: Solutions,
        error: float,
        request: Request,
    ) -> None:
        super().__init__(density, state.proposal.copula, solutions, request)
        self._state, self._error = state, error
        values = self.log_outer(self.solutions.outer, self.nodes.nodes)
        self.node_weights = normalised((1 - state.power) * values)

    def log_outer(self, outer: Array, scores: Array) -> Array:
        return self._state.log_target(outer) + self.epsilon(scores)

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        return self._state.proposal.propose(count, rng)

    @property
    def error(self) -> float:
        return self._error

    def failed_shares(self, failed: Array) -> Array:
        state = self._state
        own, every = (
            (1 - state.power) * state.log_target(x) for x in (failed, self.attempted.outer)
        )
        return np.exp(own - np.logaddexp.reduce(every))


def refine(
    density: OuterDensity,
    copula: TransformedCopula,
    first: Solutions,
    peak: float,
    most: int,
    request: Request,
) -> RefinedDesign:
    """From the ``first`` nodes, up to about ``most``. ``peak`` is the value at the mode.

    Each round draws nodes from the surrogate and solves at them, which measures its error before
    it learns from them. Probes look for mass beyond the nodes, and any that they find shows as a
    change in the marginals. The rounds end once both are small.
    """
    state, nodes, error = Refinement(density, copula, peak), first, np.inf
    fewest = FEWEST_PER_COORDINATE * density.dim
    storable = max(KEPT_ELEMENTS // (2 * density.inner.structure.n_entries), fewest)
    count, new = len(first.outer), first
    state.add(first)
    state.fit()
    state.adapt(state.power)
    for done in itertools.count():
        if done >= FEWEST_ROUNDS and (error < request.aim / SETTLED_PARTS or count >= most):
            break
        density.remember(new, most=count)
        new = density.solve(state.next_nodes(max(int(GROWTH * count), fewest)), ROUGH)
        count, is_close = count + len(new.outer), error < request.tolerance
        error = state.error_at(*state.add(new))
        # The first nodes were not drawn from the surrogate, so they could not be weighted.
        nodes = Solutions.joined([new, nodes[: storable * (done > 0)]])[:storable]
        state.add(density.solve(state.probes(), ROUGH, max_steps=15))
        change = state.refit(keep_bends=is_close or (done > 0 and density.dim > MOST_CROSSED))
        error = max(error, REMAINING_CHANGE * change)
    density.remember(nodes[:1])
    state.adapt((1 + state.power) / 2)
    return RefinedDesign(density, state, nodes, error, request)
