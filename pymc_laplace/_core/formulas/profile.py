"""One adaptive profile for any smooth scalar: the path of maxima of h on the level sets of g.

At each node ``h' = λ g'``. With ``b = g'`` and ``R̄ = -h'' + λ g''``, the determinant that
Laplace's method needs is ``D = |b|² |BᵀR̄B|``, where B spans the complement of b (Hsu, 1995, eq.
1.10; for a coordinate this is Tierney and Kadane's 4.1). Densities and tail areas all read the
result.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..modes.known import SAFE_DEPTH
from ..modes.newton import NewtonProblem, maximise
from ..problem.progress import report_stage
from ..problem.target import Array, Target, Whitened

MOST_ROUNDS = 90  # Of steps outwards at the default step; shorter steps get more in proportion.
MOST_FAILURES = 7  # In a row, each with a shorter step, before a tail is given up.
# The rest control the steps of a walk, and are empirical.
STRIDE_GROWTH = 0.15  # For each unit of r, since the far tails need fewer nodes.
GROWTH_BRAKE = 0.8  # Shortens a stride over which dg/dr would change by a large factor.
RECOVERY = 1.5  # Of the stride, after a success.
BACKOFF = 0.4  # Of the stride, after a failure.
MOST_OVERSHOOT = 1.7  # A step that gains more in r than this many strides is rejected.
LEAST_CAUTION = 1e-4  # A walk whose stride has shrunk by this factor is stuck.
LEVEL_STRIDE = 0.02  # A density that does not fall over so short a stride has levelled.
DEEP_MARGIN = 2  # Nats past SAFE_DEPTH at which a walk gives up sooner.
MOST_DEEP_FAILURES = 2  # In place of MOST_FAILURES there.


class End(Enum):
    DIED = "the density became negligible"
    LEVELLED = "the density stopped falling"
    BLOCKED = "no further conditional maximum was found"


@dataclass(frozen=True)
class Effort:
    """Step in the signed root r, Newton's tolerance, and the nats to descend in each tail."""

    step: float = 0.75
    tolerance: float = 1e-6
    depth: float = 18.0


@dataclass(frozen=True)
class Profile:
    """Nodes in increasing order of ``level``, the value of g.

    ``root`` is ``r = ±√(2 (ĥ - h))``, ``stretch`` is ``dg/dr``, and ``log_ratio`` is ``log(q / r)``
    with ``q = -λ √(D / |H|)``. The Laplace density of r is ``φ(r) r / q``, and
    ``r* = r + log(q / r) / r``. ``ends`` says why each tail stopped, and ``end_depths`` how many
    nats below the peak.
    """

    level: Array
    root: Array
    stretch: Array
    log_ratio: Array
    points: Array
    ends: tuple[End, End]
    end_depths: tuple[float, float]


class Scalars:
    """Scalar functions of whitened coordinates. This base class has linear ones."""

    def __init__(self, offsets: Array, normals: Array) -> None:
        self.offsets, self.normals = offsets, normals

    @classmethod
    def coordinates(cls, space: Whitened, indices: Array) -> Scalars:
        return cls(space.centre[indices], space.root[indices])

    def __len__(self) -> int:
        return len(self.offsets)

    def slope(self, points: Array, which: Array) -> tuple[Array, Array]:
        """The value and gradient of scalar ``which[i]`` at ``points[i]``."""
        normals = self.normals[which]
        return self.offsets[which] + (normals * points).sum(axis=1), normals

    def expand(self, points: Array, which: Array) -> tuple[Array, Array, Array | None]:
        """The same with the Hessian, which is None where it is zero."""
        return *self.slope(points, which), None


class CurvedScalars(Scalars):
    """Given as one target ``w · g(x)``, whose points are x followed by the ``selectors`` w."""

    def __init__(self, weighted: Target, space: Whitened, selectors: Array) -> None:
        self.weighted, self.selectors = Whitened(weighted, space.centre, space.root), selectors

    def __len__(self) -> int:
        return len(self.selectors)

    def slope(self, points: Array, which: Array) -> tuple[Array, Array]:
        return self.weighted.gradient(np.hstack([points, self.selectors[which]]))

    def expand(self, points: Array, which: Array) -> tuple[Array, Array, Array | None]:
        value, gradient, curvature = self.weighted.curvature(
            np.hstack([points, self.selectors[which]])
        )
        return value, gradient, -curvature


