"""Looks at the outer density far beyond its bulk, where a heavy prior may decide the moments."""

from __future__ import annotations

import numpy as np

from ...budget import LOOK_SECONDS
from ...marginals.tail_index import ORDERS, Rays
from ...problem.target import Array
from .density import ROUGH
from .restarts import OuterMode

# In working units from the mode. On a log scale the likelihood has levelled off by a factor of
# 20,000, and inner solves still hold at one of a million.
NEAR = 10.0
FAR = 14.0
DEEPEST = 40  # Nats. A tail that lies lower at the near point would rule no sum of doubles.
MOST_STEPS = 25


def _directions(peak: OuterMode) -> Array:
    """Each coordinate by itself, and all together, as the two shapes of a beta prior grow."""
    dim = peak.density.dim
    axes = np.vstack([np.eye(dim), np.ones((int(dim > 1), dim))])
    return np.vstack([axes, -axes])


def tail_rays(peak: OuterMode) -> Rays | None:
    """The rays along which the density falls slowly enough to cost a moment.

    A ray's density is a lower bound on a marginal's. The latent block takes one conditional draw,
    so that it grows as its scales do. None also where the solves would cost too much: with so much
    data, such tails lie far too deep.
    """
    density, inner, directions = peak.density, peak.density.inner, _directions(peak)
    if not density.dim or len(directions) * density.cost > LOOK_SECONDS:
        return None
    noise = np.random.default_rng(0).normal(size=(1, 1, inner.dim))
    points, heights = [], []
    for distance in (NEAR, FAR):
        solutions, values = density.solve_transformed(
            peak.mode.point + distance * directions, ROUGH, MOST_STEPS
        )
        offsets = inner.structure.factor(solutions.entries).root(noise.repeat(len(values), 0))[:, 0]
        points.append(inner.assemble(solutions.modes + offsets, solutions.outer))
        heights.append(values)
        if not (is_shallow := heights[0] > peak.value - DEEPEST).any():
            return None
        directions = directions[is_shallow]
        points, heights = [x[is_shallow] for x in points], [x[is_shallow] for x in heights]
    falls = heights[0] - heights[1]
    # One that does not fall is improper, or rounding, and says nothing of moments.
    is_slow = (falls > 0) & (falls < (ORDERS[-1] + 1) * (FAR - NEAR))
    return (
        Rays(peak.point, points[0][is_slow], points[1][is_slow], falls[is_slow])
        if is_slow.any()
        else None
    )
