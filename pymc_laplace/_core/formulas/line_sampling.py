"""Measures a tail area from draws of the posterior, however far beyond them it lies.

Line sampling: through each draw runs a line, and the probability of the event given that line is a
one-dimensional integral of the true density. Its mean over the draws is the tail area, whatever the
direction. So nothing is assumed of the level set, and a poor direction shows as noise. Where the
event has several branches each gets a direction, and a partition of unity shares the event out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..budget import LATENT_LINE_SECONDS, TAPE_BATCH_ELEMENTS
from ..chunks import slices
from ..marginals.sensitivity import PER_SHIFT
from ..problem.target import Array, Target
from ..sampling.lines import LineShares, line_shares

MOST_PROBES = 2048  # budget
MOST_ACTIVE = 600  # Dimensions in which directions are sought. # budget
MOST_LINES = 4096  # budget
KNOT_SECONDS = 2e-6  # The quadrature's own work on one knot. # budget
KNOTS_PER_LINE = 35  # Assumed, to predict the cost.

WIDENINGS = (1.0, 2.0, 4.0, 8.0)  # Of the draws about their mean, to probe the scalar far out.
STANDARD_ERRORS = 3  # A line's share is skewed, so two would be exceeded too often.
# The rest are empirical; the tests hold the answers to closed forms.
AIM = 0.1  # The relative error at which sampling stops.
ACCURACY, PILOT_ACCURACY = 0.03, 0.3  # Of the quadrature's estimate of its error, which is high.
FIRST_LINES, FEWEST_LINES = 128, 16  # For one event, and for each of many.
CHECKED_LINES, FINER_KNOTS = 40, (90, 540)
SAME_COSINE = 0.995  # Directions as close as this are tried once.
SMOOTH_DIRECTIONS = 256
NEAREST_PROBES = 16  # Of those in the event, this many give directions of their own.
NEGLIGIBLE = 1e-4  # A branch with this share of the best one's probability gets no direction.
TELLING_PROBES = 20
# A branch was missed if this share of the probes in an event are under this share of the way to it.
ASIDE_SHARE, ASIDE = 0.15, 1 / 3
SHADOW = 0.5  # In sds. A point this near the half-space behind a branch belongs to that branch.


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
class Cloud:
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
        point = self.target.cost.value + scalar_seconds + LATENT_LINE_SECONDS * self.target.dim / 4
        return (KNOTS_PER_LINE + self.even_knots) * (point + KNOT_SECONDS)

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

    def refined(self, shares: Callable[[Cloud], Array]) -> tuple[Cloud, float]:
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


def _unit(vectors: Array) -> Array:
    """Rows of length one, and of zeros where there is no direction."""
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True, initial=0)
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors, 0)


def _distinct(units: Array, counts: Array) -> tuple[Array, Array]:
    """The first of each set of parallel rows, with the sum of their ``counts``."""
    left, kept, totals = np.flatnonzero(units.any(axis=1)), [], []
    cosines = np.abs(units @ units.T)
    while left.size:
        same = cosines[left[0], left] > SAME_COSINE
        kept.append(left[0])
        totals.append(counts[left[same]].sum())
        left = left[~same]
    return units[kept], np.array(totals)


def _behind_jumps(
    values: Callable[[Array], Array], probes: Array, used: Array, centre: Array
) -> Array:
    """Coordinates that move a scalar although it has no slope in them, as through a ``switch``.

    Where putting all such at the centre changes its value, bisection finds one that is to blame.
    """
    found, rest = np.zeros(len(used), bool), np.flatnonzero(~used)

    def changes(points: Array, counts: Array) -> Array:
        moved = points.copy()
        moved[:, rest] = np.where(
            np.arange(len(rest)) < counts[:, None], centre[rest], points[:, rest]
        )
        return ~np.isclose(values(moved), values(points), 1e-9, 0, equal_nan=True)

    if rest.size and (points := probes[changes(probes, np.full(len(probes), len(rest)))]).size:
        low, high = np.zeros(len(points), int), np.full(len(points), len(rest))
        while (high - low > 1).any():
            changed = changes(points, middle := (low + high) // 2)
            low, high = np.where(changed, low, middle), np.where(changed, middle, high)
        found[rest[low]] = True
    return found


@dataclass(frozen=True)
class _Branches:
    units: Array
    distances: Array
    weights: Array
    unseen: float

    def partition(self, points: Array, own: Array) -> Array:
        """Branch ``own``'s part of each point, by the densities of normals at the branches."""
        logs = (points @ self.units.T - self.distances / 2) * self.distances + np.log(self.weights)
        return special.softmax(logs, axis=1)[np.arange(len(own)), own]


