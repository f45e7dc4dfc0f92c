"""One set of inner solves about the outer mode, between which everything else is interpolated."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..budget import (
    CORRECTION_BATCH_ELEMENTS,
    CORRECTION_SECONDS,
    INTERPOLATION_BATCH_ELEMENTS,
    KERNEL_NANOSECONDS,
    LATENT_PROBE_SECONDS,
    MOST_OUTER_POINTS,
    ROOT_ENTRY_SECONDS,
)
from ..chunks import run_each, slices
from ..formulas.shun_mccullagh import Corrections, second_order
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, note, route_failure
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array, moved
from ..sampling.copula import Copula, log_normal
from ..sampling.sobol import normal_scores
from ..weights import effective_size, normalised
from .inner import Inner, Solutions
from .interpolation import Interpolator
from .outer import OuterDensity
from .shapes import skew_parameters, skewed

LOWEST_RESIDUAL = -8.0
ALL_CLASSES = 10**9


def correction_cost(inner: Inner, most_classes: int) -> float:
    count = inner.structure.probe_classes(most_classes)[0].max() + 1
    per_vector = (
        inner.target.cost.product
        + ROOT_ENTRY_SECONDS * inner.structure.n_parameters
        + LATENT_PROBE_SECONDS * inner.dim
    )
    return float(2 * count * (inner.target.cost.gradient + count * per_vector))


def corrections_at(inner: Inner, solutions: Solutions, most_classes: int) -> Corrections:
    classes, n_interior = inner.structure.probe_classes(most_classes)

    def run(rows: slice) -> tuple[Array, ...]:
        factor = inner.structure.factor(solutions.entries[rows])
        found = second_order(inner.target, solutions.points[rows], factor, classes, n_interior)
        return tuple(vars(found).values())

    size = CORRECTION_BATCH_ELEMENTS // (2 * (int(classes.max()) + 1) ** 2 * inner.dim)
    parts = map(run, slices(len(solutions.modes), size))
    return Corrections(*map(np.concatenate, zip(*parts, strict=True)))


def _recentred(inner: Inner, solutions: Solutions, corrections: Corrections) -> Corrections:
    """Moves the border until its mean gradient is zero, as it is under the true conditional law.

    The border's shift adds up over the blocks, so with thousands of them its second-order part
    matters. Blocks do not interact, so a few points with exact low moments give that mean.
    """
    classes, n_interior = inner.structure.probe_classes(ALL_CLASSES)
    on_border, count = classes >= n_interior, classes.max() + 1
    if not on_border.any() or count > 16:
        return corrections
    half = normal_scores(16 if count < 8 else 32, count, np.random.default_rng(0))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    scores, step = np.vstack([half, -half])[:, classes], np.zeros(corrections.shift.shape)
    for k, parameters in enumerate(skew_parameters(corrections)):
        factor = inner.structure.factor(solutions.entries[[k]])
        offsets = factor.root(skewed(parameters[None], scores)[0][None])[0]
        gradient = inner.target.gradient(moved(solutions.points[k], offsets))[1].mean(axis=0)
        step[k] = on_border * factor.root_transposed(gradient[None, None])[0, 0]
    if not (np.abs(step) < 0.5).all():  # Too large to be a refinement: the series is poor.
        return corrections
    latest = np.where(on_border, 3 * step, corrections.shift)
    return dataclasses.replace(corrections, shift=corrections.shift + step, latest_shift=latest)


def affordable_classes(inner: Inner, budget: float) -> int:
    options = (ALL_CLASSES, 32, 24, 16, 12)
    return next((most for most in options if correction_cost(inner, most) < budget), 8)


class Design:
    """The outer density is the ``copula``'s times an interpolated residual, times exp(ε₀).

    Interpolation works in the copula's independent scores. ε₀ and the conditional shapes vary
    slowly, so the leading nodes serve for them.
    """

    is_explored = False
    largest_sample = MOST_OUTER_POINTS

    def __init__(
        self,
        density: OuterDensity,
        copula: Copula,
        solutions: Solutions,
        request: Request,
        corrections: Corrections | None = None,
    ) -> None:
        self.density, self.inner, self.copula = density, density.inner, copula
        self.attempted, self.solutions = solutions, solutions[np.isfinite(solutions.log_density)]
        if len(self.solutions.modes) < len(solutions.modes) / 2:
            failed = solutions.outer[np.isnan(solutions.log_density)][0]
            raise NoAnswerError(self.inner.failure(failed, density.known.modes[0]))
        scores, log_volume = copula.pull(self.solutions.outer)
        self.nodes, self.corrections = Interpolator(scores), None
        if density.quadrature:
            self.gain, shapes, self.dependence = density.quadrature.describe(self.solutions)
            self.shape_nodes, epsilon = self.nodes, np.zeros(len(scores))
        else:
            self.gain = np.zeros(len(scores))
            self.corrections = corrections or self._corrections(request)
            epsilon, shapes = self.corrections.epsilon, skew_parameters(self.corrections)
            self.shape_nodes = Interpolator(scores[: len(epsilon)])
            if not np.isfinite(epsilon + shapes.sum(axis=1)).all():
                failed = self.solutions.outer[np.isnan(epsilon + shapes.sum(axis=1)).argmax()]
                raise NoAnswerError(self.inner.failure(failed, density.known.modes[0]))
        self.shape_coefficients = self.shape_nodes.coefficients(shapes)
        self._epsilon = self.shape_nodes.coefficients(epsilon)
        self._epsilon_range = (epsilon.min(), epsilon.max())
        residual = self.solutions.log_density + self.gain + log_volume - log_normal(scores)
        # How far a node lies below the rest does not matter, and would disturb the interpolation.
        self._residual = np.maximum(residual, np.median(residual) + LOWEST_RESIDUAL)
        self._coefficients = self.nodes.coefficients(self._residual)
        tilt = log_normal(scores) - log_normal(scores, self.spread(density.dim))
        self.node_weights = normalised(residual + tilt + self.epsilon(scores))

    @staticmethod
    def spread(dim: int) -> float:
        return 1 + 0.75 / max(dim, 1) ** 0.6

    def _corrections(self, request: Request) -> Corrections:
        dim, budget = self.density.dim, CORRECTION_SECONDS * request.budget_scale
        fewest, plenty = 4 + 2 * dim, min(6 * dim + (dim + 1) * (dim + 2), 256)
        most = affordable_classes(self.inner, budget / fewest)
        count = int(
            np.clip(budget / correction_cost(self.inner, most), fewest, max(plenty, fewest))
        )
        report_stage("Integrating out the latent variables")
        corrections = corrections_at(self.inner, self.solutions[:count], most)
        return _recentred(self.inner, self.solutions[:count], corrections)

    def epsilon(self, scores: Array) -> Array:
        low, high = self._epsilon_range
        margin = 0.5 * (high - low)
        return (self.shape_nodes.basis(scores) @ self._epsilon).clip(low - margin, high + margin)

    def log_ratio(self, scores: Array) -> Array:
        """The log of the unnormalised outer density over the copula's."""

        def run(rows: slice) -> Array:
            residual = self.nodes.basis(self.nodes.inside(scores[rows])) @ self._coefficients
            return residual.clip(max=self._residual.max() + 0.5) + self.epsilon(scores[rows])

        count = len(self.nodes.nodes)
        return np.concatenate(
            run_each(
                run,
                slices(len(scores), INTERPOLATION_BATCH_ELEMENTS // count),
                KERNEL_NANOSECONDS * len(scores) * count,
            )
        )

    def log_outer(self, outer: Array, scores: Array) -> Array:
        """The unnormalised outer log-density at points, given with their scores."""
        return self.log_ratio(scores) + log_normal(scores) - self.copula.push(scores)[1]

    def guesses(self, scores: Array) -> Array:
        """Starting points for inner solves."""
        coefficients = self.nodes.coefficients(self.solutions.modes)
        parts = (self.nodes.inside(scores[rows]) for rows in slices(len(scores), 2048))
        return np.concatenate([self.nodes.basis(part) @ coefficients for part in parts])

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
        return self._error_from(self.left_out_errors.clip(-3, 3))

    @property
    def left_out_errors(self) -> Array:
        return self.nodes.left_out_errors(self._residual)

    def _error_from(self, left_out: Array) -> float:
        """Small errors at nodes mostly cancel. Large ones are a missed shape, and do not."""
        rms = np.sqrt(self.node_weights @ left_out**2)
        return float(rms * (0.004 + 0.3 / np.sqrt(effective_size(self.node_weights)) + 0.08 * rms))

    def failed_solves(self, request: Request) -> list[Finding]:
        failed = self.attempted.outer[np.isnan(self.attempted.log_density)]
        failed = failed[np.array([self.density.is_possible(point) for point in failed], bool)]
        if not len(failed):
            return []
        scores = self.copula.pull(failed)[0]
        tilt = np.exp(log_normal(scores) - log_normal(scores, self.spread(self.density.dim)))
        share = tilt.sum() / len(self.attempted.outer)
        nearest = self.inner.failure(failed[tilt.argmax()], self.density.known.modes[0])
        record = route_failure if share > request.tolerance / 2 else note
        facts = {**nearest.facts, "count": len(failed), "share": share}
        return [record(Kind.INNER_SOLVES_FAILED, nearest.labels, **facts)]
