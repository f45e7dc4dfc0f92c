"""Increasing maps from normal scores to each whitened latent coordinate's conditional distribution.

Their parameters are free numbers, which vary smoothly with the outer coordinates. Each map has a
continuous slope, so the density of the draws has a gradient.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..formulas.shun_mccullagh import Corrections
from ..problem.target import Array

BEND = 2.5  # The score beyond which a skewed map is nearly straight, so its tails stay normal.
# The map increases only while |lean| < 1. It levels off at the first; interpolation may overshoot
# as far as the second.
MOST_LEAN, MOST_INTERPOLATED_LEAN = 0.9, 0.92
MOST_WIDENING = 0.8  # Under 1, which keeps the variance positive.
KNOTS = np.linspace(-3.5, 3.5, 15)
KNOT_SPACING = KNOTS[1] - KNOTS[0]
LEAST_STEP = 1e-3  # Between quantiles, in conditional sds: it keeps a spline increasing.
# A chord between quadrature nodes misses a curve by a twelfth of the second difference on average,
# and a quadratic spline misses its control points by an eighth.
SMOOTHING_BIAS = 1 / 12 + 1 / 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_HYPERBOLA = np.hypot(_NODES, BEND)
_MEAN = _WEIGHTS @ _HYPERBOLA / _WEIGHTS.sum()
_VARIANCE = 1 + BEND**2 - _MEAN**2
_SKEW_RATE = 3 * _WEIGHTS @ (_NODES**2 * (_HYPERBOLA - _MEAN)) / _WEIGHTS.sum()


class Shapes(Protocol):
    """One map f for each point and latent coordinate."""

    def at(self, scores: Array) -> tuple[Array, Array]:
        """f and f'."""

    def bends(self, scores: Array) -> Array:
        """f''."""


class Skewed:
    """``shift + scale (z + lean √(z² + BEND²))``, centred."""

    def __init__(self, parameters: Array) -> None:
        self._shift, log_scale, lean = np.split(parameters, 3, axis=1)
        self._scale = np.exp(log_scale)
        self._lean = self._scale * lean.clip(-MOST_INTERPOLATED_LEAN, MOST_INTERPOLATED_LEAN)

    def at(self, scores: Array) -> tuple[Array, Array]:
        hyperbola = np.sqrt(scores * scores + BEND**2)
        values = self._shift + self._scale * scores + self._lean * (hyperbola - _MEAN)
        return values, self._scale + self._lean * scores / hyperbola

    def bends(self, scores: Array) -> Array:
        squares = scores * scores + BEND**2
        return self._lean * BEND**2 / (squares * np.sqrt(squares))


def skew_parameters(corrections: Corrections) -> Array:
    """Parameters of ``Skewed`` that match the series' mean, variance and, to first order, skewness.

    An expansion overshoots once its terms are large, so they level off here.
    """
    lean = MOST_LEAN * np.tanh(corrections.skewness / (MOST_LEAN * _SKEW_RATE))
    log_sd = 0.5 * np.log1p(MOST_WIDENING * np.tanh(corrections.widening / MOST_WIDENING))
    log_scale = log_sd - 0.5 * np.log1p(lean**2 * _VARIANCE)
    return np.hstack([corrections.shift, log_scale, lean])


class Spline:
    """The quadratic B-spline with a control point at each of ``KNOTS``, and straight beyond.

    Its parameters are the middle control point, and the logs of the steps between them all.
    """

    def __init__(self, parameters: Array) -> None:
        packed = parameters.reshape(len(parameters), len(KNOTS), -1)
        steps = np.exp(packed[:, 1:])
        self._controls = np.empty(packed.shape)
        self._controls[:, 0] = packed[:, 0] - steps[:, : len(KNOTS) // 2].sum(axis=1)
        for k in range(1, len(KNOTS)):
            np.add(self._controls[:, k - 1], steps[:, k - 1], out=self._controls[:, k])

    def _locate(self, scores: Array) -> tuple[Array, Array, Array, Array]:
        """The nearest inner control point, the steps on either side, and the offset from it."""
        count, knots, dim = self._controls.shape
        position = (scores - KNOTS[0]) / KNOT_SPACING
        knot = (position + 0.5).astype(np.intp).clip(1, knots - 2)
        index = (knot + knots * np.arange(count)[:, None]) * dim + np.arange(dim)
        left, middle, right = (self._controls.take(index + k) for k in (-dim, 0, dim))
        return middle, middle - left, right - middle, position - knot

    def at(self, scores: Array) -> tuple[Array, Array]:
        middle, before, after, offset = self._locate(scores)
        t = (offset + 0.5).clip(0, 1)
        slope = before + (after - before) * t
        values = middle - before / 2 + (before + slope) / 2 * t + slope * (offset + 0.5 - t)
        return values, slope / KNOT_SPACING

    def bends(self, scores: Array) -> Array:
        _, before, after, offset = self._locate(scores)
        return (after - before) * (np.abs(offset) < 0.5) / KNOT_SPACING**2


def _normal_moments_of_spline() -> tuple[Array, Array]:
    """A spline is linear in its control points c, so ``E f = m · c`` and ``E f² = cᵀ M c``."""
    grid = np.linspace(-7, 7, 561)
    weights = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    position = (grid - KNOTS[0]) / KNOT_SPACING
    knot = np.rint(position).astype(int).clip(1, len(KNOTS) - 2)
    t = (position - knot + 0.5).clip(0, 1)
    beyond = position - knot + 0.5 - t
    left, right = (1 - t) ** 2 / 2 - (1 - t) * beyond, t**2 / 2 + t * beyond
    basis = np.zeros((len(grid), len(KNOTS)))
    for shift, share in ((-1, left), (0, 1 - left - right), (1, right)):
        basis[range(len(grid)), knot + shift] = share
    return weights @ basis, (basis.T * weights) @ basis


_SPLINE_MEAN, _SPLINE_SQUARE = _normal_moments_of_spline()


def spline_parameters(quantiles: Array, mean: Array, sd: Array) -> Array:
    """From ``quantiles`` (points, dim, knots), shifted and scaled to this ``mean`` and ``sd``.

    Quadrature gives moments far more exactly than quantiles, and a total of thousands of effects
    would magnify any error in their means.
    """
    bends = np.pad(np.diff(quantiles, 2), ((0, 0), (0, 0), (1, 1)), "edge")
    steps = np.maximum(np.diff(quantiles - SMOOTHING_BIAS * bends, axis=2), LEAST_STEP)
    controls = np.pad(np.cumsum(steps, axis=2), ((0, 0), (0, 0), (1, 0)))
    controls -= (controls @ _SPLINE_MEAN)[..., None]
    scale = (sd / np.sqrt(((controls @ _SPLINE_SQUARE) * controls).sum(axis=2)))[..., None]
    middle = mean[..., None] + scale * controls[..., len(KNOTS) // 2, None]
    packed = np.concatenate([middle, np.log(scale * steps)], axis=2)
    return packed.swapaxes(1, 2).reshape(len(quantiles), -1)
