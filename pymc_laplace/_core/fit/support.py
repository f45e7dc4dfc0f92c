"""Keeps the returned draws inside the support, which an approximation may overstep."""

from __future__ import annotations

import numpy as np

from ..budget import SUPPORT_SECONDS
from ..problem.posterior import Posterior
from ..problem.target import Array
from .assessed import Assessed


def possible_draws(
    posterior: Posterior,
    assessed: Assessed,
    count: int,
    rng: np.random.Generator,
    *,
    suspected: bool,
) -> tuple[Array, Array | None, float]:
    """The draws, their log-density if it was computed, and the impossible share of the sample.

    A repair has weighed or accepted each of its points. Other draws are tested if that is cheap, or
    if a check has met an impossible point, and those that fail give way to others of the sample.
    If there are none, the share is 1 and the draws are left as they are.
    """
    target, sample = posterior.target, assessed.sample
    draws = sample.draws(count, rng)
    if assessed.is_repaired or not (suspected or count * target.cost.value < SUPPORT_SECONDS):
        return draws, None, 0.0
    log_density = target.value(draws)
    if not (outside := np.flatnonzero(~np.isfinite(log_density))).size:
        return draws, log_density, 0.0
    values = target.value(sample.points)
    if not (inside := np.flatnonzero(np.isfinite(values))).size:
        return draws, log_density, 1.0
    unused = inside[~np.isin(values[inside], log_density)]
    spare = unused if len(unused) >= len(outside) else inside
    chosen = rng.choice(spare, len(outside), replace=len(spare) < len(outside))
    draws[outside], log_density[outside] = sample.points[chosen], values[chosen]
    return draws, log_density, 1 - len(inside) / len(values)
