"""The search for modes of the whole density, which Newton's method climbs with dense Hessians."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..budget import GLANCE_SECONDS
from ..problem.posterior import JointDensity
from ..problem.target import Array, OnePeriod, Target
from .conditioning import CELLS, Plateau, conditional_modes
from .confined import Confined
from .kinks import slide
from .known import CROSSABLE_VALLEY, NEGLIGIBLE_MODE, Modes
from .newton import Maxima, NewtonProblem, Status, maximise
from .screening import Screen
from .search import Mode, find_mode, mode_at, rough_mode
from .starts import REACH, beyond_turns
from .survey import FEWEST_RESTARTS, survey
from .valleys import SAME_MODE, along_lines, on_known_slope, unexplained, valley_depths

MODE_TOLERANCE = 1e-14  # The decrement at the main mode: 1e-7 sd.
RESTART_TOLERANCE = 1e-6  # The decrement at a further mode: 1e-3 sd.
LEAST_CHANGE = 1e-3  # A smaller rise or fall, in nats, is taken for noise.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
STAGES = (3, 3, 5, 10, 15)  # Newton steps between the checks that drop restarts.
# A start is moved if it lies this many times the mode's |value| + 100 below it.
HOPELESS_FALL = 1e3
RUN_OFF = 100  # Units. On a log scale that is a factor of 1e43.
FURTHER = (0.01, 0.1)  # Shares of such a path, by which it is followed on.
LEAST_VALLEY = 1.0  # Nats between it and each known mode.
GAIN_MARGIN = 30  # A restart may yet gain this many times what its quadratic predicts.
PROBE_SDS = 0.3  # Where the fall round a mode is tested. A normal loses 0.045 nats there.
ROUGH_PROBE_SDS = 1.0  # Further for a point near a kink, which may lie a little off the top.
# A greater fall there, on both sides, means that the curvature is no guide.
STEEPEST_PROBE_FALL = 5


def _made_hopeful(target: Target, mode: Mode, points: Array) -> Array:
    """A start where the density is zero or absurdly small falls back on the mode until it is not.

    Some coordinates go at a time, since one alone may be out of bounds.
    """
    rng, points = np.random.default_rng(0), points.copy()
    for _ in range(12):
        hopeless = ~(target.value(points) > mode.value - HOPELESS_FALL * (abs(mode.value) + 100))
        if not hopeless.any():
            break
        kept = rng.choice([0, 0.3, 1, 1], points[hopeless].shape)
        points[hopeless] = mode.point + kept * (points[hopeless] - mode.point)
    return points


def _has_run_off(target: Target, mode: Mode, point: Array, value: float) -> bool:
    """Up an endless ridge, as flat priors on two scales can leave, until rounding stalled it.

    That marks no mode. The profiles say whether such a ridge begins near enough to matter.
    """
    path = point - mode.point
    if not np.abs(path).max() > RUN_OFF:
        return False
    return bool((target.value(point + np.outer(FURTHER, path)) > value + LEAST_VALLEY).any())


def _mode_reached(target: Target, known: Sequence[Mode], maxima: Maxima, k: int) -> Mode | None:
    """A point that is not quite a smooth maximum still marks a mode, if valleys set it apart."""
    if maxima.converged[k] and _falls_all_round(target, mode := mode_at(maxima, k)):
        return mode
    if _has_run_off(target, known[0], maxima.points[k], maxima.value[k]):
        return None
    points = np.array([mode.point for mode in known])
    lowest = along_lines(target.value, points, maxima.points[k]).min(axis=0)
    is_highest = maxima.value[k] > max(mode.value for mode in known) + LEAST_VALLEY
    if not is_highest and (lowest > maxima.value[k] - LEAST_VALLEY).any():
        return None
    rough = rough_mode(target, maxima, k, [""] * target.dim)
    return rough if rough and _falls_all_round(target, rough) else None


def _new_modes(problem: NewtonProblem, known: Sequence[Mode], starts: Array) -> list[Mode]:
    """The modes that Newton reaches from ``starts``, besides the ``known``, heaviest first.

    Restarts advance in stages. Those that climb to a known mode or stay far below are dropped.
    """
    if not len(starts):
        return []
    target, found = problem.target, list[Mode]()
    points, highest = _made_hopeful(target, known[0], starts), known[0].value
    for stage, steps in enumerate(STAGES, 1):
        maxima = slide(target, maximise(problem, points, RESTART_TOLERANCE, max_steps=steps))
        away = ~on_known_slope(target.value, [*known, *found], maxima.points, maxima.value)
        # Newton stalls on a kink, or crosses it back and forth until its steps run out.
        is_over = (maxima.status == Status.STALLED) | (stage == len(STAGES))
        on_kink = is_over & (maxima.value > highest - REACH)
        for k in np.flatnonzero(away & (maxima.converged | on_kink)).tolist():
            if any(mode.distance(maxima.points[[k]])[0] < SAME_MODE for mode in found):
                continue
            if mode := _mode_reached(target, [*known, *found], maxima, k):
                found.append(mode)
                highest = max(highest, mode.value)
        # What is left to gain, were the density quadratic, cannot bring some within reach.
        promising = maxima.value + GAIN_MARGIN * (maxima.peak - maxima.value) > highest - REACH
        points = maxima.points[away & (maxima.status == Status.STEP_LIMIT) & promising]
        if not len(points):
            break
    return found


def _falls_all_round(target: Target, mode: Mode) -> bool:
    """A point where Newton merely ran out of gradient, on a plateau, is no mode."""
    axes = np.vstack([np.eye(target.dim), -np.eye(target.dim)])
    around = mode.whiten(target).value((PROBE_SDS if mode.smooth else ROUGH_PROBE_SDS) * axes)
    around = np.nan_to_num(around, nan=-np.inf).reshape(2, -1)
    falls = (around < mode.value - LEAST_CHANGE).all()
    return bool(falls and (around.max(axis=0) > mode.value - STEEPEST_PROBE_FALL).all())


class WholeSpace:
    """It keeps the conditional modes about the heaviest mode that it has searched from."""

    most_modes = 100
    largest_screened = 24

    def __init__(self, posterior: JointDensity, first: Mode) -> None:
        self.posterior, self.target = posterior, posterior.target
        if posterior.angles.size:
            self.target = OnePeriod(posterior.target, first.point, posterior.angles)
        self._conditioned_at: Mode | None = None
        self._cells: list[Mode] = []

    @property
    def restart_seconds(self) -> float:
        return sum(STAGES[:2]) * self.target.cost.hessian(self.target.dim)

    def own_starts(self, base: Mode, screen: Screen) -> Array:
        """From along the elements of long vectors, and the heaviest conditional modes."""
        sizes = np.array([span.stop - span.start for span in self.posterior.spans])
        starts = [np.zeros((0, self.target.dim))]
        if (is_long := sizes.repeat(sizes) > self.largest_screened).any():
            starts.append(beyond_turns(self.target, base.point, base.sd * is_long))
        if self._conditioned_at is None or base.log_mass > self._conditioned_at.log_mass + 1:
            cells = conditional_modes(self.posterior, self.target, screen, base)
            self._conditioned_at, self._cells = base, sorted(cells, key=lambda c: -c.log_mass)
            starts += [cell.point[None] for cell in self._cells[:FEWEST_RESTARTS]]
        return np.vstack(starts)

    def climb(self, known: Sequence[Mode], likely: Array, dispersed: Array) -> list[Mode]:
        if self.target.cost.call > GLANCE_SECONDS:  # As an ODE's, whatever the size of the batch.
            highest = np.argsort(-self.target.value(dispersed))[:FEWEST_RESTARTS]
            dispersed = unexplained(self.target.value, known, dispersed[highest])
        return _new_modes(NewtonProblem(self.target), known, np.vstack([likely, dispersed]))

    def valleys(self, peaks: Sequence[Mode]) -> Array:
        points, values = zip(*((peak.point, peak.value) for peak in peaks), strict=True)
        return valley_depths(self.target.value, np.array(points), np.array(values))

    def can_part(self, peak: Mode, image: Array) -> bool:
        return True

    def image(self, peak: Mode, matrix: sparse.csr_array) -> Mode:
        return dataclasses.replace(peak, point=matrix @ peak.point, root=matrix @ peak.root)

    def plateau(self, known: Modes[Mode]) -> Plateau | None:
        """The cells that hold mass, and lie in the bulk of no mode."""
        modes = known.all
        least, bulk = modes[0].log_mass + np.log(NEGLIGIBLE_MODE), np.sqrt(self.target.dim) + 1
        cells = [
            cell
            for cell in self._cells
            if cell.log_mass > least
            and known.covers(cell.point[None])
            and all(m.distance(cell.point[None]) > bulk for m in modes)
        ]
        return Plateau.sampled(self.target, modes[0], cells[: 2 * CELLS]) if cells else None


def first_mode(posterior: JointDensity) -> Mode:
    problem = NewtonProblem(posterior.target)
    return find_mode(problem, posterior.start, posterior.labels, MODE_TOLERANCE)


def whole_modes(posterior: JointDensity, first: Mode) -> Modes[Mode]:
    modes = survey(space := WholeSpace(posterior, first), first)
    if (main := modes.all[0]) is not first:
        if main.smooth:
            problem = NewtonProblem(space.target)
            modes.all[0] = find_mode(problem, main.point, posterior.labels, MODE_TOLERANCE)
        else:
            suspects = first.suspects or tuple(posterior.labels)
            modes.all[0] = dataclasses.replace(main, suspects=suspects)
    # These parts are confined, so they count no mass twice, however shallow the valley.
    if len(modes.groups()) == 1:
        modes = dataclasses.replace(modes, parting_depth=CROSSABLE_VALLEY)
    return dataclasses.replace(modes, plateau=space.plateau(modes))


def confined_to(modes: Modes[Mode], group: Array) -> Modes[Mode]:
    """Each point belongs to the mode that is fewest sds away, so no mass is counted twice."""

    def is_inside(points: Array) -> Array:
        nearest = np.argmin([mode.distance(points) for mode in modes.all], axis=0)
        return np.isin(nearest, group) & modes.covers(points)

    target, own = Confined(modes.target, is_inside), modes.only(group)
    cells = [c for c in modes.plateau.cells if is_inside(c.point[None])] if modes.plateau else []
    plateau = Plateau.sampled(target, own.all[0], cells) if cells else None
    return dataclasses.replace(own, target=target, plateau=plateau, unseen=0.0, cell=None)
