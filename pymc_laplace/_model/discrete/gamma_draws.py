"""Exact gamma draws that follow given normal ones, and so share in their stratification.

Inverting the gamma distribution function would do the same, but is far slower.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._core.problem.target import Array
from .sums import stratified_levels


def stratified_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Stratified along the first axis."""
    return special.ndtri(stratified_levels(shape[0], math.prod(shape[1:]), rng)).reshape(shape)


def log_gamma_draws(shapes: Array, normals: Array, rng: np.random.Generator) -> Array:
    """By the method of Marsaglia and Tsang (2000), with these ``normals`` for the first attempt.

    That proposes ``d (1 + x / √(9d))³``, with d the shape less a third, and accepts over 95%. A
    shape below one uses ``G(a) = G(a + 1) U^(1/a)``, in logs so that it cannot underflow.
    """
    small = shapes < 1
    raised = shapes + small
    level = raised - 1 / 3
    root = np.maximum(1 + normals / np.sqrt(9 * level), np.finfo(float).tiny)
    log_ratio = 3 * np.log(root)
    log_chance = normals**2 / 2 + level * (1 - root * root * root + log_ratio)
    rejected = log_chance < -rng.standard_exponential(shapes.shape)
    logs = np.log(level) + log_ratio
    logs[rejected] = np.log(rng.standard_gamma(raised[rejected]))
    logs[small] -= rng.standard_exponential(np.count_nonzero(small)) / shapes[small]
    return logs
