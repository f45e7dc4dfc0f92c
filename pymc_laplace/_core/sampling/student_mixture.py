"""An adaptive importance sampler: a mixture of t distributions, refitted to its own draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..budget import PASS_SECONDS
from ..linalg.dense import cholesky, invert_lower
from ..problem.meter import spend
from ..problem.target import Array
from ..weights import Weights, effective_size, normalised
from .sobol import uniforms

MOST_COMPONENTS = 8  # Caps the cost of the density, which is linear in their number.
FITTED_POINTS = 3000  # Caps the cost of EM, which sees a systematic resample of this size.
DEFENSIVE_SHARE = 0.08  # Weights are at most 1 / 0.08 times those under the wide component alone.
CHUNK = 4096  # Points evaluated at once. It bounds memory only.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
TEMPERING_RATIO = 0.7  # Between successive powers of the weights.
EM_STEPS = 10  # A proposal need not be fitted to convergence.
LEAST_SHARE = 1e-3  # A component with less of the weight is dropped.
PROGRESS = 1.15  # The factor by which a round must raise the effective share to count as progress.
NEARLY_AS_GOOD = 0.8  # A later mixture is preferred if it keeps this much of the effective share.
GOOD_SHARE = 0.55  # The effective share at which adaptation stops.


def _freedom(dim: int) -> float:
    """Enough that the radius of a t is not much more spread than a normal's."""
    return 6.0 + dim


