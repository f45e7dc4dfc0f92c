"""Keeps the returned draws inside the support, which an approximation may overstep."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..budget import LOOK_SECONDS
from ..problem.findings import Kind, method_failure
from .assessed import Assessed
from .estimate import Estimate


def with_possible_draws(assessed: Assessed, count: int, rng: np.random.Generator) -> Estimate:
    """A corrected sample has had each point weighed or accepted. Other draws are tested if that is
    cheap, or if the check has met an impossible point, and those that fail give way to others."""
    sample, target = assessed.sample, assessed.sample.posterior.target
    chosen = sample.choose(count, rng)
    is_cheap = count * target.cost.value < 2 * LOOK_SECONDS
    if assessed.is_corrected or not (assessed.has_impossible_points or is_cheap):
        return Estimate.of(assessed, chosen)
    log_density = target.value(sample.points[chosen])
    if (outside := np.flatnonzero(~np.isfinite(log_density))).size:
        values, chosen = target.value(sample.points), np.arange(len(sample.points))[chosen]
        inside = np.flatnonzero(np.isfinite(values))
        assessed = assessed.lacking(1 - len(inside) / len(values))
        if inside.size:
            unused = np.setdiff1d(inside, chosen)
            spare = unused if len(unused) >= len(outside) else inside
            chosen[outside] = rng.choice(spare, len(outside), replace=len(spare) < len(outside))
            log_density = values[chosen]
        else:
            findings = [*assessed.findings, method_failure(Kind.NO_POSSIBLE_DRAW)]
            assessed = dataclasses.replace(assessed, findings=findings)
    return dataclasses.replace(Estimate.of(assessed, chosen), log_density=log_density)
