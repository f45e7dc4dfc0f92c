"""One safeguarded Newton solver for modes, constrained maxima and inner problems.

All members of a batch step together, and each leaves when it has converged or failed.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..budget import ELEMENT_SECONDS, FLOP_SECONDS, SOLVER_CALL_SECONDS
from ..linalg.factor import Factor, dense_factor
from ..problem.meter import spend
from ..problem.target import Array, Target, moved

STEP_CALLS = 4  # A Newton step with its line search makes as many calls as so many leapfrogs.
SUFFICIENT_GAIN = 1e-4  # The customary constant of Armijo's condition.
TRIALS = 40  # A cap on the step lengths tried in one line search.
VALUE_ROUNDING = 1e-12  # Relative rounding error allowed in a sum of many log-density terms.
RESOLUTION_MARGIN = 10  # The noise allowed, in units of the target's resolution.
NEGLIGIBLE_GAIN = 1e-9  # A gain in nats that is not worth a step: the step is about 3e-5 sd long.
# Rounding guard: a decrement within this many times the noise may be at its floor.
FLOOR_IN_NOISES = 100
# Newton converges quadratically, so a decrement that keeps this share is at its floor.
NO_PROGRESS = 0.9
# Rounding guard: a failed line search this near the noise counts as convergence.
STALL_IN_NOISES = 1e4
LEAST_CURVATURE = 1e-8  # Keeps an uphill step finite along a flat direction.
# A full step on a quadratic gains half the decrement. More suggests a longer step.
EXCESS_GAIN = 0.6
FAR_DECREMENT = 4  # Steps are lengthened only beyond two standard deviations from the maximum.
LONGEST_MULTIPLE = 8  # Doubling stops at this multiple of the Newton step.


class Status(IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1  # The value or a derivative is not finite.
    NOT_A_MAXIMUM = 2  # The gradient vanishes, but the curvature is not positive definite.
    STALLED = 3  # No step gains, although the gradient does not vanish: a kink or a boundary.
    STEP_LIMIT = 4


class NewtonProblem:
    """Maximising ``target`` with dense Hessians. ``members`` index the batch that was started."""

    def __init__(self, target: Target, longest_step: float = np.inf) -> None:
        """No coordinate moves further in a step than ``longest_step`` plus half its size."""
        self.target, self.longest_step = target, longest_step

    def value(self, points: Array, members: Array) -> Array:
        return self.target.value(points)

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the curvature, in the form that ``factor`` takes."""
        return self.target.curvature(points)

    def project(self, points: Array, members: Array) -> Array:
        """The nearby points that meet the problem's constraint."""
        return points

    def step_seconds(self, count: int) -> float:
        """Nominal, for one step of so many members, besides their evaluations."""
        dim = self.target.dim
        return (
            count * dim**2 * (FLOP_SECONDS * dim + ELEMENT_SECONDS)
            + STEP_CALLS * SOLVER_CALL_SECONDS
        )

    def factor(self, curvature: Array) -> Factor:
        return dense_factor(curvature)

    def ascent(self, curvature: Array, gradient: Array) -> Array:
        """Uphill steps where the curvature is not definite. These only steer the search.

        The step is ``|H|⁻¹ g``, where ``|H|`` has the absolute eigenvalues of H scaled to a unit
        diagonal (Nocedal and Wright 2006, section 3.4). It costs O(dim³).
        """
        scale = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
        scale = np.where(scale > 1e-100, scale, 1.0)
        scaled = np.nan_to_num(curvature / scale[:, None] / scale[:, :, None]).clip(-1e100, 1e100)
        values, vectors = np.linalg.eigh(scaled)
        magnitudes = np.maximum(np.abs(values), LEAST_CURVATURE)
        along = ((gradient / scale)[:, None] @ vectors)[:, 0] / magnitudes
        return (vectors @ along[..., None])[..., 0] / scale


@dataclass(frozen=True)
class Maxima:
    """The last iterates, with their derivatives and the Newton ``steps`` that were left to take."""

    points: Array
    value: Array
    gradient: Array
    curvature: Array
    logdet: Array
    steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def peak(self) -> Array:
        """The value that the remaining step would reach."""
        return self.value + 0.5 * (self.gradient * self.steps).sum(axis=1)


