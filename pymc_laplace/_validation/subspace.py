"""Integrates each draw's weight over the few directions that a fold informs.

Write a point as ``x⊥ + V t``, where V may depend on x⊥ alone. The weight of a draw is then
``∫ π₋ dt / ∫ π dt``, for the fitted density π and the density π₋ without the fold. It varies far
less than ``π₋ / π`` does (Li, Qiu, Zhang and Feng 2016; Liu and Rue 2022).

Both integrals are importance sums over one lattice of points, under a mixture q of approximations
to π and π₋. The lattice is the orbit of the draw's own t under a group of maps that preserve q. So
the ratio of the sums is unbiased however poor q is, and a poor q shows as uneven weights.

Arrays have the directions first, then any points, then draws, then folds or scores.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.problem.target import Array
from .fitted import Fitted
from .folds import Folds
from .scores import Ratios

# At each t: the log-density without the fold, that of the rows left out, and that of each score.
Densities = Callable[[Array], tuple[Array, Array, Array]]

# Rank-one lattices: the points on a line, those in more directions, and the latter's generator.
LINE_POINTS = 5
LATTICE_POINTS = 13
GENERATOR = np.array([1, 5, 3, 2, 4, 6])
MOST_DIRECTIONS = len(GENERATOR)
LOGISTIC_SCALE = 0.6  # Nearest to a standard normal, with tails that cover a skewed density.
GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples are spread evenly, however many are taken.
# These only steer q. Each is in units of the normal approximation that is being improved.
MOST_NEWTON_STEPS = 6
LONGEST_STEP = 6.0
MOST_WIDENING = 10.0
CONVEX_WIDENING = 2.0  # Where the log-density has no peak to aim for.
BACKTRACK = 0.4
SETTLED_STEP = 1.5
SETTLED_WIDENING = 2.0


def points_per_draw(rank: int) -> int:
    """About how many points one evaluation holds for each draw."""
    return 2 * LINE_POINTS if rank == 1 else 3 * LATTICE_POINTS


@dataclass(frozen=True)
class _Normal:
    """``t = mean + root z``, with an upper triangular root."""

    mean: Array
    root: Array

    def at(self, standard: Array) -> Array:
        return self.mean[:, None] + sum(self.root[:, k, None] * z for k, z in enumerate(standard))

    def standardised(self, t: Array) -> Array:
        z = t - self.mean[:, None]
        for k in reversed(range(len(z))):
            z[k] /= self.root[k, k]
            z[:k] -= self.root[:k, k, None] * z[k]
        return z

    def log_logistic(self, t: Array) -> Array:
        """The log-density, up to a constant, if z has independent logistic elements."""
        size = np.abs(self.standardised(t)) / LOGISTIC_SCALE
        scales = np.log(np.diagonal(self.root)).sum(axis=-1)
        return -(size + 2 * np.log1p(np.exp(-size))).sum(axis=0) - scales


@functools.cache
def _stencil(rank: int) -> Array:
    """The origin, a step each way along each axis, and one along each pair of axes."""
    unit = np.eye(rank)
    pairs = [unit[i] + unit[j] for i, j in itertools.combinations(range(rank), 2)]
    return np.array([np.zeros(rank), *unit, *-unit, *pairs]).T[..., None, None]


def _newton(values: Array, rank: int) -> tuple[Array, Array]:
    """From the quadratic through a stencil: a root R of its covariance, and its peak as ``R z``."""
    rise = values[1:] - values[0]
    forward, backward = rise[:rank], rise[rank : 2 * rank]
    precision = np.zeros((rank, *forward.shape))
    precision[range(rank), range(rank)] = -(forward + backward)
    for across, (i, j) in zip(
        rise[2 * rank :], itertools.combinations(range(rank), 2), strict=True
    ):
        precision[i, j] = precision[j, i] = forward[i] + forward[j] - across
    # Gram-Schmidt in the precision's inner product, which is faster than LAPACK on such small ones.
    root = np.zeros_like(precision)
    for k in range(rank):
        overlaps = (root[:k, :k] * precision[:k, k, None]).sum(axis=0)
        pivot = precision[k, k] - np.square(overlaps).sum(axis=0)
        pivot = np.where(pivot > 0, np.maximum(pivot, MOST_WIDENING**-2), CONVEX_WIDENING**-2)
        root[k, k] = pivot**-0.5
        root[:k, k] = -(root[:k, :k] * overlaps).sum(axis=1) * root[k, k]
    step = (root * (forward - backward)[:, None]).sum(axis=0) / 2
    return root, step.clip(-LONGEST_STEP, LONGEST_STEP)


def _approximations(
    densities: Densities, shape: tuple[int, ...], powers: list[Array]
) -> list[_Normal]:
    """Of the density without the fold times each power of the fold's likelihood.

    Each starts from the last stencil of the one before. None may see the draw's own t.
    """
    rank, found = shape[0], []
    tried = _Normal(np.zeros(shape), np.eye(rank)[..., None, None] * np.ones(shape))
    without, left_out, _ = densities(tried.at(_stencil(rank)))
    for power in powers:
        best, peak = tried, np.full(shape[1:], -np.inf)
        for remaining in reversed(range(MOST_NEWTON_STEPS)):
            values = without + np.where(power > 0, power * left_out, 0)
            gains = np.isfinite(values).all(axis=0) & (values[0] > peak - 1)
            peak = np.where(gains, values[0], peak)
            best = _Normal(np.where(gains, tried.mean, best.mean), tried.root)
            change, step = _newton(np.where(gains, values, 0), rank)
            root = np.einsum("ij...,jk...->ik...", tried.root, change)
            ahead = tried.mean + (root * step).sum(axis=1)
            proposal = _Normal(
                np.where(gains, ahead, best.mean + BACKTRACK * (tried.mean - best.mean)),
                np.where(gains, root, BACKTRACK * tried.root),
            )
            widening = np.abs(np.log(np.diagonal(change))).max(axis=-1)
            is_near = (np.abs(step).max(axis=0) < SETTLED_STEP) & (
                widening < np.log(SETTLED_WIDENING)
            )
            if not remaining or ((gains & is_near).mean(axis=0) >= 0.5).all():
                break
            tried = proposal
            without, left_out, _ = densities(tried.at(_stencil(rank)))
        found.append(proposal)
    return found


def _orbit(mixture: list[_Normal], own: Array, rng: np.random.Generator) -> Array:
    """The lattice through ``own``, in every component. The draw is first given to one of them."""
    own, rank = own[:, None], len(own)
    logs = np.concatenate([normal.log_logistic(own) for normal in mixture])
    chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
    standard = np.choose(chosen, [normal.standardised(own) for normal in mixture])
    count = LINE_POINTS if rank == 1 else LATTICE_POINTS
    shifts = np.outer(GENERATOR[:rank], np.arange(1, count))[..., None, None] / count
    uniform = (special.expit(standard / LOGISTIC_SCALE) + shifts) % 1
    lattice = np.concatenate([standard, LOGISTIC_SCALE * np.log(uniform / (1 - uniform))], axis=1)
    return np.concatenate([normal.at(lattice) for normal in mixture], axis=1)


def _log_sum(logs: Array) -> tuple[Array, Array]:
    """Over the points, with each one's share. A point with no density has none."""
    logs = np.fmax(logs, -np.inf)
    peak = np.fmax(logs.max(axis=0), np.finfo(float).min)
    shares = np.exp(logs - peak)
    total = shares.sum(axis=0)
    return peak + np.log(total), shares / total


