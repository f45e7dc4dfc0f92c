"""Measures a tail area from draws of the posterior, however far beyond them it lies.

Line sampling: through each draw runs a line, and the probability of the event given that line is a
one-dimensional integral of the true density. Its mean over the draws is the tail area, whatever the
direction. So nothing is assumed of the level set, and a poor direction shows as noise.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..budget import ELEMENT_SECONDS, POINT_SECONDS, TAPE_BATCH_ELEMENTS
from ..chunks import slices
from ..marginals.sensitivity import PER_SHIFT
from ..problem.target import Array, Target
from ..sampling.lines import LineShares, line_shares

KNOTS_PER_LINE = 35  # Assumed, to predict the cost.

WIDENINGS = (1.0, 2.0, 4.0, 8.0)  # Of the draws about their mean, to probe the scalar far out.
STANDARD_ERRORS = 3  # A line's share is skewed, so two would be exceeded too often.
# The rest are empirical; the tests hold the answers to closed forms.
AIM = 0.1  # The relative error at which sampling stops.
ACCURACY, PILOT_ACCURACY = 0.03, 0.3  # Of the quadrature's estimate of its error, which is high.
FIRST_LINES = 128  # For one event.
FEWEST_LINES = 16  # For each of many.
CHECKED_LINES, FINER_KNOTS = 40, (90, 540)
TELLING_PROBES = 20
ASIDE = 1 / 3  # A probe that meets the event within this share of the way to it lies aside.
ASIDE_SHARE = 0.15  # A branch was missed if this share of the probes in the event do.


@dataclass(frozen=True)
class Measured:
    """``error`` bounds the noise and the bias. ``unseen`` is the share of the event that may lie
    on branches to which no direction was found."""

    area: float
    error: float
    unseen: float = 0.0

    @property
    def relative(self) -> float:
        return self.error / self.area + self.unseen if self.area > 0 else np.inf


@dataclass(frozen=True)
class LineOrigins:
    """Draws in random order, their largest CDF error, and the density that they are from.

    ``covariance`` multiplies rows by an estimate of the covariance, which only steers the lines.
    """

    target: Target
    draws: Array
    error: float
    covariance: Callable[[Array], Array]
    even_knots: int = 0  # As ``line_shares`` takes them.

    @functools.cached_property
    def centre(self) -> Array:
        return self.draws.mean(axis=0)

    def probes(self, count: int) -> Array:
        offsets = self.draws[:count] - self.centre
        return self.centre + offsets * np.resize(WIDENINGS, len(offsets))[:, None]

    def line_seconds(self, scalar_seconds: float) -> float:
        point = self.target.cost.value + scalar_seconds + ELEMENT_SECONDS * self.target.dim / 4
        return (KNOTS_PER_LINE + self.even_knots) * (point + POINT_SECONDS)

    def shares(
        self,
        place: Callable[[Array, Array], tuple[Array, Array | float]],
        excess: Callable[[Array, Array], Array],
        count: int,
        accuracy: float = ACCURACY,
    ) -> LineShares:
        """``place`` gives points and log Jacobians from lines and positions; ``excess`` takes the
        points and their lines."""

        def along(lines: Array, positions: Array) -> tuple[Array, Array]:
            heights, values = np.empty((2, len(lines)))
            for part in slices(len(lines), max(TAPE_BATCH_ELEMENTS // self.target.dim, 1)):
                points, log_jacobian = place(lines[part], positions[part])
                heights[part] = self.target.value(points) + log_jacobian
                values[part] = excess(points, lines[part])
            return heights, values

        return line_shares(along, count, accuracy, self.even_knots)

    def straight(
        self,
        starts: Array,
        directions: Array,
        which: tuple[Array, Array],
        excess: Callable[[Array, Array], Array],
        accuracy: float = ACCURACY,
    ) -> LineShares:
        """Line i runs from ``starts[which[0][i]]`` along ``directions[which[1][i]]``."""

        def place(lines: Array, positions: Array) -> tuple[Array, float]:
            points = directions[which[1][lines]]
            points *= positions[:, None]
            points += starts[which[0][lines]]
            return points, 0.0

        return self.shares(place, excess, len(which[0]), accuracy)

    def refined(self, shares: Callable[[LineOrigins], Array]) -> tuple[LineOrigins, float]:
        """With knots fine enough that finer ones leave the ``shares`` of a few lines as they are,
        and the relative change that those still make."""
        coarse, before = self, shares(self)
        for count in FINER_KNOTS:
            after = shares(fine := dataclasses.replace(self, even_knots=count))
            change = np.abs(after - before).sum() / max(after.sum(), before.sum(), 1e-300)
            if not change > AIM / 2 or count == FINER_KNOTS[-1]:
                break
            coarse, before = fine, after
        return coarse, float(change)

    def mean_of(self, shares: Array, errors: Array) -> Measured:
        """The draws' own error acts as a shift, which moves a mean by at most that many sds."""
        if not (area := float(shares.mean())) > 0:
            return Measured(area, float(errors.mean()))
        noise = STANDARD_ERRORS / np.sqrt(len(shares) - 1) + self.error / PER_SHIFT
        return Measured(area, float(area * np.std(shares / area) * noise + errors.mean()))