def maximise(
    problem: NewtonProblem, starts: Array, tolerance: float, max_steps: int = 100
) -> Maxima:
    """Iterates until the decrement ``gᵀ H⁻¹ g`` is below ``tolerance``, or lost in rounding.

    Newton's method with a line search (Nocedal and Wright 2006, chapter 3): ``x ← x + t H⁻¹ g``,
    with g the gradient and H the negative Hessian. The decrement is the squared distance to the
    local quadratic's peak, in standard deviations. Convergence is quadratic near a smooth
    maximum with H positive definite. Each step costs one Hessian, its factor and a few values.
    """
    count, dim = len(starts), problem.target.dim
    points, active = starts.copy(), np.arange(count)
    status, last_decrement = np.full(count, int(Status.STEP_LIMIT)), np.full(count, np.inf)
    logdets, all_steps = np.full(count, np.nan), np.zeros((count, dim))
    tolerance = max(tolerance, problem.target.resolution)
    stored: tuple[Array, ...] = ()
    for iteration in range(max_steps + 1):
        value, gradient, curvature = local = problem.expand(points[active], active)
        if stored:
            for whole, part in zip(stored, local, strict=True):
                whole[active] = part
        else:
            stored = tuple(part.copy() for part in local)
        spend(problem.step_seconds(len(value)))
        finite = np.isfinite(value + gradient.sum(1) + curvature.reshape(len(value), -1).sum(1))
        factor = problem.factor(curvature)
        steps, definite = factor.solve(gradient[:, None])[:, 0], np.isfinite(factor.logdet)
        if (indefinite := finite & ~definite).any():
            steps[indefinite] = problem.ascent(curvature[indefinite], gradient[indefinite])
        decrement = (gradient * steps).sum(axis=1)
        logdets[active], all_steps[active] = factor.logdet, steps
        noise = VALUE_ROUNDING * np.abs(value) + RESOLUTION_MARGIN * problem.target.resolution
        is_tiny = decrement < np.maximum(NEGLIGIBLE_GAIN, FLOOR_IN_NOISES * noise)
        at_floor = is_tiny & (decrement > NO_PROGRESS * last_decrement[active])
        done = (decrement < tolerance) | at_floor | ~finite
        outcome = np.where(definite, Status.CONVERGED, Status.NOT_A_MAXIMUM)
        status[active[done]] = np.where(finite, outcome, Status.NOT_FINITE)[done]
        last_decrement[active] = decrement
        if done.all() or iteration == max_steps:
            break
        active, going = active[~done], ~done
        points[active], gained = _line_search(
            problem, points[active], active, value[going] - noise[going], steps[going],
            decrement[going],
        )  # fmt: skip
        nearly = definite[going] & (decrement[going] < STALL_IN_NOISES * noise[going])
        status[active[~gained]] = np.where(nearly, Status.CONVERGED, Status.STALLED)[~gained]
        active = active[gained]
        if not active.size:
            break
    value, gradient, curvature = stored
    return Maxima(points, value, gradient, curvature, logdets, all_steps, status)


def _line_search(
    problem: NewtonProblem,
    points: Array,
    members: Array,
    floor: Array,
    steps: Array,
    decrement: Array,
) -> tuple[Array, Array]:
    """Shortens each step until it gains, and lengthens one that gains more than predicted.

    A length t is accepted if ``f(x + t s) ≥ f_best + SUFFICIENT_GAIN t gᵀs`` (Armijo 1966),
    where ``f_best`` starts at ``floor``. Returns the best points, and which members gained.
    """
    best, best_value = points.copy(), floor.copy()
    length, gained = np.ones(len(points)), np.zeros(len(points), bool)
    if problem.longest_step < np.inf:
        room = problem.longest_step + 0.5 * np.abs(points[:, : steps.shape[1]])
        length = np.minimum(1, (room / np.abs(steps)).min(axis=1))
    todo, ratio, tried, n_lengths = np.arange(len(points)), np.ones(len(points)), 0, 1
    while todo.size and tried < TRIALS:
        lengths = length[todo] * ratio[todo] ** np.arange(1, n_lengths + 1)[:, None]
        trial = moved(points[todo], lengths[..., None] * steps[todo]).reshape(lengths.size, -1)
        trial = problem.project(trial, owners := np.tile(members[todo], n_lengths))
        value = problem.value(trial, owners).reshape(lengths.shape)
        enough = value >= best_value[todo] + SUFFICIENT_GAIN * lengths * decrement[todo]
        value = np.where(enough & (value < np.inf), value, -np.inf)
        pick, top = value.argmax(axis=0), value.max(axis=0)
        better = top > -np.inf
        best[todo[better]] = trial[(pick * len(todo) + np.arange(len(todo)))[better]]
        best_value[todo[better]], gained[todo[better]] = top[better], True
        length[todo] = lengths[-1]
        # Newton creeps down an exponential wall by a fixed amount a step, so double instead.
        beats_quadratic = top - floor[todo] > EXCESS_GAIN * decrement[todo]
        may_lengthen = (pick == n_lengths - 1) & (lengths[-1] >= 1)
        may_lengthen &= lengths[-1] < LONGEST_MULTIPLE
        grow = beats_quadratic & may_lengthen & (decrement[todo] > FAR_DECREMENT)
        shrink = ~gained[todo] & (lengths[-1] * decrement[todo] > NEGLIGIBLE_GAIN)
        tried += n_lengths
        ratio[todo] = np.where(grow, 2.0, 0.4 if tried < 4 else 0.1)
        todo, cost = todo[grow | shrink], problem.target.cost
        # Where a call costs more than its points, several lengths are tried in each.
        n_lengths = 1 if 12 * len(todo) * cost.value > cost.call else 3 if tried < 4 else 6
    return best, gained
