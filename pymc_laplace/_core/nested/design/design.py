"""One set of inner solves about the outer mode, between which everything else is interpolated."""

from __future__ import annotations

import functools

import numpy as np

from ...budget import INTERPOLATION_BATCH_ELEMENTS, LOOK_SECONDS, PASS_SECONDS
from ...chunks import run_counted, slices
from ...problem.errors import NoAnswerError
from ...problem.findings import Finding, Kind, method_failure, note
from ...problem.request import Request
from ...problem.target import Array
from ...sampling.copula import log_normal
from ...sampling.sobol import normal_scores
from ...weights import effective_size, normalised
from ..inner.solver import Solutions
from ..inner.step import NodeTerms
from ..outer.cholesky_transform import TransformedCopula
from ..outer.density import OuterDensity
from .interpolation import DROPPED_OF_MODES, DROPPED_OF_SHAPES, Interpolant, Interpolator

MOST_OUTER_POINTS = 2**21
FEWEST_PER_COORDINATE = 16  # Nodes, in a design and in each round that refines one.
LOWEST_RESIDUAL = -8.0  # Nats below the median. A node there has 0.03% of a typical one's weight.
MOST_OVERSHOOT = 0.5  # Nats by which the spline may rise above its highest node.
LEAST_SOLVED = 0.5  # The share of nodes that must be solved for a design to stand.
# The error of a distribution function, for an rms leave-one-out error r over n effective nodes, is
# r (SYSTEMATIC + CANCELLING / √n + MISSED_SHAPE r). All four are calibrated.
SYSTEMATIC, CANCELLING, MISSED_SHAPE = 0.004, 0.3, 0.08
LARGEST_LEFT_OUT = 3.0  # Nats, so that one stray node does not decide r.
# Of the tolerance. Failed solves that hold more of the outer mass than this fail the route.
FAILED_MASS_SHARE = 0.5
# Nodes are added until the error is a third of the aim, which adds 5% to a root sum of squares.
SETTLED_PARTS = 3


def interpolation_error(rms: float, size: float) -> float:
    """Small errors at nodes mostly cancel. Large ones are a missed shape, and do not."""
    return float(rms * (SYSTEMATIC + CANCELLING / np.sqrt(size) + MISSED_SHAPE * rms))


