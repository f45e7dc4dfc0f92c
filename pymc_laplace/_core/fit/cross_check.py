"""Holds one method's answer against the mass that a search or another method has seen.

A check can weigh only the regions that its own draws visit. So an approximation that leaves out a
plateau or a ridge may pass its check, just after a wider one has failed for having found it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..modes.known import NEGLIGIBLE_MODE, Modes
from ..problem.target import Array
from .assessed import Assessed

RANGE_SCORE = 2.5  # A marginal's range ends at this normal score, which its sample still reaches.
# No weight counts for more than the one of this rank, so that a few chance points prove nothing.
HEAVIEST_TRUSTED = 10
CAUTION = 2  # Standard errors, which are taken off the mass.


def overlooked_mass(assessed: Assessed, points: Array, log_masses: Array) -> float:
    """The largest share of the mass that lies beyond the range of one of the scalars.

    The ``points`` are an importance sample, so ``Σ mass 1[beyond]`` estimates that without bias
    however much else they have missed. Capping the masses makes it a lower bound, even where they
    are too uneven to give an answer of their own.
    """
    sample, weights = assessed.sample, np.exp(log_masses - assessed.statistics.log_evidence)
    is_known = np.isfinite(weights) & (weights > 0)
    points, weights, most = points[is_known], weights[is_known], 0.0
    if len(weights) < HEAVIEST_TRUSTED:
        return most
    scores = np.outer([-RANGE_SCORE, RANGE_SCORE], np.ones(len(sample.rows)))
    lows, highs = sample.margins.table[sample.rows].at(scores)[0]
    values = sample.posterior.report(points).T[sample.rows]
    for own, low, high in zip(values, lows, highs, strict=True):
        for beyond in (weights[own < low], weights[own > high]):
            if len(beyond) >= HEAVIEST_TRUSTED:
                capped = beyond.clip(max=np.partition(beyond, -HEAVIEST_TRUSTED)[-HEAVIEST_TRUSTED])
                most = max(most, capped.sum() - CAUTION * np.linalg.norm(capped))
    return float(1 - 1 / (1 + max(most - special.ndtr(-RANGE_SCORE), 0)))


def unvisited_modes(assessed: Assessed, modes: Modes[Any]) -> float:
    """The share of the modes that lie beyond the sample, where each differs most from the first."""
    points = modes.points_with_images
    offsets = np.abs(points - points[0]) / modes.all[0].sd
    telling = np.unique(offsets[1:].argmax(axis=1))
    if not telling.size:
        return 0.0
    levels, centres = [NEGLIGIBLE_MODE, 1 - NEGLIGIBLE_MODE], points[:, telling]
    low, high = np.quantile(assessed.sample.points[:, telling], levels, axis=0)
    is_beyond = ((centres < low) | (centres > high)).any(axis=1).reshape(len(modes.all), -1)
    return float(modes.copies * modes.shares @ is_beyond.mean(axis=1))
