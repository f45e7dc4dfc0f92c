"""Joint draws from given margins: correlated normal scores, each pushed through its quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..marginals.quantiles import SCORES, Quantiles, interpolate_increasing
from ..problem.target import LOG_2PI, Array
from .sobol import normal_scores, unpaired_stride


@dataclass(frozen=True)
class Proposal:
    """Points from a law with log-density ``log_density``, to check one with ``log_own``."""

    points: Array
    log_density: Array
    log_own: Array


def log_normal(scores: Array, scale: float = 1.0) -> Array:
    dim = scores.shape[1]
    square = np.einsum("ij,ij->i", scores, scores)
    return -0.5 * (square / scale**2 + dim * LOG_2PI) - dim * np.log(scale)


class Copula:
    """The Gaussian copula whose scores have the correlation of ``root @ root.T``."""

    def __init__(self, margins: Quantiles, root: Array) -> None:
        self.margins, self.dim = margins, len(root)
        # Principal axes first, because the leading Sobol coordinates are the most even.
        axes, lengths, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True))
        self._root, self._inverse = axes * lengths, axes / lengths
        self._log_volume = np.log(lengths).sum()

    def push(self, whitened: Array) -> tuple[Array, Array]:
        """The points for independent scores, and the log-determinant of that map."""
        points, slopes = self.margins.at(whitened @ self._root.T)
        return points, np.log(slopes).sum(axis=1) + self._log_volume

    def pull(self, points: Array) -> tuple[Array, Array]:
        """The inverse of ``push``, with the same log-determinant."""
        scores, log_slopes = self.margin_scores(points)
        return scores @ self._inverse, log_slopes + self._log_volume

    def margin_scores(self, points: Array) -> tuple[Array, Array]:
        scores, log_slopes = np.empty(points.shape), np.zeros(len(points))
        for j, (x, slope) in enumerate(zip(self.margins.x, self.margins.slope, strict=True)):
            inside, rate = interpolate_increasing(points[:, j], x, SCORES, 1 / slope)
            scores[:, j] = inside + rate * (points[:, j] - points[:, j].clip(x[0], x[-1]))
            log_slopes -= np.log(rate)
        return scores, log_slopes

    def sample(self, count: int, rng: np.random.Generator) -> Proposal:
        scores = normal_scores(count, self.dim, rng)
        points, log_volume = self.push(scores)
        log_density = log_normal(scores) - log_volume
        return Proposal(points, log_density, log_density)

    def defensive_sample(self, count: int, rng: np.random.Generator) -> Proposal:
        """A quarter of the points are spread wider, to find mass that the copula hardly visits."""
        stride, scale = unpaired_stride(self.dim), np.sqrt(1 + 3 / np.sqrt(self.dim))
        scores = normal_scores(stride * count, self.dim, rng)[::stride]
        scores[count - count // 4 :] *= scale
        points, log_volume = self.push(scores)
        own = log_normal(scores)
        mixed = np.logaddexp(own + np.log(0.75), log_normal(scores, scale) + np.log(0.25))
        return Proposal(points, mixed - log_volume, own - log_volume)
