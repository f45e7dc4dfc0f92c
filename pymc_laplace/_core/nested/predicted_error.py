"""What theory says the inner step may cost, for when importance weights cannot measure it."""

from __future__ import annotations

import numpy as np

from ..formulas.shun_mccullagh import Corrections
from ..problem.target import Array, moved
from ..sampling.bins import binned_ranks, cumulative
from ..weights import normalised
from .design import Design
from .quadrature import Quadrature

# The largest change in a normal distribution function for a unit of each.
PER_SHIFT, PER_VARIANCE, PER_SKEWNESS = 0.4, 0.12, 0.066
# Against exact walks, a margin's error is about this multiple of what the mode's skewness says.
SKEW_GROWTH = 1.7
MOST_PROBED = 16
STEP = 0.25


def typical_size(corrections: Corrections) -> Array:
    """At each point, the size of the terms of ε₀ for the coordinates that contribute most."""
    total = np.maximum(corrections.size.sum(axis=1), 1e-300)
    return np.square(corrections.size).sum(axis=1) / total


def inner_errors(design: Design) -> tuple[float, float]:
    """For a distribution function, and for the log evidence."""
    if design.corrections is not None:
        return _of_series(design, design.corrections)
    assert design.density.quadrature is not None
    return _of_quadrature(design, design.density.quadrature)


def _of_quadrature(design: Design, quadrature: Quadrature) -> tuple[float, float]:
    change = design.gain[:32] - quadrature.gain(design.solutions[:32], coarse=True)
    weights = design.node_weights[:32] / design.node_weights[:32].sum()
    spread = np.sqrt(weights @ (change - weights @ change) ** 2)
    # Draws take a group's axes to be independent. Margins suffer about this share of that.
    joint = 0.25 * design.node_weights @ design.dependence
    return 0.003 + float(np.hypot(PER_SHIFT * spread, joint)), float(weights @ np.abs(change))


def _of_series(design: Design, corrections: Corrections) -> tuple[float, float]:
    """The series of Shun and McCullagh runs in powers of each effect's own share of ε₀, so the
    first term left out is about that share times the effect of ε₀ itself."""
    weights = design.node_weights[: len(corrections.epsilon)] + 1e-12
    weights = weights / weights.sum()
    ratio = min(float(weights @ typical_size(corrections)) * 3, 1)
    points, scores, log_weights = design.weighted_sample(2048, np.random.default_rng(0))
    change = normalised(log_weights) - normalised(log_weights - design.epsilon(scores))
    outer = ratio * np.abs(cumulative(binned_ranks(points), change)).max(initial=0)
    by_coordinate = (
        PER_SHIFT * ratio * np.abs(corrections.latest_shift)
        + 0.03 * corrections.skewness**2
        + PER_VARIANCE * corrections.widening**2
        + PER_SKEWNESS * corrections.entanglement
    )
    central = int(np.square(design.shape_nodes.nodes).sum(axis=1).argmin())
    missed = SKEW_GROWTH * PER_SKEWNESS * _missed_skewness(design, corrections, central)
    latent = max((weights @ by_coordinate).max(), missed)
    return float(np.hypot(outer, latent)), ratio * float(weights @ corrections.size.sum(axis=1))


def _missed_skewness(design: Design, corrections: Corrections, node: int) -> float:
    """Draws skew each whitened coordinate by itself. An effect in a walk or a field is a sum of
    many, whose joint skewness ``T[v, v, v]`` can be far larger, as in a long run of zero counts.

    It is measured for the effects whose means are furthest from their modes.
    """
    inner, solution = design.inner, design.solutions[node : node + 1]
    factor = inner.structure.factor(solution.entries)
    noise = np.random.default_rng(0).normal(size=(32, inner.dim))
    shift, *offsets = factor.root(np.vstack([corrections.shift[node], noise])[None])[0]
    chosen = np.argsort(-np.abs(shift) / np.std(offsets, axis=0))[:MOST_PROBED]
    units = factor.root_transposed(1.0 * (chosen[:, None] == np.arange(inner.dim))[None])[0]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    steps = STEP * factor.root(units[None])[0]
    ahead, behind = (inner.target.gradient(moved(solution.points, s))[1] for s in (steps, -steps))
    skewness = ((ahead + behind) * steps).sum(axis=1) / STEP**3
    return float(np.nan_to_num(np.abs(skewness - units**3 @ corrections.skewness[node])).max())