def excess_over(values: Array, thresholds: Array | float, *, upper: bool) -> Array:
    """Positive where ``g > threshold``, or else where ``g ≤ threshold``."""
    return values - thresholds if upper else np.nextafter(thresholds, np.inf) - values


def is_monotone(index: Array, values: Array) -> bool:
    """Whether the ``values`` only rise or only fall with the ``index``, to within rounding."""
    ordered = values[np.argsort(index)]
    steps, slack = np.diff(ordered), 1e-9 * np.abs(ordered[1:])
    return not np.isnan(ordered).any() and not ((steps > slack).any() and (steps < -slack).any())


def has_other_branch(index: Array, inside: Array, area: float) -> bool:
    """Whether many of the origins' probes that are ``inside`` an event reached it another way.

    ``index`` is how far each lies along the known branch's direction, in sds. A branch that matters
    is about as near as that one, so it shows at the least widening at which the event does.
    """
    for k in range(len(WIDENINGS)):
        reached = index[k :: len(WIDENINGS)][inside[k :: len(WIDENINGS)]]
        if len(reached) >= TELLING_PROBES:
            break
    return bool(np.sum(~(reached > -ASIDE * special.ndtri(area))) > ASIDE_SHARE * len(reached))


def _of_events(excess: Callable[..., Array], events: Array, points: Array, lines: Array) -> Array:
    return excess(points, events[lines])


def measure_many(
    origins: LineOrigins,
    excess: Callable[[Array, Array], Array],
    slopes: Array,
    lines_allowed: float,
    relative: float,
) -> list[Measured]:
    """For many events of one branch each, with the scalars' gradients ``slopes`` as directions.

    ``excess`` takes points and each one's event. Every event gets a few lines, and the rest go to
    those that need the fewest more to bring their error within ``relative``.
    """
    steps = origins.covariance(slopes)
    steps = np.nan_to_num(steps / np.sqrt((steps * slopes).sum(axis=1, keepdims=True)))
    found, measured = [np.zeros((2, 0))] * len(slopes), [Measured(np.nan, np.inf)] * len(slopes)
    more, before = np.full(len(slopes), FEWEST_LINES), origins.line_seconds(0)
    checked = np.arange(CHECKED_LINES), np.arange(CHECKED_LINES) % len(slopes)
    own = functools.partial(_of_events, excess, checked[1])
    origins, change = origins.refined(lambda c: c.straight(c.draws, steps, checked, own).share)
    lines_allowed *= before / origins.line_seconds(0)
    while True:
        order = np.argsort(more, kind="stable")
        more[order[more[order].cumsum() > lines_allowed]] = 0
        if not more.any():
            return measured
        lines_allowed -= more.sum()
        events = np.repeat(np.arange(len(slopes)), more)
        # Each event has draws of its own, so that their errors are not all alike.
        rows = np.concatenate(
            [FEWEST_LINES * k + found[k].shape[1] + np.arange(n) for k, n in enumerate(more)]
        )
        which = rows % len(origins.draws), events
        own = functools.partial(_of_events, excess, events)
        new = origins.straight(origins.draws, steps, which, own, 3 * ACCURACY)
        errors = np.maximum(new.error, change * new.share)
        for k in np.flatnonzero(more):
            found[k] = np.hstack([found[k], [new.share[events == k], errors[events == k]]])
            measured[k], count = origins.mean_of(*found[k]), found[k].shape[1]
            wanted = count * (measured[k].relative / relative) ** 2
            is_open = count < wanted < len(origins.draws) / 2
            more[k] = max(wanted * 1.2 - count, FEWEST_LINES) if is_open else 0
