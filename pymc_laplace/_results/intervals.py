"""Credible intervals of many scalars at once, from their quantile curves or their draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._core.marginals.quantiles import LEVELS, NORMAL_DENSITY, SCORES, Quantiles
from .._core.problem.target import Array

KINDS = ("hdi", "eti")


def from_quantiles(ppf: Callable[[Array], Array], count: int, prob: float, kind: str) -> Array:
    """Of shape (count, 2). ``ppf`` maps probabilities of shape (n, count) to quantiles."""
    below = np.full(count, (1 - prob) / 2)
    if kind == "hdi":
        # The mass below the interval is searched on ever finer grids, which include both ends.
        reach, steps = (1 - prob) / 2, np.linspace(-1, 1, 21)[:, None]
        for _ in range(5):
            tried = (below + reach * steps).clip(0, 1 - prob)
            widths = ppf(np.minimum(tried + prob, 1)) - ppf(tried)
            below = tried[np.nan_to_num(widths, nan=np.inf).argmin(axis=0), np.arange(count)]
            reach /= 10
    return ppf(np.stack([below, np.minimum(below + prob, 1)])).T


def from_curves(curves: Array, prob: float, kind: str) -> Array:
    """``curves`` are rows of the ``marginals`` group."""
    table = Quantiles(curves[:, 0], NORMAL_DENSITY / np.maximum(curves[:, 1], 1e-300))
    own_grid = np.flatnonzero(~np.isclose(curves[:, 2], LEVELS).all(axis=1))

    def ppf(levels: Array) -> Array:
        quantiles = table.at(special.ndtri(levels).clip(SCORES[0], SCORES[-1]))[0]
        for k in own_grid:
            quantiles[:, k] = np.interp(levels[:, k], curves[k, 2], curves[k, 0])
        return quantiles

    return from_quantiles(ppf, len(table), prob, kind)


def is_whole(draws: Array) -> Array:
    """Whether the draws along the last axis are those of a discrete scalar."""
    return (draws == draws.round()).all(axis=-1)


def from_draws(draws: Array, prob: float, kind: str) -> Array:
    """As ArviZ computes them, for ``draws`` of shape (scalars, draws)."""
    if kind == "eti":
        levels, whole = [(1 - prob) / 2, (1 + prob) / 2], is_whole(draws)
        ends = np.quantile(draws, levels, axis=1).T
        # An interval of a discrete scalar ends on values that it can take.
        ends[whole] = np.quantile(draws[whole], levels, axis=1, method="inverted_cdf").T
        return ends
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    span = int(prob * count)
    first = (ordered[:, span:] - ordered[:, : count - span]).argmin(axis=1)
    ends = np.take_along_axis(ordered, first[:, None] + [0, span], axis=1)
    return np.where(np.isnan(ordered[:, -1:]), np.nan, ends)
