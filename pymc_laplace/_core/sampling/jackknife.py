"""Small importance samples about a mode, and their noise by the grouped jackknife."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array
from .student_mixture import StudentMixture

GROUPS = 8


def standard_draws(count: int, dim: int) -> tuple[Array, Array]:
    """Opposite pairs from a heavy-tailed law, and the log of ``(2π)^(dim/2)`` times its density."""
    if not dim:
        return np.zeros((2 * GROUPS, 0)), np.zeros(2 * GROUPS)
    curve = StudentMixture.guarded(
        np.ones(1), np.zeros((1, dim)), (1 + 0.5 / dim) * np.eye(dim)[None]
    )
    half = curve.sample(count // 2, np.random.default_rng(0))
    points = np.stack([half, -half], axis=1).reshape(-1, dim)
    return points, curve.log_density(points) + 0.5 * dim * LOG_2PI


def affordable_draws(budget: float, cost: float, most: int = 2048) -> int:
    return int(2 ** np.clip(np.log2(budget / cost), 5, np.log2(most)).round())


def jackknife(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean along the last axis; and again without each group, groups first."""
    log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
    count = log_weights.shape[-1]
    groups = special.logsumexp(log_weights.reshape(*log_weights.shape[:-1], GROUPS, -1), axis=-1)
    without = [special.logsumexp(np.delete(groups, k, axis=-1), axis=-1) for k in range(GROUPS)]
    whole = special.logsumexp(groups, axis=-1) - np.log(count)
    return whole, np.array(without) - np.log(count - count / GROUPS)


def jackknife_error(deviations: Array) -> Array:
    return np.sqrt((GROUPS - 1) * np.square(deviations).mean(axis=0))
