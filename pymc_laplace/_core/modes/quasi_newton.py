"""Nears a mode by quasi-Newton steps, so that Newton's method needs only one Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.differences import VALUE_STEP, steering_cost, steering_gradient
from ..problem.target import Array, Target

MOST_STEPS = 40  # A cap. Newton's method goes on from wherever these end.
LENGTHS = (1.0, 0.4, 0.1, 0.01)  # Of a step, tried in turn.
# Where a Hessian costs more than this many slopes, the further steps of BFGS are worth taking.
SLOPES_PER_HESSIAN = 4
LONGEST_STEP = 2.0  # On a log scale, a factor of seven.
LEAST_BEND = 0.2  # Powell's damping: the curvature along a step keeps this share of the predicted.


class Slope(NamedTuple):
    """A log-density at one point. ``scale``, if known, is the root of the Hessian's diagonal."""

    value: float
    gradient: Array
    scale: Array | None = None


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping (Nocedal and Wright 2006, procedure 18.2)."""
    along = curvature @ step
    predicted, found = step @ along, step @ change
    if found < LEAST_BEND * predicted:
        share = (1 - LEAST_BEND) * predicted / (predicted - found)
        change = share * change + (1 - share) * along
    gained = np.outer(change, change) / (step @ change)
    return curvature - np.outer(along, along) / predicted + gained


def approach(
    slope_at: Callable[[Array], Slope],
    point: Array,
    longest: float,
    tolerance: float,
    *,
    curvature: Array | None = None,
    value_at: Callable[[Array], float] | None = None,
) -> Array:
    """A point no lower than ``point``, after BFGS steps until the decrement is below ``tolerance``.

    No coordinate moves further than ``longest`` in a step. ``curvature`` is a positive definite
    guess of the negative Hessian. Where the slopes give its diagonal, only its correlations are
    learnt. Steps are tried with ``value_at``, if a value alone is much cheaper than a slope.
    """
    here, last = slope_at(point), None
    if curvature is None:
        curvature = np.eye(len(point)) * max(np.abs(here.gradient).max() / longest, 1.0)
    scale = np.sqrt(np.diag(curvature))
    correlation = curvature / np.outer(scale, scale)
    for taken in range(1, MOST_STEPS + 1):
        scale = scale if here.scale is None else here.scale
        if not (np.isfinite(here.value + here.gradient.sum()) and (scale > 0).all()):
            break
        if last is not None:
            moved, change = point - last[0], last[1] - here.gradient
            scaled = _updated(correlation, moved * scale, change / scale)
            correlation = scaled / np.sqrt(np.outer(np.diag(scaled), np.diag(scaled)))
            if here.scale is None:
                scale = scale * np.sqrt(np.diag(scaled))
        step = np.linalg.lstsq(correlation, here.gradient / scale)[0] / scale
        if not here.gradient @ step > tolerance:
            break
        step *= min(1, longest / np.abs(step).max())
        for length in LENGTHS:
            trial = point + length * step
            if (value_at(trial) if value_at else (there := slope_at(trial)).value) > here.value:
                break
        else:
            break
        last, point = (point, here.gradient), trial
        if taken < MOST_STEPS:
            here = slope_at(point) if value_at else there
    return point


def approach_by_differences(
    function: Callable[[Array], Array], point: Array, steps: Array, longest: float, tolerance: float
) -> Array:
    """``approach``, with slopes from central differences whose first lengths are ``steps``.

    In d dimensions a step costs 2d + 2 values, where Newton's costs d² + 3d.
    """

    def slope_at(point: Array) -> Slope:
        nonlocal steps
        values = function(point + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
        ahead, behind = (values[1:] - values[0]).reshape(2, -1)
        gradient = (ahead - behind) / (2 * steps)
        # Where the density is straight or convex, the longest step stands in for the curvature.
        scale = np.sqrt(np.maximum(np.abs(ahead + behind) / steps**2, np.abs(gradient) / longest))
        steps = np.clip(VALUE_STEP / scale, steps / 100, steps * 5)
        return Slope(values[0], gradient, scale)

    unit = np.eye(len(point))
    return approach(
        slope_at, point, longest, tolerance, curvature=unit, value_at=lambda x: function(x[None])[0]
    )


def approached(
    target: Target, points: Array, root: Array, tolerance: float, pinned: Array | None = None
) -> Array:
    """Better starts for Newton's method if Hessians are costly, and otherwise the same points.

    ``root`` is that of the covariance at a mode. Each point keeps its ``pinned`` coordinates.
    """
    cost, dim = target.cost, target.dim
    # These points go one at a time, where Newton's share each call.
    slope = steering_cost(target, dim) + cost.call
    if cost.value < cost.call or cost.hessian(dim) < SLOPES_PER_HESSIAN * slope:
        return points
    inverse = np.linalg.inv(root)
    curvature = inverse.T @ inverse
    sd = np.diag(curvature) ** -0.5

    def climbed(point: Array, free: Array) -> Array:
        def placed(values: Array) -> Array:
            whole = point.copy()
            whole[free] = values
            return whole[None]

        def slope_at(values: Array) -> Slope:
            value, gradient = steering_gradient(target, placed(values), free, sd)
            return Slope(value[0], gradient[0, free])

        found = approach(
            slope_at, point[free], LONGEST_STEP, tolerance, curvature=curvature[np.ix_(free, free)],
            value_at=lambda values: target.value(placed(values))[0],
        )  # fmt: skip
        return placed(found)[0]

    free = np.ones(points.shape, bool) if pinned is None else ~pinned
    return np.array(list(map(climbed, points, map(np.flatnonzero, free)))).reshape(points.shape)
