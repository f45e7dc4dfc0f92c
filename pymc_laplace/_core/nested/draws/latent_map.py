"""The map from standard normal scores to the latent block, at given outer points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...budget import ELEMENT_SECONDS, PASS_SECONDS, SOLVER_CALL_SECONDS
from ...chunks import CALLS_OUTWEIGHED, run_each
from ...linalg.factor import Factor
from ...problem.meter import spend
from ...problem.target import Array
from ..inner.shapes import Shapes
from ..inner.solver import Inner


def seconds_per_use(inner: Inner) -> float:
    return ELEMENT_SECONDS * inner.dim + PASS_SECONDS / 2 * inner.structure.n_parameters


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
        spend(len(normal) * seconds_per_use(self.inner) + SOLVER_CALL_SECONDS)
        whitened, slopes, log_density = self.shapes.pushed(normal)
        log_density += 0.5 * self.factor.logdet
        return self.modes + self._times(self.factor.root, whitened), log_density, slopes

    def score_gap(self, normal: Array, slopes: Array, gradient: Array) -> Array:
        """``∇ log(p / q)`` in z, from the ``gradient`` of log p in x. It is 0 where q is exact."""
        pulled = self._times(self.factor.root_transposed, gradient)
        return slopes * pulled + self.shapes.bends(normal) / slopes + normal


def _for_each(
    maps: Sequence[LatentMap], normal: Array, work: Callable[[LatentMap, Array], Sequence[Array]]
) -> list[Array]:
    """``work`` on each map with its rows of ``normal``, which between them the maps cover."""
    target = maps[0].inner.target
    seconds = len(normal) * (target.cost.value + ELEMENT_SECONDS * target.dim)
    is_threaded = (
        target.is_thread_safe and seconds > CALLS_OUTWEIGHED * len(maps) * target.cost.call
    )
    found = run_each(lambda part: work(part, normal[part.rows]), maps, 1e9 * seconds * is_threaded)
    unsort = np.argsort(np.concatenate([part.rows for part in maps]))
    return [np.concatenate(pieces)[unsort] for pieces in zip(*found, strict=True)]


def whole_points(maps: Sequence[LatentMap], normal: Array) -> Array:
    def points(part: LatentMap, own: Array) -> list[Array]:
        return [part.inner.assemble(part.latent(own)[0], part.outer)]

    return _for_each(maps, normal, points)[0]


def log_weights(maps: Sequence[LatentMap], normal: Array) -> Array:
    """``log p(θ, x, y) - log q(x | θ)``."""

    def weigh(part: LatentMap, own: Array) -> list[Array]:
        latent, log_q, _ = part.latent(own)
        return [part.inner.target.value(np.hstack([latent, part.outer])) - log_q]

    return _for_each(maps, normal, weigh)[0]


def log_weights_with_gradient(maps: Sequence[LatentMap], normal: Array) -> list[Array]:
    """The same, with its gradient in z."""

    def weigh(part: LatentMap, own: Array) -> list[Array]:
        latent, log_q, slopes = part.latent(own)
        value, gradient = part.inner.target.gradient(np.hstack([latent, part.outer]))
        return [value - log_q, part.score_gap(own, slopes, gradient)]

    return _for_each(maps, normal, weigh)
