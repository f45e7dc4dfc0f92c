"""Screens draws from the priors for places from which to look for other modes.

A narrow peak in a wide prior has no slope that leads to it, so only a dense look can find it. That
look is spent on the coordinates along which the log-density is not concave, and is made as fine as
the bumps that it meets.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..budget import BATCH_ELEMENTS, GLANCE_SECONDS, LOOK_SECONDS, STEP_SECONDS
from ..chunks import slices
from ..problem.differences import steering_gradient
from ..problem.posterior import JointDensity
from ..problem.progress import report_stage
from ..problem.target import Array, Target
from ..sampling.sobol import uniforms
from .peak import Peak

MOST_SCREENED = 48  # Coordinates, from the smallest variables.
SHAPE_POINTS = 6  # On each side of the mode.
# Points on a first line. Each later one has three times as many, up to the last.
FEWEST_ON_LINE = 16
MOST_ON_FIRST_LINE = 96
MOST_ON_LINE = 20_000
LEAST_AFFORDED = 450  # Points on a rugged line, whatever they cost.
MOST_OUTWARDS = 48  # Further points on a line, to each side.
LEAST_BUMP = 0.01  # Nats. A smaller rise is rounding, or too slight to hide a mode.

# Empirical: benchmarks/calibration.py and tests/fit/test_modes.py measure what these find.
POINTS_PER_BUMP = 8  # A line with fewer, or whose bumps grew by the next factor, is refined.
MORE_BUMPS = 1.2
DRAWS_PER_BUMP = 48
MOST_JOINT_DRAWS = 8192
QUADRATIC_RATIO = 2  # A fall within this factor of a parabola's, near and far, counts as one.
LONGEST_REFIT = 30  # In Newton steps by the curvature at the mode.


def prior_draws(posterior: JointDensity, point: Array, coordinates: Array, levels: Array) -> Array:
    """Where a prior is improper or unknown, a wide logistic about ``point`` stands in."""
    centre = point[coordinates]
    wide = centre + (1 + np.abs(centre)) * special.logit(levels)
    if posterior.prior_quantiles is None:
        return wide
    quantiles = posterior.prior_quantiles(coordinates, levels)
    return np.where(np.isnan(quantiles), wide, quantiles)


def _bumps(values: Array) -> Array:
    """The places of the local maxima along a line."""
    changes = np.diff(np.concatenate([[-np.inf], values, [-np.inf]]))
    moves = np.flatnonzero(np.abs(changes) > LEAST_BUMP)
    rising = changes[moves] > 0
    return moves[:-1][rising[:-1] & ~rising[1:]]


@dataclass(frozen=True)
class _Shapes:
    """Coordinates by the shape of the log-density along them."""

    concave: Array
    quadratic: Array
    other: Array


class Screen:
    """About one mode, along the variables that have up to ``largest`` elements."""

    def __init__(self, posterior: JointDensity, target: Target, peak: Peak, largest: int) -> None:
        self._posterior, self._target, self._peak = posterior, target, peak
        self._point, self._sd = peak.point, peak.sd
        self._cost = target.cost.gradient + 2 * target.cost.value
        small = posterior.smallest_coordinates(MOST_SCREENED)
        spans = [np.arange(s.start, s.stop) for s in posterior.spans if s.start in small]
        spans = [span for span in spans if 0 < len(span) <= largest]
        self._kinds = self._shapes(spans) if spans else _Shapes(*[small[:0]] * 3)

    @property
    def not_concave(self) -> Array:
        """The coordinates along which the log-density is not concave."""
        return self._kinds.other

    @property
    def _coefficients(self) -> Array:
        return self._kinds.quadratic if self._kinds.quadratic.size else self._kinds.concave

    @functools.cached_property
    def _steps_for(self) -> Callable[[Array], Array]:
        return self._peak.stepper(self._coefficients)

    def refitted(self, coordinates: Array, values: Array) -> tuple[Array, Array]:
        """The points that have these values at these coordinates, and their log-densities."""
        parts = [self._refitted(self._placed(*b)) for b in self._batches(coordinates, values)]
        points, heights = map(np.concatenate, zip(*parts, strict=True))
        return points, heights

    def _scores(self, coordinates: Array, values: Array) -> Array:
        batches = self._batches(coordinates, values)
        return np.concatenate([self._refitted(self._placed(*batch))[1] for batch in batches])

    def _batches(self, coordinates: Array, values: Array) -> list[tuple[Array, Array]]:
        parts = slices(len(values), max(BATCH_ELEMENTS // len(self._point), 1))
        coordinates = np.broadcast_to(coordinates, values.shape)
        return [(coordinates[part], values[part]) for part in parts]

    def _placed(self, coordinates: Array, values: Array) -> Array:
        points = np.tile(self._point, (len(values), 1))
        np.put_along_axis(points, np.broadcast_to(coordinates, values.shape), values, axis=1)
        return points

    def _outwards(self, coordinates: Array, count: int) -> Array:
        """Offsets to both sides, from the mode's flank to beyond its mirror image."""
        sd, centre = self._sd[coordinates], self._point[coordinates]
        far = np.geomspace(2 * sd, np.maximum(60 * sd, 3 * np.abs(centre) + 4), count)
        return np.vstack([-far[::-1], far])

    def _shapes(self, spans: list[Array]) -> _Shapes:
        """If values are costly, the first element of each variable stands for the rest."""
        every = np.concatenate(spans)
        tested, stands_for = every, np.arange(len(every))
        if 2 * SHAPE_POINTS * len(every) * self._target.cost.value > GLANCE_SECONDS:
            tested = np.array([span[0] for span in spans])
            stands_for = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        centre, offsets = self._point[tested], self._outwards(tested, SHAPE_POINTS)
        batches = self._batches(
            np.resize(tested, (offsets.size, 1)), (centre + offsets).reshape(-1, 1)
        )
        values = np.concatenate([self._target.value(self._placed(*batch)) for batch in batches])
        rise = values.reshape(offsets.shape) - self._target.value(self._point[None])
        x, y = (np.insert(array, SHAPE_POINTS, 0, axis=0) for array in (offsets, rise))
        share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        below_chord = y[:-2] + share * (y[2:] - y[:-2]) - y[1:-1]
        slack = LEAST_BUMP + 1e-6 * np.abs(y[1:-1])
        # Without a transform, a bound ends the line. A point within the support is needed beyond.
        concave = ~(below_chord > slack).any(axis=0) & (np.isfinite(rise).sum(axis=0) > 2)
        bends = -rise / offsets**2
        quadratic = concave & (bends.max(axis=0) < QUADRATIC_RATIO * bends.min(axis=0))
        return _Shapes(*(every[kind[stands_for]] for kind in (concave, quadratic, ~concave)))

    def _refitted(self, points: Array) -> tuple[Array, Array]:
        """Each point after one step in the coefficients, with its length from a parabola.

        For an amplitude under normal errors that is exact, and the values form a periodogram.
        """
        report_stage("Looking for other modes")
        value, gradient = steering_gradient(self._target, points, self._coefficients, self._sd)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        steps = self._steps_for(gradient)
        slope = (steps * gradient).sum(axis=1)
        bend = 2 * (value + slope - self._target.value(points + steps))
        lengths = np.nan_to_num(slope / bend).clip(0, LONGEST_REFIT)
        moved = points + lengths[:, None] * steps
        better = (there := self._target.value(moved)) > value
        value = np.where(better, there, value)
        return np.where(better[:, None], moved, points), np.where(value < np.inf, value, -np.inf)

    def starts(self, most: int, seed: int = 0) -> Array:
        """Up to ``most`` promising points."""
        other = self.not_concave
        found, rugged = self._on_lines(other)
        if len(other) > 1 and rugged:
            count = int(
                min(DRAWS_PER_BUMP * rugged, MOST_JOINT_DRAWS, self._affordable(STEP_SECONDS))
            )
            rng = np.random.default_rng(seed)
            levels = uniforms(count, len(other), rng)
            draws = prior_draws(self._posterior, self._point, other, levels)
            # Among many coordinates, most stay at the mode, or no draw would be any good.
            stays = rng.uniform(size=draws.shape) > 3 / len(other)
            draws = np.where(stays, self._point[other], draws)
            best = np.argsort(-self._scores(other, draws))[: max(most // 3, 1)]
            found = [*((other, draw) for draw in draws[best]), *found]
        if not found:
            return np.zeros((0, len(self._point)))
        points = np.vstack([self._placed(where, values[None]) for where, values in found[:most]])
        return self._refitted(points)[0]

    def _affordable(self, seconds: float) -> float:
        return max(seconds / self._cost, LEAST_AFFORDED)

    def _on_lines(self, coordinates: Array) -> tuple[list[tuple[Array, Array]], int]:
        """The bumps on lines through each prior, best first, and the most on a line of several."""
        count = GLANCE_SECONDS / (self._cost * max(len(coordinates), 1))
        count = int(np.clip(count, FEWEST_ON_LINE, MOST_ON_FIRST_LINE))
        bumps: dict[int, list[tuple[float, Array, Array]]] = {}
        while coordinates.size:
            levels = np.tile((np.arange(count)[:, None] + 0.5) / count, len(coordinates))
            lines = prior_draws(self._posterior, self._point, coordinates, levels)
            # The mode joins each line, so that its own bump can be told from the others. So do
            # points outwards from it, since data in conflict with a prior put modes in its tails.
            centre = self._point[coordinates]
            outwards = centre + self._outwards(coordinates, min(count // 4, MOST_OUTWARDS))
            lines = np.sort(np.vstack([lines, centre, outwards]), axis=0).T
            values = self._scores(coordinates.repeat(lines.shape[1])[:, None], lines.reshape(-1, 1))
            unsettled = []
            for j, x, y in zip(
                coordinates.tolist(), lines, values.reshape(lines.shape), strict=True
            ):
                places = [k for k in _bumps(y) if abs(x[k] - self._point[j]) > self._sd[j]]
                # A line that is crowded with bumps is likely to hide a higher one.
                is_crowded = POINTS_PER_BUMP * len(places) > count
                seconds = (STEP_SECONDS if is_crowded else LOOK_SECONDS) / len(coordinates)
                is_growing = is_crowded or len(places) > MORE_BUMPS * len(bumps.get(j, ()))
                if is_growing and 3 * count <= min(MOST_ON_LINE, self._affordable(seconds)):
                    unsettled.append(j)
                bumps[j] = [(y[k], np.array([j]), x[[k]]) for k in places]
            count, coordinates = 3 * count, np.array(unsettled, int)
        ranked = sorted((bump for line in bumps.values() for bump in line), key=lambda b: -b[0])
        return [bump[1:] for bump in ranked], max(map(len, bumps.values()), default=0)
