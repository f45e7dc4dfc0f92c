"""The one form in which every marginal is held: its quantiles at fixed normal scores.

A smooth distribution is nearly a straight line in this form, so a cubic through a few nodes is
accurate in both tails, draws are a look-up, and moments are a rapidly converging trapezoid sum.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array

SPACING = 0.1  # In normal scores. The nodes reach 6.4, a tail area of 8e-11.
SCORES = SPACING * np.arange(-64, 65)
LEVELS = special.ndtr(SCORES)
NORMAL_DENSITY = np.exp(-0.5 * (SCORES**2 + LOG_2PI))
CENTRE = len(SCORES) // 2
REMOTE = 4.45  # The tails beyond this score hold 1e-5 of the mass.
# Empirical: an integrand that keeps this share over 0.6 in score is not falling.
LEVEL_INTEGRAND = 0.68
RULING_SHARE = 0.3  # Empirical: remote tails that hold this share of a moment rule it.
MATERIAL_SHARE = 0.05  # Empirical: with this share they matter to it.
DEEPEST = 600  # Nats below the peak. It guards against underflow, which comes near 700.


def scores_of(cdf: Array) -> Array:
    """The normal scores of a stored curve's nodes. The usual ones need no lossy inversion."""
    return SCORES if np.allclose(cdf, LEVELS) else special.ndtri(cdf)


