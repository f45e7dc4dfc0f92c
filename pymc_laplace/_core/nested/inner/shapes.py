"""Increasing maps from normal scores to each whitened latent coordinate's conditional distribution.

Their parameters are free numbers, which vary smoothly with the outer coordinates. Each map has a
continuous slope, so the density of the draws has a gradient.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ...budget import WORTH_COMPILING_COLUMNS
from ...formulas.shun_mccullagh import Corrections
from ...problem.target import LOG_2PI, Array
from ...sampling.copula import log_normal

BEND = 2.5  # The score beyond which a skewed map is nearly straight, so its tails stay normal.
MOST_LEAN = 0.9  # The map increases only while |lean| < 1, so the lean levels off here.
MOST_INTERPOLATED_LEAN = 0.92  # Interpolation may overshoot that a little.
MOST_WIDENING = 0.8  # Under 1, which keeps the variance positive.
KNOTS = np.linspace(-3.5, 3.5, 15)
KNOT_SPACING = KNOTS[1] - KNOTS[0]
LEAST_STEP = 1e-3  # Between quantiles, in conditional sds: it keeps a spline increasing.
# A quadratic spline misses its control points by an eighth of their second difference.
SMOOTHING_BIAS = 1 / 8
FINE_POINTS = 65  # On which a density is integrated between a rule's nodes.
# Nats. An exponential wall would make a cubic ring, so deeper drops are interpolated as logarithms.
DEEP_DROP = 30.0
# The share of the scores that get power tails: one a point, up to this. More would waste weight.
MOST_POWER_TAIL = 0.1
LEAST_TAIL = 1e-14  # Smaller tail areas are lost in the rounding of their sum.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_HYPERBOLA = np.hypot(_NODES, BEND)
_MEAN = _WEIGHTS @ _HYPERBOLA / _WEIGHTS.sum()
_VARIANCE = 1 + BEND**2 - _MEAN**2
_SKEW_RATE = 3 * _WEIGHTS @ (_NODES**2 * (_HYPERBOLA - _MEAN)) / _WEIGHTS.sum()


class Shapes(ABC):
    """One map f for each point and latent coordinate."""

    @abstractmethod
    def at(self, scores: Array) -> tuple[Array, Array]:
        """f and f'."""

    @abstractmethod
    def bends(self, scores: Array) -> Array:
        """f''."""

    def pushed(self, scores: Array) -> tuple[Array, Array, Array]:
        """f, f', and each row's log-density if the scores are standard normal."""
        values, slopes = self.at(scores)
        return values, slopes, log_normal(scores) - np.log(slopes).sum(axis=1)


class Skewed(Shapes):
    """``shift + scale (z + lean √(z² + BEND²))``, centred."""

    def __init__(self, parameters: Array) -> None:
        self._shift, log_scale, lean = np.split(parameters, 3, axis=1)
        self._scale = np.exp(log_scale)
        self._lean = self._scale * lean.clip(-MOST_INTERPOLATED_LEAN, MOST_INTERPOLATED_LEAN)

    def at(self, scores: Array) -> tuple[Array, Array]:
        hyperbola = np.sqrt(scores * scores + BEND**2)
        values = self._shift + self._scale * scores + self._lean * (hyperbola - _MEAN)
        return values, self._scale + self._lean * scores / hyperbola

    def pushed(self, scores: Array) -> tuple[Array, Array, Array]:
        if scores.shape[1] < WORTH_COMPILING_COLUMNS or scores.shape != self._scale.shape:
            return super().pushed(scores)
        from ...sampling.row_kernels import bent

        shift = np.ascontiguousarray(self._shift)
        return bent(scores, shift, self._scale, self._lean, BEND, _MEAN)  # type: ignore[no-any-return]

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


class Spline(Shapes):
    """The quadratic B-spline with a control point at each of ``KNOTS``, and straight beyond.

    Its parameters are the middle control point, and the logs of the steps between them all.
    Each coordinate takes the spline that ``which`` names.
    """

    def __init__(self, parameters: Array, which: Array) -> None:
        self._which = which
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
        index = (knot + knots * np.arange(count)[:, None]) * dim + self._which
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


def with_power_tails(scores: Array) -> tuple[Array, Array]:
    """Normal ``scores`` (points, dim) with tails as heavy as a Cauchy's, and their log-density.

    Beyond a score b of upper tail area Q(b), z goes to ``b + s (Q(b) / Q(z) - 1)``. With
    ``s = Q(b) / φ(b)`` the density is continuous there, and is ``φ(b) / (1 + t / s)²`` at b + t.
    """
    area = min(MOST_POWER_TAIL, 1 / scores.shape[1]) / 2
    start = -special.ndtri(area)
    scale = area / np.exp(-0.5 * (start**2 + LOG_2PI))
    growth = np.maximum(area / special.ndtr(-np.abs(scores)), 1)
    inner = scores.clip(-start, start)
    log_density = -0.5 * (inner**2 + LOG_2PI) - 2 * np.log(growth)
    return inner + np.sign(scores) * scale * (growth - 1), log_density.sum(axis=1)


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


def _quantiles(nodes: Array, log_density: Array) -> Array:
    """At ``KNOTS``, of a density known at the ``nodes`` along its last axis, up to a constant.

    It is interpolated by a cubic spline, and integrated by the trapezoid rule with its end
    correction. Cumulating the rule's own masses would leave ten times the error.
    """
    count = len(nodes)
    spacing, places = CubicSpline(range(count), nodes), np.linspace(0, count - 1, FINE_POINTS)
    grid = spacing(places)
    drops = np.log1p((log_density.max(axis=-1, keepdims=True) - log_density) / DEEP_DROP)
    drops = DEEP_DROP * np.expm1(drops @ CubicSpline(nodes, np.eye(count))(grid).T)
    density = np.exp(-drops) * spacing(places, 1)
    levels = np.cumsum(density, axis=-1) - density / 2 - np.gradient(density, axis=-1) / 12
    levels = (levels / density.sum(axis=-1, keepdims=True)).clip(LEAST_TAIL, 1 - LEAST_TAIL)
    # How many of the levels lie below each knot's, from a count of those between two knots.
    cells = np.searchsorted(special.ndtr(KNOTS), levels.reshape(-1, FINE_POINTS), side="right")
    cells += (len(KNOTS) + 1) * np.arange(len(cells))[:, None]
    below = np.bincount(cells.ravel(), minlength=(len(KNOTS) + 1) * len(cells))
    below = below.reshape(*levels.shape[:-1], -1).cumsum(axis=-1)[..., :-1]
    below = below.clip(1, FINE_POINTS - 1) - 1
    left, right = (special.ndtri(np.take_along_axis(levels, below + k, axis=-1)) for k in (0, 1))
    # Beyond the grid, the last cell is continued for a few of its own widths.
    fraction = ((KNOTS - left) / np.maximum(right - left, LEAST_STEP)).clip(-8, 9)
    return grid[below] + fraction * np.diff(grid)[below]


def spline_from_masses(masses: Array, nodes: Array, log_weights: Array) -> Array:
    """From the ``masses`` (points, dim, nodes) that a rule for the standard normal has found."""
    mean = masses @ nodes
    sd = np.sqrt((masses * np.square(nodes - mean[..., None])).sum(axis=2))
    log_density = np.log(np.maximum(masses, 1e-300)) - log_weights - nodes**2 / 2
    return spline_parameters(_quantiles(nodes, log_density), mean, sd)
