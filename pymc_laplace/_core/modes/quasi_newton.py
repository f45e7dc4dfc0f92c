"""Nears the outer mode by quasi-Newton steps, so that Newton's method needs only one Hessian."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.differences import VALUE_STEP
from ..problem.target import Array

MOST_STEPS = 40  # A cap. Newton's method goes on from wherever these end.
LENGTHS = (1.0, 0.4, 0.1, 0.01)  # Of a step, tried in turn.
LEAST_BEND = 0.2  # Powell's damping: the curvature along a step keeps this share of the predicted.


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
    function: Callable[[Array], Array], point: Array, steps: Array, longest: float, tolerance: float
) -> Array:
    """A point no lower than ``point``, after BFGS steps on central differences of first ``steps``.

    In d dimensions a step costs 2d + 2 values, where Newton's costs d² + 3d. The differences also
    give the diagonal of the Hessian, so only its correlations are learnt.
    """
    dim = len(point)
    correlation, last = np.eye(dim), None
    for _ in range(MOST_STEPS):
        values = function(point + np.vstack([np.zeros(dim), np.diag(steps), -np.diag(steps)]))
        if not np.isfinite(values).all():
            break
        ahead, behind = (values[1:] - values[0]).reshape(2, dim)
        gradient = (ahead - behind) / (2 * steps)
        # Where the density is straight or convex, the longest step stands in for the curvature.
        scale = np.sqrt(np.maximum(np.abs(ahead + behind) / steps**2, np.abs(gradient) / longest))
        if not (scale > 0).all():
            break
        if last is not None:
            scaled = _updated(correlation, (point - last[0]) * scale, (last[1] - gradient) / scale)
            correlation = scaled / np.sqrt(np.outer(np.diag(scaled), np.diag(scaled)))
        step = np.linalg.lstsq(correlation, gradient / scale)[0] / scale
        if not gradient @ step > tolerance:
            break
        step *= min(1, longest / np.abs(step).max())
        trials = (point + length * step for length in LENGTHS)
        higher = next((x for x in trials if function(x[None])[0] > values[0]), None)
        if higher is None:
            break
        last, point = (point, gradient), higher
        steps = np.clip(VALUE_STEP / scale, steps / 100, steps * 5)
    return point
