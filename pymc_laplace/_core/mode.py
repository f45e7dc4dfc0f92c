"""Finds the mode, says why when there is none, and looks for other modes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .errors import NoModeError
from .kinks import slide
from .linalg.factor import dense_factor
from .newton import Maxima, Problem, Status, maximise
from .problem import listing
from .target import LOG_2PI, Array, Target, Whitened, moved

RESTART_BUDGET = 0.15  # Nominal seconds.
MOST_RESTARTS = 24
SCAN_POINTS = 12


@dataclass(frozen=True)
class Mode:
    """``root`` is a root of the covariance. A mode that is not ``smooth`` lies on a kink, a
    boundary or a plateau, and its root only gives the posterior's rough size."""

    point: Array
    value: float
    root: Array
    logdet: float
    smooth: bool = True
    suspects: tuple[str, ...] = ()  # The coordinates along which it is not smooth.

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the integral."""
        return self.value + 0.5 * (len(self.root) * LOG_2PI - self.logdet)

    def whiten(self, target: Target) -> Whitened:
        return Whitened(target, self.point, self.root)

    def distance(self, points: Array) -> Array:
        return np.linalg.norm(np.linalg.solve(self.root, (points - self.point).T), axis=0)


def _mode_at(maxima: Maxima, k: int) -> Mode:
    root = dense_factor(maxima.curvature[k : k + 1]).inverse[0, 0].T
    return Mode(maxima.points[k], float(maxima.value[k]), root, float(maxima.logdet[k]))


def _sharpened(target: Target, mode: Mode, tolerance: float) -> Mode:
    """Rounding blurs a nearly singular Hessian, but not its products with the rough root."""
    space = mode.whiten(target)
    maxima = maximise(Problem(space), np.zeros((1, target.dim)), tolerance)
    if not maxima.converged[0]:
        return mode
    inner = _mode_at(maxima, 0)
    logdet = mode.logdet + inner.logdet
    return Mode(space.original(inner.point), inner.value, mode.root @ inner.root, logdet)


def _movers(direction: Array, labels: Sequence[str]) -> list[str]:
    size = np.nan_to_num(np.abs(direction), posinf=1e300)
    return [labels[k] for k in np.argsort(-size) if size[k] >= 0.2 * size.max()]


def _refuse_if_flat(target: Target, maxima: Maxima, k: int, labels: Sequence[str]) -> None:
    """Tries the least curved direction, and the one along which Newton was still heading."""
    point, curvature = maxima.points[k], np.nan_to_num(maxima.curvature[k])
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > 1e-100, scale, 1.0)
    values, vectors = np.linalg.eigh((curvature / scale / scale[:, None]).clip(-1e100, 1e100))
    weakest = np.abs(values).argmin()
    if abs(values[weakest]) < 1e-10:
        reach = min(3 / np.sqrt(np.abs(values[weakest])), 1e7)
        ends = point + np.outer([-reach, -30, 30, reach], vectors[:, weakest] / scale)
        if (np.abs(target.value(ends) - maxima.value[k]) < 1e-2).all():
            raise NoModeError(
                f"The posterior is flat along {listing(_movers(vectors[:, weakest], labels))}, so "
                "it has no mode and is probably improper: the data do not identify these "
                "separately. Give them proper priors, centre the predictors, or remove one."
            )
    step = maxima.steps[k]
    length = np.sqrt(np.abs(step @ curvature @ step))
    if maxima.converged[k] and length > 0:
        ahead = point + np.outer([1, 3], step / length)
        if (target.value(ahead) >= maxima.value[k] - 1e-6).all():
            raise NoModeError(
                f"The posterior has no mode: it never falls along "
                f"{listing(_movers(step, labels))}, so it is probably improper. This happens with "
                "flat priors and separated or uninformative data. Give these proper priors."
            )


def _rough_mode(target: Target, maxima: Maxima, k: int, labels: Sequence[str]) -> Mode | None:
    """Scales from the distance at which the density has fallen by one nat along each axis."""
    point, value, dim = maxima.points[k], maxima.value[k], target.dim
    low, high = np.full((2, 2 * dim), [[-40.0], [40.0]])
    axes = np.concatenate([np.eye(dim), -np.eye(dim)])
    for _ in range(9):
        middle = (low + high) / 2
        inside = target.value(point + np.exp(middle)[:, None] * axes) > value - 1
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    scale = np.exp(high).reshape(2, dim).mean(axis=0) / np.sqrt(2)
    if high.max() == 40 or (scale < 1e-13 * np.abs(point)).any() or scale.min() < 1e-17:
        return None
    smooth_part = np.nan_to_num(maxima.curvature[k]) * np.outer(scale, scale)
    excess = 1 - np.diag(smooth_part)
    factor = dense_factor((smooth_part + np.diag(np.maximum(excess, 1e-9)))[None])
    root = factor.inverse[0, 0].T if np.isfinite(factor.logdet[0]) else np.eye(dim)
    logdet = -2 * float(np.log(np.diag(root) * scale).sum())
    suspects = tuple(_movers(excess, labels))
    return Mode(point, float(value), scale[:, None] * root, logdet, False, suspects)


def find_mode(problem: Problem, start: Array, labels: Sequence[str], tolerance: float) -> Mode:
    """Newton from ``start``, and from points around it if that fails, as it does on a saddle."""
    target = problem.target
    maxima = maximise(problem, start[None], tolerance, max_steps=150)
    if not maxima.converged[0]:
        if maxima.status[0] != Status.NOT_FINITE:
            _refuse_if_flat(target, maxima, 0, labels)
        count = 6 if target.cost.hessian(target.dim) < 1e-2 else 1
        jitter = np.random.default_rng(0).uniform(-1, 1, (count, target.dim))
        jitter *= np.geomspace(1, 0.01, count)[:, None]
        starts = np.vstack([maxima.points, moved(start, jitter)])
        maxima = slide(target, maximise(problem, starts, tolerance, max_steps=60))
    value = np.nan_to_num(maxima.value, nan=-np.inf)
    if maxima.converged.any():
        best = int(np.where(maxima.converged, value, -np.inf).argmax())
        _refuse_if_flat(target, maxima, best, labels)
        mode = _mode_at(maxima, best)
        if (np.square(mode.root).sum(axis=1) * np.diag(maxima.curvature[best])).max() > 1e8:
            mode = _sharpened(target, mode, tolerance)
        around = mode.whiten(target).value(np.vstack([np.eye(target.dim), -np.eye(target.dim)]))
        # A curvature that says nothing of the width, as on a plateau or at a quartic peak.
        if (np.fmax(*around.reshape(2, -1)) > mode.value - 50).all():
            return mode
        return _rough_mode(target, maxima, best, labels) or mode
    best = int(value.argmax())
    if maxima.status[best] != Status.NOT_FINITE:
        _refuse_if_flat(target, maxima, best, labels)
    rough = _rough_mode(target, maxima, best, labels)
    if rough is not None:
        return rough
    if maxima.status[best] == Status.NOT_FINITE and np.array_equal(maxima.points[best], start):
        broken = list(itertools.compress(labels, ~np.isfinite(maxima.curvature[best].sum(axis=1))))
        raise NoModeError(
            f"The derivatives of the log-density in {listing(broken or labels)} are not finite at "
            "the starting point. Look for a square root, power or logarithm at zero, or pass "
            "other `initvals`."
        )
    raise NoModeError(
        "The posterior has no mode: its density keeps rising along "
        f"{listing(_movers(maxima.points[best] - start, labels))}. A scale may be collapsing to "
        "zero, or the posterior may be improper. If there are random effects, name them in "
        "`latent`; otherwise use more informative priors, or `pm.sample`."
    )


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
    affordable = RESTART_BUDGET / (8 * dim * (target.cost.value + 1e-7 * dim))
    if affordable < SCAN_POINTS:
        return np.zeros((0, dim))
    count = int(max(min(affordable / 4, 2000 / dim**2), SCAN_POINTS))
    sd = np.linalg.norm(mode.root, axis=1)
    offsets = np.geomspace(2 * sd, np.maximum(60 * sd, 3 * np.abs(mode.point) + 4), count)
    axes = np.stack([offsets, -offsets], axis=1)[..., None] * np.eye(dim)
    points = (mode.point + axes).reshape(count, -1, dim)
    values = target.value(points.reshape(-1, dim)).reshape(count, -1)
    rising = np.diff(values, axis=0) > 1e-3
    best = np.where(rising, values[1:], -np.inf).argmax(axis=0)
    return points[best + 1, np.arange(2 * dim)][rising.any(axis=0)][:most]


def _leads_home(target: Target, mode: Mode, maxima: Maxima) -> Array:
    """Whether the density climbs all the way along the straight line to the known mode."""
    home = mode.distance(maxima.points) < 0.5
    if (away := np.flatnonzero(~home)).size:
        fractions = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])[:, None, None]
        line = mode.point + fractions * (maxima.points[away] - mode.point)
        values = target.value(line.reshape(-1, target.dim)).reshape(len(fractions), -1)
        home[away] = (np.diff(np.vstack([values, maxima.value[away]]), axis=0) < 0).all(axis=0)
    return home


def other_modes(
    problem: Problem, mode: Mode, start: Array, spans: Sequence[slice], *, thorough: bool = False
) -> list[tuple[Mode, int]]:
    """Further modes that dispersed restarts reach, each with the number of starts that found it."""
    target = problem.target
    affordable = RESTART_BUDGET / (8 * target.cost.hessian(target.dim))
    count = int(np.clip(affordable, 2, MOST_RESTARTS)) * (4 if thorough else 1)
    points = _dispersed(mode, start, spans, count)
    points = np.vstack([points, _beyond_dips(target, mode, count)])
    # A start where the density is zero or absurdly small falls back on the mode until it is not:
    # some coordinates at a time, since one alone may be out of bounds.
    rng = np.random.default_rng(0)
    for _ in range(12):
        hopeless = ~(target.value(points) > mode.value - 1e3 * (abs(mode.value) + 100))
        if not hopeless.any():
            break
        kept = rng.choice([0, 0.3, 1, 1], points[hopeless].shape)
        points[hopeless] = mode.point + kept * (points[hopeless] - mode.point)
    found: list[tuple[Mode, int]] = []
    for steps in (3, 3, 5, 10, 15):
        maxima = slide(target, maximise(problem, points, 1e-6, max_steps=steps))
        away = ~_leads_home(target, mode, maxima)
        on_kink = (maxima.status == Status.STALLED) & (maxima.value > mode.value - 20)
        arrived = maxima.converged | on_kink
        for k in np.flatnonzero(away & arrived).tolist():
            same = [i for i, (m, _) in enumerate(found) if m.distance(maxima.points[[k]])[0] < 0.5]
            if same:
                found[same[0]] = (found[same[0]][0], found[same[0]][1] + 1)
            elif maxima.converged[k]:
                found.append((_mode_at(maxima, k), 1))
            elif rough := _rough_mode(target, maxima, k, [""] * target.dim):
                found.append((rough, 1))
        # What is left to gain, were the density quadratic, cannot bring some within reach.
        promising = maxima.value + 30 * (maxima.peak - maxima.value) > mode.value - 30
        points = maxima.points[away & (maxima.status == Status.STEP_LIMIT) & promising]
        if not len(points):
            break
    return [(m, n) for m, n in found if _falls_all_round(target, m)]


def _falls_all_round(target: Target, mode: Mode) -> bool:
    """A point where Newton merely ran out of gradient, on a plateau, is no mode."""
    around = mode.whiten(target).value(0.3 * np.vstack([np.eye(target.dim), -np.eye(target.dim)]))
    around = np.nan_to_num(around, nan=-np.inf).reshape(2, -1)
    return bool((around < mode.value - 1e-3).all() and (around.max(axis=0) > mode.value - 5).all())
