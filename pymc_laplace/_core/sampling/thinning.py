"""Picks unweighted, distinct draws from a sample so that every margin matches its target."""

from __future__ import annotations

import numpy as np

from ..problem.target import Array
from .bins import BINS

ROUNDS = 26  # Caps the cost. Each round swaps at most a fortieth of the draws.
# A gap in distribution functions that is below the noise of 25,000 independent draws.
CLOSE_ENOUGH = 0.003
MOST_MOVED_MASS = 0.02  # The most that any probability may change for the sake of distinct draws.
WEIGHT_RATIO = 4  # Empirical: a draw is not swapped for one that is this many times lighter.


def _inclusion(weights: Array, count: int) -> Array:
    """Expected copies of each point: at most one, unless that would move too much mass."""
    copies = count * weights
    if (
        np.maximum(copies - 1, 0).sum() > MOST_MOVED_MASS * count
        or np.count_nonzero(copies) <= count
    ):
        return copies
    while (copies > 1 + 1e-9).any():
        full = copies >= 1
        copies = np.where(full, 1.0, copies * (count - full.sum()) / copies[~full].sum())
    return copies


def balanced_choice(
    bins: Array,
    targets: Array,
    weights: Array | None,
    count: int,
    rng: np.random.Generator,
    emphasis: Array | float = 1.0,
) -> Array:
    """Indices of ``count`` points, in random order.

    It starts from a systematic sample, or from the leading points of an unweighted sample. Chosen
    points are then swapped for others of nearly equal weight wherever that brings the distribution
    functions of ``bins`` (scalars, points) nearer to ``targets``.

    The swaps descend on ``Σ emphasis |F - target|³`` over all scalars and edges; ``potential`` is
    proportional to its derivative in the count of each bin. The draws are therefore not
    independent. A round costs O(points + count scalars).
    """
    size = bins.shape[1]
    order = rng.permutation(size)
    if weights is None:
        chosen, forced = np.arange(size) < count, np.zeros(0, int)
    else:
        order = order[np.argsort(weights[order], kind="stable")]
        order = order[weights[order] > 0]
        totals = np.cumsum(_inclusion(weights, count)[order])
        hits = np.searchsorted(totals, (np.arange(count) + rng.uniform()) * totals[-1] / count)
        copies = np.bincount(order[hits.clip(max=len(order) - 1)], minlength=size)
        chosen, forced = copies > 0, np.repeat(np.arange(size), np.maximum(copies - 1, 0))
    cells = np.ascontiguousarray(bins.T) + BINS * np.arange(len(bins), dtype=np.int32)

    def distribution(points: Array) -> Array:
        counts = np.bincount(cells.take(points, 0).ravel(), minlength=len(bins) * BINS)
        return counts.reshape(-1, BINS).cumsum(axis=1)[:, :-1] / count

    def misfit(excess: Array) -> float:
        return float((emphasis * np.abs(excess) * excess * excess).sum())

    excess = distribution(np.concatenate([np.flatnonzero(chosen), forced])) - targets
    swaps, potential = max(count // 40, 1), np.zeros((len(bins), BINS), np.float32)
    # A swap exchanges two places in these lists, which so stay nearly in order of weight.
    ranks = np.flatnonzero(chosen[order]), np.flatnonzero(~chosen[order])
    (inside, outside), neighbours = map(order.take, ranks), np.searchsorted(ranks[1], ranks[0])
    stride, suitor, loss = max(len(inside) // 1000, 1), np.empty(len(outside), int), misfit(excess)
    for _ in range(ROUNDS):
        if np.abs(excess).max(initial=0) < max(CLOSE_ENOUGH, 2 / count) or not outside.size:
            break
        own = np.arange(rng.integers(stride), len(inside), stride)
        near = (neighbours[own] + rng.integers(-4, 4, len(own))).clip(0, len(outside) - 1)
        suitor[near] = own
        is_sole = suitor[near] == own
        own, near = own[is_sole], near[is_sole]
        leaving, entering = inside[own], outside[near]
        potential[:, :-1] = (emphasis * excess * np.abs(excess))[:, ::-1].cumsum(axis=1)[:, ::-1]
        change = potential.take(cells.take(leaving, 0)) - potential.take(cells.take(entering, 0))
        gain = np.einsum("ij->i", change)
        if weights is not None:
            gain[weights[leaving] > WEIGHT_RATIO * weights[entering]] = 0
        best = np.argsort(-gain)[: min(swaps, np.count_nonzero(gain > 0))]
        trial = excess + distribution(entering[best]) - distribution(leaving[best])
        if (trial_loss := misfit(trial)) < loss:
            inside[own[best]], outside[near[best]] = entering[best], leaving[best]
            excess, loss = trial, trial_loss
        else:
            swaps = max(swaps // 3, 1)
    return rng.permutation(np.concatenate([inside, forced]))
