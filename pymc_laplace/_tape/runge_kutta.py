"""Solves many initial value problems at once, each with steps of its own.

The method is Dormand and Prince's of order 8, with its error estimate (Hairer, Nørsett and Wanner
1993, section II.10), and SciPy's table of its coefficients. A step never passes an output time.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853, ODEintWarning, odeint

from .._core.chunks import slices
from .._core.problem.progress import check_time

MOST_STIFF_STEPS = 2000  # Between two output times.
STIFF_GROUP = 64  # Problems that share LSODA's steps.
# A problem goes to LSODA once it has had the first many steps beyond one for each output time, if
# it seems to need more than the second many for each group that LSODA would have to take in turn.
PATIENT_STEPS, STEPS_PER_GROUP = 12, 100

Array = np.ndarray
# From the times, the states and the constants of some problems, one in each row.
Rates = Callable[[Array, Array, Array], Array]

# Relative, for the states and for their derivatives. PyMC's own solver has 1.5e-8 for the states.
STATE_TOLERANCE, DERIVATIVE_TOLERANCE = 1e-8, 1e-6
SMALL = 1e-3  # Below this size, the tolerance is absolute.
FASTEST = 1e30  # Relative change over the whole span. Beyond it LSODA can only fail, and print.
JACOBIAN_STEP = 1e-7  # Relative. LSODA's Jacobian only steers its iteration.
SAFETY, SHRINKING, GROWTH = 0.9, 0.1, 6.0  # Of the next step, and bounds on its change.


@dataclass
class Solution:
    paths: Array  # (problems, times, states), NaN for a problem that has no solution.
    calls: int = 0  # Of the rates.


def _step(
    rates: Rates, t: Array, y: Array, constants: Array, h: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The next state, and its error in units of the tolerance."""
    slopes = np.empty((DOP853.n_stages, y.size))
    for stage, (weights, fraction) in enumerate(zip(DOP853.A, DOP853.C, strict=True)):
        state = y + h[:, None] * (weights[:stage] @ slopes[:stage]).reshape(y.shape)
        slopes[stage] = rates(t + fraction * h, state, constants).ravel()
    new = y + h[:, None] * (DOP853.B @ slopes).reshape(y.shape)
    scale = tolerance * (SMALL + np.maximum(np.abs(y), np.abs(new)))
    fifth, third = (
        np.square((weights[:-1] @ slopes).reshape(y.shape) / scale).mean(axis=1)
        for weights in (DOP853.E5, DOP853.E3)
    )
    return new, h * fifth / np.sqrt(fifth + 0.01 * third + 1e-300)


def _solve_stiff(
    rates: Rates, times: Array, starts: Array, constants: Array, tolerance: Array
) -> Solution:
    """All problems as one banded system, or each half by itself if that fails."""
    check_time()
    count, size = starts.shape
    row, column = np.indices((size, size))

    def rate(y: Array, t: float) -> Array:
        return rates(np.full(count, t), y.reshape(count, size), constants).ravel()

    def jacobian(y: Array, t: float) -> Array:
        y = y.reshape(count, 1, size)
        steps = JACOBIAN_STEP * (SMALL + np.abs(y))
        moved = (y + np.eye(size + 1, size) * steps).reshape(-1, size)
        found = rates(np.full(len(moved), t), moved, constants.repeat(size + 1, axis=0))
        found = found.reshape(count, size + 1, size)
        slopes = (found[:, :-1] - found[:, -1:]).swapaxes(1, 2) / steps
        bands = np.zeros((2 * size - 1, count, size))
        bands[row - column + size - 1, :, column] = slopes.transpose(1, 2, 0)
        return bands.reshape(len(bands), -1)

    relative = np.tile(tolerance, count)
    with warnings.catch_warnings(action="ignore", category=ODEintWarning):
        path, report = odeint(
            rate, starts.ravel(), times, Dfun=jacobian, ml=size - 1, mu=size - 1, rtol=relative,
            atol=SMALL * relative, mxstep=MOST_STIFF_STEPS, full_output=True,
        )  # fmt: skip
    paths = path[1:].reshape(-1, count, size).swapaxes(0, 1)
    if report["message"] == "Integration successful." and np.isfinite(paths).all():
        return Solution(paths, int(report["nfe"][-1]))
    if count == 1:
        return Solution(np.full_like(paths, np.nan))
    halves = [
        _solve_stiff(rates, times, starts[x], constants[x], tolerance)
        for x in slices(count, count - 1)
    ]
    return Solution(np.concatenate([x.paths for x in halves]), sum(x.calls for x in halves))


def solve(rates: Rates, times: Array, starts: Array, constants: Array, n_states: int) -> Solution:
    """The states at ``times[1:]``, which never decrease, from ``starts`` at ``times[0]``.

    The columns after the first ``n_states`` are derivatives.
    """
    tolerance = np.where(
        np.arange(starts.shape[1]) < n_states, STATE_TOLERANCE, DERIVATIVE_TOLERANCE
    )
    solution = Solution(np.full((len(starts), len(times) - 1, starts.shape[1]), np.nan))
    t = np.full(len(starts), times[0])
    speeds = np.abs(rates(t, starts, constants)) / (SMALL + np.abs(starts))
    rows = np.flatnonzero(
        ((times[-1] - times[0]) * speeds < FASTEST).all(axis=1) & np.isfinite(starts).all(axis=1)
    )
    t, y, fixed, reached = t[rows], starts[rows], constants[rows], np.zeros(len(rows), int)
    h, count = np.full(len(rows), times[-1] - times[0]), 0
    stiff: list[int] = []
    while rows.size:
        check_time()
        goal = times[reached + 1]
        arrives, length = h >= goal - t, np.minimum(h, goal - t)
        new, error = _step(rates, t, y, fixed, length, tolerance)
        accepted, count = error <= 1, count + 1
        factor = np.fmax(np.minimum(SAFETY * error ** (-1 / 8), GROWTH), SHRINKING)
        arrives &= accepted
        h = np.where(arrives, np.maximum(h, length * factor), length * factor)
        t = np.where(arrives, goal, np.where(accepted, t + length, t))
        y = np.where(accepted[:, None], new, y)
        solution.paths[rows[arrives], reached[arrives]] = y[arrives]
        reached += arrives
        going = reached < len(times) - 1
        worthwhile = STEPS_PER_GROUP * -(-len(rows) // STIFF_GROUP)
        stalled = going & (count > reached + PATIENT_STEPS) & (h * worthwhile < times[-1] - t)
        stalled |= going & (count > reached + 4 * worthwhile)
        # A step that time cannot resolve means a solution that has run off, or left the domain.
        stiff += rows[stalled & (t + h > t)].tolist()
        if not (going := going & ~stalled).all():
            rows, t, y, fixed, reached, h = (x[going] for x in (rows, t, y, fixed, reached, h))
    solution.calls = 1 + count * DOP853.n_stages
    for part in slices(len(stiff), STIFF_GROUP) if stiff else ():
        rows = np.array(stiff[part])
        found = _solve_stiff(rates, times, starts[rows], constants[rows], tolerance)
        solution.paths[rows], solution.calls = found.paths, solution.calls + found.calls
    return solution
