"""Carries a maximisation on after a kink or a bound in some coordinates has stalled it."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..problem.target import Array, Target
from .newton import Maxima, NewtonProblem, Status, maximise

TEST_GAIN = 1e-5  # Nats that a test step should gain: above rounding, yet within the linear range.
MOST_ROUNDS = 30  # A cap on the changes to the set of pinned coordinates.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
# At most this share of a Newton step, where a quadratic gains 95% of the linear promise.
TEST_STEP = 0.1
KEPT_PROMISE = 0.3  # A coordinate that gains less than this share of the promise is blocked.
ROUND_GAIN = 1e-4  # Nats that a round must gain to earn another.
ROUND_TOLERANCE = 1e-6  # The decrement that ends a round: 1e-3 sd.
FINAL_TOLERANCE = 1e-10  # The decrement that ends the last search: 1e-5 sd.


class Pinned(NewtonProblem):
    """Holds each member's ``pinned`` coordinates where they are."""

    def __init__(self, target: Target, pinned: Array) -> None:
        super().__init__(target)
        self._free = ~pinned

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = self.target.curvature(points)
        free = self._free[members]
        curvature = np.where(free[:, None] & free[:, :, None], curvature, np.eye(free.shape[1]))
        return value, np.where(free, gradient, 0), curvature


def _blocked(target: Target, points: Array) -> Array:
    """The coordinates along which a tiny step uphill fails to gain what the gradient promises."""
    value, gradient, curvature = target.curvature(points)
    bend = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
    steps = np.sign(gradient) * np.fmin(
        TEST_GAIN / np.abs(gradient), TEST_STEP * np.abs(gradient) / bend
    )
    trials = points[:, None] + np.nan_to_num(steps)[:, :, None] * np.eye(target.dim)
    gain = target.value(trials.reshape(-1, target.dim)).reshape(steps.shape) - value[:, None]
    promised = steps * gradient
    return (promised > TEST_GAIN / 2) & ~(gain > KEPT_PROMISE * promised)


def slide(target: Target, maxima: Maxima) -> Maxima:
    """Maximises stalled members over the coordinates that are not blocked.

    An active-set method: each round pins the blocked coordinates and runs Newton on the rest. It
    helps only where the kink or bound lies along coordinate axes. A member loses its mark if a
    last, unpinned search converges.
    """
    stalled = active = np.flatnonzero(maxima.status == Status.STALLED)
    if not stalled.size:
        return maxima
    points, value = maxima.points.copy(), maxima.value.copy()
    for _ in range(MOST_ROUNDS):
        moved = maximise(
            Pinned(target, _blocked(target, points[active])), points[active], ROUND_TOLERANCE, 25
        )
        gained = moved.value > value[active] + ROUND_GAIN
        active = active[gained]
        points[active], value[active] = moved.points[gained], moved.value[gained]
        if not active.size:
            break
    again = maximise(NewtonProblem(target), points[stalled], FINAL_TOLERANCE, 10)
    again.status[~again.converged] = Status.STALLED
    merged = {name: array.copy() for name, array in dataclasses.asdict(maxima).items()}
    for name, array in merged.items():
        array[stalled] = getattr(again, name)
    return Maxima(**merged)
