"""A linear change of coordinates in which the posterior is as near to standard normal as can be.

For a normal posterior the gradients have covariance Σ⁻¹, whatever the points that they are taken
at. So the geometric mean of the points' covariance and the inverse of the gradients' is Σ even
before the chains have settled. Otherwise it minimises the Fisher divergence from a standard normal,
which is how nutpie adapts its mass matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..budget import FLOP_SECONDS
from ..problem.target import Array

# A direction is stretched only by more than this factor. Less gains little, and may be noise.
LEAST_STRETCH = 1.35
# A gradient longer than this many times the median comes from a wall, and is shortened to that.
LONGEST_GRADIENT = 3.0
# Added to both covariances, times the square of the coordinates for each point: without it a
# sample that is not much larger than the dimension would stretch directions by chance.
SHRINKAGE, LEAST_SHRINKAGE = 0.03, 1e-7


@dataclass(frozen=True)
class Metric:
    """``x = scale (y + axes (stretch - 1) axesᵀ y)``, with orthonormal ``axes`` (dim, rank)."""

    scale: Array
    axes: Array
    stretch: Array

    @classmethod
    def diagonal(cls, scale: Array) -> Metric:
        return cls(scale, np.zeros((len(scale), 0)), np.zeros(0))

    @classmethod
    def estimated(cls, points: Array, gradients: Array, *, full: bool = True) -> Metric | None:
        """None if some coordinate has not moved. If ``full``, it costs O(n dim min(n, dim))."""
        gradients = _shortened(gradients - np.median(gradients, axis=0))
        points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
        spread, steepness = points.std(axis=0), gradients.std(axis=0)
        # A flat coordinate has no gradient, and only its spread can speak for it.
        scale = np.where(steepness > 0, np.sqrt(spread / steepness), spread)
        if not (np.isfinite(scale) & (scale > 0)).all():
            return None
        if not full:
            return cls.diagonal(scale)
        points, gradients = points / scale, gradients * scale
        dim = points.shape[1]
        # A sample smaller than the dimension spans directions that only look stretched. So half of
        # it suggests them, and the other half measures them.
        is_short = dim > len(points)
        own = [x[:: 1 + is_short] for x in (points, gradients)]
        basis = np.linalg.qr(np.vstack(own).T)[0] if is_short else np.eye(dim)
        count = len(own[0])
        ridge = max(SHRINKAGE * min(dim / count, 2) ** 2, LEAST_SHRINKAGE) * np.eye(basis.shape[1])
        of_points, of_gradients = (x.T @ x / count + ridge for x in (x @ basis for x in own))
        variances, axes = np.linalg.eigh(_geometric_mean(of_points, of_gradients))
        axes = basis @ axes
        if is_short:
            variances = (points[1::2] @ axes).std(axis=0) / (gradients[1::2] @ axes).std(axis=0)
        if not (variances > 0).all():
            return cls.diagonal(scale)
        keep = np.abs(np.log(variances)) > 2 * np.log(LEAST_STRETCH)
        return cls(scale, axes[:, keep], np.sqrt(variances[keep]))

    @property
    def cost(self) -> float:
        """Nominal seconds for one product."""
        return FLOP_SECONDS * self.axes.size

    def _stretched(self, vectors: Array) -> Array:
        if not self.stretch.size:
            return vectors
        return vectors + ((vectors @ self.axes) * (self.stretch - 1)) @ self.axes.T

    def root(self, whitened: Array) -> Array:
        return self.scale * self._stretched(whitened)

    def root_transposed(self, gradients: Array) -> Array:
        return self._stretched(self.scale * gradients)


def _shortened(gradients: Array) -> Array:
    typical = np.median(np.abs(gradients), axis=0)
    lengths = np.linalg.norm(gradients / np.where(typical > 0, typical, 1), axis=1)
    return gradients * np.fmin(1, LONGEST_GRADIENT * np.median(lengths) / lengths)[:, None]


def _geometric_mean(covariance: Array, precision: Array) -> Array:
    """The positive definite S with ``S precision S = covariance``."""
    values, axes = np.linalg.eigh(precision)
    root = axes * np.sqrt(np.abs(values))
    middle, turn = np.linalg.eigh(root.T @ covariance @ root)
    half = (axes / np.sqrt(np.abs(values))) @ turn * np.abs(middle) ** 0.25
    return half @ half.T
