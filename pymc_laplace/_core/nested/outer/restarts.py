"""The search for modes of the outer density, each of whose values takes an inner solve."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ...budget import GLANCE_SECONDS, STEP_SECONDS
from ...modes.known import SAFE_DEPTH, Modes
from ...modes.screening import Screen
from ...modes.search import Mode
from ...modes.survey import FEWEST_RESTARTS, survey
from ...modes.valleys import on_known_slope, valley_depths
from ...problem.errors import NoAnswerError
from ...problem.findings import Kind, method_failure
from ...problem.meter import Halt, Task
from ...problem.target import Array
from ..inner.solver import Solutions
from .density import CRUDE, EXACT, ROUGH, OuterDensity
from .latent_modes import NEGLIGIBLE_DROP, beyond_latent_turns, switched_labels

# Empirical: benchmarks/calibration.py and tests/fit/test_modes.py measure what these find.
START_STEPS = 12  # A start that needs more Newton steps than this is far from any mode.
MOST_MODES = (8, 24)  # Where climbs are costly, and where they are cheap.
MOST_CLIMBS = 3  # From dispersed starts, in one round.
CLIMB_STEPS = 8  # The nominal number of gradients in a restart.
MOST_HESSIANS = 20  # At the end of one. A smooth mode takes two or three.
CLIMB_TOLERANCE = 0.02  # Twice the nats that a restart may leave ungained.
REACH = 12  # Nats below the main mode within which a restart earns a Hessian.
SAME_MODE = 1.0  # In sds, of the outer coordinates and of the latent ones.
NEAR_MODE = 4.0  # In sds. A restart this near a mode, and about as high as its normal, goes there.
NORMAL_FALL = 2.0  # The factor by which its fall may differ from the normal's.
# Nats. Normal densities that meet so far down overlap in about a thousandth of their mass.
PARTING_LATENT_VALLEY = 5
MOVED_SDS = 3  # A latent coordinate that differs by more between two modes tells them apart.


@dataclasses.dataclass(frozen=True)
class OuterMode:
    """A mode in transformed coordinates, the inner solution there, and a density that knows it."""

    density: OuterDensity
    mode: Mode
    centre: Solutions

    @classmethod
    def climbed(cls, density: OuterDensity) -> OuterMode:
        return cls(density, *density.find_mode())

    @functools.cached_property
    def point(self) -> Array:
        return self.density.inner.assemble(self.centre.modes, self.centre.outer)[0]

    @functools.cached_property
    def sd(self) -> Array:
        """Those of the latent coordinates are conditional on all others."""
        inner = self.density.inner
        return inner.assemble(
            inner.structure.diagonal(self.centre.entries)[0] ** -0.5, self.mode.sd
        )

    @property
    def value(self) -> float:
        return self.mode.value

    @property
    def log_mass(self) -> float:
        return self.mode.log_mass

    def outer_distance(self, outer: Array) -> Array:
        if not self.density.dim:
            return np.zeros(len(outer))
        return self.mode.distance(self.density.transform.from_model(outer)[0])

    def distance(self, points: Array) -> Array:
        inner = self.density.inner
        entries = np.broadcast_to(self.centre.entries, (len(points), inner.structure.n_entries))
        latent = inner.structure.quadratic_form(
            entries, points[:, inner.latent] - self.centre.modes
        )
        return np.sqrt(self.outer_distance(points[:, inner.outer]) ** 2 + latent)

    def stepper(self, free: Array) -> Callable[[Array], Array]:
        """It moves the latent block, whatever is ``free``."""
        inner = self.density.inner
        factor = inner.structure.factor(self.centre.entries)

        def steps(gradient: Array) -> Array:
            latent = factor.solve(gradient[None][..., inner.latent])[0]
            return inner.assemble(latent, np.zeros((len(latent), len(inner.outer))))

        return steps

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """The latent block ignores the outer point, and keeps its normal at the mode."""
        inner, outer = (
            self.density.inner,
            self.density.transform.to_model(self.mode.draw(count, rng)),
        )
        noise = rng.normal(size=(1, count, inner.dim))
        offsets = inner.structure.factor(self.centre.entries).root(noise)[0]
        return inner.assemble(self.centre.modes + offsets, outer[0])

    def shares_branch(self, other: Solutions) -> bool:
        """Whether the inner solve at the other's outer point goes from this mode to the other's."""
        here = self.density.solve(other.outer, ROUGH, self.centre.modes)
        change = self.density.inner.structure.quadratic_form(
            other.entries, here.modes - other.modes
        )
        return bool(change[0] < SAME_MODE**2)


def _heights(density: OuterDensity, solutions: Solutions) -> Array:
    """The log-density in the coordinates of the search."""
    values = solutions.log_density + density.transform.from_model(solutions.outer)[1]
    return np.where(np.isnan(values), -np.inf, values)


class _Arrived(Exception):
    """A restart has come within the normal bulk of a known mode."""


def _is_explained(known: Sequence[OuterMode], solution: Solutions, height: float) -> bool:
    for other in known:
        normal_fall = other.outer_distance(solution.outer)[0] ** 2 / 2
        fall = other.mode.value - height
        is_normal = normal_fall / NORMAL_FALL - 0.5 < fall < NORMAL_FALL * normal_fall + 0.5
        if normal_fall < NEAR_MODE**2 / 2 and is_normal and other.shares_branch(solution):
            return True
    return False


def _finished(density: OuterDensity) -> OuterMode | None:
    """None if Newton's method does not settle from near the top. Where an effect's conditional mode
    splits in two, Laplace's approximation has a spike, which it would climb without end."""
    task = Task(map(OuterMode.climbed, [density]))
    hessian = (density.dim + 2) ** 2 * density.cost
    try:
        found = task.advance(max(MOST_HESSIANS * hessian, STEP_SECONDS / 2))
    finally:
        task.close()
    return None if isinstance(found, Halt) else found


