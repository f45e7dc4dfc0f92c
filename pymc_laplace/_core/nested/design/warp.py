"""Outer coordinates in which a log-density is near a simple trend.

The log of a scale that may be zero has a long straight tail, along which nothing else changes.
A bend folds that tail into a short interval, and two scales that trade off into an arc.
"""

from __future__ import annotations

import itertools

import numpy as np

from ...linalg.dense import cholesky, invert_lower
from ...problem.target import Array

KNEE_LEVELS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.97)  # Quantiles of the nodes, at which a bend may lie.
SHARPNESS = 2.0  # Of a bend, as for the log of an sd that is added to another in squares.
KNOT_LEVELS = np.linspace(0.01, 0.99, 6)  # Of the trend's spline in each coordinate alone.
DEPENDENT_TERM = 1e-7  # Rounding guard: a trend term with this relative singular value is dropped.
MOST_CROSSED = 12  # With more coordinates, bends are chosen in one pass, and by fewer products.

Bends = tuple[Array, Array]  # The knee and the signed sharpness, which is 0 for no bend.


def _bent(points: Array, knees: Array | float, sharpness: Array | float) -> Array:
    """Level on one side of the knee, and straight on the other."""
    return np.where(sharpness, np.logaddexp(0, sharpness * (points - knees)), points)


def _natural_spline(values: Array, knots: Array) -> Array:
    """Terms for each column that are cubic between its knots, and straight beyond them."""
    past = np.maximum(values[:, None] - knots, 0)
    cubes = past * past * past
    parts = (cubes[:, :-1] - cubes[:, -1:]) / np.maximum(knots[-1] - knots[:-1], DEPENDENT_TERM)
    return (parts[:, :-1] - parts[:, -1:]).reshape(len(values), -1)


def _own_terms(values: Array) -> Array:
    """The standardised column, then its spline."""
    values = ((values - values.mean()) / values.std())[:, None]
    return np.hstack([values, _natural_spline(values, np.quantile(values, KNOT_LEVELS, axis=0))])


def best_bends(points: Array, values: Array, weights: Array) -> Bends:
    """For each coordinate in turn, the bend under which a trend fits by weighted least squares."""
    dim, weights = points.shape[1], weights[:, None]
    knees, sharpness = np.zeros((2, dim))
    own = [_own_terms(column) for column in points.T]
    straight = np.column_stack([np.ones(len(points)), *(terms[:, 0] for terms in own)])
    is_small = dim <= MOST_CROSSED
    for j in list(range(dim)) * (1 + is_small):
        rest = [*own[:j], *own[j + 1 :]]
        others = np.hstack([points[:, :0], *(terms[:, :1] for terms in rest)])
        rows, columns = np.triu_indices(len(rest) * is_small, 1)
        fixed = weights * np.hstack([straight, *rest, others[:, rows] * others[:, columns]])
        squares, axes = np.linalg.eigh(fixed.T @ fixed)
        kept = squares > DEPENDENT_TERM**2 * 100 * squares[-1]
        axes = fixed @ (axes[:, kept] / np.sqrt(squares[kept]))
        left = weights[:, 0] * values
        left, least = left - axes @ (axes.T @ left), np.inf
        levels = np.quantile(points[:, j], KNEE_LEVELS)
        for knee, sharp in [(0.0, 0.0), *itertools.product(levels, (SHARPNESS, -SHARPNESS))]:
            trial = _own_terms(_bent(points[:, j], knee, sharp))
            terms = weights * np.hstack([trial, trial[:, :1] * others])
            terms -= axes @ (axes.T @ terms)
            if not np.isfinite(terms.sum()):
                continue
            fit = terms @ np.linalg.lstsq(terms, left, rcond=DEPENDENT_TERM)[0]
            if (misfit := np.square(left - fit).sum()) < least:
                least, own[j], knees[j], sharpness[j] = misfit, trial, knee, sharp
    return knees, sharpness


class Warp:
    """The bent coordinates, scaled by some ``typical`` points."""

    def __init__(self, bends: Bends, typical: Array) -> None:
        self._bends, self._centre, self.width = bends, typical.mean(axis=0), typical.std(axis=0)
        bent = _bent(typical, *bends)
        self._mean, self._sd = bent.mean(axis=0), bent.std(axis=0)
        own = (bent - self._mean) / self._sd
        self._knots = np.quantile(own, KNOT_LEVELS, axis=0)
        self._whitening = invert_lower(cholesky(np.atleast_2d(np.cov(own.T)))).T

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The whitened coordinates, and further terms for a trend in each coordinate alone.

        Those include the unbent coordinate, which carries a log-Jacobian down a folded tail.
        """
        own = (_bent(points, *self._bends) - self._mean) / self._sd
        further = [(points - self._centre) / self.width, _natural_spline(own, self._knots)]
        return own @ self._whitening, np.hstack(further)