@dataclass(frozen=True)
class StudentMixture:
    """``q(x) = Σ shareₖ t(x; centreₖ, rootₖ rootₖᵀ, νₖ)``.

    A draw is ``centre + root z √(ν / χ²)``, with z standard normal and ν = ``freedom``. The
    density costs O(components dim²) a point.
    """

    shares: Array
    centres: Array
    roots: Array  # Lower Cholesky factors of the scale matrices.
    freedom: Array

    @classmethod
    def guarded(cls, shares: Array, centres: Array, covariances: Array) -> StudentMixture:
        """These components, and a wide one with very heavy tails that bounds the weights.

        A defensive mixture (Hesterberg 1995). The bound holds if the tails of the target are no
        heavier than those of a t with two degrees of freedom.
        """
        dim, mean = centres.shape[1], shares @ centres
        offsets = centres - mean
        overall = np.tensordot(shares, covariances, 1) + (shares[:, None] * offsets).T @ offsets
        return cls(
            np.append(shares * (1 - DEFENSIVE_SHARE), DEFENSIVE_SHARE),
            np.vstack([centres, mean]),
            cholesky(np.concatenate([covariances, [overall * (1 + 2 / dim)]])),
            np.append(np.full(len(shares), _freedom(dim)), 2.0),
        )

    @classmethod
    def of_roots(
        cls, shares: Array, centres: Array, roots: Array, freedom: float | None = None
    ) -> StudentMixture:
        """From any roots of the scale matrices, and with no defensive component."""
        # Cholesky factors by QR, since squaring very unequal scales would lose the small ones.
        triangles = np.linalg.qr(roots.swapaxes(1, 2))[1].swapaxes(1, 2)
        triangles *= np.sign(np.diagonal(triangles, 0, 1, 2))[:, None]
        return cls(
            shares, centres, triangles, np.full(len(shares), freedom or _freedom(centres.shape[1]))
        )

    def blended(self, other: StudentMixture, share: float) -> StudentMixture:
        """This mixture, with that ``share`` of the draws given to the ``other``."""
        return StudentMixture(
            np.append(self.shares * (1 - share), other.shares * share),
            np.vstack([self.centres, other.centres]),
            np.vstack([self.roots, other.roots]),
            np.append(self.freedom, other.freedom),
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
        spend(PASS_SECONDS * len(self.shares) * points.size * (4 + dim / 16))
        for start in range(0, len(points), CHUNK):
            terms = np.log1p(self.distances(points[start : start + CHUNK]) / nu[:, None])
            terms = constant[:, None] - (nu + dim)[:, None] / 2 * terms
            peak = terms.max(axis=0)
            result[start : start + CHUNK] = peak + np.log(np.exp(terms - peak).sum(axis=0))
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
    """Weights flattened until enough points count, and whether none of that was needed.

    They are ``w^β``, for the first β of a geometric sequence from 1 whose effective size
    ``(Σ w)² / Σ w²`` reaches ``least``, or else for the last.
    """
    for power in TEMPERING_RATIO ** np.arange(40):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights, bool(power == 1)


def flattened(log_density: Array, log_proposal: Array, dim: int) -> tuple[Array, bool]:
    """As ``tempered``, for a power of the target. A fit to that carries a mixture out along thin
    tails, ahead of the mass."""
    power = 1 - 0.55 / dim**0.7
    return tempered(power * log_density - log_proposal, min(len(log_density) / 8, 40 + 8 * dim))


def _points_per_component(dim: int) -> int:
    """Effective ones. With fewer, the noise of its covariance would cost a proposal its share."""
    return 40 + 3 * dim**2


def fit_mixture(
    points: Array, weights: Array, anchors: Sequence[Array], rng: np.random.Generator
) -> StudentMixture:
    """Weighted EM, started from ``anchors`` and from random points, with as many components as the
    effective sample can support.

    EM (Dempster, Laird and Rubin 1977) fits normal components, whose covariances become the
    scale matrices of the t components. A step costs O(points components dim²).
    """
    dim, size = points.shape[1], effective_size(weights)
    totals = np.cumsum(weights)
    hits = np.searchsorted(totals, (np.arange(FITTED_POINTS) + 0.5) * totals[-1] / FITTED_POINTS)
    rows, copies = np.unique(hits, return_counts=True)
    points, weights = points[rows], copies / FITTED_POINTS
    count = int(np.clip(min(size, FITTED_POINTS) / _points_per_component(dim), 1, MOST_COMPONENTS))
    extra = rng.choice(len(points), max(count - len(anchors), 0), replace=False, p=weights)
    centres = np.vstack([*anchors, points[extra]])
    offsets = points - weights @ points
    overall = (weights[:, None] * offsets).T @ offsets
    overall += np.diag(np.diag(overall)) * dim / (size + dim) * 0.1
    covariances, shares = np.tile(overall / 2, (len(centres), 1, 1)), np.ones(len(centres))
    for _ in range(EM_STEPS if len(centres) > 1 else 1):
        current = StudentMixture(shares, centres, cholesky(covariances), shares)
        scores = -0.5 * current.distances(points)
        log_volumes = np.log(np.diagonal(current.roots, 0, 1, 2)).sum(axis=1)
        scores += (np.log(shares) - log_volumes)[:, None]
        responsibilities = np.exp(scores - scores.max(axis=0))
        responsibilities *= weights / responsibilities.sum(axis=0)
        responsibilities = responsibilities[responsibilities.sum(axis=1) > LEAST_SHARE]
        shares = responsibilities.sum(axis=1)
        centres = responsibilities @ points / shares[:, None]
        offsets = points.T - centres[:, :, None]
        covariances = (
            (offsets * responsibilities[:, None]) @ offsets.swapaxes(1, 2) / shares[:, None, None]
        )
        # Each shrinks to the average shape, as if it had seen a point from that for each entry.
        shrinkage = (dim**2 / (dim**2 + shares * min(size, len(points))))[:, None, None]
        average = np.tensordot(shares, covariances, 1) + 1e-3 * overall
        covariances = (1 - shrinkage) * covariances + shrinkage * average
    return StudentMixture.guarded(shares / shares.sum(), centres, covariances)


class _Round(NamedTuple):
    mixture: StudentMixture
    points: Array
    log_target: Array
    size: float  # Effective.


def _pooled(rounds: Sequence[_Round]) -> tuple[Array, Array, Array]:
    """The points of as many of the latest rounds as one component needs, with the log-densities of
    the target and of those rounds' mixtures together (Cornuet, Marin, Mira and Robert 2012)."""
    sizes = np.cumsum([each.size for each in reversed(rounds)])
    needed = _points_per_component(rounds[0].points.shape[1])
    latest = rounds[-1 - int(np.searchsorted(sizes[:-1], needed)) :]
    points = np.vstack([each.points for each in latest])
    log_proposal = special.logsumexp([each.mixture.log_density(points) for each in latest], axis=0)
    return points, np.concatenate([each.log_target for each in latest]), log_proposal


def adapt(
    log_target: Callable[[Array], Array],
    mixture: StudentMixture,
    count: int,
    rounds: int,
    rng: np.random.Generator,
    most_idle: int = 2,
    kept_share: float = 0.0,
) -> tuple[StudentMixture, float]:
    """The best mixture met in up to ``rounds`` samples of ``count``, and its effective share.

    Each round draws from the mixture and refits it to the tempered importance weights, in the
    manner of population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert 2008). It costs
    ``count`` values of the target a round, and can miss mass that no draw comes near. The first
    mixture keeps ``kept_share`` of every later one, so that a refit cannot lose a narrow mode.
    """
    best, best_share, idle, dim = mixture, 0.0, 0, mixture.centres.shape[1]
    first, anchors = mixture, list(mixture.centres[:-1][:MOST_COMPONENTS])
    history: list[_Round] = []
    for round_number in range(rounds):
        points = mixture.sample(count, rng)
        log_density, log_proposal = log_target(points), mixture.log_density(points)
        found = Weights.of(log_density - log_proposal)
        share = found.share / found.inflation
        history.append(_Round(mixture, points, log_density, found.size))
        if found.size < _points_per_component(dim):
            points, log_density, log_proposal = _pooled(history)
        weights, exact = flattened(log_density, log_proposal, dim)
        idle = 0 if share > PROGRESS * best_share or not exact else idle + 1
        # An early share can be high by chance, before the sample has met the heavy weights.
        if share > NEARLY_AS_GOOD * best_share or round_number < most_idle:
            best, best_share = mixture, share
        settled = share > GOOD_SHARE and round_number >= most_idle - 1
        if settled or idle >= most_idle or effective_size(weights) < 2 * dim:
            break
        if round_number < rounds - 1:
            mixture = fit_mixture(points, weights, anchors, rng)
            mixture = mixture.blended(first, kept_share) if kept_share else mixture
    return best, best_share
