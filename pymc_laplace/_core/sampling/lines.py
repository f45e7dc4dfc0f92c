"""The probability of an event along each of many lines, by adaptive quadrature.

The event may be any union of intervals. A short one, as beside a pole, is found by closing in on
each place where the scalar turns back short of its threshold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..problem.progress import check_time
from ..problem.target import Array

# From lines' numbers and a position on each: the log-density, and an excess that is positive in
# the event. A position is in posterior sds, from a point where the density is not negligible.
AlongLines = Callable[[Array, Array], tuple[Array, Array]]

_HALF = np.array([1.3, 2.8, 4.6, 7.5, 16.0, 1000.0])
FIRST_KNOTS = np.concatenate([-_HALF[::-1], [0], _HALF])
EVEN_REACH = 7.1
SPLITS = 4  # New knots on a line in each round: both sides of a turn, and both ends of an interval.
MOST_ROUNDS = 36  # Each can halve a cell, so an interval of 1e-9 sds is found and measured.
PLACES = 8  # Quantiles of the position within the event.
DEEPEST = 1e4  # Nats below a line's peak. The density is zero there, and its differences finite.
HIGHEST = 2.0  # Nats above it. A parabola that rises further is an artefact of a rough cell.
# Empirical: a turn is given up once the excess changes by this share over cells this narrow.
LEVEL, LEVEL_WIDTH = 1e-4, 0.02
ROUGH = 0.3  # Empirical: a cell whose log mass is less sure than this may hold all that it could.


@dataclass(frozen=True)
class LineShares:
    """For each line: the event's probability, its error, and ``PLACES`` positions in the event."""

    share: Array
    error: Array
    places: Array


def _bends(knots: Array, values: Array) -> tuple[Array, Array]:
    """Each cell's second derivative times its squared width, as seen from its left and right."""
    width = np.diff(knots)
    second = 2 * np.diff(np.diff(values) / width) / (width[:, 1:] + width[:, :-1])
    second = np.concatenate([second[:, :1], second, second[:, -1:]], axis=1)
    return second[:, :-1] * width**2, second[:, 1:] * width**2


def _mean_sag(rise: Array) -> Array:
    """``E[u (1 - u)] / 2`` under a density ``exp(rise u)`` on (0, 1), to within a tenth."""
    return 0.5 / np.hypot(6, rise)


def exponential_quantiles(levels: Array, rise: Array) -> Array:
    """Of the density ``exp(rise u)`` on (0, 1)."""
    quantiles = np.logaddexp(np.log1p(-levels), np.log(levels) + rise) / rise
    return np.where(np.abs(rise) > 1e-6, quantiles, levels)


class LineDensity:
    """Between knots the log-density is a parabola, with the lesser bend of the two sides."""

    def __init__(self, knots: Array, heights: Array) -> None:
        self.width = np.diff(knots)
        heights = np.where(heights < np.inf, heights, -np.inf)
        self.top = heights.max(axis=1)
        self.heights = heights = np.maximum(heights - self.top[:, None], -DEEPEST)
        self._start, self._rise = heights[:, :-1], np.diff(heights)
        self._sides = left, right = _bends(knots, heights)
        self._bend = np.where(left * right > 0, np.sign(left) * np.fmin(abs(left), abs(right)), 0)
        # A density that has not come down by an end may hold as much again beyond it.
        self.beyond_ends = np.abs(knots[:, [0, -1]]) * np.exp(heights[:, [0, -1]])

    def between(self, low: Array | float, high: Array | float, which: Array | None = None) -> Array:
        """The mass between two shares of each cell's width, where the highest knot has height 1."""
        parts = np.broadcast_arrays(low, high, self._start, self._rise, self._bend, self.width)
        low, high, start, rise, bend, width = (x if which is None else x[which] for x in parts)
        first, last = (start + rise * u - bend * u * (1 - u) / 2 for u in (low, high))
        gain = (-bend * (high - low) ** 2 * _mean_sag(last - first)).clip(-1, 1)
        height = np.exp(np.minimum(np.maximum(first, last) + gain, HIGHEST))
        height *= special.exprel(-np.abs(last - first))
        return width * (high - low) * height