class TailSampler:
    """For one scalar. ``values`` and ``gradients`` take points, and cost ``seconds`` for each.

    Directions are unit vectors in whitened coordinates z of the space that the gradients span.
    """

    def __init__(
        self,
        cloud: Cloud,
        values: Callable[[Array], Array],
        gradients: Callable[[Array], Array],
        seconds: float,
        budget: float,
    ) -> None:
        self._cloud, self._values, self._gradients = cloud, values, gradients
        self._seconds, self._budget = seconds, budget
        self._most = self._affordable(cloud)
        probes = cloud.probes(
            min(MOST_PROBES, max(4 * TAPE_BATCH_ELEMENTS // cloud.target.dim, 64))
        )
        slopes, self._probed = _unit(gradients(probes)), values(probes)
        self._used = np.asarray(slopes.any(axis=0))
        self._used |= _behind_jumps(values, probes, self._used, cloud.centre)
        if self._used.sum() <= MOST_ACTIVE:
            basis = 1.0 * (np.flatnonzero(self._used)[:, None] == np.arange(cloud.target.dim))
        else:
            basis = linalg.orth(slopes[:MOST_ACTIVE].T).T
        moved = cloud.covariance(basis) if len(basis) else basis
        sd = np.sqrt((basis * moved).sum(axis=1))
        correlation = np.nan_to_num(basis @ moved.T / np.outer(sd, sd))
        variances, axes = np.linalg.eigh(correlation)
        # The draws do not vary along the rest, so no line can run there.
        varied = variances > 1e-14
        whitening = np.nan_to_num(
            (axes[:, varied] / np.sqrt(variances[varied])).T / sd, posinf=0, neginf=0
        )
        self._scores, self._steps = whitening @ basis, whitening @ moved
        self._probe_scores = self._whitened(probes)
        units = _unit(slopes @ self._steps.T)
        # A heavy tail of a sum lies along single coordinates, and a corner between gradients.
        others = _unit(np.vstack([units.mean(axis=0), basis[: FIRST_LINES // 2] @ self._steps.T]))
        counts = np.append(np.ones(len(units)), np.zeros(len(others)))
        order = np.r_[len(units), : len(units), len(units) + 1 : len(counts)]
        self._units, self._counts = _distinct(np.vstack([units, others])[order], counts[order])
        if np.mean(self._counts == 1) > 0.5:
            # The gradient turns smoothly, so the first directions are a fair sample of the rest.
            kept = (np.arange(len(self._units)) < SMOOTH_DIRECTIONS) | (self._counts == 0)
            self._units, self._counts = self._units[kept], self._counts[kept]
        self._measured: dict[tuple[float, bool], Measured] = {}
        cosines = (units @ others[0])[units.any(axis=1)]
        self.has_one_branch = bool(cosines.size and (cosines > SAME_COSINE).all())
        self.has_one_branch &= is_monotone(self._probe_scores @ others[0], self._probed)

    def _affordable(self, cloud: Cloud) -> int:
        return int(
            np.clip(self._budget / cloud.line_seconds(self._seconds), FIRST_LINES, MOST_LINES)
        )

    def _whitened(self, points: Array) -> Array:
        return (points - self._cloud.centre) @ self._scores.T

    def _pilot(self, units: Array, counts: Array, excess: Callable[..., Array]) -> list[Array]:
        """For each side of a line through the centre that meets the event: the direction, the
        distance, the probability along it, and how many probes pointed that way."""
        which = np.zeros(len(units), int), np.arange(len(units))
        starts, steps = self._cloud.centre[None], units @ self._steps
        found = self._cloud.straight(starts, steps, which, excess, PILOT_ACCURACY)
        places = np.vstack([found.places, -found.places])
        mass = np.tile(found.share, 2) * (places > 0).mean(axis=1)
        distances = np.where(places > 0, places, np.inf).min(axis=1)
        columns = np.vstack([units, -units]), distances, mass, np.tile(counts, 2)
        return [column[mass > 0] for column in columns]

    def _branches(self, excess: Callable[..., Array], inside: Array) -> _Branches | None:
        near = self._probe_scores[inside]
        near = _unit(near[np.argsort(np.square(near).sum(axis=1))[:NEAREST_PROBES]])
        tried = slice(self._most)
        counts = np.append(self._counts[tried], np.zeros(len(near)))
        found = self._pilot(np.vstack([self._units[tried], near]), counts, excess)
        if not len(found[0]):
            return None
        # At the most probable point of a level set, the direction is that of the gradient.
        best = np.argsort(-found[2])[:NEAREST_PROBES]
        points = self._cloud.centre + (found[0] * found[1][:, None])[best] @ self._steps
        better = _distinct(_unit(self._gradients(points) @ self._steps.T), 0 * best)
        if len(better[0]):
            pairs = zip(found, self._pilot(*better, excess), strict=True)
            found = [np.concatenate(pair) for pair in pairs]
        units, distances, mass, counts = found
        left, kept, seen = np.argsort(-mass, kind="stable"), [], []
        left = left[mass[left] > NEGLIGIBLE * mass.max()]
        while left.size:
            k = left[0]
            behind = distances[left] * (units[left] @ units[k]) > distances[k] - SHADOW
            kept.append(k)
            seen.append(counts[left[behind]].sum())
            left = left[~behind]
        weights = mass[kept] / mass[kept].sum()
        # As in Good's (1953) estimate, branches met once stand for those never met.
        untried = self._counts[self._most :].sum() / max(self._counts.sum(), 1)
        unseen = weights[np.equal(seen, 1)].sum() + untried * (len(kept) > 1)
        return _Branches(units[kept], distances[kept], weights, float(min(unseen, 1)))

    def _on_lines(
        self, branches: _Branches, excess: Callable[..., Array], cloud: Cloud, rows: Array
    ) -> Array:
        """A row of shares, and one of their errors, for lines through these draws."""
        levels = (np.arange(len(rows)) + 0.5) / len(rows)
        own = np.searchsorted(branches.weights.cumsum(), levels)
        draws, steps = self._cloud.draws, branches.units @ self._steps
        found = cloud.straight(draws, steps, (rows, own), excess)
        scores, units = self._whitened(draws[rows]), branches.units[own]
        parts = [branches.partition(scores + t[:, None] * units, own) for t in found.places.T]
        return np.array([found.share, found.error]) * np.mean(parts, axis=0) / branches.weights[own]

    def _on_rays(self, excess: Callable[..., Array], cloud: Cloud, rows: Array) -> Array:
        """The same along rays from the centre, which suit an event that lies all round it.

        Scaling n coordinates by ``exp(s)`` has the Jacobian ``exp(n s)``, and s an sd near
        ``1 / √(2n)``.
        """
        size = int(self._used.sum())
        offsets = (cloud.draws[rows] - cloud.centre) * self._used

        def place(lines: Array, positions: Array) -> tuple[Array, Array]:
            logs = positions / np.sqrt(2 * size)
            return cloud.draws[rows[lines]] + np.expm1(logs)[:, None] * offsets[lines], size * logs

        found = cloud.shares(place, excess, len(rows))
        return np.array([found.share, found.error])

    def _sampled(self, through: Callable[[Cloud, Array], Array], first: int) -> Measured:
        """With more and more lines, while the budget could still bring the error within reach."""
        cloud, change = self._cloud.refined(lambda c: through(c, np.arange(CHECKED_LINES))[0])
        most, found = min(self._affordable(cloud), len(cloud.draws)), np.zeros((2, 0))
        count = min(first, most)
        while True:
            found = np.hstack([found, through(cloud, np.arange(found.shape[1], count))])
            measured = cloud.mean_of(found[0], np.maximum(found[1], change * found[0]))
            if count == most or not AIM < measured.relative < 2 * AIM * np.sqrt(most / count):
                return measured
            count = min(4 * count, most)

    def measure(self, value: float, *, upper: bool) -> Measured:
        """``P(g > value)``, or ``P(g ≤ value)``."""
        if (value, upper) not in self._measured:
            self._measured[value, upper] = self._measure(value, upper=upper)
        return self._measured[value, upper]

    def _measure(self, value: float, *, upper: bool) -> Measured:
        def excess(points: Array, _: Array) -> Array:
            return excess_over(self._values(points), value, upper=upper)

        if not len(self._units):
            return Measured(np.nan, np.inf)
        found = Measured(0.0, 0.0)
        if branches := self._branches(excess, excess_over(self._probed, value, upper=upper) > 0):
            through = functools.partial(self._on_lines, branches, excess)
            lines = self._sampled(through, max(FIRST_LINES, 2 * len(branches.weights)))
            found = Measured(lines.area, lines.error, branches.unseen)
        if found.relative > 2 * AIM and not self.has_one_branch:
            rays = self._sampled(functools.partial(self._on_rays, excess), FIRST_LINES)
            # Either can miss mass, and neither can invent it.
            if (
                rays.relative < found.relative
                and not rays.area + rays.error < found.area - found.error
            ):
                return rays
        return found


def excess_over(values: Array, thresholds: Array | float, *, upper: bool) -> Array:
    """Positive where ``g > threshold``, or else where ``g ≤ threshold``."""
    return values - thresholds if upper else np.nextafter(thresholds, np.inf) - values


def is_monotone(index: Array, values: Array) -> bool:
    """Whether the ``values`` only rise or only fall with the ``index``, to within rounding."""
    ordered = values[np.argsort(index)]
    steps, slack = np.diff(ordered), 1e-9 * np.abs(ordered[1:])
    return not np.isnan(ordered).any() and not ((steps > slack).any() and (steps < -slack).any())


def has_other_branch(index: Array, inside: Array, area: float) -> bool:
    """Whether many of the ``Cloud.probes`` that are ``inside`` an event reached it another way.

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
    cloud: Cloud,
    excess: Callable[[Array, Array], Array],
    slopes: Array,
    lines_allowed: float,
    relative: float,
) -> list[Measured]:
    """For many events of one branch each, with the scalars' gradients ``slopes`` as directions.

    ``excess`` takes points and each one's event. Every event gets a few lines, and the rest go to
    those that need the fewest more to bring their error within ``relative``.
    """
    steps = cloud.covariance(slopes)
    steps = np.nan_to_num(steps / np.sqrt((steps * slopes).sum(axis=1, keepdims=True)))
    found, measured = [np.zeros((2, 0))] * len(slopes), [Measured(np.nan, np.inf)] * len(slopes)
    more, before = np.full(len(slopes), FEWEST_LINES), cloud.line_seconds(0)
    checked = np.arange(CHECKED_LINES), np.arange(CHECKED_LINES) % len(slopes)
    own = functools.partial(_of_events, excess, checked[1])
    cloud, change = cloud.refined(lambda c: c.straight(c.draws, steps, checked, own).share)
    lines_allowed *= before / cloud.line_seconds(0)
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
        which = rows % len(cloud.draws), events
        own = functools.partial(_of_events, excess, events)
        new = cloud.straight(cloud.draws, steps, which, own, 3 * ACCURACY)
        errors = np.maximum(new.error, change * new.share)
        for k in np.flatnonzero(more):
            found[k] = np.hstack([found[k], [new.share[events == k], errors[events == k]]])
            measured[k], count = cloud.mean_of(*found[k]), found[k].shape[1]
            wanted = count * (measured[k].relative / relative) ** 2
            is_open = count < wanted < len(cloud.draws) / 2
            more[k] = max(wanted * 1.2 - count, FEWEST_LINES) if is_open else 0
