"""One scalar's profile, traced far into the tails, and solved again at any level on request."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..budget import (
    BATCH_ELEMENTS,
    ELEMENT_SECONDS,
    FLOP_SECONDS,
    POINT_SECONDS,
    STEP_SECONDS,
)
from ..chunks import slices
from ..marginals.curve import Curve, integrate
from ..marginals.quantiles import interpolate_increasing
from ..problem.target import EXACT_RESOLUTION, Array, Target
from .densities import ProfileCurves
from .profile import Effort, End, LevelSets, Nodes, Profile, Scalars, solve_nodes, trace

DEPTH = 40.0  # Nats: tail areas of 1e-14 keep their relative accuracy.
# A change between nodes, in log(q / r) or log(dg / dr), that calls for a look between.
SUDDEN = 0.2
# An interval is halved again if its new node is mispredicted by this, in r plus nats.
MISSED = 1e-3
CELLS = 12  # Of the fine grid, between two nodes.
FINE_STEP = 0.25  # In the signed root, where derivatives are exact and cheap.
COARSE_STEP = 0.6  # Otherwise.
FINE_NEWTON_STEPS = 300  # A nominal count for a whole profile at the fine step.
ROUGH_DEPTH_SHARE = 0.75  # Of DEPTH, where derivatives are differences.
LEAST_ADVANCE = 1e-3  # In r. A smaller step with a growing dg/dr is creeping up on a trough.
ROOT_ROUNDING = 1e-10  # A rounding guard on steps in r.
NARROWEST_INTERVAL = 1e-3  # In r. It is not halved further.
MOST_OFF_CENTRE = 0.45  # A new node must fall in the central nine tenths of its interval.
UPTURN = 1  # Nats by which an end must stand above a trough for the density to be cut there.


@dataclass(frozen=True)
class Geometry:
    """At a conditional maximum: ``b = g'``, ``g''`` (None if 0), λ and ``R̄ = -h'' + λ g''``."""

    normal: Array
    bend: Array | None
    multiplier: float
    lagrangian: Array


def step_cost(target: Target) -> float:
    """Nominal seconds for one Newton step."""
    dim = target.dim
    algebra = FLOP_SECONDS * dim**3 + ELEMENT_SECONDS * dim**2
    return target.cost.hessian(dim) + algebra + POINT_SECONDS


def _trimmed(profile: Profile, possible: Array) -> Profile:
    """Without end nodes that creep up on a trough, leave the prior or are lost in rounding."""
    steps = np.diff(profile.root)
    growth = np.diff(profile.stretch) * np.sign(profile.root[1:] - 1e-300)
    sound = np.flatnonzero(
        (steps > np.where(growth > 0, LEAST_ADVANCE, ROOT_ROUNDING)) & possible[1:] & possible[:-1]
    )
    if not sound.size:
        return profile
    keep = slice(sound[0], sound[-1] + 2)
    names = ("level", "root", "stretch", "log_ratio", "points")
    return dataclasses.replace(profile, **{name: getattr(profile, name)[keep] for name in names})


