"""Smooth interpolation of many quantities between the same scattered nodes."""

from __future__ import annotations

import numpy as np

from ..target import Array


class Interpolator:
    """The cubic polyharmonic spline with a polynomial trend; in one dimension, a cubic spline.

    SciPy's ``RBFInterpolator`` is the same function, but gives neither the leave-one-out errors
    nor a basis that several quantities can share.
    """

    def __init__(self, nodes: Array) -> None:
        self.nodes, (count, dim) = nodes, nodes.shape
        self._degree = 2 if count >= (dim + 1) * (dim + 2) else 1 if count > dim + 1 else 0
        self._low, self._high = nodes.min(axis=0), nodes.max(axis=0)
        rows = self.basis(nodes)
        system = np.zeros((rows.shape[1],) * 2)
        system[:count], system[count:, :count] = rows, rows[:, count:].T
        self._inverse = np.linalg.inv(system)[:, :count]

    def _squares(self, points: Array) -> Array:
        squares = points @ (-2 * self.nodes.T)
        squares += np.square(points).sum(axis=1)[:, None]
        squares += np.square(self.nodes).sum(axis=1)
        return np.abs(squares, out=squares)

    def basis(self, points: Array) -> Array:
        squares, trend = self._squares(points), [np.ones((len(points), 1)), points]
        if self._degree == 2:
            rows, columns = np.triu_indices(points.shape[1])
            trend.append(points[:, rows] * points[:, columns])
        squares *= np.sqrt(squares)
        return np.hstack([squares, *trend[: self._degree + 1]])

    def coefficients(self, values: Array) -> Array:
        """``basis(points) @ coefficients(values)`` interpolates."""
        return self._inverse @ values

    def inside(self, points: Array) -> Array:
        """The nearest points of the nodes' box, for quantities that must not be extrapolated."""
        return points.clip(self._low, self._high)

    def nearest(self, points: Array) -> Array:
        return self._squares(points).argmin(axis=1)

    def left_out_errors(self, values: Array) -> Array:
        """How far each node's value is from that predicted without it (Rippa, 1999)."""
        count = len(self.nodes)
        if count == 1:
            return np.zeros_like(values)
        return (self.coefficients(values)[:count].T / np.diag(self._inverse)).T
