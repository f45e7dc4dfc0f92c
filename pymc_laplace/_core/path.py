"""One scalar's profile, traced far into the tails, and solved again at any level on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .chunks import slices
from .densities import ProfileCurves
from .law import Law, integrate
from .profile import Effort, End, LevelSets, Nodes, Scalars, solve_nodes, trace
from .quantiles import interpolate_increasing
from .target import Array, Target

DEPTH = 40.0  # Nats: tail areas of 1e-14 keep their relative accuracy.
FINE_BUDGET = 0.5  # Nominal seconds for a profile in short steps.
BATCH_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class Geometry:
    """At one conditional maximum: ``b = g'``, ``g''`` (None if zero), λ and ``R̄ = -h'' + λ g''``."""

    normal: Array
    bend: Array | None
    multiplier: float
    lagrangian: Array


def step_cost(target: Target) -> float:
    """Nominal seconds for one Newton step."""
    return target.cost.hessian(target.dim) + 3e-10 * target.dim**3 + 3e-8 * target.dim**2 + 1e-6


class Path:
    """The maxima of the whitened ``space`` on the level sets of one scalar.

    ``density`` is the log posterior. It is ``space`` itself, unless that is only the likelihood.
    """

    def __init__(
        self,
        space: Target,
        peak: float,
        scalar: Scalars,
        density: Callable[[Array], Array] | None = None,
    ) -> None:
        self.space, self.peak, self.scalar = space, peak, scalar
        self.density, self._has_prior = density or space.value, density is not None
        self.exact = space.resolution < 1e-12
        step = 0.25 if self.exact and 300 * step_cost(space) < FINE_BUDGET else 0.6
        effort = Effort(step, 1e-12, DEPTH if self.exact else 0.75 * DEPTH)
        self.profile = profile = trace(space, peak, scalar, effort)[0]
        self.usable = len(profile.root) > 4 and profile.root[0] < 0 < profile.root[-1]
        if self.usable:
            self.curves, self.centre = ProfileCurves(profile), int(np.abs(profile.root).argmin())
            self._points = CubicSpline(profile.root, profile.points)
            self._log_weights = self.log_prior(profile.points) - profile.log_ratio
            self.usable = bool(np.isfinite(self._log_weights).all())

    def log_prior(self, points: Array) -> Array:
        """What the posterior has beyond ``space``, relative to the point of expansion."""
        if not self._has_prior:
            return np.zeros(len(points))
        points = np.vstack([points, np.zeros(self.space.dim)])
        prior = self.density(points) - self.space.value(points)
        return prior[:-1] - prior[-1]

    def level_sets(self, levels: Array) -> tuple[LevelSets, Array]:
        """The problem at ``levels`` within the profile, and good starting points."""
        profile = self.profile
        root = interpolate_increasing(levels, profile.level, profile.root, 1 / profile.stretch)[0]
        which = np.zeros(len(levels), int)
        problem = LevelSets(self.space, self.scalar, which, levels, self._points(root, 1))
        return problem, self._points(root)

    def batches(self, count: int) -> list[slice]:
        return list(slices(count, max(BATCH_ELEMENTS // self.space.dim**2, 1)))

    def at(self, levels: Array) -> Nodes:
        parts = [
            vars(solve_nodes(*self.level_sets(levels[rows]), 1e-20)).values()
            for rows in self.batches(len(levels))
        ]
        return Nodes(*map(np.concatenate, zip(*parts, strict=True)))

    def geometry(self, nodes: Array) -> Iterator[Geometry]:
        for rows in self.batches(len(nodes)):
            points = self.profile.points[nodes[rows]]
            _, gradient, curvature = self.space.curvature(points)
            _, normal, bend = self.scalar.expand(points, np.zeros(len(points), int))
            multiplier = (gradient * normal).sum(axis=1) / np.square(normal).sum(axis=1)
            for k, slope in enumerate(multiplier):
                if bend is None:
                    yield Geometry(normal[k], None, slope, curvature[k])
                else:
                    yield Geometry(normal[k], bend[k], slope, curvature[k] + slope * bend[k])

    def log_density(self, gain: Array | float = 0.0) -> Array:
        """Of the signed root, on the fine grid, with ``gain`` added at each node."""
        grid = self.curves.grid
        return CubicSpline(self.profile.root, self._log_weights + gain)(grid) - 0.5 * grid**2

    def law(self, gain: Array | float = 0.0) -> Law:
        """The renormalised Laplace density: Tierney and Kadane's (4.1), or Hsu's (1.10).

        One that turns up towards an end need not be integrable there, and is cut at its trough.
        The ``error`` is the mass that may lie beyond the ends, and no more.
        """
        grid, log_density = self.curves.grid, self.log_density(gain)
        first, last = 0, len(grid) - 1
        middle = int(np.abs(grid).argmin())
        if log_density[0] > log_density[1] and log_density[0] > log_density[:middle].min() + 1:
            trough = int(log_density[: middle + 1].argmin())
            first = trough if trough < middle else 0
        if log_density[-1] > log_density[-2] and log_density[-1] > log_density[middle:].min() + 1:
            trough = middle + int(log_density[middle:].argmin())
            last = trough if trough > middle else last
        scores, slope, total = integrate(grid[first : last + 1], log_density[first : last + 1])
        level, stretch = self.curves.level_at(grid[first + 1 : last])
        below = np.exp(log_density[first] - total) * (1 if first else self._room(0))
        above = np.exp(log_density[last] - total) * (1 if last < len(grid) - 1 else self._room(-1))
        error = below * special.ndtr(-scores) + above * special.ndtr(scores)
        return Law.of(level, scores, stretch * slope, error)

    def _room(self, end: int) -> float:
        """How far the signed root may run on past an end."""
        profile, inward = self.profile, 1 if end == 0 else -2
        step = abs(profile.root[end] - profile.root[inward])
        if profile.ends[end] is End.DIED:
            return 1 / max(abs(profile.root[end]), 1)
        # Steps that had to shrink to nothing have met a bound, of the support or of the scalar.
        further = profile.points[end] + 4 * (profile.points[end] - profile.points[inward])
        level = self.scalar.slope(further[None], np.zeros(1, int))[0][0]
        advance = (level - profile.level[end]) / (profile.level[end] - profile.level[inward])
        bounded = not np.isfinite(self.space.value(further[None])[0]) or not advance > 2
        return min(4 * step, 1) if bounded else 1.0