def _climb(known: Sequence[OuterMode], start: Solutions) -> OuterMode | None:
    """None if it leads to a known mode, or to none that is high enough to matter."""
    density, best, highest = known[0].density, start, _heights(known[0].density, start)[0]

    def solved(transformed: Array) -> tuple[Solutions, Array]:
        nonlocal best, highest
        outer = density.transform.to_model(transformed)[0]
        solutions = density.solve(outer, EXACT, best.modes.repeat(len(outer), axis=0))
        values = _heights(density, solutions)
        if len(outer) == 1 and values[0] > highest:
            best, highest = solutions, values[0]
            if _is_explained(known, best, highest):
                raise _Arrived
        return solutions, values

    if _is_explained(known, start, highest):
        return None
    try:
        if density.dim:
            point = density.transform.from_model(start.outer)[0][0]
            density.approach(solved, point, known[0].mode, CLIMB_TOLERANCE)
        if highest < known[0].mode.value - REACH:
            return None
        found = _finished(density.started_at(best))
    except (_Arrived, NoAnswerError):  # A start that leads to no mode says nothing of the others.
        return None
    if found is None:
        return None
    is_known = any(
        other.outer_distance(found.centre.outer)[0] < SAME_MODE
        and other.shares_branch(found.centre)
        for other in known
    )
    return found if found.mode.smooth and not is_known else None