def _one_point(t: Array, shares: Array, rng: np.random.Generator) -> Array:
    """For each draw, one point by its share. The choice is stratified along the first direction."""
    order = np.argsort(t[0], axis=0)
    levels = (rng.random(shares.shape[2]) + GOLDEN_RATIO * np.arange(shares.shape[1])[:, None]) % 1
    place = (np.take_along_axis(shares, order, 0).cumsum(axis=0)[:-1] < levels).sum(axis=0)
    return np.take_along_axis(t, np.take_along_axis(order, place[None], 0)[None], 1)


def integrated(
    fitted: Fitted,
    folds: Folds,
    own: Array,
    densities: Densities,
    pit: Callable[[Array], Array] | None,
) -> Ratios:
    """``own`` is each draw's t for each fold, in units of about a posterior sd."""
    fold = folds.fold_of_score
    powers = [np.ones(len(folds)), np.zeros(len(folds))]
    # One row of several has its mass between the two.
    scored_share = folds.score_sizes / folds.left_out.sizes
    if (scored_share < 1).any():
        powers.insert(1, scored_share)
    mixture = _approximations(densities, own.shape, powers if fitted.has_folds else powers[::-1])
    t = _orbit(mixture, own, fitted.rng)
    without, left_out, scored = densities(t)
    without = without - functools.reduce(np.logaddexp, (q.log_logistic(t) for q in mixture))
    log_without, shares = _log_sum(without)
    log_fitted = _log_sum(without + left_out)[0] if fitted.has_folds else log_without
    is_whole = len(powers) == 2 and fitted.has_folds
    log_restored = log_fitted if is_whole else _log_sum(without[..., fold] + scored)[0]
    average = pit(_one_point(t, shares, fitted.rng))[0] if pit else scored[0, :0]
    return Ratios(log_without - log_fitted, log_restored - log_fitted[:, fold], average)
