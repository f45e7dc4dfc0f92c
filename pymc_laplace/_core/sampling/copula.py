"""Joint draws from given margins: correlated normal scores, each pushed through its quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..marginals.quantiles import SCORES, Quantiles, interpolate_increasing
from ..problem.target import LOG_2PI, Array
from .sobol import normal_scores, unpaired_stride

WIDE_SHARE = 0.25  # The last quarter of a defensive sample.
WIDENING = 3  # Adds 3 √dim to the mean squared radius, about two of its sds of √(2 dim).


@dataclass(frozen=True)
class Proposal:
    """Points drawn with log-density ``log_density``, to check a fit that has ``log_own``."""

    points: Array
    log_density: Array
    log_own: Array


def log_normal(scores: Array, scale: float = 1.0) -> Array:
    """The log-density of ``N(0, scale² I)`` at each row."""
    dim = scores.shape[1]
    square = np.einsum("ij,ij->i", scores, scores)
    return -0.5 * (square / scale**2 + dim * LOG_2PI) - dim * np.log(scale)


class Copula:
    """The Gaussian copula whose scores have the correlation of ``root @ root.T``.

    ``xⱼ = Fⱼ⁻¹(Φ(zⱼ))`` with ``z ~ N(0, R)`` (Nelsen 2006, An Introduction to Copulas). The
    margins are those given; the dependence is right only if their normal scores are jointly
    normal. It costs O(dim³) once, and O(dim²) a point.
    """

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
        """``zⱼ = Φ⁻¹(Fⱼ(xⱼ))``, linear beyond the table, and ``Σ log dxⱼ/dzⱼ``."""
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
        """A quarter of the points are spread wider, to find mass that the copula hardly visits.

        A defensive mixture (Hesterberg 1995): ``q = (1 - a) p + a p_wide`` with a =
        ``WIDE_SHARE``, so that ``p / q ≤ 1 / (1 - a)``.
        """
        stride, scale = unpaired_stride(self.dim), np.sqrt(1 + WIDENING / np.sqrt(self.dim))
        scores = normal_scores(stride * count, self.dim, rng)[::stride]
        scores[count - int(count * WIDE_SHARE) :] *= scale
        points, log_volume = self.push(scores)
        own = log_normal(scores)
        mixed = np.logaddexp(
            own + np.log(1 - WIDE_SHARE), log_normal(scores, scale) + np.log(WIDE_SHARE)
        )
        return Proposal(points, mixed - log_volume, own - log_volume)
