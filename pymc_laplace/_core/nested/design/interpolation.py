"""Smooth interpolation of many quantities between the same scattered nodes."""

from __future__ import annotations

import functools

import numpy as np

from ...budget import INTERPOLATION_BATCH_ELEMENTS, INTERPOLATION_SECONDS
from ...chunks import slices
from ...problem.target import Array

NEIGHBOURS = 3
FEWEST_COMPRESSED = 500  # Quantities. With fewer, compression costs more than it saves.
# Shares of the variance between nodes that compression may lose. A mode may move by many sds, but
# a factor or a shape changes by less than its own size.
DROPPED_OF_MODES = 1e-8
DROPPED_OF_SHAPES = 1e-4


class Interpolator:
    """The cubic polyharmonic spline with a polynomial trend; in one dimension, a cubic spline.

    ``s(x) = Σ_k c_k |x - x_k|³ + p(x)``, with c orthogonal to the polynomials p. The nodes must be
    distinct. For n of them it costs O(n³) once, and O(n) a point.

    SciPy's ``RBFInterpolator`` is the same function, but gives neither the leave-one-out errors
    nor a basis that several quantities can share.
    """

    def __init__(self, nodes: Array) -> None:
        self._set_nodes(nodes)
        self._set_system(self.basis(nodes))

    def _set_nodes(self, nodes: Array) -> None:
        self.nodes, (count, dim) = nodes, nodes.shape
        self._degree = 2 if count >= (dim + 1) * (dim + 2) else 1 if count > dim + 1 else 0
        self._low, self._high = nodes.min(axis=0), nodes.max(axis=0)

    def _set_system(self, rows: Array) -> None:
        count, system = len(rows), np.zeros((rows.shape[1],) * 2)
        system[:count], system[count:, :count] = rows, rows[:, count:].T
        self._system = system

    @functools.cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._system)[:, : len(self.nodes)]

    def solve(self, values: Array) -> Array:
        """As ``coefficients``, but quicker for a single quantity."""
        return np.linalg.solve(self._system, np.pad(values, (0, len(self._system) - len(values))))

    def _squares(self, points: Array) -> Array:
        squares = points @ (-2 * self.nodes.T)
        squares += np.square(points).sum(axis=1)[:, None]
        squares += np.square(self.nodes).sum(axis=1)
        return np.abs(squares, out=squares)

    def _trend(self, points: Array) -> Array:
        terms = [np.ones((len(points), 1)), points]
        if self._degree == 2:
            rows, columns = np.triu_indices(points.shape[1])
            terms.append(points[:, rows] * points[:, columns])
        return np.hstack(terms[: self._degree + 1])

    def basis(self, points: Array) -> Array:
        squares = self._squares(points)
        squares *= np.sqrt(squares)
        return np.hstack([squares, self._trend(points)])

    def coefficients(self, values: Array) -> Array:
        """``basis(points) @ coefficients(values)`` interpolates."""
        return self._inverse @ values

    def leading(self, count: int) -> Interpolator:
        return self if count >= len(self.nodes) else Interpolator(self.nodes[:count])

    def inside(self, points: Array) -> Array:
        """The nearest points of the nodes' box, for quantities that must not be extrapolated."""
        return points.clip(self._low, self._high)

    def nearest(self, points: Array) -> Array:
        parts = slices(len(points), INTERPOLATION_BATCH_ELEMENTS // len(self.nodes))
        return np.concatenate([self._squares(points[rows]).argmin(axis=1) for rows in parts])

    @functools.cached_property
    def neighbours(self) -> Array:
        """(nodes, a few): each node, then those nearest to it."""
        return np.argsort(self._squares(self.nodes), axis=1)[:, :NEIGHBOURS]

    def is_remote(self, points: Array, nearest: Array) -> Array:
        """Whether a point is further from its ``nearest`` node than that is from its neighbours."""
        spacing = np.square(self.nodes - self.nodes[self.neighbours[:, -1]]).sum(axis=1)
        return np.square(points - self.nodes[nearest]).sum(axis=1) > spacing[nearest]

    def left_out_errors(self, values: Array, rows: slice = slice(None)) -> Array:
        """How far each node's value is from that predicted without it (Rippa, 1999).

        That is ``c_k / (A⁻¹)_kk`` for the matrix A of the interpolation, so nothing is refitted.
        """
        count = len(self.nodes)
        if count == 1:
            return np.zeros_like(values[rows])
        return ((self._inverse[:count][rows] @ values).T / np.diag(self._inverse)[rows]).T


def _scaled_gram(values: Array) -> Array:
    """Between the rows, with each column scaled by its range, unless that is only rounding."""
    scaled = values - values.mean(axis=0)
    scaled /= np.maximum(np.abs(scaled).max(axis=0), 1e-9 * np.abs(values[0]) + 1e-300)
    return scaled @ scaled.T


class Interpolant:
    """Interpolates the columns of ``values``. Thousands of them mostly move together, so that a few
    principal components serve for all, and cost far less than a term for each node."""

    def __init__(self, nodes: Interpolator, values: Array, dropped: float) -> None:
        self._nodes, self._components = nodes, None
        if values.shape[1] >= FEWEST_COMPRESSED and len(values) > 1 and np.isfinite(values.sum()):
            columns = slices(values.shape[1], 8 * INTERPOLATION_BATCH_ELEMENTS // len(values))
            variances, axes = np.linalg.eigh(sum(_scaled_gram(values[:, part]) for part in columns))
            kept = np.cumsum(variances) > dropped * variances.sum()
            if kept.mean() < 0.8:
                axes = np.linalg.qr(np.column_stack([np.ones(len(values)), axes[:, kept]]))[0]
                self._components, values = axes.T @ values, axes
        self._coefficients = nodes.coefficients(values)
        largest = self._coefficients if self._components is None else self._components
        self.cost = INTERPOLATION_SECONDS * largest.size  # Nominal seconds a point.

    def __call__(self, points: Array) -> Array:
        values = self._nodes.basis(points) @ self._coefficients
        return values if self._components is None else values @ self._components