class Design:
    """The outer density is the ``copula``'s times an interpolated residual, times exp(ε₀).

    Interpolation works in the copula's independent scores. ε₀ and the conditional shapes vary
    slowly, so the leading nodes serve for them.

    The nodes stand in for the grid of Rue, Martino and Chopin (2009, section 3.1). They are Sobol
    points, so their number need not grow exponentially with the dimension. The residual must be
    smooth on the scale of their spacing; ``error`` measures that. For n nodes it costs n inner
    solves and O(n³), then O(n) a point.
    """

    largest_sample = MOST_OUTER_POINTS
    point_seconds = 0.0  # Of inner solves, for the density at one point.
    fresh_seconds = LOOK_SECONDS  # Allowed for solving afresh at draws that interpolate poorly.

    def __init__(
        self,
        density: OuterDensity,
        copula: TransformedCopula,
        solutions: Solutions,
        request: Request,
        earlier: NodeTerms | None = None,
    ) -> None:
        self.density, self.inner, self.copula = density, density.inner, copula
        is_solved = np.isfinite(solutions.log_density)
        self.attempted = solutions
        self.solutions = solutions if is_solved.all() else solutions[is_solved]
        if len(self.solutions.modes) < LEAST_SOLVED * len(solutions.modes):
            failed = solutions.outer[np.isnan(solutions.log_density)][0]
            raise NoAnswerError(self.inner.failure(failed, density.known.modes[0]))
        scores, log_volume = copula.pull(self.solutions.outer)
        self.nodes = Interpolator(scores)
        self.terms = density.step.at_nodes(self.solutions, density.known.modes[0], request, earlier)
        epsilon = self.terms.epsilon
        self.shape_nodes = self.nodes.leading(len(epsilon))
        self._epsilon = self.shape_nodes.coefficients(epsilon)
        self._epsilon_range = (epsilon.min(), epsilon.max())
        residual = self.solutions.log_density + self.terms.gain + log_volume - log_normal(scores)
        # How far a node lies below the rest does not matter, and would disturb the interpolation.
        self._residual = np.maximum(residual, np.median(residual) + LOWEST_RESIDUAL)
        self._coefficients = self.nodes.coefficients(self._residual)
        tilt = log_normal(scores) - log_normal(scores, self.spread(density.dim))
        self.node_weights = normalised(residual + tilt + self.epsilon(scores))

    @staticmethod
    def spread(dim: int) -> float:
        """The sd of the nodes' scores: above 1 to reach the tails, less so in many dimensions."""
        return 1 + 0.75 / max(dim, 1) ** 0.6

    def epsilon(self, scores: Array) -> Array:
        """Interpolated ε₀, kept within half its range of the values at the nodes."""
        low, high = self._epsilon_range
        margin = 0.5 * (high - low)
        return self.unbounded_epsilon(scores).clip(low - margin, high + margin)

    def unbounded_epsilon(self, scores: Array) -> Array:
        parts = slices(len(scores), INTERPOLATION_BATCH_ELEMENTS // len(self.shape_nodes.nodes))
        return np.concatenate([self.shape_nodes.basis(scores[r]) @ self._epsilon for r in parts])

    def log_ratio(self, scores: Array) -> Array:
        """The log of the unnormalised outer density over the copula's."""

        def run(rows: slice) -> Array:
            residual = self.nodes.basis(self.nodes.inside(scores[rows])) @ self._coefficients
            return residual.clip(max=self._residual.max() + MOST_OVERSHOOT) + self.epsilon(
                scores[rows]
            )

        count = len(self.nodes.nodes)
        return np.concatenate(
            run_counted(
                run,
                slices(len(scores), INTERPOLATION_BATCH_ELEMENTS // count),
                PASS_SECONDS * len(scores) * count,
            )
        )

    def log_outer(self, outer: Array, scores: Array) -> Array:
        """The unnormalised outer log-density at points, given with their scores."""
        return self.log_ratio(scores) + log_normal(scores) - self.copula.push(scores)[1]

    @functools.cached_property
    def scaled_modes(self) -> Interpolant:
        scales = self.density.scales(self.solutions.outer)
        return Interpolant(self.nodes, self.solutions.modes * scales, DROPPED_OF_MODES)

    @functools.cached_property
    def shape_parameters(self) -> Interpolant:
        return Interpolant(self.shape_nodes, self.terms.shape_parameters, DROPPED_OF_SHAPES)

    def misfit_at(self, scores: Array, at_nodes: Array) -> Array:
        """How poorly something is interpolated at these points, from the same at the nodes. One
        node may have been lucky, so its neighbours count too."""
        return at_nodes[self.nodes.neighbours].max(axis=1)[self.nodes.nearest(scores)]

    def guesses(self, scores: Array) -> Array:
        """Starting points for inner solves."""
        scores = self.nodes.inside(scores)
        return self.scaled_modes(scores) / self.density.scales(self.copula.push(scores)[0])

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Outer points that cover the outer density, their scores and their log-density."""
        spread = 1 + 0.4 * (self.spread(self.density.dim) - 1)
        # Shuffled, since two Sobol sequences are correlated row by row however they are scrambled.
        scores = spread * normal_scores(count, self.density.dim, rng)[rng.permutation(count)]
        outer, log_volume = self.copula.push(scores)
        return outer, scores, log_normal(scores, spread) - log_volume

    def weighted_sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Outer points, their scores, and log weights whose mean is the evidence."""
        outer, scores, log_density = self.propose(min(count, self.largest_sample), rng)
        return outer, scores, self.log_outer(outer, scores) - log_density

    @property
    def error(self) -> float:
        """Of an outer distribution function, from interpolation."""
        return self._error_from(self.left_out_errors.clip(-LARGEST_LEFT_OUT, LARGEST_LEFT_OUT))

    @property
    def left_out_errors(self) -> Array:
        return self.nodes.left_out_errors(self._residual)

    def _error_from(self, left_out: Array) -> float:
        rms = np.sqrt(self.node_weights @ left_out**2)
        return interpolation_error(rms, effective_size(self.node_weights))

    def failed_shares(self, failed: Array) -> Array:
        """The share of the outer mass that each of these nodes stands for, by the copula."""
        scores = self.copula.pull(failed)[0]
        tilt = log_normal(scores) - log_normal(scores, self.spread(self.density.dim))
        return np.exp(tilt) / len(self.attempted.outer)

    def failed_solves(self, request: Request) -> list[Finding]:
        """Weighs the nodes that are in the support and were not solved."""
        failed = self.attempted.outer[np.isnan(self.attempted.log_density)]
        failed = failed[np.array([self.density.is_possible(point) for point in failed], bool)]
        if not len(failed):
            return []
        shares = self.failed_shares(failed)
        share = shares.sum()
        nearest = self.inner.failure(failed[shares.argmax()], self.density.known.modes[0])
        record = method_failure if share > FAILED_MASS_SHARE * request.tolerance else note
        facts = {**nearest.facts, "count": len(failed), "share": share}
        return [record(Kind.INNER_SOLVES_FAILED, nearest.labels, **facts)]
