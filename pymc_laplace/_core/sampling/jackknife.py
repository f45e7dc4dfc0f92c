"""Small importance samples about a mode, and their noise by the grouped jackknife."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array
from .student_mixture import StudentMixture

GROUPS = 8  # A power of two, so that it divides every sample. Errors have 7 degrees of freedom.
FEWEST_DOUBLINGS = 5  # 32 draws: two opposite pairs in each group.


def standard_draws(count: int, dim: int) -> tuple[Array, Array]:
    """Antithetic pairs from a t mixture, and the log of ``(2π)^(dim/2)`` times its density."""
    if not dim:
        return np.zeros((2 * GROUPS, 0)), np.zeros(2 * GROUPS)
    proposal = StudentMixture.guarded(
        np.ones(1), np.zeros((1, dim)), (1 + 0.5 / dim) * np.eye(dim)[None]
    )
    half = proposal.sample(count // 2, np.random.default_rng(0))
    points = np.stack([half, -half], axis=1).reshape(-1, dim)
    return points, proposal.log_density(points) + 0.5 * dim * LOG_2PI


def affordable_draws(budget: float, cost: float, most: int = 2048) -> int:
    """The power of two nearest to ``budget / cost`` on the log scale, from 32 to ``most``."""
    return int(2 ** np.clip(np.log2(budget / cost), FEWEST_DOUBLINGS, np.log2(most)).round())


def jackknife(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean along the last axis; and again without each group, groups first."""
    log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
    count = log_weights.shape[-1]
    groups = special.logsumexp(log_weights.reshape(*log_weights.shape[:-1], GROUPS, -1), axis=-1)
    without = [special.logsumexp(np.delete(groups, k, axis=-1), axis=-1) for k in range(GROUPS)]
    whole = special.logsumexp(groups, axis=-1) - np.log(count)
    return whole, np.array(without) - np.log(count - count / GROUPS)


def jackknife_error(deviations: Array) -> Array:
    """The standard error ``√((G - 1) / G Σ d²)``.

    The grouped jackknife (Efron and Tibshirani 1993, chapter 11), for a smooth statistic of G
    independent groups. ``deviations`` are the changes d on leaving out each group.
    """
    return np.sqrt((GROUPS - 1) * np.square(deviations).mean(axis=0))
