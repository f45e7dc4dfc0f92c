"""Line sampling for one scalar whose tail may have several branches, as that of a maximum has.

Gradients at widened draws propose directions, and a line through the centre weighs each. Every
branch keeps one direction, and a partition of unity shares the event out among them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..budget import TAPE_BATCH_ELEMENTS
from ..problem.target import Array
from .line_sampling import (
    AIM,
    CHECKED_LINES,
    FIRST_LINES,
    PILOT_ACCURACY,
    LineOrigins,
    Measured,
    excess_over,
    is_monotone,
)

MOST_PROBES = 2048
MOST_ACTIVE = 600  # Dimensions in which directions are sought.
MOST_LINES = 4096
# These are empirical; the tests hold the answers to closed forms.
SAME_COSINE = 0.995  # Directions as close as this are tried once.
SMOOTH_DIRECTIONS = 256  # Tried, where no two gradients are alike.
NEAREST_PROBES = 16  # Of those in the event, this many give directions of their own.
NEGLIGIBLE = 1e-4  # A branch with this share of the best one's probability gets no direction.
SHADOW = 0.5  # In sds. A point this near the half-space behind a branch belongs to that branch.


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
        origins: LineOrigins,
        values: Callable[[Array], Array],
        gradients: Callable[[Array], Array],
        seconds: float,
        budget: float,
    ) -> None:
        self._origins, self._values, self._gradients = origins, values, gradients
        self._seconds, self._budget = seconds, budget
        self._most = self._affordable(origins)
        probes = origins.probes(
            min(MOST_PROBES, max(4 * TAPE_BATCH_ELEMENTS // origins.target.dim, 64))
        )
        slopes, self._probed = _unit(gradients(probes)), values(probes)
        self._used = np.asarray(slopes.any(axis=0))
        self._used |= _behind_jumps(values, probes, self._used, origins.centre)
        if self._used.sum() <= MOST_ACTIVE:
            basis = 1.0 * (np.flatnonzero(self._used)[:, None] == np.arange(origins.target.dim))
        else:
            basis = linalg.orth(slopes[:MOST_ACTIVE].T).T
        moved = origins.covariance(basis) if len(basis) else basis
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

    def _affordable(self, origins: LineOrigins) -> int:
        return int(
            np.clip(self._budget / origins.line_seconds(self._seconds), FIRST_LINES, MOST_LINES)
        )

    def _whitened(self, points: Array) -> Array:
        return (points - self._origins.centre) @ self._scores.T

    def _pilot(self, units: Array, counts: Array, excess: Callable[..., Array]) -> list[Array]:
        """For each side of a line through the centre that meets the event: the direction, the
        distance, the probability along it, and how many probes pointed that way."""
        which = np.zeros(len(units), int), np.arange(len(units))
        starts, steps = self._origins.centre[None], units @ self._steps
        found = self._origins.straight(starts, steps, which, excess, PILOT_ACCURACY)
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
        points = self._origins.centre + (found[0] * found[1][:, None])[best] @ self._steps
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
        self, branches: _Branches, excess: Callable[..., Array], origins: LineOrigins, rows: Array
    ) -> Array:
        """A row of shares, and one of their errors, for lines through these draws."""
        levels = (np.arange(len(rows)) + 0.5) / len(rows)
        own = np.searchsorted(branches.weights.cumsum(), levels)
        draws, steps = self._origins.draws, branches.units @ self._steps
        found = origins.straight(draws, steps, (rows, own), excess)
        scores, units = self._whitened(draws[rows]), branches.units[own]
        parts = [branches.partition(scores + t[:, None] * units, own) for t in found.places.T]
        return np.array([found.share, found.error]) * np.mean(parts, axis=0) / branches.weights[own]

    def _on_rays(self, excess: Callable[..., Array], origins: LineOrigins, rows: Array) -> Array:
        """The same along rays from the centre, which suit an event that lies all round it.

        Scaling n coordinates by ``exp(s)`` has the Jacobian ``exp(n s)``, and s an sd near
        ``1 / √(2n)``.
        """
        size = int(self._used.sum())
        offsets = (origins.draws[rows] - origins.centre) * self._used

        def place(lines: Array, positions: Array) -> tuple[Array, Array]:
            logs = positions / np.sqrt(2 * size)
            return origins.draws[rows[lines]] + np.expm1(logs)[:, None] * offsets[
                lines
            ], size * logs

        found = origins.shares(place, excess, len(rows))
        return np.array([found.share, found.error])

    def _sampled(self, through: Callable[[LineOrigins, Array], Array], first: int) -> Measured:
        """With more and more lines, while the budget could still bring the error within reach."""
        origins, change = self._origins.refined(lambda c: through(c, np.arange(CHECKED_LINES))[0])
        most, found = min(self._affordable(origins), len(origins.draws)), np.zeros((2, 0))
        count = min(first, most)
        while True:
            found = np.hstack([found, through(origins, np.arange(found.shape[1], count))])
            measured = origins.mean_of(found[0], np.maximum(found[1], change * found[0]))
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
