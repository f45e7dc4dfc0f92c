"""Restarts the search for the outer mode, and sorts the modes that it finds.

Starts come from two screens: of the joint density, which is cheap enough to find a narrow peak, and
of the outer density, which alone sees a mode whose latent variables are all different.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...budget import CLIMBS_SECONDS, DRAWS_SECONDS, MOST_OUTER_MODES
from ...modes.quasi_newton import approach
from ...modes.screening import Screen, prior_draws
from ...modes.search import Mode
from ...modes.survey import NEGLIGIBLE_MODE
from ...problem.differences import VALUE_STEP
from ...problem.errors import NoAnswerError
from ...problem.target import Array
from ...sampling.sobol import uniforms
from ..inner.solver import Solutions
from .density import CRUDE, EXACT, LONGEST_STEP, ROUGH, OuterDensity

MOST_DRAWS, MOST_CLIMBS = 64, 3
# A draw that needs more Newton steps than this is far from any mode.
DRAW_STEPS = 12
FRACTIONS = np.array([0.25, 0.5, 0.75])  # Of the line from a known mode to a point.

# Empirical: benchmarks/calibration.py and tests/fit/test_modes.py measure what these find.
CENTRAL_PRIOR = 0.9  # Draws come from this much of each prior, since solves fail in its tails.
LARGEST_SCREENED = 8  # Elements of a variable, for the screen of the joint density.
SCREENED_STARTS = 6
CLIMB_STEPS = 8  # The nominal number of gradients in a restart.
CLIMB_TOLERANCE = 0.02  # Twice the nats that a restart may leave ungained.
REACH = 12  # Nats below the main mode within which a restart earns a Hessian.
SAME_MODE = 1.0  # In sds, of the outer coordinates and of the latent ones.
# A restart this many sds from a known mode, at about the height of its normal approximation, is
# taken to be bound for it. The fall may differ from the normal's by this factor.
NEAR_MODE, NORMAL_FALL = 4.0, 2.0


@dataclass(frozen=True)
class OuterMode:
    """A mode in transformed coordinates, the inner solution there, and a density that knows it."""

    density: OuterDensity
    mode: Mode
    centre: Solutions

    @classmethod
    def climbed_from(cls, density: OuterDensity, solution: Solutions) -> OuterMode:
        density = copy.copy(density)
        density.known = solution
        return cls(density, *density.find_mode())

    @property
    def point(self) -> Array:
        return self.density.inner.assemble(self.centre.modes, self.centre.outer)[0]

    @functools.cached_property
    def sd(self) -> Array:
        """Rough scales of all coordinates. The latent ones are conditional on all others."""
        inner = self.density.inner
        latent = inner.structure.diagonal(self.centre.entries)[0] ** -0.5
        return inner.assemble(latent, np.linalg.norm(self.mode.root, axis=1))

    def distance(self, outer: Array) -> Array:
        if not self.density.dim:
            return np.zeros(len(outer))
        return self.mode.distance(self.density.transform.from_model(outer)[0])

    def shares_branch(self, other: Solutions) -> bool:
        """Whether the inner solve at the other's outer point goes from this mode to the other's."""
        here = self.density.solve(other.outer, ROUGH, self.centre.modes)
        change = self.density.inner.structure.quadratic_form(
            other.entries, here.modes - other.modes
        )
        return bool(change[0] < SAME_MODE**2)


def heights(density: OuterDensity, solutions: Solutions) -> Array:
    """The log-density in the coordinates of the search."""
    values = solutions.log_density + density.transform.from_model(solutions.outer)[1]
    return np.where(np.isnan(values), -np.inf, values)


def solve_from(density: OuterDensity, points: Array, tolerance: float, steps: int) -> Solutions:
    """At the outer coordinates of whole points, starting from their latent ones."""
    inner = density.inner
    return density.solve(points[:, inner.outer], tolerance, points[:, inner.latent], steps)


def _joint_starts(base: OuterMode, seed: int) -> Array:
    inner = base.density.inner

    def stepper(_: Array) -> Callable[[Array], Array]:
        factor = inner.structure.factor(base.centre.entries)

        def steps(gradient: Array) -> Array:
            latent = factor.solve(gradient[None][..., inner.latent])[0]
            return inner.assemble(latent, np.zeros((len(latent), len(inner.outer))))

        return steps

    screen = Screen(inner.posterior, inner.posterior.target, base.point, base.sd, stepper)
    return screen.starts(SCREENED_STARTS, LARGEST_SCREENED, seed)


def _outer_starts(base: OuterMode, seed: int) -> Array:
    """Each variable in turn stays at the mode, or goes back to the start, or is a prior draw."""
    density, rng = base.density, np.random.default_rng(seed)
    posterior, outer = density.inner.posterior, density.inner.outer
    count = int(np.clip(DRAWS_SECONDS / density.cost, 2 * density.dim, MOST_DRAWS))
    levels = 0.5 + CENTRAL_PRIOR * (uniforms(count, density.dim, rng) - 0.5)
    points = np.tile(posterior.start, (count, 1))
    draws = points.copy()
    draws[:, outer] = prior_draws(posterior, base.point, outer, levels)
    for span in posterior.spans:
        source = rng.integers(3, size=(count, 1))
        points[:, span] = np.choose(source, [base.point[span], points[:, span], draws[:, span]])
    points[:, density.inner.latent] = base.centre.modes
    points = np.unique(points, axis=0)
    return points[base.distance(points[:, outer]) > NEAR_MODE]


def _rises_to(known: OuterMode, solutions: Solutions) -> Array:
    """Whether the density climbs all the way along the line from each solution to the mode."""
    density = known.density
    points = density.inner.assemble(solutions.modes, solutions.outer)
    line = known.point + FRACTIONS[:, None, None] * (points - known.point)
    along = solve_from(density, line.reshape(-1, len(known.point)), CRUDE, DRAW_STEPS)
    values = heights(density, along).reshape(len(FRACTIONS), -1)
    top = np.full(len(points), known.mode.value)
    return np.diff(np.vstack([top, values, heights(density, solutions)]), axis=0).max(axis=0) < 0


class _Arrived(Exception):
    """A restart has come within the normal bulk of a known mode."""


def _is_explained(known: Sequence[OuterMode], solution: Solutions, height: float) -> bool:
    for other in known:
        normal_fall = other.distance(solution.outer)[0] ** 2 / 2
        fall = other.mode.value - height
        is_normal = normal_fall / NORMAL_FALL - 0.5 < fall < NORMAL_FALL * normal_fall + 0.5
        if normal_fall < NEAR_MODE**2 / 2 and is_normal and other.shares_branch(solution):
            return True
    return False


def _climb(known: Sequence[OuterMode], start: Solutions) -> OuterMode | None:
    """None if it leads to a known mode, or to none that is high enough to matter."""
    density, best, highest = known[0].density, start, heights(known[0].density, start)[0]

    def height(transformed: Array) -> Array:
        nonlocal best, highest
        outer = density.transform.to_model(transformed)[0]
        solutions = density.solve(outer, EXACT, best.modes.repeat(len(outer), axis=0))
        values = heights(density, solutions)
        if len(outer) == 1 and values[0] > highest:
            best, highest = solutions, values[0]
            if _is_explained(known, best, highest):
                raise _Arrived
        return values

    if _is_explained(known, start, highest):
        return None
    try:
        if density.dim:
            point = density.transform.from_model(start.outer)[0][0]
            steps = VALUE_STEP / np.linalg.norm(np.linalg.inv(known[0].mode.root), axis=0)
            approach(height, point, steps, LONGEST_STEP, CLIMB_TOLERANCE)
        if highest < known[0].mode.value - REACH:
            return None
        found = OuterMode.climbed_from(density, best)
    except (_Arrived, NoAnswerError):  # A start that leads to no mode says nothing of the others.
        return None
    is_known = any(
        other.distance(found.centre.outer)[0] < SAME_MODE and other.shares_branch(found.centre)
        for other in known
    )
    return found if found.mode.smooth and not is_known else None


def _best_starts(base: OuterMode, points: Array, most: int, *, test: bool) -> list[Solutions]:
    """The highest solutions. With ``test``, not those that lie on the slope of ``base``."""
    if not len(points):
        return []
    solutions = solve_from(base.density, points, CRUDE, DRAW_STEPS)
    values = heights(base.density, solutions)
    solutions = solutions[np.argsort(-values)[: min(most, np.isfinite(values).sum())]]
    if test and len(solutions.outer):
        solutions = solutions[~_rises_to(base, solutions)]
    return [solutions[k : k + 1] for k in range(len(solutions.outer))]


def _starts(base: OuterMode, seed: int) -> list[Solutions]:
    density = base.density
    starts = _best_starts(base, _joint_starts(base, seed), SCREENED_STARTS, test=True)
    if not density.dim:
        return starts
    cost = CLIMB_STEPS * (2 * density.dim + 2) * (density.cost + density.inner.target.cost.call)
    most = int(np.clip(CLIMBS_SECONDS / cost, 1, MOST_CLIMBS))
    # In one dimension the line to the mode is the only way up. In more, another may lead elsewhere.
    return starts + _best_starts(base, _outer_starts(base, seed), most, test=density.dim == 1)


def outer_modes(
    density: OuterDensity, images: Callable[[Array], Array]
) -> tuple[list[OuterMode], float]:
    """The modes that hold mass, heaviest first, and the share of it that the search may lack.

    Each mode with mass is searched about in turn. ``images`` gives the mirror images of a point.
    """
    known, searched = [OuterMode(density, *density.find_mode())], list[OuterMode]()
    while True:
        least = known[0].mode.log_mass + np.log(NEGLIGIBLE_MODE)
        heavy = [found for found in known if found.mode.log_mass > least]
        fresh = [found for found in heavy if not any(found is other for other in searched)]
        if not fresh or len(searched) == MOST_OUTER_MODES:
            masses = [np.exp(found.mode.log_mass - least) for found in (*heavy, *fresh)]
            return heavy, float(sum(masses[len(heavy) :]) / sum(masses[: len(heavy)]))
        searched.append(base := fresh[0])
        mirrored = _best_starts(base, images(base.point), SCREENED_STARTS, test=False)
        for start in mirrored + _starts(base, len(searched)):
            if found := _climb(known, start):
                known = sorted([*known, found], key=lambda other: -other.mode.log_mass)
