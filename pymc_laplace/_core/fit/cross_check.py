"""Holds one route's answer against the mass that another route has seen.

A check can weigh only the regions that its own draws visit. So an approximation that leaves out a
plateau or a ridge may pass its check, just after a wider one has failed for having found it.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..problem.posterior import Posterior
from ..problem.target import Array
from .assessed import Assessed

RANGE_SCORE = 2.5  # A marginal's range ends at this normal score, which its sample still reaches.
# No weight counts for more than the one of this rank, so that a few lucky points prove nothing.
HEAVIEST_TRUSTED = 10
CAUTION = 2  # Standard errors, which are taken off the mass.


def overlooked_mass(posterior: Posterior, assessed: Assessed, witness: Assessed) -> Array:
    """For each of the ``rows`` of ``assessed``, the share of the mass that lies beyond its range.

    The ``witness`` is an importance sample, so ``Z Σ wᵢ 1[xᵢ beyond]`` estimates that mass without
    bias however much else it has missed. Capping the weights makes it a lower bound, even where
    they are too uneven to give an answer of their own.
    """
    sample, weights = assessed.sample, witness.sample.weights
    log_ratio = witness.statistics.log_evidence - assessed.statistics.log_evidence
    if weights is None or len(weights) < HEAVIEST_TRUSTED or not np.isfinite(log_ratio):
        return np.zeros(len(sample.rows))
    scores = np.outer([-RANGE_SCORE, RANGE_SCORE], np.ones(len(sample.rows)))
    lows, highs = sample.margins.table[sample.rows].at(scores)[0]
    values = posterior.report(witness.sample.points).T[sample.rows]
    masses = np.zeros(len(values))
    for k, (own, low, high) in enumerate(zip(values, lows, highs, strict=True)):
        for beyond in (weights[own < low], weights[own > high]):
            if len(beyond) >= HEAVIEST_TRUSTED:
                capped = beyond.clip(max=np.partition(beyond, -HEAVIEST_TRUSTED)[-HEAVIEST_TRUSTED])
                masses[k] = max(masses[k], capped.sum() - CAUTION * np.linalg.norm(capped))
    excess = (masses * np.exp(log_ratio) - special.ndtr(-RANGE_SCORE)).clip(0)
    return 1 - 1 / (1 + excess)
