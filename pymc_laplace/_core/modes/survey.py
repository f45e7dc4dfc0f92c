"""Looks for further modes by restarts, and weighs those that it finds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..budget import RESTART_SECONDS, SCAN_SECONDS
from ..problem.findings import Finding, Kind, Severity
from ..problem.posterior import JointDensity
from ..problem.target import Array, OnePeriod, Target
from ..weights import normalised
from .kinks import slide
from .newton import Maxima, NewtonProblem, Status, maximise
from .search import Mode, find_mode, mode_at, rough_mode

MOST_RESTARTS = 24  # Six of each of the four kinds of dispersed start.
SCAN_POINTS = 12  # The fewest points on a half-axis that make a scan worth while.
NEGLIGIBLE_MODE = 1e-3  # Omitting a mode of this relative mass moves no probability by more.
MODE_TOLERANCE = 1e-14  # The decrement at the main mode: 1e-7 sd.
RESTART_TOLERANCE = 1e-6  # The decrement at a further mode: 1e-3 sd.
LEAST_CHANGE = 1e-3  # A smaller rise or fall, in nats, is taken for noise.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
SAME_MODE = 0.5  # Points within this many sds of a mode belong to it.
RESTART_STEPS = 8  # The nominal number of Hessians in one restart.
STAGES = (3, 3, 5, 10, 15)  # Newton steps between the checks that drop restarts.
# A start is moved if it lies this many times the mode's |value| + 100 below it.
HOPELESS_FALL = 1e3
KINK_DEPTH = 20  # Nats below the mode within which a stalled restart counts as a mode.
GAIN_MARGIN = 30  # A restart may yet gain this many times what its quadratic predicts.
REACH = 30  # It goes on if that would bring it within this many nats of the mode.
PROBE_SDS = 0.3  # Where the fall round a mode is tested. A normal loses 0.045 nats there.
# A greater fall there, on both sides, means that the curvature is no guide.
STEEPEST_PROBE_FALL = 5
NAMED_SHARE = 0.3  # A coordinate is named if the modes differ by this share of the most.
REPEATED_HITS = 3  # With each mode found this often, a missed one is taken to be unlikely.


def _dispersed(mode: Mode, start: Array, spans: Sequence[slice], count: int) -> Array:
    """Starts that label and sign symmetries suggest, and wide ones about the start and mode."""
    rng, dim = np.random.default_rng(count), len(start)
    starts = np.tile(mode.point, (count, 1))
    for k, point in enumerate(starts):
        kind = k % 4
        if kind == 0:
            # Variables of equal length may share labels, so they are permuted alike.
            orders: dict[int, Array] = {}
            for span in spans:
                size = span.stop - span.start
                order = rng.permutation(size) if k else np.arange(size)[::-1]
                point[span] = point[span][orders.setdefault(size, order)]
            if np.array_equal(point, mode.point):
                point[:] = rng.permutation(point)
        elif kind == 1:
            point *= -1 if k == 1 else rng.choice([-1, 1], dim)
        if kind == 2:
            point[:] = start + rng.uniform(-2, 2, dim) * rng.choice([1, 2.5])
        elif kind == 3 or np.array_equal(point, mode.point):
            point += mode.root @ rng.normal(size=dim) * np.exp(rng.uniform(1, 3.5))
    return starts


def _beyond_dips(target: Target, mode: Mode, most: int) -> Array:
    """Points on the axes through the mode at which the density has begun to rise again."""
    dim = target.dim
    affordable = RESTART_SECONDS / (8 * dim * (target.cost.value + SCAN_SECONDS * dim))
    if affordable < SCAN_POINTS:
        return np.zeros((0, dim))
    count = int(max(min(affordable / 4, 2000 / dim**2), SCAN_POINTS))
    sd = np.linalg.norm(mode.root, axis=1)
    offsets = np.geomspace(2 * sd, np.maximum(60 * sd, 3 * np.abs(mode.point) + 4), count)
    axes = np.stack([offsets, -offsets], axis=1)[..., None] * np.eye(dim)
    points = (mode.point + axes).reshape(count, -1, dim)
    values = target.value(points.reshape(-1, dim)).reshape(count, -1)
    rising = np.diff(values, axis=0) > LEAST_CHANGE
    best = np.where(rising, values[1:], -np.inf).argmax(axis=0)
    return points[best + 1, np.arange(2 * dim)][rising.any(axis=0)][:most]


def _climbs_to_mode(target: Target, mode: Mode, maxima: Maxima) -> Array:
    """Whether the density climbs all the way along the straight line to the known mode."""
    climbs = mode.distance(maxima.points) < SAME_MODE
    if (away := np.flatnonzero(~climbs)).size:
        fractions = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])[:, None, None]
        line = mode.point + fractions * (maxima.points[away] - mode.point)
        values = target.value(line.reshape(-1, target.dim)).reshape(len(fractions), -1)
        climbs[away] = (np.diff(np.vstack([values, maxima.value[away]]), axis=0) < 0).all(axis=0)
    return climbs


def other_modes(
    problem: NewtonProblem,
    mode: Mode,
    start: Array,
    spans: Sequence[slice],
    *,
    thorough: bool = False,
) -> list[tuple[Mode, int]]:
    """Further modes that dispersed restarts reach, each with the number of starts that found it.

    This is a multistart search, so it cannot prove that there is no other mode. Restarts advance
    in stages, and those that climb to the known mode or stay far below it are dropped. Their
    number follows ``RESTART_SECONDS``, and is four times greater if ``thorough``.
    """
    target = problem.target
    affordable = RESTART_SECONDS / (RESTART_STEPS * target.cost.hessian(target.dim))
    count = int(np.clip(affordable, 2, MOST_RESTARTS)) * (4 if thorough else 1)
    points = _dispersed(mode, start, spans, count)
    points = np.vstack([points, _beyond_dips(target, mode, count)])
    # A start where the density is zero or absurdly small falls back on the mode until it is not:
    # some coordinates at a time, since one alone may be out of bounds.
    rng = np.random.default_rng(0)
    for _ in range(12):
        hopeless = ~(target.value(points) > mode.value - HOPELESS_FALL * (abs(mode.value) + 100))
        if not hopeless.any():
            break
        kept = rng.choice([0, 0.3, 1, 1], points[hopeless].shape)
        points[hopeless] = mode.point + kept * (points[hopeless] - mode.point)
    found: list[tuple[Mode, int]] = []
    for steps in STAGES:
        maxima = slide(target, maximise(problem, points, RESTART_TOLERANCE, max_steps=steps))
        away = ~_climbs_to_mode(target, mode, maxima)
        on_kink = (maxima.status == Status.STALLED) & (maxima.value > mode.value - KINK_DEPTH)
        arrived = maxima.converged | on_kink
        for k in np.flatnonzero(away & arrived).tolist():
            same = [
                i for i, (m, _) in enumerate(found) if m.distance(maxima.points[[k]])[0] < SAME_MODE
            ]
            if same:
                found[same[0]] = (found[same[0]][0], found[same[0]][1] + 1)
            elif maxima.converged[k]:
                found.append((mode_at(maxima, k), 1))
            elif rough := rough_mode(target, maxima, k, [""] * target.dim):
                found.append((rough, 1))
        # What is left to gain, were the density quadratic, cannot bring some within reach.
        promising = maxima.value + GAIN_MARGIN * (maxima.peak - maxima.value) > mode.value - REACH
        points = maxima.points[away & (maxima.status == Status.STEP_LIMIT) & promising]
        if not len(points):
            break
    return [(m, n) for m, n in found if _falls_all_round(target, m)]


def _falls_all_round(target: Target, mode: Mode) -> bool:
    """A point where Newton merely ran out of gradient, on a plateau, is no mode."""
    axes = np.vstack([np.eye(target.dim), -np.eye(target.dim)])
    around = mode.whiten(target).value(PROBE_SDS * axes)
    around = np.nan_to_num(around, nan=-np.inf).reshape(2, -1)
    falls = (around < mode.value - LEAST_CHANGE).all()
    return bool(falls and (around.max(axis=0) > mode.value - STEEPEST_PROBE_FALL).all())


@dataclasses.dataclass(frozen=True)
class Modes:
    """The modes that carry mass, heaviest first. ``exhaustive`` if each was found repeatedly."""

    all: list[Mode]
    exhaustive: bool
    target: Target  # The density, confined to one period of any angle.

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, by Laplace's approximation."""
        return normalised(np.array([mode.log_mass for mode in self.all]))

    def finding(self, labels: Sequence[str], kind: Kind, severity: Severity) -> Finding:
        """That there are several, with the coordinates in which the two heaviest differ most."""
        first, second = self.all[:2]
        apart = np.abs(second.point - first.point) / np.linalg.norm(first.root, axis=1)
        names = tuple(labels[k] for k in np.argsort(-apart) if apart[k] > NAMED_SHARE * apart.max())
        return Finding(kind, severity, names, {"count": len(self.all), "share": self.shares[0]})