def hermite(values: Array, slopes: Array, widths: Array | float) -> Array:
    """Coefficients (4, ..., intervals) of increasing cubics in t on [0, 1].

    End slopes are limited to three times the secant (Fritsch and Carlson, 1980).
    """
    rise = np.diff(values)
    left = np.minimum(slopes[..., :-1] * widths, 3 * rise)
    right = np.minimum(slopes[..., 1:] * widths, 3 * rise)
    return np.stack([values[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def cubic(coefficients: Sequence[Array] | Array, t: Array) -> tuple[Array, Array]:
    """The value and the derivative in t."""
    c0, c1, c2, c3 = coefficients
    scaled = c3 * t
    inner = c2 + scaled
    return c0 + t * (c1 + t * inner), c1 + t * (2 * inner + scaled)


@dataclass(frozen=True)
class Quantiles:
    """Quantiles ``x`` at ``SCORES`` and their derivatives ``slope``, both (scalars, nodes)."""

    x: Array
    slope: Array

    @staticmethod
    def skewed_at(mean: Array, sd: Array, skewness: Array, scores: Array) -> tuple[Array, Array]:
        """Shifted log-normals with these moments (skewness to first order), or normals."""
        bend = np.where(np.abs(skewness) > 1e-8, skewness / 3, 1e-9)[:, None]
        scale = sd[:, None] / np.sqrt(np.expm1(bend**2)) * np.sign(bend)
        exponent = bend * scores - bend**2 / 2
        return mean[:, None] + scale * np.expm1(exponent), scale * bend * np.exp(exponent)

    @classmethod
    def skewed(cls, mean: Array, sd: Array, skewness: Array) -> Quantiles:
        return cls(*cls.skewed_at(mean, sd, skewness, SCORES))

    @classmethod
    def empty(cls, count: int) -> Quantiles:
        return cls(*np.full((2, count, len(SCORES)), np.nan))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice | list[int]) -> Quantiles:
        return Quantiles(self.x[rows], self.slope[rows])

    def replacing(self, rows: Array | list[int], other: Quantiles) -> Quantiles:
        x, slope = self.x.copy(), self.slope.copy()
        x[rows], slope[rows] = other.x, other.slope
        return Quantiles(x, slope)

    @property
    def pdf(self) -> Array:
        return NORMAL_DENSITY / self.slope

    def curves(self) -> Array:
        """(scalars, 3, nodes): x, pdf and cdf."""
        return np.stack([self.x, self.pdf, LEVELS + 0 * self.x], axis=1)

    @functools.cached_property
    def _cubics(self) -> Array:
        return hermite(self.x, self.slope, SPACING).reshape(4, -1)

    def at(self, scores: Array) -> tuple[Array, Array]:
        """Quantiles and their slopes at ``scores`` (n, scalars), straight beyond the last node."""
        position = (scores - SCORES[0]) / SPACING
        interval = position.astype(np.intp).clip(0, len(SCORES) - 2)
        position -= interval
        t = position.clip(0, 1)
        interval += np.arange(len(self)) * (len(SCORES) - 1)
        x, slope = cubic([c.take(interval) for c in self._cubics], t)
        return x + slope * (position - t), slope / SPACING

    def largest_gap(self, other: Quantiles) -> Array:
        """For each scalar, the largest difference between the two distribution functions."""
        pairs = zip(self.x, other.x, strict=True)
        return np.array(
            [np.abs(special.ndtr(np.interp(a, b, SCORES)) - LEVELS).max() for a, b in pairs]
        )

    def moments(self, reach: float = np.inf) -> Array:
        """Mean, sd, skewness and mode, of shape (scalars, 4), whether or not they exist.

        They leave out the tails beyond the normal score ``reach``.
        """
        weights = NORMAL_DENSITY * (np.abs(SCORES) < reach)
        weights /= weights.sum()
        offsets = self.x - self.x[:, CENTRE, None]
        shift = offsets @ weights
        offsets -= shift[:, None]
        sd = np.sqrt(np.square(offsets) @ weights)
        offsets /= sd[:, None]
        skewness = (offsets * offsets * offsets) @ weights
        return np.column_stack([self.x[:, CENTRE] + shift, sd, skewness, self.modes()])

    def modes(self) -> Array:
        rows, log_pdf = np.arange(len(self)), np.log(self.pdf)
        peak = np.nan_to_num(log_pdf, nan=-np.inf).argmax(axis=1)
        middle = peak.clip(1, len(SCORES) - 2)
        before, at, after = (log_pdf[rows, middle + k] for k in (-1, 0, 1))
        shift = np.nan_to_num(0.5 * (before - after) / (before - 2 * at + after)).clip(-1, 1)
        return self.at((SCORES[peak] + SPACING * shift * (peak == middle))[None])[0][0]

    def finite_moments(self) -> Array:
        """How many of the first three moments exist, as far as the tails show.

        One does not if the remote tails rule it. Nor does it if they matter to the variance, and
        its integrand has stopped falling there, as it does for a tail ``x^-k`` and the k-th moment.
        """
        distance = np.abs(self.x - self.x[:, CENTRE, None])
        near, far = CENTRE + np.array([[-48, -44, 44, 48], [-54, -50, 50, 54]])
        integrand, remote = NORMAL_DENSITY * np.ones(distance.shape), np.abs(SCORES) > REMOTE
        share, level = np.empty((2, len(self), 3))
        for power in range(3):
            integrand *= distance
            share[:, power] = integrand @ remote / integrand.sum(axis=1)
            level[:, power] = (integrand[:, far] > LEVEL_INTEGRAND * integrand[:, near]).any(axis=1)
        missing = (share > RULING_SHARE) | ((level > 0) & (share[:, [1, 1, 2]] > MATERIAL_SHARE))
        return np.cumprod(~missing, axis=1).sum(axis=1)


def from_log_density(grid: Array, log_density: Array) -> tuple[Array, Array, float]:
    """The points of a fine ``grid`` at ``SCORES``, their slopes, and the log of the integral.

    Each cell is integrated as an exponential with a correction for curvature, and each tail is
    summed from its own end, so that both keep their relative accuracy.
    """
    peak = log_density.max()
    log_density = np.maximum(log_density - peak, -DEEPEST)
    width, rise = np.diff(grid), np.diff(log_density)
    bend = np.gradient(rise / width, grid[:-1] + width / 2) * width**2
    cells = width * np.exp(log_density[:-1] - bend.clip(-1, 1) / 12) * special.exprel(rise)
    total = cells.sum()
    below, above = np.cumsum(cells)[:-1] / total, np.cumsum(cells[::-1])[-2::-1] / total
    scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    log_slopes = np.log(total) - 0.5 * (scores**2 + LOG_2PI) - log_density[1:-1]
    points = interpolate_increasing(SCORES, scores, grid[1:-1], np.exp(log_slopes))[0]
    # Levels that fall in an end cell, where the density is all but constant.
    for end, beyond, mass in (
        (0, scores[0] > SCORES, LEVELS),
        (-1, scores[-1] < SCORES, LEVELS[::-1]),
    ):
        inward = 1 if end == 0 else -1
        points[beyond] = grid[end] + inward * width[end] * mass[beyond] * total / cells[end]
    curve = np.interp(points, grid, log_density)
    cell = (np.searchsorted(grid, points) - 1).clip(0, len(width) - 1)
    t = (points - grid[cell]) / width[cell]
    curve -= 0.5 * bend[cell].clip(-1, 1) * t * (1 - t)
    return points, NORMAL_DENSITY * total * np.exp(-curve), float(np.log(total) + peak)


def interpolate_increasing(
    at: Array, knots: Array, values: Array, slopes: Array
) -> tuple[Array, Array]:
    """An increasing cubic through ``values`` and its derivative, constant beyond the knots."""
    widths = np.maximum(np.diff(knots), 1e-300)
    interval = (np.searchsorted(knots, at) - 1).clip(0, len(widths) - 1)
    t = ((at - knots[interval]) / widths[interval]).clip(0, 1)
    value, slope = cubic(hermite(values, slopes, widths)[:, interval], t)
    return value, slope / widths[interval]
