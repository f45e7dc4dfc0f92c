"""One scalar's distribution far into both tails, with an estimate of its error at every point."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array
from .quantiles import SCORES, Quantiles, interpolate_increasing, scores_of

TINY = 1e-300  # Keeps the logarithm of a zero error finite.
SAMPLING_GRAIN = 0.005  # The standard error of a median's level in ten thousand draws.
ERROR_FLOOR = 0.02  # Empirical: the share of the central error that remains far in a sampled tail.
NEGLIGIBLE_TAIL = 1e-9  # An end with less mass and error beyond it is taken to be complete.
# Quantiles that have slowed to this share of their central slope are at a bound.
BOUND_SLOPE = 0.02
UNDERFLOW_SCORES = 30  # Past a complete end, at a score of 6 or more, this leaves under 1e-280.


def tail_gap(first: Array, second: Array) -> Array:
    """``|Φ(first) - Φ(second)|``, from the nearer tail so that nothing cancels."""
    side = np.where(first > 0, -1.0, 1.0)
    return np.abs(special.ndtr(side * first) - special.ndtr(side * second))


def integrate(grid: Array, log_density: Array, rest: Array) -> tuple[Array, Array, float]:
    """At the inner points of ``grid``, normal scores and ``d grid / d score``; and the log mass.

    Unlike ``from_log_density`` it works in logarithms, so it reaches any depth. The density
    continues unchanged for the two lengths ``rest`` beyond the ends.

    A cell of width w, over which the log density f rises by a, holds ``w exp(f) exprel(a)`` times
    ``exp(-w² f'' / 12)``, the mean effect of its curvature.
    """
    width, rise = np.diff(grid), np.diff(log_density)
    bend = np.gradient(rise / width, grid[:-1] + width / 2) * width**2
    higher = np.maximum(log_density[:-1], log_density[1:])
    cells = np.log(width * special.exprel(-np.abs(rise))) + higher - bend.clip(-1, 1) / 12
    cells[[0, -1]] = np.logaddexp(cells[[0, -1]], np.log(rest) + log_density[[0, -1]])
    below, above = np.logaddexp.accumulate(cells), np.logaddexp.accumulate(cells[::-1])[::-1]
    total = below[-1]
    lower = below[:-1] < above[1:]
    scores = np.where(lower, 1, -1) * special.ndtri_exp(np.minimum(below[:-1], above[1:]) - total)
    return scores, np.exp(total - 0.5 * (scores**2 + LOG_2PI) - log_density[1:-1]), float(total)


@dataclass(frozen=True)
class Curve:
    """Quantiles ``x`` at normal ``scores``, ``dx / d score``, and the error of the CDF at each."""

    x: Array
    scores: Array
    slope: Array
    error: Array

    @classmethod
    def of(cls, x: Array, scores: Array, slope: Array, error: Array | float = 0.0) -> Curve:
        """Of nodes that rounding has merged, as it does near a bound, the innermost is kept."""
        both = np.stack([x, scores])
        below = (both[:, :-1] < np.fmin.accumulate(both[:, :0:-1], axis=1)[:, ::-1]).all(axis=0)
        above = (both[:, 1:] > np.fmax.accumulate(both[:, :-1], axis=1)).all(axis=0)
        keep = np.where(scores < 0, np.append(below, True), np.insert(above, 0, True))
        keep &= np.isfinite(x + scores + slope) & (slope > 0)
        return cls(x[keep], scores[keep], slope[keep], (error + np.zeros(len(x)))[keep])

    @classmethod
    def sampled(cls, curves: Array, worst: float) -> Curve:
        """From the x, pdf and cdf of a marginal that draws have checked to within ``worst``, and
        hardly in its tails."""
        x, pdf, cdf = curves
        scores = scores_of(cdf)
        tail, grain = special.ndtr(-np.abs(scores)), np.maximum(worst, SAMPLING_GRAIN)
        error = np.minimum(worst, np.maximum(2 * grain * np.sqrt(tail), ERROR_FLOOR * grain))
        return cls.of(x, scores, np.exp(-0.5 * (scores**2 + LOG_2PI)) / pdf, error)

    @property
    def worst(self) -> float:
        """An error that is not known is as large as one can be."""
        return float(np.fmin(self.error.max(), 1))

    @property
    def is_deep(self) -> bool:
        """Whether it was followed into its tails, and is not just a fit's table of quantiles."""
        return len(self.x) > len(SCORES)

    @property
    def pdf(self) -> Array:
        return np.exp(-0.5 * (self.scores**2 + LOG_2PI)) / self.slope

    @property
    def table(self) -> Quantiles:
        x, slope = interpolate_increasing(SCORES, self.scores, self.x, self.slope)
        return Quantiles(x[None], slope[None])

    def score_at(self, values: Array) -> Array:
        """Infinite beyond the nodes."""
        scores = interpolate_increasing(values, self.x, self.scores, 1 / self.slope)[0]
        return np.where(values < self.x[0], -np.inf, np.where(values > self.x[-1], np.inf, scores))

    def error_at(self, values: Array) -> Array:
        """Beyond the nodes, the whole of the tail that was left out."""
        error = np.exp(np.interp(values, self.x, np.log(self.error + TINY)))
        error += np.where(values < self.x[0], special.ndtr(self.scores[0]), 0)
        return error + np.where(values > self.x[-1], special.ndtr(-self.scores[-1]), 0)

    def out_of_reach(self, values: Array) -> Array:
        """Values beyond a bound of the scalar, or so far out that their tail area underflows."""
        typical, beyond = self.slope[np.abs(self.scores).argmin()], np.isinf(values)
        for end, side in ((0, -1), (-1, 1)):
            if special.ndtr(-side * self.scores[end]) + self.error[end] < NEGLIGIBLE_TAIL:
                distance = side * (values - self.x[end])
                bounded = self.slope[end] < BOUND_SLOPE * typical
                beyond = beyond | (
                    distance > (0 if bounded else UNDERFLOW_SCORES * self.slope[end])
                )
        return beyond

    def gap(self, other: Curve) -> Array:
        """Between the two distribution functions, at these nodes."""
        return tail_gap(self.scores, other.score_at(self.x))

    def with_error(self, error: Array) -> Curve:
        return dataclasses.replace(self, error=error)

    def judged_by(self, better: Curve) -> Curve:
        return self.with_error(self.gap(better) + better.error_at(self.x))

    def shifted_by(self, worst: float) -> Curve:
        """Adds the error of a shift that moves the middle of the distribution by ``worst``."""
        return self.with_error(self.error + worst * np.exp(-0.5 * self.scores**2))

    def mapped(self, x: Array, derivative: Array) -> Curve:
        """That of a monotone function with these values and derivatives at the nodes."""
        slope = self.slope * np.abs(derivative)
        if x[-1] > x[0]:
            return Curve.of(x, self.scores, slope, self.error)
        return Curve.of(x[::-1], -self.scores[::-1], slope[::-1], self.error[::-1])
