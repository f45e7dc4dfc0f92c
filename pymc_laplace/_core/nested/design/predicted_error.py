"""What theory says the inner step may cost, for when importance weights cannot measure it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...formulas.shun_mccullagh import Corrections, typical_size
from ...marginals.sensitivity import PER_SHIFT, PER_SKEWNESS, PER_SQUARED_SKEWNESS, PER_VARIANCE
from ...problem.target import Array
from ...sampling.bins import binned_ranks, cumulative
from ...weights import normalised
from ..inner.quadrature import QuadratureTerms
from ..inner.series import SeriesTerms
from .design import Design

NEXT_TERM_PER_SIZE = 3  # The ratio of successive terms, over ``typical_size`` (calibrated).
COMPARED_NODES = 32  # Where both quadrature rules are run.
# Draws take a group's axes to be independent. Margins suffer about this share of the total
# variation that this neglects (calibrated).
PER_DEPENDENCE = 0.25
QUADRATURE_FLOOR = 0.003  # For the piecewise linear shapes, which both rules share (calibrated).


class PredictedError(NamedTuple):
    margins: float  # Of any distribution function. It chooses the inner step, before any draw.
    evidence: float  # In nats.
    outer: float  # Of an outer distribution function, which the drift check cannot measure.
    last_term: float = 0.0  # The change that ε₀ itself makes to one.


def predicted_error(design: Design) -> PredictedError:
    if isinstance(design.terms, QuadratureTerms):
        return _quadrature_errors(design, design.terms.dependence)
    assert isinstance(design.terms, SeriesTerms)
    if design.inner.is_normal:
        return PredictedError(0.0, 0.0, 0.0)
    return _series_errors(design, design.terms.corrections)


def _quadrature_errors(design: Design, dependence: Array) -> PredictedError:
    """The coarse rule's gap from the fine one stands for the latter's error. Its mean size bears
    on the evidence, and only its spread over the nodes on the outer distribution.
    """
    leading = slice(COMPARED_NODES)
    coarse = design.density.step.gain(design.solutions[leading], coarse=True)
    change = design.terms.gain[leading] - coarse
    weights = design.node_weights[leading] / design.node_weights[leading].sum()
    spread = np.sqrt(weights @ (change - weights @ change) ** 2)
    joint = PER_DEPENDENCE * design.node_weights @ dependence
    error = QUADRATURE_FLOOR + float(np.hypot(PER_SHIFT * spread, joint))
    return PredictedError(error, float(weights @ np.abs(change)), float(PER_SHIFT * spread))


def _series_errors(design: Design, corrections: Corrections) -> PredictedError:
    """The first term left out of the series of Shun and McCullagh (1995).

    The series runs in powers of each effect's own share of ε₀, so that term is about that share
    times the effect of ε₀ itself. For the outer margins that effect is found by weighting a sample
    with and without ε₀. Where ε₀ climbs steeply past the nodes at which it was computed, its bound
    hides mass, and the effect of lifting that bound is an error too.
    """
    weights = design.node_weights[: len(corrections.epsilon)] + 1e-12  # They may all underflow.
    weights = weights / weights.sum()
    ratio = min(float(weights @ typical_size(corrections)) * NEXT_TERM_PER_SIZE, 1)
    points, scores, log_weights = design.weighted_sample(2048, np.random.default_rng(0))
    ranks, without = binned_ranks(points), log_weights - design.epsilon(scores)

    def gap_to(other: Array) -> float:
        change = normalised(log_weights) - normalised(other)
        return float(np.abs(cumulative(ranks, change)).max(initial=0))

    last_term = gap_to(without)
    outer = float(np.hypot(ratio * last_term, gap_to(without + design.unbounded_epsilon(scores))))
    by_coordinate = (
        PER_SHIFT * ratio * np.abs(corrections.latest_shift)
        + PER_SQUARED_SKEWNESS * corrections.skewness**2
        + PER_VARIANCE * corrections.widening**2
        + PER_SKEWNESS * corrections.entanglement
    )
    latent = (weights @ by_coordinate).max()
    evidence = ratio * float(weights @ corrections.size.sum(axis=1))
    return PredictedError(float(np.hypot(outer, latent)), evidence, outer, last_term)