class LevelSets(NewtonProblem):
    """Maximises h where scalar ``which[i]`` equals ``levels[i]``, reached along ``paths[i]``.

    Newton sees the gradient and ``R̄`` projected on the level set, with unit curvature across it.
    What the last expansion of each member found stays in the attributes.
    """

    def __init__(
        self, target: Target, scalars: Scalars, which: Array, levels: Array, paths: Array
    ) -> None:
        super().__init__(target)
        self.scalars, self.which, self.levels, self.paths = scalars, which, levels, paths
        self.multiplier, self.normal = np.zeros(len(which)), np.zeros(paths.shape)
        self.lagrangian = np.zeros((*paths.shape, paths.shape[1]))

    def project(self, points: Array, members: Array) -> Array:
        levels, paths = self.levels[members], self.paths[members]
        for _ in range(25):
            value, normal = self.scalars.slope(points, self.which[members])
            limit = 1e-11 * np.sqrt(np.square(normal).sum(axis=1)) + 1e-15 * np.abs(levels)
            missed = np.abs(levels - value) > limit
            if not missed.any():
                return points
            distance = np.where(missed, (levels - value) / (normal * paths).sum(axis=1), 0)
            points = points + distance[:, None] * paths
        return np.where((np.abs(levels - value) > 1e4 * limit)[:, None], np.nan, points)

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = self.target.curvature(points)
        _, normal, bend = self.scalars.expand(points, self.which[members])
        length = np.sqrt(np.square(normal).sum(axis=1))
        unit = normal / length[:, None]
        across = (gradient * unit).sum(axis=1)
        if bend is not None:
            curvature = curvature + (across / length)[:, None, None] * bend
        self.multiplier[members], self.normal[members] = across / length, normal
        self.lagrangian[members] = curvature
        pulled = (curvature @ unit[..., None])[..., 0]
        pulled -= 0.5 * ((pulled * unit).sum(axis=1, keepdims=True) + 1) * unit
        outer = pulled[:, :, None] * unit[:, None]
        return value, gradient - across[:, None] * unit, curvature - outer - outer.swapaxes(1, 2)


@dataclass(frozen=True)
class Nodes:
    """Conditional maxima. ``slope`` is λ, ``bend`` is ``-dλ/dg`` and ``tangent`` is ``dx/dg``."""

    found: Array
    points: Array
    value: Array
    slope: Array
    bend: Array
    logdet: Array
    tangent: Array


def solve_nodes(problem: LevelSets, guesses: Array, tolerance: float) -> Nodes:
    """Solves ``h' = λ b`` on each level set, with ``log D`` of Hsu (1995, eq. 1.10) as ``logdet``.
    A node is found only if ``BᵀR̄B > 0``. Each Newton step costs a Hessian and O(d³).
    """
    guesses = problem.project(guesses, np.arange(len(guesses)))
    maxima = maximise(problem, guesses, tolerance, max_steps=14)
    normal, square = problem.normal, np.square(problem.normal).sum(axis=1)
    direct = normal / square[:, None]
    pulled = (problem.lagrangian @ direct[..., None])[..., 0]
    sideways = pulled - (pulled * normal).sum(axis=1, keepdims=True) * direct
    tangent = direct - problem.factor(maxima.curvature).solve(sideways[:, None])[:, 0]
    return Nodes(
        found=maxima.converged,
        points=maxima.points + maxima.steps,
        value=maxima.peak,
        slope=problem.multiplier - (pulled * maxima.steps).sum(axis=1),
        bend=(pulled * tangent).sum(axis=1),
        logdet=maxima.logdet + np.log(square),
        tangent=tangent,
    )


class _Walkers:
    """Two for each scalar. Each holds its last node, with r, g and x measured outwards."""

    def __init__(self, scalars: Scalars, dim: int) -> None:
        self.which = np.repeat(np.arange(len(scalars)), 2)
        self.sign = np.tile([-1.0, 1.0], len(scalars))
        count = len(self.which)
        self.points, self.acceleration = np.zeros((2, count, dim))
        self.origin, normal = scalars.slope(self.points, self.which)
        self.sd = np.sqrt(np.square(normal).sum(axis=1))
        self.level, self.stretch = self.origin.copy(), self.sd.copy()
        self.velocity = normal * (self.sign / self.sd)[:, None]  # dx/dr
        self.root, self.growth = np.zeros((2, count))  # growth is d log(stretch) / dr
        self.caution, self.failures = np.ones(count), np.zeros(count, int)
        self.highest = np.zeros((2, count))  # Of the log densities of r and of g.
        self.depth = np.zeros(count)
        self.ends = np.full(count, End.LEVELLED)
        self.history: list[tuple[Array, ...]] = []

    def plan(self, i: Array, step: float) -> tuple[Array, Array, Array]:
        """Steps in r, with the levels and points they should reach if ``growth`` holds."""
        reach = 1 + STRIDE_GROWTH * self.root[i]
        stride = (
            step * self.caution[i] * reach / np.maximum(1, GROWTH_BRAKE * np.abs(self.growth[i]))
        )
        exponent = self.growth[i] * stride
        factor = np.where(np.abs(exponent) > 1e-8, np.expm1(exponent) / exponent, 1.0)
        levels = self.level[i] + self.sign[i] * self.stretch[i] * stride * factor
        change = stride[:, None] * (self.velocity[i] + 0.5 * stride[:, None] * self.acceleration[i])
        return stride, levels, self.points[i] + change

    def accept(
        self, i: Array, levels: Array, root: Array, nodes: Nodes, rows: Array, depth: float
    ) -> Array:
        """Moves walkers ``i`` to ``rows`` of ``nodes``. Returns which of them should go on.

        On the profile ``r dr = -λ dg``, so ``dg/dr = r / |λ|`` and ``log(q / r) = ½ log D -
        log(dg/dr)``.
        """
        stretch = root / np.abs(nodes.slope[rows])
        log_ratio = 0.5 * nodes.logdet[rows] - np.log(stretch)
        velocity = nodes.tangent[rows] * (self.sign[i] * stretch)[:, None]
        self.acceleration[i] = (velocity - self.velocity[i]) / (root - self.root[i])[:, None]
        self.growth[i] = (1 - nodes.bend[rows] * stretch**2) / root
        self.points[i], self.velocity[i] = nodes.points[rows], velocity
        self.level[i], self.root[i], self.stretch[i] = levels, root, stretch
        self.caution[i], self.failures[i] = np.minimum(1, RECOVERY * self.caution[i]), 0
        self.history.append((i, levels, self.sign[i] * root, stretch, log_ratio, self.points[i]))

        of_root = -0.5 * root**2 - log_ratio
        densities = np.stack([of_root, of_root - np.log(stretch / self.sd[i])])
        self.highest[:, i] = np.maximum(self.highest[:, i], densities)
        below = self.highest[:, i] - densities
        # Two gauges of the mass that lies beyond: one suits bounded g, the other heavy tails.
        spread = np.log(np.maximum(np.abs(levels - self.origin[i]) / self.sd[i], 1))
        reached = np.maximum(below[0], below[1] - spread)
        died = reached > depth
        turned = (reached < self.depth[i]) & (self.depth[i] > SAFE_DEPTH)
        self.depth[i] = np.where(turned, self.depth[i], reached)
        self.ends[i[died]] = End.DIED
        return ~died & ~turned


