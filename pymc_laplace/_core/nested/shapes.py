"""Increasing maps from normal scores to each whitened latent coordinate's conditional distribution.

Their parameters are free numbers, which vary smoothly with the outer coordinates.
"""

from __future__ import annotations

import numpy as np

from ..formulas.shun_mccullagh import Corrections
from ..problem.target import Array

BEND = 2.5  # The score beyond which a skewed map is nearly straight, so its tails stay normal.
# The map increases only while |lean| < 1. It levels off at the first; interpolation may overshoot
# as far as the second.
MOST_LEAN, MOST_INTERPOLATED_LEAN = 0.9, 0.92
MOST_WIDENING = 0.8  # Under 1, which keeps the variance positive.
KNOTS = np.linspace(-3.5, 3.5, 15)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_HYPERBOLA = np.hypot(_NODES, BEND)
_MEAN = _WEIGHTS @ _HYPERBOLA / _WEIGHTS.sum()
_VARIANCE = 1 + BEND**2 - _MEAN**2
_SKEW_RATE = 3 * _WEIGHTS @ (_NODES**2 * (_HYPERBOLA - _MEAN)) / _WEIGHTS.sum()


def skew_parameters(corrections: Corrections) -> Array:
    """Parameters of ``skewed`` that match the series' mean, variance and, to first order, skewness.

    An expansion overshoots once its terms are large, so they level off here.
    """
    lean = MOST_LEAN * np.tanh(corrections.skewness / (MOST_LEAN * _SKEW_RATE))
    log_sd = 0.5 * np.log1p(MOST_WIDENING * np.tanh(corrections.widening / MOST_WIDENING))
    log_scale = log_sd - 0.5 * np.log1p(lean**2 * _VARIANCE)
    return np.hstack([corrections.shift, log_scale, lean])


def skewed(parameters: Array, scores: Array) -> tuple[Array, Array]:
    """``shift + scale (z + lean √(z² + BEND²))``, centred, and the sum of its log slopes."""
    shift, log_scale, lean = np.split(parameters, 3, axis=1)
    lean = lean.clip(-MOST_INTERPOLATED_LEAN, MOST_INTERPOLATED_LEAN)
    hyperbola = np.sqrt(scores * scores + BEND**2)
    log_slope = log_scale.sum(axis=1) + np.log1p(lean * scores / hyperbola).sum(axis=1)
    return shift + np.exp(log_scale) * (scores + lean * (hyperbola - _MEAN)), log_slope


def knot_parameters(quantiles: Array) -> Array:
    """From quantiles (points, dim, knots): the median, and the logs of the steps between them."""
    # A chord misses a curve by a twelfth of the second difference on average. That happens twice:
    # between the nodes of the quadrature, and between these knots.
    quantiles = quantiles - np.pad(np.diff(quantiles, 2), ((0, 0), (0, 0), (1, 1)), "edge") / 6
    steps = np.log(np.maximum(np.diff(quantiles, axis=2), 1e-3))
    packed = np.concatenate([quantiles[..., len(KNOTS) // 2, None], steps], axis=2)
    return packed.swapaxes(1, 2).reshape(len(quantiles), -1)


def piecewise(parameters: Array, scores: Array) -> tuple[Array, Array]:
    """Straight between the knots and beyond them, and the sum of its log slopes."""
    packed = parameters.reshape(len(parameters), len(KNOTS), -1)
    spacing, steps = KNOTS[1] - KNOTS[0], np.exp(packed[:, 1:])
    ends = np.cumsum(steps, axis=1)
    position = (scores - KNOTS[0]) / spacing
    interval = position.astype(np.intp).clip(0, len(KNOTS) - 2)
    step, end = (np.take_along_axis(x, interval[:, None], axis=1)[:, 0] for x in (steps, ends))
    result = packed[:, 0] + end - ends[:, len(KNOTS) // 2 - 1] + step * (position - interval - 1)
    return result, np.log(step / spacing).sum(axis=1)
