"""Solves many initial value problems at once, each with steps of its own.

The method is Dormand and Prince's of order 8, with its error estimate (Hairer, Nørsett and Wanner
1993, section II.10), and SciPy's table of its coefficients. A step never passes an output time.
Rates that can be written as scalar code are solved by a kernel, stiff problems included. Others are
solved by NumPy, and their stiff problems by LSODA.
"""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853, ODEintWarning, odeint

from .._core.chunks import slices
from .._core.problem.progress import check_time
from .instructions import LANES, STIFF
from .scalar_code import Code, NoScalarCodeError
from .solver_steps import JACOBIAN_STEP, SMALL, ScalarRates, explicit_step, stiff_step

MOST_STIFF_STEPS = 2000  # Between two output times.
STIFF_GROUP = 64  # Problems that share LSODA's steps.
TRIAL_STEPS = 12  # Beyond one for each output time, before a problem may be taken for stiff.
STEPS_PER_GROUP = 100  # What LSODA takes for one group, in the time of explicit steps.
COMPILED_TRIAL_STEPS = 100  # These are cheap, and a jump in the rates takes dozens to pass.
STIFF_RUN_STEPS = 500  # What a compiled stiff solution takes, in the time of explicit steps.
# For each output time, on average. PyMC's solver gives up at 500 of its own, which are shorter.
MOST_COMPILED_STEPS = 200

Array = np.ndarray
# From the times, the states and the constants of some problems, one in each row.
Rates = Callable[[Array, Array, Array], Array]

# Relative, for the states and for their derivatives. PyMC's own solver has 1.5e-8 for the states.
STATE_TOLERANCE, DERIVATIVE_TOLERANCE = 1e-8, 1e-6
FASTEST = 1e30  # Relative change over the whole span. Beyond it LSODA can only fail, and print.
SAFETY, SHRINKING, GROWTH = 0.9, 0.1, 6.0  # Of the next step, and bounds on its change.


@dataclass
class Solution:
    paths: Array  # (problems, times, states), NaN for a problem that has no solution.
    calls: int = 0  # Of the rates, in NumPy.
    dispatch: float = 0.0  # Nanoseconds in the kernel, for any number of problems.
    work: float = 0.0  # The same, for one more problem.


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


def _by_lsoda(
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
        _by_lsoda(rates, times, starts[x], constants[x], tolerance)
        for x in slices(count, count - 1)
    ]
    return Solution(np.concatenate([x.paths for x in halves]), sum(x.calls for x in halves))


def _by_numpy(
    rates: Rates, times: Array, y: Array, constants: Array, tolerance: Array
) -> tuple[Solution, Array]:
    """With a mask of the problems that seem stiff, and were given up."""
    solution = Solution(np.full((len(y), len(times) - 1, y.shape[1]), np.nan))
    rows, reached, stiff = np.arange(len(y)), np.zeros(len(y), int), np.zeros(len(y), bool)
    t, h, count = np.full(len(y), times[0]), np.full(len(y), times[-1] - times[0]), 0
    while rows.size:
        check_time()
        goal = times[reached + 1]
        arrives, length = h >= goal - t, np.minimum(h, goal - t)
        new, error = _step(rates, t, y, constants, length, tolerance)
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
        stalled = going & (count > reached + TRIAL_STEPS) & (h * worthwhile < times[-1] - t)
        stalled |= going & (count > reached + 4 * worthwhile)
        # A step that time cannot resolve means a solution that has run off, or left the domain.
        stiff[rows] = stalled & (t + h > t)
        if not (going := going & ~stalled).all():
            rows, t, y, constants, reached, h = (
                x[going] for x in (rows, t, y, constants, reached, h)
            )
    solution.calls = count * DOP853.n_stages
    return solution, stiff


def _by_kernel(
    code: Code, times: Array, y: Array, constants: Array, limits: tuple[float, float]
) -> tuple[Solution, Array]:
    from .scalar_kernels import integrate

    solution = Solution(np.full((len(y), len(times) - 1, y.shape[1]), np.nan))
    memory = np.ascontiguousarray(np.hstack([np.full((len(y), 3), times[0]), y, y, constants]))
    outcomes, arguments = np.empty(len(y), int), code.arguments()
    control = (SAFETY, SHRINKING, GROWTH, *map(float, limits))
    for start in range(0, len(y), LANES):
        check_time()
        rows = slice(start, start + LANES)
        steps = integrate(
            *arguments, memory[rows], times, control, solution.paths[rows], outcomes[rows]
        )
        solution.dispatch, solution.work = steps * code.dispatch, steps * code.work
    return solution, outcomes == STIFF


class Solver:
    """Of states at ``times[1:]``, which never decrease, from starts at ``times[0]``.

    Of the ``size`` columns of a state, those after the first ``n_states`` are derivatives.
    """

    def __init__(self, rates: Rates, times: Array, size: int, n_states: int) -> None:
        self._rates, self._times, self._n_states = rates, times, n_states
        is_state = np.arange(size) < n_states
        self._tolerance = np.where(is_state, STATE_TOLERANCE, DERIVATIVE_TOLERANCE)
        self._explicit: Code | None = None

    def compile(self, rates: ScalarRates, n_constants: int) -> None:
        """Has the kernel solve it, if these rates can be written."""
        self._form = (rates, self._tolerance, n_constants)
        with contextlib.suppress(NoScalarCodeError):
            self._explicit = explicit_step(*self._form)

    @functools.cached_property
    def _stiff(self) -> Code | None:
        try:
            return self._explicit and stiff_step(*self._form, self._n_states)
        except NoScalarCodeError:
            return None

    def _solve_stiff(self, starts: Array, constants: Array) -> Solution:
        if self._stiff:
            # The kernel gives up at four times the second limit.
            most = STIFF_RUN_STEPS + MOST_COMPILED_STEPS * len(self._times) / 4
            return _by_kernel(self._stiff, self._times, starts, constants, (np.inf, most))[0]
        groups = [
            _by_lsoda(self._rates, self._times, starts[part], constants[part], self._tolerance)
            for part in slices(len(starts), STIFF_GROUP)
        ]
        return Solution(np.concatenate([x.paths for x in groups]), sum(x.calls for x in groups))

    def __call__(self, starts: Array, constants: Array) -> Solution:
        rates, times = self._rates, self._times
        paths = np.full((len(starts), len(times) - 1, starts.shape[1]), np.nan)
        speeds = np.abs(rates(np.full(len(starts), times[0]), starts, constants))
        is_sound = (times[-1] - times[0]) * speeds / (SMALL + np.abs(starts)) < FASTEST
        rows = np.flatnonzero((is_sound & np.isfinite(starts)).all(axis=1))
        problems = (times, starts[rows], constants[rows])
        if self._explicit:
            first, is_stiff = _by_kernel(
                self._explicit, *problems, (COMPILED_TRIAL_STEPS, STIFF_RUN_STEPS)
            )
        else:
            first, is_stiff = _by_numpy(rates, *problems, self._tolerance)
        paths[rows], stiff, second = first.paths, rows[is_stiff], Solution(paths[:0])
        if stiff.size:
            second = self._solve_stiff(starts[stiff], constants[stiff])
            paths[stiff] = second.paths
        calls, dispatch = 1 + first.calls + second.calls, first.dispatch + second.dispatch
        return Solution(paths, calls, dispatch, first.work + second.work)