def trace(
    target: Target,
    peak: float,
    scalars: Scalars,
    effort: Effort,
) -> list[Profile]:
    """Walks out from the mode, which ``target`` has at the origin with unit curvature.

    Steps are even in r where g is nearly normal, and shorten where ``dg/dr`` changes quickly: at a
    cliff, near a bound or in a heavy tail. A walk stops where the density has died or levelled.
    """
    walkers = _Walkers(scalars, target.dim)
    usable = np.isfinite(walkers.sd) & (walkers.sd > 0)
    walkers.ends[~usable] = End.BLOCKED
    active = np.flatnonzero(usable)
    for _ in range(int(MOST_ROUNDS * Effort.step / effort.step)):
        if not active.size:
            break
        stride, levels, guesses = walkers.plan(active, effort.step)
        problem = LevelSets(
            target, scalars, walkers.which[active], levels, walkers.velocity[active]
        )
        nodes = solve_nodes(problem, guesses, effort.tolerance)
        root = np.sqrt(2 * (peak - nodes.value))
        gain = root - walkers.root[active]
        falling = (gain > 0) & (nodes.slope * walkers.sign[active] < 0)
        good = (
            nodes.found
            & falling
            & (gain < MOST_OVERSHOOT * stride)
            & (levels != walkers.level[active])
        )
        bad = active[~good]
        walkers.caution[bad] *= BACKOFF
        walkers.failures[bad] += 1
        levelled = (nodes.found & ~falling)[~good]
        # Deep in a tail there is too little mass at stake to feel for the exact end.
        most_failures = np.where(
            walkers.depth[bad] > SAFE_DEPTH + DEEP_MARGIN, MOST_DEEP_FAILURES, MOST_FAILURES
        )
        stuck = (walkers.failures[bad] >= most_failures) | (walkers.caution[bad] < LEAST_CAUTION)
        stuck |= levelled & (stride[~good] < LEVEL_STRIDE)
        walkers.ends[active] = End.LEVELLED
        walkers.ends[bad[~levelled]] = End.BLOCKED
        going = walkers.accept(active[good], levels[good], root[good], nodes, good, effort.depth)
        active = np.sort(np.concatenate([active[good][going], bad[~stuck]]))
        report_stage("Profiling")
    return _collect(walkers, len(scalars))


def _collect(walkers: _Walkers, count: int) -> list[Profile]:
    left = np.arange(0, 2 * count, 2)
    zeros = np.zeros(count)
    modes = (left, walkers.origin[left], zeros, walkers.sd[left], zeros, 0 * walkers.points[left])
    owner, *columns = (np.concatenate(part) for part in zip(modes, *walkers.history, strict=True))
    profiles = []
    for k in range(count):
        rows = np.flatnonzero(owner // 2 == k)
        rows = rows[np.argsort(columns[1][rows])]
        level, root, stretch, log_ratio, points = (column[rows] for column in columns)
        ends = (walkers.ends[2 * k], walkers.ends[2 * k + 1])
        depths = (float(walkers.depth[2 * k]), float(walkers.depth[2 * k + 1]))
        profiles.append(Profile(level, root, stretch, log_ratio, points, ends, depths))
    return profiles
