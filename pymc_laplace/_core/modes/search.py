"""Finds one mode, or says why there is none."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..budget import GLANCE_SECONDS
from ..linalg.factor import dense_factor
from ..problem.errors import NoModeError
from ..problem.findings import Kind, method_failure
from ..problem.target import LOG_2PI, Array, Target, Whitened, moved
from .kinks import slide
from .newton import Maxima, NewtonProblem, Status, maximise

# Rounding guard: an eigenvalue of the unit-diagonal Hessian below this may be zero.
FLAT_EIGENVALUE = 1e-10
FARTHEST_PROBE = 1e7  # In conditional sds. Keeps the probe finite when that eigenvalue is zero.
FALL_ROUNDING = 1e-6  # Rounding guard: a smaller fall, in nats, is no fall.
# A variance inflation factor at which rounding takes half the digits of the inverse.
ILL_CONDITIONED = 1e8
LOG_WIDTH_RANGE = 40.0  # Widths are sought between exp(-40) and exp(40).
BISECTIONS = 9  # They leave 80 / 2⁹ of that range: the width to within 17%.
LEAST_RELATIVE_WIDTH = 1e-13  # Rounding guard: some hundreds of floating-point steps.
LEAST_WIDTH = 1e-17  # Near exp(-40), the lower end of the search.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
FLAT_CHANGE = 1e-2  # Nats within which the density counts as constant.
NAMED_SHARE = 0.2  # A coordinate is named if it has this share of a direction's largest component.
# Nats lost at one sd, where a normal loses ½, beyond which the curvature is no guide.
STEEPEST_FALL = 50
FIRST_STEPS = 150  # Newton steps allowed from the start.
RUNAWAY = 15  # Units from the start. On a log scale that is a factor of three million.
RETRY_STEPS = 60  # And from each point around it.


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
        """Laplace's approximation to the log of the integral.

        ``log f(mode) + (dim log 2π - log |H|) / 2`` (Tierney and Kadane 1986). At a smooth
        interior mode of n observations, its error is O(1/n).
        """
        return self.value + 0.5 * (len(self.root) * LOG_2PI - self.logdet)

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.point + rng.normal(size=(count, len(self.point))) @ self.root.T

    def stepper(self, free: Array) -> Callable[[Array], Array]:
        """From gradients to steps in the ``free`` coordinates, by the curvature at the mode."""
        # The precision of these coordinates is CᵀC, for these columns C of the inverse root.
        inverse = np.linalg.pinv(self._inverse_root[:, free])

        def steps(gradient: Array) -> Array:
            result = np.zeros_like(gradient)
            result[:, free] = gradient[:, free] @ inverse @ inverse.T
            return result

        return steps

    def whiten(self, target: Target) -> Whitened:
        return Whitened(target, self.point, self.root)

    def distance(self, points: Array) -> Array:
        """The Mahalanobis distance ``|root⁻¹ (x - mode)|`` of each point."""
        return np.linalg.norm(self._inverse_root @ (points - self.point).T, axis=0)

    @functools.cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)


def mode_at(maxima: Maxima, k: int) -> Mode:
    root = dense_factor(maxima.curvature[k : k + 1]).inverse[0, 0].T
    return Mode(maxima.points[k], float(maxima.value[k]), root, float(maxima.logdet[k]))


def _sharpened(target: Target, mode: Mode, tolerance: float) -> Mode:
    """Rounding blurs a nearly singular Hessian, but not its products with the rough root."""
    space = mode.whiten(target)
    maxima = maximise(NewtonProblem(space), np.zeros((1, target.dim)), tolerance)
    if not maxima.converged[0]:
        return mode
    inner = mode_at(maxima, 0)
    logdet = mode.logdet + inner.logdet
    return Mode(space.original(inner.point), inner.value, mode.root @ inner.root, logdet)


def _leading_labels(direction: Array, labels: Sequence[str]) -> list[str]:
    """The labels of the largest components of ``direction``, largest first."""
    size = np.nan_to_num(np.abs(direction), posinf=1e300)
    return [labels[k] for k in np.argsort(-size) if size[k] >= NAMED_SHARE * size.max()]


def _refuse_if_flat(target: Target, maxima: Maxima, k: int, labels: Sequence[str]) -> None:
    """Tries the least curved direction, and the one along which Newton was still heading."""
    point, curvature = maxima.points[k], np.nan_to_num(maxima.curvature[k])
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > 1e-100, scale, 1.0)
    values, vectors = np.linalg.eigh((curvature / scale / scale[:, None]).clip(-1e100, 1e100))
    weakest = np.abs(values).argmin()
    if abs(values[weakest]) < FLAT_EIGENVALUE:
        reach = min(3 / np.sqrt(np.abs(values[weakest])), FARTHEST_PROBE)
        ends = point + np.outer([-reach, -30, 30, reach], vectors[:, weakest] / scale)
        if (np.abs(target.value(ends) - maxima.value[k]) < FLAT_CHANGE).all():
            raise NoModeError(
                method_failure(Kind.FLAT_DIRECTION, _leading_labels(vectors[:, weakest], labels))
            )
    step = maxima.steps[k]
    length = np.sqrt(np.abs(step @ curvature @ step))
    if maxima.converged[k] and length > 0:
        ahead = point + np.outer([1, 3], step / length)
        if (target.value(ahead) >= maxima.value[k] - FALL_ROUNDING).all():
            raise NoModeError(method_failure(Kind.NEVER_FALLS, _leading_labels(step, labels)))


def rough_mode(target: Target, maxima: Maxima, k: int, labels: Sequence[str]) -> Mode | None:
    """Scales from the distance at which the density has fallen by one nat along each axis.

    A normal falls by one nat at √2 sd, which converts that distance to a scale. The Hessian
    supplies the correlations, and its diagonal is raised where it implies more width than was
    found. None if a width is unbounded or lost in rounding. It costs ``2 dim BISECTIONS`` values
    and one factor.
    """
    point, value, dim = maxima.points[k], maxima.value[k], target.dim
    low, high = np.full((2, 2 * dim), [[-LOG_WIDTH_RANGE], [LOG_WIDTH_RANGE]])
    axes = np.concatenate([np.eye(dim), -np.eye(dim)])
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        inside = target.value(point + np.exp(middle)[:, None] * axes) > value - 1
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    scale = np.exp(high).reshape(2, dim).mean(axis=0) / np.sqrt(2)
    if (
        high.max() == LOG_WIDTH_RANGE
        or (scale < LEAST_RELATIVE_WIDTH * np.abs(point)).any()
        or scale.min() < LEAST_WIDTH
    ):
        return None
    smooth_part = np.nan_to_num(maxima.curvature[k]) * np.outer(scale, scale)
    excess = 1 - np.diag(smooth_part)
    factor = dense_factor((smooth_part + np.diag(np.maximum(excess, 1e-9)))[None])
    root = factor.inverse[0, 0].T if np.isfinite(factor.logdet[0]) else np.eye(dim)
    logdet = -2 * float(np.log(np.diag(root) * scale).sum())
    suspects = tuple(_leading_labels(excess, labels))
    return Mode(point, float(value), scale[:, None] * root, logdet, False, suspects)


def _keeps_rising(target: Target, start: Array, maxima: Maxima, k: int) -> bool:
    """Whether the search ran away uphill, and did not merely stop where it could not go on."""
    point, path = maxima.points[k], maxima.points[k, : target.dim] - start[: target.dim]
    if not np.abs(path).max() > RUNAWAY:
        return False
    # A collapsing scale is followed until rounding ends it, so there is nothing to see beyond.
    return not np.isfinite(beyond := target.value(moved(point, path[None]))[0]) or bool(
        beyond > maxima.value[k] or maxima.status[k] != Status.STEP_LIMIT
    )


def find_mode(
    problem: NewtonProblem, start: Array, labels: Sequence[str], tolerance: float
) -> Mode:
    """Newton from ``start``, and from points around it if that fails, as it does on a saddle."""
    target = problem.target
    maxima = maximise(problem, start[None], tolerance, max_steps=FIRST_STEPS)
    if not maxima.converged[0]:
        if maxima.status[0] != Status.NOT_FINITE:
            _refuse_if_flat(target, maxima, 0, labels)
        count = 6 if target.cost.hessian(target.dim) < GLANCE_SECONDS else 1
        jitter = np.random.default_rng(0).uniform(-1, 1, (count, target.dim))
        jitter *= np.geomspace(1, 0.01, count)[:, None]
        starts = np.vstack([maxima.points, moved(start, jitter)])
        maxima = slide(target, maximise(problem, starts, tolerance, max_steps=RETRY_STEPS))
    value = np.nan_to_num(maxima.value, nan=-np.inf)
    if maxima.converged.any():
        best = int(np.where(maxima.converged, value, -np.inf).argmax())
        _refuse_if_flat(target, maxima, best, labels)
        mode = mode_at(maxima, best)
        if (
            np.square(mode.root).sum(axis=1) * np.diag(maxima.curvature[best])
        ).max() > ILL_CONDITIONED:
            mode = _sharpened(target, mode, tolerance)
        around = mode.whiten(target).value(np.vstack([np.eye(target.dim), -np.eye(target.dim)]))
        # A curvature that says nothing of the width, as on a plateau or at a quartic peak.
        if (np.fmax(*around.reshape(2, -1)) > mode.value - STEEPEST_FALL).all():
            return mode
        return rough_mode(target, maxima, best, labels) or mode
    best = int(value.argmax())
    if maxima.status[best] != Status.NOT_FINITE:
        _refuse_if_flat(target, maxima, best, labels)
    rough = rough_mode(target, maxima, best, labels)
    if rough is not None:
        return rough
    if maxima.status[best] == Status.NOT_FINITE and np.array_equal(maxima.points[best], start):
        broken = list(itertools.compress(labels, ~np.isfinite(maxima.curvature[best].sum(axis=1))))
        raise NoModeError(method_failure(Kind.DERIVATIVES_NOT_FINITE, broken or labels))
    kind = Kind.KEEPS_RISING if _keeps_rising(target, start, maxima, best) else Kind.SEARCH_FAILED
    raise NoModeError(method_failure(kind, _leading_labels(maxima.points[best] - start, labels)))
