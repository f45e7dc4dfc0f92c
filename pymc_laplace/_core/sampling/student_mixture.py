"""An adaptive importance sampler: a mixture of Student-t laws, refitted to its own draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..linalg.dense import cholesky, invert_lower
from ..problem.target import Array
from ..weights import Weights, effective_size, normalised
from .sobol import uniforms

MOST_COMPONENTS = 8
FITTED_POINTS = 3000
DEFENSIVE_SHARE = 0.08


@dataclass(frozen=True)
class StudentMixture:
    shares: Array
    centres: Array
    roots: Array  # Lower Cholesky factors of the scale matrices.
    freedom: Array

    @classmethod
    def guarded(cls, shares: Array, centres: Array, covariances: Array) -> StudentMixture:
        """These components, and a wide one with very heavy tails that bounds the weights."""
        dim, mean = centres.shape[1], shares @ centres
        offsets = centres - mean
        pooled = np.tensordot(shares, covariances, 1) + (shares[:, None] * offsets).T @ offsets
        return cls(
            np.append(shares * (1 - DEFENSIVE_SHARE), DEFENSIVE_SHARE),
            np.vstack([centres, mean]),
            cholesky(np.concatenate([covariances, [pooled * (1 + 2 / dim)]])),
            np.append(np.full(len(shares), 6.0 + dim), 2.0),
        )

    def distances(self, points: Array) -> Array:
        """Squared and standardised, of shape (components, points)."""
        whitened = invert_lower(self.roots) @ (points.T - self.centres[:, :, None])
        return np.einsum("kdn,kdn->kn", whitened, whitened)

    def log_density(self, points: Array) -> Array:
        dim, nu = points.shape[1], self.freedom
        constant = special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) + np.log(self.shares)
        constant -= dim / 2 * np.log(nu * np.pi) + np.log(np.diagonal(self.roots, 0, 1, 2)).sum(1)
        result = np.empty(len(points))
        for start in range(0, len(points), 4096):
            terms = np.log1p(self.distances(points[start : start + 4096]) / nu[:, None])
            terms = constant[:, None] - (nu + dim)[:, None] / 2 * terms
            peak = terms.max(axis=0)
            result[start : start + 4096] = peak + np.log(np.exp(terms - peak).sum(axis=0))
        return result

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        numbers = uniforms(count, self.centres.shape[1] + 2, rng)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], numbers[:, 0])
        points = special.ndtri(numbers[:, 2:])
        for k, nu in enumerate(self.freedom):
            rows = np.flatnonzero(which == k)
            # Ranks pair evenly spread numbers with exact chi-square draws, at little cost.
            chi = np.empty(len(rows))
            chi[np.argsort(numbers[rows, 1])] = np.sort(rng.chisquare(nu, len(rows)))
            points[rows] = (
                self.centres[k] + points[rows] @ self.roots[k].T * np.sqrt(nu / chi)[:, None]
            )
        return points


def tempered(log_weights: Array, least: float) -> tuple[Array, bool]:
    """Weights flattened until enough points count, and whether none of that was needed."""
    for power in 0.7 ** np.arange(40):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights, bool(power == 1)


def fit_mixture(
    points: Array, weights: Array, anchors: Sequence[Array], rng: np.random.Generator
) -> StudentMixture:
    """Weighted EM, started from ``anchors`` and from random points, with as many components as the
    effective sample can support."""
    dim, size = points.shape[1], effective_size(weights)
    totals = np.cumsum(weights)
    hits = np.searchsorted(totals, (np.arange(FITTED_POINTS) + 0.5) * totals[-1] / FITTED_POINTS)
    rows, copies = np.unique(hits, return_counts=True)
    points, weights = points[rows], copies / FITTED_POINTS
    count = int(np.clip(min(size, FITTED_POINTS) / (40 + 3 * dim**2), 1, MOST_COMPONENTS))
    extra = rng.choice(len(points), max(count - len(anchors), 0), replace=False, p=weights)
    centres = np.vstack([*anchors, points[extra]])
    offsets = points - weights @ points
    pooled = (weights[:, None] * offsets).T @ offsets
    pooled += np.diag(np.diag(pooled)) * dim / (size + dim) * 0.1
    covariances, shares = np.tile(pooled / 2, (len(centres), 1, 1)), np.ones(len(centres))
    for _ in range(10 if len(centres) > 1 else 1):
        current = StudentMixture(shares, centres, cholesky(covariances), shares)
        scores = -0.5 * current.distances(points)
        scores += (np.log(shares) - np.log(np.diagonal(current.roots, 0, 1, 2)).sum(axis=1))[
            :, None
        ]
        claims = np.exp(scores - scores.max(axis=0))
        claims *= weights / claims.sum(axis=0)
        claims = claims[claims.sum(axis=1) > 1e-3]
        shares = claims.sum(axis=1)
        centres = claims @ points / shares[:, None]
        offsets = points.T - centres[:, :, None]
        covariances = (offsets * claims[:, None]) @ offsets.swapaxes(1, 2) / shares[:, None, None]
        # Each leans on the average shape, as if it had seen a few more points from that.
        lean = ((dim + 2) / (dim + 2 + shares * min(size, len(points))))[:, None, None]
        average = np.tensordot(shares, covariances, 1) + 1e-3 * pooled
        covariances = (1 - lean) * covariances + lean * average
    return StudentMixture.guarded(shares / shares.sum(), centres, covariances)


def adapt(
    log_target: Callable[[Array], Array],
    mixture: StudentMixture,
    count: int,
    rounds: int,
    rng: np.random.Generator,
    patience: int = 2,
) -> tuple[StudentMixture, float]:
    """The best mixture met in up to ``rounds`` samples of ``count``, and its effective share."""
    best, best_share, idle, dim = mixture, 0.0, 0, mixture.centres.shape[1]
    anchors = list(mixture.centres[:-1])
    # Fitting a flattened target carries the mixture out along thin tails, ahead of the mass.
    flattening = 1 - 0.55 / dim**0.7
    for round_number in range(rounds):
        points = mixture.sample(count, rng)
        log_density, log_proposal = log_target(points), mixture.log_density(points)
        found = Weights.of(log_density - log_proposal)
        share = found.share / found.doubt
        weights, exact = tempered(
            flattening * log_density - log_proposal, min(count / 8, 40 + 8 * dim)
        )
        idle = 0 if share > 1.15 * best_share or not exact else idle + 1
        # An early share can be high by luck, before the sample has met the heavy weights.
        if share > 0.8 * best_share or round_number < patience:
            best, best_share = mixture, share
        settled = share > 0.55 and round_number >= patience - 1
        if settled or idle >= patience or effective_size(weights) < 2 * dim:
            break
        if round_number < rounds - 1:
            mixture = fit_mixture(points, weights, anchors, rng)
    return best, best_share
