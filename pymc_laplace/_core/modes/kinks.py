"""Carries a maximisation on after a kink or a bound in some coordinates has stalled it."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..problem.target import Array, Target
from .newton import Maxima, NewtonProblem, Status, maximise

TEST_GAIN = 1e-5
MOST_ROUNDS = 30


class _Pinned(NewtonProblem):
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
    steps = np.sign(gradient) * np.fmin(TEST_GAIN / np.abs(gradient), 0.1 * np.abs(gradient) / bend)
    trials = points[:, None] + np.nan_to_num(steps)[:, :, None] * np.eye(target.dim)
    gain = target.value(trials.reshape(-1, target.dim)).reshape(steps.shape) - value[:, None]
    promised = steps * gradient
    return (promised > TEST_GAIN / 2) & ~(gain > 0.3 * promised)


def slide(target: Target, maxima: Maxima) -> Maxima:
    """Maximises stalled members over their other coordinates. They stay marked as stalled."""
    stalled = active = np.flatnonzero(maxima.status == Status.STALLED)
    if not stalled.size:
        return maxima
    points, value = maxima.points.copy(), maxima.value.copy()
    for _ in range(MOST_ROUNDS):
        moved = maximise(
            _Pinned(target, _blocked(target, points[active])), points[active], 1e-6, 25
        )
        gained = moved.value > value[active] + 1e-4
        active = active[gained]
        points[active], value[active] = moved.points[gained], moved.value[gained]
        if not active.size:
            break
    again = maximise(NewtonProblem(target), points[stalled], 1e-10, 10)
    again.status[~again.converged] = Status.STALLED
    merged = {name: array.copy() for name, array in dataclasses.asdict(maxima).items()}
    for name, array in merged.items():
        array[stalled] = getattr(again, name)
    return Maxima(**merged)
