"""The map from standard normal scores to the latent block, at given outer points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...budget import PASS_SECONDS, SOLVER_CALL_SECONDS, SPECIAL_SECONDS
from ...linalg.factor import Factor
from ...problem.meter import spend
from ...problem.target import Array
from ...sampling.copula import log_normal
from ..inner.shapes import Shapes
from ..inner.solver import Inner

FACTORS = 8  # So many slopes, which are near 1, are multiplied before a logarithm is taken.


def _log_product(slopes: Array) -> Array:
    """Of each row."""
    count, dim = slopes.shape
    whole = dim - dim % FACTORS
    products = slopes[:, :whole].reshape(count, FACTORS, whole // FACTORS).prod(axis=1)
    return np.log(products).sum(axis=1) + np.log(slopes[:, whole:]).sum(axis=1)


@dataclass(frozen=True)
class LatentMap:
    """``x = m + L f(z)`` for the ``rows`` of some outer points. They may share one ``factor``.

    With z standard normal, ``log q(x | θ) = log φ(z) - Σ log f'(z) - log |L|`` exactly, however
    poorly m, L and f were found.
    """

    inner: Inner
    rows: Array
    outer: Array
    modes: Array
    factor: Factor
    shapes: Shapes

    def _times(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        stacked = vectors.reshape(len(self.factor.logdet), -1, self.inner.dim)
        return product(stacked).reshape(vectors.shape)

    def latent(self, normal: Array) -> tuple[Array, Array, Array]:
        """x, ``log q(x | θ)`` and ``f'(z)``."""
        roots = 2 * PASS_SECONDS * self.inner.structure.n_parameters
        spend(len(normal) * (SPECIAL_SECONDS * self.inner.dim + roots) + SOLVER_CALL_SECONDS)
        whitened, slopes = self.shapes.at(normal)
        log_density = log_normal(normal) - _log_product(slopes) + 0.5 * self.factor.logdet
        return self.modes + self._times(self.factor.root, whitened), log_density, slopes

    def score_gap(self, normal: Array, slopes: Array, gradient: Array) -> Array:
        """``∇ log(p / q)`` in z, from the ``gradient`` of log p in x. It is 0 where q is exact."""
        pulled = self._times(self.factor.root_transposed, gradient)
        return slopes * pulled + self.shapes.bends(normal) / slopes + normal


def _pushed(maps: Sequence[LatentMap], normal: Array) -> tuple[Array, Array, list[Array]]:
    """Points with the latent block first, their ``log q(x | θ)``, and each map's slopes."""
    inner, slopes = maps[0].inner, []
    points, log_q = np.empty((len(normal), inner.dim + len(inner.outer))), np.empty(len(normal))
    for part in maps:
        points[part.rows, : inner.dim], log_q[part.rows], own = part.latent(normal[part.rows])
        points[part.rows, inner.dim :] = part.outer
        slopes.append(own)
    return points, log_q, slopes


def whole_points(maps: Sequence[LatentMap], normal: Array) -> Array:
    """For ``maps`` that between them cover the rows of ``normal``."""
    inner, points = maps[0].inner, _pushed(maps, normal)[0]
    return inner.assemble(points[:, : inner.dim], points[:, inner.dim :])


def log_weights(maps: Sequence[LatentMap], normal: Array) -> Array:
    """``log p(θ, x, y) - log q(x | θ)``."""
    points, log_q, _ = _pushed(maps, normal)
    return maps[0].inner.target.value(points) - log_q


def log_weights_with_gradient(maps: Sequence[LatentMap], normal: Array) -> tuple[Array, Array]:
    """The same, with its gradient in z."""
    points, log_q, slopes = _pushed(maps, normal)
    value, gradient = maps[0].inner.target.gradient(points)
    for part, own in zip(maps, slopes, strict=True):
        gradient[part.rows] = part.score_gap(normal[part.rows], own, gradient[part.rows])
    return value - log_q, gradient
