"""The inner step by Laplace's method with the second-order term of Shun and McCullagh (1995)."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...budget import BATCH_ELEMENTS, ELEMENT_SECONDS, LONG_STEP_SECONDS, LOOK_SECONDS, PASS_SECONDS
from ...formulas.shun_mccullagh import Corrections, second_order, with_finer_traces
from ...problem.errors import NoAnswerError
from ...problem.progress import report_stage
from ...problem.request import Request
from ...problem.target import Array, moved
from ...sampling.copula import log_normal
from ...sampling.sobol import normal_scores
from .shapes import Shapes, Skewed, skew_parameters
from .solver import STAGE, Inner, Solutions
from .step import NodeTerms

SHARE_OF_DESIGN = 0.5  # Of the cost of its inner solves, which the corrections may add.
ALL_CLASSES = 10**9
FINER_CLASSES = 5  # Times as many for the shifts, which adds about a third to the cost.
MOST_RECENTRED_CLASSES = 16  # Matching second moments needs more points than classes; 32 are used.
LARGEST_RECENTRING = 0.5  # In conditional sds. A larger step is no refinement: the series is poor.
RECENTRING_CAUTION = 3  # The step counts this many times as the shift's last term (calibrated).


@dataclasses.dataclass(frozen=True)
class SeriesTerms(NodeTerms):
    corrections: Corrections


class Unchanged(Shapes):
    """The shape of a normal distribution."""

    def at(self, scores: Array) -> tuple[Array, Array]:
        return scores, np.ones(scores.shape)

    def bends(self, scores: Array) -> Array:
        return np.zeros(scores.shape)

    def pushed(self, scores: Array) -> tuple[Array, Array, Array]:
        return scores, np.ones((1, 1)), log_normal(scores)


class Series:
    """``log ∫ exp h(x) dx ≈ Laplace + ε₀``, with ε₀ as in ``formulas.shun_mccullagh``.

    The same derivatives give each whitened coordinate a shift, a variance and a skewness, much as
    in the simplified Laplace approximation of Rue, Martino and Chopin (2009, section 3.2.3). It
    holds while each coordinate's share of ε₀ is small. With c classes of coordinates a node costs
    about 2c² Hessian products, so only the leading nodes get it, and there is no gain.
    """

    name = "shun-mccullagh"
    cost = 0.0

    def __init__(self, inner: Inner) -> None:
        self._inner = inner

    def gain(self, solutions: Solutions, *, coarse: bool = False) -> Array:
        return np.zeros(len(solutions.modes))

    def epsilon(self, solution: Solutions) -> float:
        classes = affordable_classes(self._inner, LONG_STEP_SECONDS)
        return float(corrections_at(self._inner, solution, classes).epsilon[0])

    def shapes(self, parameters: Array) -> Shapes:
        return Unchanged() if self._inner.is_normal else Skewed(parameters)

    def at_nodes(
        self, solutions: Solutions, guess: Array, request: Request, earlier: NodeTerms | None
    ) -> NodeTerms:
        if isinstance(earlier, SeriesTerms):
            return dataclasses.replace(earlier, gain=self.gain(solutions))
        corrections = self._at_leading_nodes(solutions, request)
        parameters = skew_parameters(corrections)[:, : 0 if self._inner.is_normal else None]
        totals = corrections.epsilon + parameters.sum(axis=1)
        if not np.isfinite(totals).all():
            failed = solutions.outer[np.isnan(totals).argmax()]
            raise NoAnswerError(self._inner.failure(failed, guess))
        return SeriesTerms(self.gain(solutions), corrections.epsilon, parameters, corrections)

    def _at_leading_nodes(self, solutions: Solutions, request: Request) -> Corrections:
        """From enough nodes for a linear trend to ample for a quadratic, as the budget allows."""
        inner, budget = self._inner, LOOK_SECONDS * request.effort
        budget = max(budget, SHARE_OF_DESIGN * len(solutions.modes) * inner.solve_cost)
        dim = len(inner.outer)
        fewest, plenty = 4 + 2 * dim, min(6 * dim + (dim + 1) * (dim + 2), 256)
        if inner.is_normal:
            return corrections_at(inner, solutions[:1], ALL_CLASSES)
        classes = affordable_classes(inner, budget / fewest)
        count = int(np.clip(budget / correction_cost(inner, classes), fewest, max(plenty, fewest)))
        leading = solutions[:count]
        return _recentred(inner, leading, corrections_at(inner, leading, classes))


def correction_cost(inner: Inner, most_classes: int) -> float:
    """Nominal seconds for ``corrections_at`` one outer point."""
    count = inner.structure.count_classes(most_classes)
    per_vector = (
        inner.target.cost.product
        + PASS_SECONDS * inner.structure.n_parameters
        + ELEMENT_SECONDS * inner.dim
    )
    return float(2 * count * (inner.target.cost.gradient + count * per_vector))


def corrections_at(inner: Inner, solutions: Solutions, most_classes: int) -> Corrections:
    """ε₀ and the moments of the whitened coordinates, at each conditional mode."""
    if inner.is_normal:
        zeros = np.broadcast_to(0.0, solutions.modes.shape)
        return Corrections(np.zeros(len(zeros)), *[zeros] * 6)
    classes, n_interior = inner.structure.probe_classes(most_classes)
    finer = inner.structure.probe_classes(FINER_CLASSES * most_classes)[0]

    def run(rows: slice) -> tuple[Array, ...]:
        report_stage(STAGE)
        factor = inner.structure.factor(solutions.entries[rows])
        found = second_order(inner.target, solutions.points[rows], factor, classes, n_interior)
        if finer.max() > classes.max():
            found = with_finer_traces(found, inner.target, solutions.points[rows], factor, finer)
        return tuple(vars(found).values())

    size = BATCH_ELEMENTS // (2 * (int(classes.max()) + 1) ** 2 * inner.dim)
    parts = inner.in_batches(run, len(solutions.modes), size, correction_cost(inner, most_classes))
    return Corrections(*map(np.concatenate, zip(*parts, strict=True)))


def _recentred(inner: Inner, solutions: Solutions, corrections: Corrections) -> Corrections:
    """Moves the border until its mean gradient is zero, as under the true conditional density.

    The border's shift adds up over the blocks, so with thousands of them its second-order part
    matters. Blocks do not interact, so a few points with exact low moments give that mean.
    """
    count = inner.structure.count_classes(ALL_CLASSES)
    if inner.is_normal or not inner.structure.border.size or count > MOST_RECENTRED_CLASSES:
        return corrections
    classes, n_interior = inner.structure.probe_classes(ALL_CLASSES)
    on_border = classes >= n_interior
    half = normal_scores(16 if count < 8 else 32, count, np.random.default_rng(0))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    scores, step = np.vstack([half, -half])[:, classes], np.zeros(corrections.shift.shape)
    for k, parameters in enumerate(skew_parameters(corrections)):
        factor = inner.structure.factor(solutions.entries[[k]])
        offsets = factor.root(Skewed(parameters[None]).at(scores)[0][None])[0]
        gradient = inner.target.gradient(moved(solutions.points[k], offsets))[1].mean(axis=0)
        step[k] = on_border * factor.root_transposed(gradient[None, None])[0, 0]
    if not (np.abs(step) < LARGEST_RECENTRING).all():
        return corrections
    latest = np.where(on_border, RECENTRING_CAUTION * step, corrections.shift)
    return dataclasses.replace(corrections, shift=corrections.shift + step, latest_shift=latest)


def affordable_classes(inner: Inner, budget: float) -> int:
    """The most classes whose corrections at one point take under ``budget`` seconds."""
    options = (ALL_CLASSES, 32, 24, 16, 12)
    return next((most for most in options if correction_cost(inner, most) < budget), 8)