def survey_modes(posterior: JointDensity) -> Modes:
    """Finds a mode and looks for others, a second time and harder if any turns up."""
    problem = NewtonProblem(posterior.target)
    mode = find_mode(problem, posterior.start, posterior.labels, MODE_TOLERANCE)
    if posterior.angles.size:
        problem = NewtonProblem(OnePeriod(posterior.target, mode.point, posterior.angles))

    def with_mass(thorough: bool) -> list[tuple[Mode, int]]:
        found = other_modes(problem, mode, posterior.start, posterior.spans, thorough=thorough)
        return [
            pair for pair in found if pair[0].log_mass > mode.log_mass + np.log(NEGLIGIBLE_MODE)
        ]

    found = with_mass(thorough=False)
    if not found:
        return Modes([mode], exhaustive=True, target=problem.target)
    more = with_mass(thorough=True)
    found = more + [
        p for p in found if all(m.distance(p[0].point[None])[0] > SAME_MODE for m, _ in more)
    ]
    modes = sorted([mode, *(m for m, _ in found)], key=lambda m: -m.log_mass)
    modes = [m for m in modes if m.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE_MODE)]
    if modes[0] is not mode:
        modes[0] = find_mode(problem, modes[0].point, posterior.labels, MODE_TOLERANCE)
    return Modes(modes, min(hits for _, hits in found) >= REPEATED_HITS, problem.target)
