"""Starts from which to look for further modes, and the climb from them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..problem.target import Array, Target
from .kinks import slide
from .newton import Maxima, NewtonProblem, Status, maximise
from .search import Mode, mode_at, rough_mode

RESTART_TOLERANCE = 1e-6  # The decrement at a further mode: 1e-3 sd.
LEAST_CHANGE = 1e-3  # A smaller rise or fall, in nats, is taken for noise.
MOST_LABELS = 8  # A longer variable is not relabelled.
# Where the density is compared along the line from a known mode to a point.
FRACTIONS = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
SAME_MODE = 0.5  # Points within this many sds of a mode belong to it.
STAGES = (3, 3, 5, 10, 15)  # Newton steps between the checks that drop restarts.
# A start is moved if it lies this many times the mode's |value| + 100 below it.
HOPELESS_FALL = 1e3
KINK_DEPTH = 20  # Nats below the mode within which a stalled restart counts as a mode.
RUN_OFF = 100  # Units. On a log scale that is a factor of 1e43.
FURTHER = (0.01, 0.1)  # Shares of such a path, by which it is followed on.
LEAST_VALLEY = 1.0  # Nats between it and each known mode.
GAIN_MARGIN = 30  # A restart may yet gain this many times what its quadratic predicts.
REACH = 30  # It goes on if that would bring it within this many nats of the mode.
PROBE_SDS = 0.3  # Where the fall round a mode is tested. A normal loses 0.045 nats there.
ROUGH_PROBE_SDS = 1.0  # Further for a point near a kink, which may lie a little off the top.
# A greater fall there, on both sides, means that the curvature is no guide.
STEEPEST_PROBE_FALL = 5


def dispersed(mode: Mode, start: Array, spans: Sequence[slice], count: int, seed: int) -> Array:
    """Starts that label and sign symmetries suggest, and wide ones about the start and mode."""
    rng, dim = np.random.default_rng(count + seed), len(start)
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


def relabelled(point: Array, spans: Sequence[slice]) -> Array:
    """The point with each pair of neighbouring labels swapped, which generate all relabellings.

    Variables of equal length share labels. One that is shorter by one may be a simplex, whose
    coordinates sum to zero with a last that is left out.
    """
    starts = []
    sizes = [span.stop - span.start for span in spans]
    for size in sorted({size for size in sizes if 1 < size <= MOST_LABELS}):
        for k in range(size - 1):
            order = np.arange(size)
            order[[k, k + 1]] = k + 1, k
            for swapped_sizes in [(size,), (size, size - 1)][: 1 + (size - 1 in sizes)]:
                starts.append(start := point.copy())
                for span, length in zip(spans, sizes, strict=True):
                    if length in swapped_sizes:
                        start[span] = np.append(point[span], -point[span].sum())[order[:length]]
    return np.reshape(starts, (-1, len(point)))


def _climbs_to_known(target: Target, known: Sequence[Mode], points: Array, value: Array) -> Array:
    """Whether the density climbs all the way along the straight line to the nearest known mode."""
    distances = np.array([mode.distance(points) for mode in known])
    climbs = distances.min(axis=0) < SAME_MODE
    if (away := np.flatnonzero(~climbs)).size:
        nearest = np.array([mode.point for mode in known])[distances.argmin(axis=0)[away]]
        line = nearest + FRACTIONS[:, None, None] * (points[away] - nearest)
        values = target.value(line.reshape(-1, target.dim)).reshape(len(FRACTIONS), -1)
        climbs[away] = (np.diff(np.vstack([values, value[away]]), axis=0) < 0).all(axis=0)
    return climbs


def unexplained(target: Target, known: Sequence[Mode], points: Array) -> Array:
    """Those of the points that lie on the slope of no known mode."""
    if not len(points):
        return points
    return points[~_climbs_to_known(target, known, points, target.value(points))]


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
    line = points + FRACTIONS[:, None, None] * (maxima.points[k] - points)
    lowest = target.value(line.reshape(-1, target.dim)).reshape(len(FRACTIONS), -1).min(axis=0)
    is_highest = maxima.value[k] > max(mode.value for mode in known) + LEAST_VALLEY
    if not is_highest and (lowest > maxima.value[k] - LEAST_VALLEY).any():
        return None
    rough = rough_mode(target, maxima, k, [""] * target.dim)
    return rough if rough and _falls_all_round(target, rough) else None


def new_modes(problem: NewtonProblem, known: Sequence[Mode], starts: Array) -> list[Mode]:
    """The modes that Newton reaches from ``starts``, besides the ``known``, heaviest first.

    Restarts advance in stages. Those that climb to a known mode or stay far below are dropped.
    """
    if not len(starts):
        return []
    target, found = problem.target, list[Mode]()
    points, highest = _made_hopeful(target, known[0], starts), known[0].value
    for stage, steps in enumerate(STAGES, 1):
        maxima = slide(target, maximise(problem, points, RESTART_TOLERANCE, max_steps=steps))
        away = ~_climbs_to_known(target, [*known, *found], maxima.points, maxima.value)
        # Newton stalls on a kink, or crosses it back and forth until its steps run out.
        is_over = (maxima.status == Status.STALLED) | (stage == len(STAGES))
        on_kink = is_over & (maxima.value > highest - KINK_DEPTH)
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
