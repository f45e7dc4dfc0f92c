"""Every margin from a few derivatives at the mode: enough when data are plentiful.

In whitened coordinates, with third derivatives T and fourth Q, the mean moves by ``t / 2`` where
``t = T_kk·``, the covariance grows by ``(Q_kk·· + T_kl· T_kl· + T_k·· t_k) / 2``, and the margin
along a unit vector v has skewness ``T[v, v, v]``. What is left out is of order n^-3/2, but for
kurtosis.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..budget import GLANCE_SECONDS
from ..marginals.quantiles import Quantiles
from ..marginals.sensitivity import PER_KURTOSIS, PER_SHIFT, PER_SQUARED_SKEWNESS, PER_VARIANCE
from ..problem.target import Array, Whitened
from .profile import SAFE_DEPTH

STEP = 0.25  # Of the finite differences, in sds.
FAR = 7.0  # In sds. A normal density is 24.5 nats down there, about twice SAFE_DEPTH.
NEXT_WIDENING = 3  # Empirical: the next term of the variance, over the square of the last.
MOST_WIDENING = 0.75  # Empirical, as is the next: a larger term is no longer a correction.
MOST_SKEWNESS = 1.5  # Beyond it the margin is left symmetric.


@dataclass(frozen=True)
class Expansion:
    margins: Quantiles
    error: Array  # The size of what is left out of each margin's distribution function.


def _bends(space: Whitened, directions: Array) -> tuple[Array, Array]:
    """``T[v, v, ·]`` and ``Q[v, v, v, v]`` for each unit vector v, from two gradients."""
    points = np.concatenate([STEP * directions, -STEP * directions, np.zeros((1, space.dim))])
    value, gradient = space.gradient(points)
    gradient = np.where(np.isfinite(value)[:, None], gradient, np.nan)
    ahead, behind = gradient[:-1].reshape(2, len(directions), -1)
    secant = ((ahead - behind) * directions).sum(axis=1) / (2 * STEP)
    return (ahead + behind - 2 * gradient[-1]) / STEP**2, 6 * (secant + 1) / STEP**2


def _probe_count(space: Whitened) -> int:
    return int(np.clip(GLANCE_SECONDS / space.cost.hessian(space.dim), 1, space.dim))


def _covariance_growth(space: Whitened, drift: Array) -> Array:
    """Sums over k use sums of axes with random signs, where a Hessian for each is too costly."""
    dim, count = space.dim, _probe_count(space)
    probes = np.zeros((count + 1, dim))
    probes[np.arange(dim) % count, range(dim)] = np.random.default_rng(0).choice([-1, 1], dim)
    probes[-1] = drift
    steps = STEP / np.maximum(np.linalg.norm(probes, axis=1), 1)[:, None, None]
    offsets = steps[:, 0] * probes
    curvature = space.curvature(np.concatenate([offsets, -offsets[:-1]]))[2] - np.eye(dim)
    ahead, behind = curvature[:count], curvature[count + 1 :]
    third, fourth = (behind - ahead) / (2 * steps[:-1]), -(ahead + behind) / steps[:-1] ** 2
    return 0.5 * ((fourth + third @ third).sum(axis=0) - curvature[count] / steps[-1])


def expand(space: Whitened) -> Expansion:
    """Where a term is too large to be a correction it is dropped, and ``error`` shows that.

    ``space`` is whitened at a smooth mode. Costs 4d gradients and at most 2d + 1 Hessians.
    """
    sd = np.linalg.norm(space.root, axis=1)
    units = space.root / sd[:, None]
    third, fourth = _bends(space, np.concatenate([np.eye(space.dim), units]))
    drift, along = third[: space.dim].sum(axis=0), third[space.dim :]
    shift, skewness = 0.5 * units @ drift, (along * units).sum(axis=1)
    kurtosis = fourth[space.dim :] + 3 * np.square(along).sum(axis=1)
    growth = _covariance_growth(space, drift)
    widening = ((units @ growth) * units).sum(axis=1)
    omitted = (
        NEXT_WIDENING * widening**2 if _probe_count(space) == space.dim else np.abs(widening) / 2
    )
    error = (
        PER_VARIANCE * omitted
        + PER_KURTOSIS * np.abs(kurtosis)
        + PER_SQUARED_SKEWNESS * skewness**2
    )
    error = np.nan_to_num(error + PER_SHIFT * np.abs(shift * widening), nan=1.0).clip(max=1)
    # Derivatives at the mode cannot see a tail that levels off, but one far point can.
    far = space.value(np.vstack([np.zeros(space.dim), FAR * units, -FAR * units]))
    error[(far[1:] > far[0] - SAFE_DEPTH - 1).reshape(2, -1).any(axis=0)] = 1

    def trusted(term: Array, limit: float) -> Array:
        return np.where(np.abs(term) < limit, term, 0.0)

    margins = Quantiles.skewed(
        space.centre + sd * trusted(shift, np.inf),
        sd * np.sqrt(1 + trusted(widening, MOST_WIDENING)),
        trusted(skewness, MOST_SKEWNESS),
    )
    return Expansion(margins, error)