class DeepProfile:
    """The maxima of the whitened ``space`` on the level sets of one scalar.

    ``density`` is the log posterior. It is ``space`` itself, unless that is only the likelihood.

    It needs a conditional maximum at each level (``BᵀR̄B > 0``). Each node costs a few Newton steps
    of O(d³), and each query of ``at`` one more solve.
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
        self.exact = space.resolution < EXACT_RESOLUTION
        step = (
            FINE_STEP
            if self.exact and FINE_NEWTON_STEPS * step_cost(space) < STEP_SECONDS
            else COARSE_STEP
        )
        effort = Effort(step, 1e-12, DEPTH if self.exact else ROUGH_DEPTH_SHARE * DEPTH)
        profile = trace(space, peak, scalar, effort)[0]
        profile = _trimmed(profile, np.isfinite(self.log_prior(profile.points)))
        self._ends, self.usable = profile.ends, self._adopt(profile)
        if self.usable:
            self._refine()

    def _adopt(self, profile: Profile) -> bool:
        """Sets up the interpolation between the nodes, if there are enough of them."""
        if len(profile.root) < 5 or not profile.root[0] < 0 < profile.root[-1]:
            return False
        self.curves = ProfileCurves(profile)
        self.profile = profile = self.curves.profile
        self.centre, count = int(np.abs(profile.root).argmin()), len(profile.root)
        self._log_weights = self.log_prior(profile.points) - profile.log_ratio
        # Near a bound log(q / r) is singular in r, so both are splines in their arc length.
        self.arc = np.append(0, np.hypot(*np.diff([profile.root, profile.log_ratio])).cumsum())
        self._arcs = np.interp(np.arange(CELLS * (count - 1) + 1) / CELLS, range(count), self.arc)
        self.grid = CubicSpline(self.arc, profile.root)(self._arcs)
        if not (np.diff(self.grid) > 0).all():
            self.grid = PchipInterpolator(self.arc, profile.root)(self._arcs)
        self._points = CubicSpline(self.arc, profile.points)
        return bool(np.isfinite(self._log_weights).all())

    def _refine(self) -> None:
        """Halves intervals at a shoulder or a cliff, until interpolation predicts new nodes."""
        profile = self.profile
        change = np.abs(np.diff([profile.log_ratio, np.log(profile.stretch)])).max(axis=0)
        doubtful = np.convolve(change > SUDDEN, np.ones(3), "same") > 0
        for _ in range(4):
            profile = self.profile
            cells = np.flatnonzero(doubtful & (np.diff(profile.root) > NARROWEST_INTERVAL))
            if not cells.size:
                return
            middles = CELLS * cells + CELLS // 2
            levels, expected = self.level_at(self.grid[middles])
            nodes = self.at(levels, 1e-12)
            root = np.sign(self.grid[middles]) * np.sqrt(2 * (self.peak - nodes.value))
            stretch = -root / nodes.slope
            log_ratio = 0.5 * nodes.logdet - np.log(stretch)
            predicted = CubicSpline(self.arc, profile.log_ratio)(self._arcs[middles])
            missed = np.abs(root - self.grid[middles]) + np.abs(
                log_ratio - predicted + np.log(stretch / expected)
            )
            share = (root - profile.root[cells]) / np.diff(profile.root)[cells]
            good = nodes.found & np.isfinite(log_ratio) & (np.abs(share - 0.5) < MOST_OFF_CENTRE)
            new = {
                "level": levels,
                "root": root,
                "stretch": stretch,
                "log_ratio": log_ratio,
                "points": nodes.points,
            }
            columns = {
                k: np.insert(getattr(profile, k), cells[good] + 1, x[good], 0)
                for k, x in new.items()
            }
            doubtful = np.zeros(len(profile.root) - 1, bool)
            doubtful[cells[good]] = missed[good] > MISSED
            doubtful = np.insert(doubtful, cells[good], doubtful[cells[good]])
            # The ends were settled by the first adoption, and must not be cut again.
            refined = dataclasses.replace(profile, ends=(End.DIED, End.DIED), **columns)
            self.usable = self._adopt(refined)

    def log_prior(self, points: Array) -> Array:
        """What the posterior has beyond ``space``, relative to the point of expansion."""
        if not self._has_prior:
            return np.zeros(len(points))
        points = np.vstack([points, np.zeros(self.space.dim)])
        prior = self.density(points) - self.space.value(points)
        return prior[:-1] - prior[-1]

    def level_at(self, root: Array) -> tuple[Array, Array]:
        """g and ``dg/dr``. The curves measure from the mode, which would lose a g very near 0."""
        profile = self.profile
        direct = interpolate_increasing(root, profile.root, profile.level, profile.stretch)
        near = np.abs(direct[0]) < 1e-6 * abs(profile.level[self.centre])
        level, stretch = np.where(near, direct, self.curves.level_at(root))
        return level, stretch

    def level_sets(self, levels: Array) -> tuple[LevelSets, Array]:
        """The problem at ``levels`` within the profile, and good starting points."""
        arcs = np.interp(levels, self.level_at(self.grid)[0], self._arcs)
        which = np.zeros(len(levels), int)
        problem = LevelSets(self.space, self.scalar, which, levels, self._points(arcs, 1))
        return problem, self._points(arcs)

    def batches(self, count: int) -> list[slice]:
        return list(slices(count, max(BATCH_ELEMENTS // self.space.dim**2, 1)))

    def at(self, levels: Array, tolerance: float = 1e-20) -> Nodes:
        """The conditional maxima at ``levels``, solved afresh from the interpolated path."""
        parts = [
            vars(solve_nodes(*self.level_sets(levels[rows]), tolerance)).values()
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
        return CubicSpline(self.arc, self._log_weights + gain)(self._arcs) - 0.5 * self.grid**2

    def curve(self, gain: Array | float = 0.0) -> Curve:
        """The renormalised Laplace density: ``exp(h) / √D`` on the path of maxima.

        This is Tierney and Kadane (1986, eq. 4.1), or Hsu (1995, eq. 1.10) for a nonlinear g.
        One that turns up towards an end need not be integrable there, and is cut at its trough.
        The ``error`` is the mass that may lie beyond the ends, and no more.
        """
        grid, log_density = self.grid, self.log_density(gain)
        first, last = 0, len(grid) - 1
        middle = int(np.abs(grid).argmin())
        if log_density[0] > log_density[1] and log_density[0] > log_density[:middle].min() + UPTURN:
            trough = int(log_density[: middle + 1].argmin())
            first = trough if trough < middle else 0
        if (
            log_density[-1] > log_density[-2]
            and log_density[-1] > log_density[middle:].min() + UPTURN
        ):
            trough = middle + int(log_density[middle:].argmin())
            last = trough if trough > middle else last
        kept = slice(first, last + 1)
        rest = np.array(
            [self._to_bound(0) * (not first), self._to_bound(-1) * (kept.stop == len(grid))]
        )
        scores, slope, total = integrate(grid[kept], log_density[kept], rest)
        level, stretch = self.level_at(grid[first + 1 : last])
        below = np.exp(log_density[first] - total) * (1 if first else self._room(0))
        above = np.exp(log_density[last] - total) * (1 if last < len(grid) - 1 else self._room(-1))
        error = below * special.ndtr(-scores) + above * special.ndtr(scores)
        return Curve.of(level, scores, stretch * slope, error)

    def _to_bound(self, end: int) -> float:
        """The signed root that is left before a bound of g, at which ``dg/dr`` falls to zero."""
        nodes = [end, 3 if end == 0 else -4]
        width, (near, far) = np.ptp(self.profile.root[nodes]), self.profile.stretch[nodes]
        return float(width * near / (far - near)) if width < 1e-6 and far > 1.5 * near else 0.0

    def _room(self, end: int) -> float:
        """How far the signed root may run on past an end."""
        profile, inward = self.profile, 1 if end == 0 else -2
        step = abs(profile.root[end] - profile.root[inward])
        if self._ends[end] is End.DIED:
            return 1 / max(abs(profile.root[end]), 1)
        # Steps that had to shrink to nothing have met a bound, of the support or of the scalar.
        further = profile.points[end] + 4 * (profile.points[end] - profile.points[inward])
        level = self.scalar.slope(further[None], np.zeros(1, int))[0][0]
        advance = (level - profile.level[end]) / (profile.level[end] - profile.level[inward])
        bounded = not np.isfinite(self.density(further[None])[0]) or not advance > 2
        return min(4 * step, 1) if bounded else 1.0
