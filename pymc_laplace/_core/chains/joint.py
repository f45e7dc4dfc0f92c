"""Hamiltonian Monte Carlo on all coordinates at once, with a metric learnt from the chains.

Every chain takes the same number of leapfrog steps, so that each step is one batched gradient. It
suits kinks, bounds, ridges and many scales, and like NUTS it is slow in a funnel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..budget import FLOP_SECONDS, PASS_SECONDS, SOLVER_CALL_SECONDS
from ..chunks import CALLS_OUTWEIGHED, run_each, slices
from ..problem.meter import spend
from ..problem.progress import report_stage
from ..problem.target import Array, Target
from .kernel import DIVERGENT_ENERGY, TARGET_ACCEPTANCE, Kernel, acceptance, jittered_steps
from .metric import Metric

MOST_METRIC_COORDINATES = 700  # Up to here, the metric may stretch any direction.
METRIC_FLOPS = 4  # Times its order cubed, for the three eigendecompositions.
LEAPFROG_PASSES = 2  # Over each coordinate, at NumPy's rate from memory. They stay in the cache.
FEWEST_IN_GROUP = 8
FIRST_STEP = 0.25
FIRST_LEAPFROGS = 6
FEWEST_LEAPFROGS = 2
MOST_LEAPFROGS = 256
# Transitions between estimates of the metric. Many chains make even the first of them enough.
FIRST_WINDOW, LONGEST_WINDOW = 4, 12
SETTLED_WINDOWS = 3  # Warm-up ends after so many in a row in which the log-density has not climbed.
MOST_WINDOWS = 40
# It has stopped when its median moves by less than this share of its spread over the chains.
SETTLED_CLIMB = 0.35
# A chain this many spreads, and nats, below the median is lost in a tail or on a negligible mode.
LOST_SPREADS, LOST_NATS = 4.0, 10.0
POINTS_PER_COORDINATE = 6  # From which the metric is estimated, within the limits that follow.
FEWEST_METRIC_POINTS = 256
MOST_METRIC_POINTS = 2048
LARGE_METRIC_POINTS = 512  # Beyond `MOST_METRIC_COORDINATES`, where only their span is fitted.
# The step shrinks until no more than this share of the usual trajectories diverge.
TOLERATED_DIVERGENCE = 0.005
METRIC_SHARE = 0.3
TUNING_TRANSITIONS = 8
WATCHED_COORDINATES = 200

Watcher = Callable[[Array], Array]  # From points to the features whose jumps are measured.


@dataclass(frozen=True)
class ChainPeak:
    """The highest of the chains, as a mode whose covariance is their metric."""

    point: Array
    value: float
    metric: Metric
    log_mass = np.nan

    @property
    def sd(self) -> Array:
        return self.metric.scale

    def distance(self, points: Array) -> Array:
        return np.linalg.norm((points - self.point) / self.sd, axis=1)

    def stepper(self, free: Array) -> Callable[[Array], Array]:
        is_free = np.isin(np.arange(len(self.point)), free)
        return lambda slope: (
            is_free * self.metric.root(self.metric.root_transposed(is_free * slope))
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.point + self.metric.root(rng.normal(size=(count, len(self.point))))


class JointKernel(Kernel):
    def __init__(self, target: Target, starts: Array) -> None:
        """The density and its gradient must be finite at the ``starts``."""
        self._target, self._points = target, starts.copy()
        self.diverged, self._seconds = np.zeros(len(starts), bool), 0.0
        self._value, self._gradient = target.gradient(starts)
        typical = np.median(np.abs(self._gradient), axis=0)
        estimated = Metric.estimated(starts, self._gradient, full=False)
        self._metric = estimated or Metric.diagonal(1 / np.sqrt(1 + typical))
        self._metric_seconds = 0.0
        self._steps = np.full(len(starts), FIRST_STEP / target.dim**0.25)
        self._leapfrogs = FIRST_LEAPFROGS

    @property
    def points(self) -> Array:
        return self._points

    def peak(self) -> ChainPeak:
        best = self._value.argmax()
        return ChainPeak(self._points[best], float(self._value[best]), self._metric)

    def step(self, rng: np.random.Generator) -> None:
        self._transition(self._jittered_length(rng), rng)

    def shorten_step(self) -> None:
        self._steps /= 2
        self._leapfrogs = min(2 * self._leapfrogs, MOST_LEAPFROGS)

    def _jittered_length(self, rng: np.random.Generator) -> int:
        return max(round(self._leapfrogs * rng.uniform(0.6, 1.4)), 1)

    def _trajectories(
        self, rows: slice, steps: Array, momenta: Array, leapfrogs: int, watch: Watcher | None
    ) -> tuple[Array, ...]:
        """Of some chains: where they end, with the value and the gradient there, the last finite
        energy error, the chance of acceptance, and each length's squared jumps.

        A trajectory that leaves the support is rejected. That is the fault of its length, and
        of its step only if it left within the shortest length: the error is then NaN.
        """
        target, metric, origin = self._target, self._metric, self._points[rows]
        start = 0.5 * np.einsum("ij,ij->i", momenta, momenta) - self._value[rows]
        points, kick = origin.copy(), 0.5 * steps * metric.root_transposed(self._gradient[rows])
        rise, is_alive = np.zeros(len(points)), np.ones(len(points), bool)
        watched, jumps = watch(origin) if watch else 0, []
        for k in range(leapfrogs):
            report_stage("Running Markov chains")
            spend(len(points) * (LEAPFROG_PASSES * PASS_SECONDS * target.dim + 2 * metric.cost))
            momenta += kick
            points += metric.root(steps * momenta)
            value, gradient = target.gradient(points)
            kick = metric.root_transposed(gradient)
            kick *= 0.5 * steps
            momenta += kick
            error = 0.5 * np.einsum("ij,ij->i", momenta, momenta) - value - start
            rise = np.where(is_alive & np.isfinite(error), error, rise)
            if (ended := is_alive & ~(np.abs(error) < DIVERGENT_ENERGY)).any():
                # An energy that falls steeply is a chain on its way in, and may be accepted.
                ended &= ~(error < 0) | np.isinf(error)
                is_alive &= ~ended
                rise[ended & ~np.isfinite(error) & (k < FEWEST_LEAPFROGS)] = np.nan
                points[ended], steps[ended] = origin[ended], 0
                momenta[ended] = kick[ended] = 0
            if watch:
                jumps.append((acceptance(rise) * is_alive) @ np.square(watch(points) - watched))
        return points, value, gradient, rise, acceptance(rise) * is_alive, np.array([jumps])

    def _transition(
        self, leapfrogs: int, rng: np.random.Generator, watch: Watcher | None = None
    ) -> tuple[Array, Array, Array]:
        """Each chain's energy error, whether its step was of the usual length, and for each length
        the mean squared jump of each feature. Chains go in groups, for the cache and the cores."""
        target, count = self._target, len(self._points)
        steps, is_usual = jittered_steps(self._steps, count, rng)
        momenta, seconds = rng.normal(size=self._points.shape), leapfrog_seconds(target, count)
        spend(leapfrogs * SOLVER_CALL_SECONDS)
        groups = seconds / (CALLS_OUTWEIGHED * leapfrog_seconds(target, 0))
        groups = 2 ** int(np.log2(np.clip(groups, 1, count / FEWEST_IN_GROUP)))

        def run(rows: slice) -> tuple[Array, ...]:
            return self._trajectories(rows, steps[rows], momenta[rows], leapfrogs, watch)

        work = 1e9 * seconds * leapfrogs * target.is_thread_safe
        found = zip(*run_each(run, slices(count, count // groups), work), strict=True)
        points, value, gradient, rise, chance, jumps = map(np.concatenate, found)
        stays = rng.random(count) >= chance
        points[stays], gradient[stays] = self._points[stays], self._gradient[stays]
        self._points, self._gradient = points, gradient
        self._value = np.where(stays, self._value, value)
        self._seconds += leapfrogs * seconds
        self.diverged = rise > DIVERGENT_ENERGY
        return rise, is_usual, jumps.sum(axis=0) / count

    def warm_up(self, seconds: float, rng: np.random.Generator) -> None:
        history: list[tuple[Array, Array]] = []
        window, settled, level = FIRST_WINDOW, 0, -np.inf
        for _ in range(MOST_WINDOWS):
            for _ in range(window):
                self._adapt_own_steps(*self._transition(self._jittered_length(rng), rng)[:2])
                history.append((self._points, self._gradient))
            low, median, high = np.quantile(self._value, [0.16, 0.5, 0.84])
            spread = (high - low) / 2
            settled = settled + 1 if abs(median - level) < SETTLED_CLIMB * spread else 0
            is_found = self._value > median - max(LOST_SPREADS * spread, LOST_NATS)
            # Older points serve only once the chains have settled.
            history = history[-(window * settled or window // 2) :]
            is_last = settled >= SETTLED_WINDOWS or self._seconds > seconds
            self._estimate_metric(history, is_found, is_last)
            self._restart_lost(is_found, rng)
            if is_last:
                break
            self._share_step(2, rng)
            self._choose_length(1, rng)
            window, level = min(window + 1, LONGEST_WINDOW), median
        self._share_step(TUNING_TRANSITIONS, rng)
        self._choose_length(3, rng)

    def _adapt_own_steps(self, rise: Array, is_usual: Array) -> None:
        """While the chains are far apart, they meet very different curvatures."""
        self._steps *= np.exp(is_usual * (acceptance(rise) - TARGET_ACCEPTANCE))
        self._steps[rise > DIVERGENT_ENERGY] /= 2

    def _share_step(self, transitions: int, rng: np.random.Generator) -> None:
        """One step for all, and as many of them as keeps the length of a trajectory."""
        step = before = float(np.median(self._steps))
        for k in range(transitions):
            self._steps[:] = step
            rise, is_usual, _ = self._transition(self._jittered_length(rng), rng)
            divergent = np.mean(rise[is_usual] > DIVERGENT_ENERGY)
            surplus = acceptance(rise[is_usual]).mean() - TARGET_ACCEPTANCE
            # Each 1% of divergences counts as 10% less acceptance, up to a point.
            surplus -= min(10 * max(divergent - TOLERATED_DIVERGENCE, 0), 0.3)
            step *= np.exp(2 * surplus / np.sqrt(1 + k / 2))
        self._steps[:] = step
        self._leapfrogs = int(
            np.clip(round(self._leapfrogs * before / step), FEWEST_LEAPFROGS, MOST_LEAPFROGS)
        )

    def _choose_length(self, transitions: int, rng: np.random.Generator) -> None:
        """The number of leapfrogs that gives the slowest coordinate most effective draws for each.

        It is measured along trajectories twice the present length. A mean squared jump J, over
        twice the variance, is an autocorrelation of 1 - J and so an efficiency of J / (2 - J).
        Squares are watched too, since a half turn moves a coordinate far and its square not at all.
        """
        watched = np.unique(np.linspace(0, self._target.dim - 1, WATCHED_COORDINATES).astype(int))
        watched = np.union1d(watched, np.argsort(-np.abs(self._metric.scale))[:8])
        centre, longest = self._points[:, watched].mean(axis=0), 2 * self._leapfrogs

        def features(points: Array) -> Array:
            offsets = points[:, watched] - centre
            return np.hstack([offsets, np.abs(offsets)])

        jumps = [self._transition(longest, rng, features)[2] for _ in range(transitions)]
        shares = np.mean(jumps, axis=0) / (2 * features(self._points).var(axis=0))
        slowest = np.nan_to_num(shares, nan=1.0).min(axis=1).clip(max=1)
        efficiency = slowest / (2 - slowest) / (np.arange(longest) + 2)
        self._leapfrogs = int(np.clip(efficiency.argmax() + 1, FEWEST_LEAPFROGS, MOST_LEAPFROGS))

    def _estimate_metric(
        self, history: list[tuple[Array, Array]], chains: Array, is_last: bool
    ) -> None:
        """Until the last, the estimates take no more of the time than `METRIC_SHARE`."""
        points, gradients = (
            np.concatenate([x[chains] for x in part]) for part in zip(*history, strict=True)
        )
        dim = self._target.dim
        wanted = np.clip(POINTS_PER_COORDINATE * dim, FEWEST_METRIC_POINTS, MOST_METRIC_POINTS)
        rows = slice(-(wanted if dim <= MOST_METRIC_COORDINATES else LARGE_METRIC_POINTS), None)
        points, gradients = points[rows], gradients[rows]
        order = min(dim, len(points))
        seconds = METRIC_FLOPS * FLOP_SECONDS * order**2 * (order + dim / 4)
        full = is_last or self._metric_seconds + seconds < METRIC_SHARE * self._seconds
        if full or not self._metric.stretch.size:
            self._metric = Metric.estimated(points, gradients, full=full) or self._metric
        self._metric_seconds += full * seconds
        self._seconds += full * seconds
        spend(full * seconds)

    def _restart_lost(self, is_found: Array, rng: np.random.Generator) -> None:
        source = np.arange(len(is_found))
        source[~is_found] = rng.choice(source[is_found], np.count_nonzero(~is_found))
        self._points, self._gradient = self._points[source], self._gradient[source]
        self._value, self._steps = self._value[source], self._steps[source]


def leapfrog_seconds(target: Target, chains: int) -> float:
    """Nominal, for one step of all the chains. A gradient makes about half a Hessian's calls."""
    each = target.cost.gradient + LEAPFROG_PASSES * PASS_SECONDS * target.dim
    return chains * each + target.cost.call / 2 + SOLVER_CALL_SECONDS