class _Cells(LineDensity):
    """With each cell's share of an event, and how sure that is."""

    def __init__(self, knots: Array, heights: Array, excess: Array) -> None:
        super().__init__(knots, heights)
        heights, (left, right) = self.heights, self._sides
        sag = _mean_sag(self._rise)
        misfit = sag * np.abs(left - right) + np.square(sag * self._bend) / 4
        most = self.width * np.exp(np.maximum(heights[:, :-1], heights[:, 1:]))

        inside = excess > 0
        enters, leaves = inside[:, 1:] & ~inside[:, :-1], inside[:, :-1] & ~inside[:, 1:]
        crosses, step = enters | leaves, np.diff(excess)
        at = np.where(crosses, np.nan_to_num(-excess[:, :-1] / step, nan=0.5), 0.5).clip(0, 1)
        self.mass, self.first = self.between(0.0, 1.0), np.where(enters, at, 0)
        self.event = self.mass * (inside[:, 1:] & inside[:, :-1])
        self.event[crosses] = self.between(self.first, np.where(leaves, at, 1), crosses)
        self.last = np.where(leaves, at, 1)

        # Deep in a steep cell, the height is far less sure than the cell's mass.
        misfit = np.maximum(misfit, crosses * np.abs(left - right) * at * (1 - at) / 2)
        misfit = np.where(np.minimum(heights[:, :-1], heights[:, 1:]) > -DEEPEST, misfit, 1)
        curve = np.fmax(*np.abs(_bends(knots, excess))) / np.abs(step)
        # An excess of zero at a knot is a step of the scalar, which may end anywhere in the cell.
        is_rough = (misfit > ROUGH) | (crosses & ~((curve < 2) & (at * (1 - at) > 1e-9)))
        slack = curve * at * (1 - at) / 2  # How far a bend of the excess moves the crossing.
        self.mass_error = np.where(misfit > ROUGH, most, misfit * self.mass)
        self.event_error = misfit * self.event
        ends = (at - slack).clip(0, 1), (at + slack).clip(0, 1)
        self.event_error[crosses] += self.between(*ends, crosses)
        is_open = _beside_turns(excess, self.width) | (is_rough & (inside[:, 1:] | inside[:, :-1]))
        self.event_error = np.where(is_open, np.fmax(most, self.mass), self.event_error)
        beside = (at + 0.02).clip(0.1, 0.9)  # On the crossing itself, it would pass for a step.
        self.split = np.where(crosses & ~is_open & (misfit < 0.1), beside, 0.5)
        self.beyond = (self.beyond_ends * (excess[:, [0, -1]] > 0)).sum(axis=1)

    def places(self, knots: Array, rows: Array) -> Array:
        """Within a cell, they are quantiles of an exponential density."""
        running = self.event[rows].cumsum(axis=1)
        levels = (np.arange(PLACES) + 0.5) / PLACES * running[:, -1:]
        cell = (running[:, None, :] < levels[:, :, None]).sum(axis=2)
        start, width, first, last, rise, mass = (
            np.take_along_axis(x[rows], cell, axis=1)
            for x in (knots, self.width, self.first, self.last, self._rise, self.event)
        )
        share = 1 - (np.take_along_axis(running, cell, axis=1) - levels) / mass
        within = exponential_quantiles(share, rise * (last - first))
        return start + width * (first + (last - first) * np.nan_to_num(within).clip(0, 1))


def _beside_turns(excess: Array, width: Array) -> Array:
    """The cells beside a knot at which the excess turns back before it reaches zero."""
    step, inner = np.diff(excess), excess[:, 1:-1]
    turns = (step[:, :-1] * step[:, 1:] < 0) & ((step[:, :-1] > 0) == (inner <= 0))
    is_level = (np.abs(step) < LEVEL * np.abs(excess[:, 1:])) & (width < LEVEL_WIDTH)
    turns &= ~(is_level[:, :-1] & is_level[:, 1:])
    turns = np.pad(turns, ((0, 0), (1, 1)))
    return turns[:, :-1] | turns[:, 1:]


def line_shares(along: AlongLines, count: int, accuracy: float, even_knots: int = 0) -> LineShares:
    """Knots are added where the error is, until it is below ``accuracy`` relative to the share.

    That error cannot see a narrow peak or interval between the first knots, to which
    ``even_knots`` adds that many over the bulk.

    A line on which the density is nowhere finite gives NaN.
    """

    def evaluate(lines: Array, knots: Array) -> Array:
        found = along(np.repeat(lines, knots.shape[1]), knots.ravel())
        return np.stack([knots, *(np.reshape(part, knots.shape) for part in found)])

    result = LineShares(np.empty(count), np.empty(count), np.empty((count, PLACES)))
    lines = np.arange(count)
    first = np.union1d(FIRST_KNOTS, np.linspace(-EVEN_REACH, EVEN_REACH, even_knots))
    table = evaluate(lines, np.tile(first, (count, 1)))
    for done in range(MOST_ROUNDS + 1):
        check_time()
        cells = _Cells(*table)
        total, event = (x.sum(axis=1, keepdims=True) for x in (cells.mass, cells.event))
        urgency = cells.mass_error / total * (event > 0)
        urgency += cells.event_error / np.maximum(event, np.finfo(float).tiny)
        going = (urgency.sum(axis=1) > accuracy) & (done < MOST_ROUNDS)
        share = (event / total)[:, 0]
        # A turn that was followed to the end without meeting the event is no error.
        error = share * urgency.sum(axis=1).clip(max=1) + cells.beyond / total[:, 0]
        ended = lines[~going]
        result.share[ended], result.error[ended] = share[~going], error[~going]
        result.places[ended] = cells.places(table[0], ~going)
        if not going.any():
            break
        chosen = np.argpartition(-urgency[going], SPLITS, axis=1)[:, :SPLITS]
        middles = (table[0, :, :-1] + cells.width * cells.split)[going]
        lines = lines[going]
        new = evaluate(lines, np.take_along_axis(middles, chosen, axis=1))
        table = np.concatenate([table[:, going], new], axis=2)
        table = np.take_along_axis(table, np.argsort(table[:1], axis=2), axis=2)
    return result