class OuterSpace:
    largest_screened = 8  # Fewer than of a whole density, since each climb costs more.

    def __init__(self, density: OuterDensity) -> None:
        self._density, self._inner = density, density.inner
        self.posterior, self.target = density.inner.posterior, density.inner.posterior.target

    @property
    def restart_seconds(self) -> float:
        return START_STEPS * self._inner.cost

    @property
    def _climb_seconds(self) -> float:
        each = self._density.cost + self._inner.target.cost.call
        return CLIMB_STEPS * (2 * self._density.dim + 2) * each

    @property
    def most_modes(self) -> int:
        return int(np.clip(STEP_SECONDS / self._climb_seconds, *MOST_MODES))

    def _solved(self, points: Array) -> Solutions:
        """At the outer coordinates of whole points, starting from their latent ones."""
        outer, latent = points[:, self._inner.outer], points[:, self._inner.latent]
        return self._density.solve(outer, CRUDE, latent, START_STEPS)

    def _heights(self, points: Array) -> Array:
        return _heights(self._density, self._solved(points))

    def own_starts(self, base: OuterMode, screen: Screen) -> Array:
        if self._inner.is_normal:
            return np.zeros((0, self.target.dim))
        latent = beyond_latent_turns(self._inner, base.centre)
        return self._inner.assemble(latent, base.centre.outer.repeat(len(latent), axis=0))

    def _highest(
        self, known: Sequence[OuterMode], points: Array, most: int, *, off_slope: bool
    ) -> list[Solutions]:
        if not len(points):
            return []
        solutions = self._solved(points)
        values = _heights(self._density, solutions)
        rows = np.argsort(-values)[: np.isfinite(values).sum()]
        # Starts on the flank of a known mode are the highest, and would crowd out all others.
        if off_slope and rows.size:
            solved = self._inner.assemble(solutions.modes[rows], solutions.outer[rows])
            rows = rows[~on_known_slope(self._heights, known, solved, values[rows])]
        return [solutions[k : k + 1] for k in rows[:most]]

    def _is_concave_at(self, points: Array) -> bool:
        """Whether the latent block's Hessian is negative definite wherever it is finite."""
        inner = self._inner
        if inner.is_normal:
            return True
        entries = inner.hessian(points)[2]
        entries = entries[np.isfinite(entries.sum(axis=1))]
        return not len(entries) or bool(np.isfinite(inner.structure.factor(entries).logdet).all())

    def climb(self, known: Sequence[OuterMode], likely: Array, dispersed: Array) -> list[OuterMode]:
        """A dispersed start moves the outer point, or else a latent block that is not concave."""
        inner, main, dim = self._inner, known[0], self._density.dim
        starts = self._highest(known, likely, FEWEST_RESTARTS, off_slope=True)
        most = int(np.clip(2 * GLANCE_SECONDS / self._climb_seconds, 1, MOST_CLIMBS))
        latent, outer = dispersed[:, inner.latent], dispersed[:, inner.outer]
        modes, centres = (x.repeat(len(outer), 0) for x in (main.centre.modes, main.centre.outer))
        far = inner.assemble(modes, outer)[main.outer_distance(outer) > NEAR_MODE]
        # In one dimension the line to the mode is the only way up. In more, there are others.
        starts += self._highest(known, far, most, off_slope=dim == 1)
        if not self._is_concave_at(np.hstack([latent, centres])[:FEWEST_RESTARTS]):
            branches = self._highest(
                known, inner.assemble(latent, centres), len(latent), off_slope=False
            )
            starts += itertools.islice(itertools.filterfalse(main.shares_branch, branches), most)
        found: list[OuterMode] = []
        for start in starts:
            if mode := _climb([*known, *found], start):
                found.append(mode)
        return found

    def _valley(self, first: OuterMode, second: Solutions, value: float) -> float:
        """Between two branches of the latent block, where no design passes, it is infinite. It is
        NaN if the whole density hardly dips between them."""
        points = np.vstack([first.point, self._inner.assemble(second.modes, second.outer)])
        if first.shares_branch(second):
            return float(valley_depths(self._heights, points, np.array([first.value, value]))[0, 1])
        depth = valley_depths(self.target.value, points, self.target.value(points))[0, 1]
        return np.inf if depth >= PARTING_LATENT_VALLEY else np.nan

    def _solved_exactly(self, point: Array) -> Solutions:
        inner = self._inner
        return self._density.solve(point[None, inner.outer], EXACT, point[None, inner.latent])

    def can_part(self, peak: OuterMode, image: Array) -> bool:
        """A design would spread over any shallower valley."""
        return self._valley(peak, self._solved_exactly(image), peak.value) >= SAFE_DEPTH

    def image(self, peak: OuterMode, matrix: sparse.csr_array) -> OuterMode:
        return OuterMode.climbed(
            self._density.started_at(self._solved_exactly(matrix @ peak.point))
        )

    def valleys(self, peaks: Sequence[OuterMode]) -> Array:
        depths = np.zeros((len(peaks), len(peaks)))
        for (i, first), (j, second) in itertools.combinations(enumerate(peaks), 2):
            depths[i, j] = depths[j, i] = self._valley(first, second.centre, second.value)
        return depths


def latent_movers(main: OuterMode, others: Array) -> list[str]:
    """The latent coordinates in which the points ``others`` differ from the ``main`` mode."""
    inner = main.density.inner
    apart = np.abs(others - main.point).max(axis=0) / main.sd
    latent = inner.latent[np.argsort(-apart[inner.latent])]
    count = max(np.count_nonzero(apart[latent] > MOVED_SDS), 1)
    return [inner.posterior.labels[k] for k in latent[:count]]


def outer_modes(first: OuterMode) -> Modes[OuterMode]:
    """A latent mode too near a heavier one for Laplace's method to weigh apart is a finding."""
    space = OuterSpace(first.density)
    if switched := switched_labels(first.density.inner, first.centre):  # Too many to count.
        return Modes([first], np.zeros((1, 1)), space.target, findings=switched)
    modes = survey(space, first)
    is_entangled = np.isnan(np.triu(modes.depths)).any(axis=0)
    main, apart = modes.all[0], modes.only(np.flatnonzero(~is_entangled))
    entangled = itertools.compress(modes.all, is_entangled)
    if heavy := [
        peak.point for peak in entangled if peak.log_mass > main.log_mass - NEGLIGIBLE_DROP
    ]:
        finding = method_failure(Kind.LATENT_MODES, latent_movers(main, np.array(heavy)))
        # The finding stands for any more of them that the search has not counted.
        return dataclasses.replace(apart, findings=[finding], unseen=0.0)
    return apart
