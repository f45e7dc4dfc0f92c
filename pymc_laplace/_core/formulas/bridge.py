"""The normalising constant of a density, from its draws alone."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ..linalg.dense import cholesky, invert_lower
from ..marginals.sensitivity import PER_SHIFT
from ..problem.target import LOG_2PI, Array, Target

DRAWS_PER_COORDINATE = 4  # With fewer, a covariance is too noisy to overlap with the posterior.
LEAST_OVERLAP = 20  # Effective draws on each side. With fewer, the error cannot be estimated.


def bridge_log_mass(target: Target, draws: Array, cdf_error: float) -> tuple[float, float]:
    """``log ∫ exp h`` and its error, by Meng and Wong's (1996) optimal bridge. NaN without overlap.

    Half of the draws give a normal q. With ``l = h - log q``, the estimate c solves
    ``Σ expit(l - c) = Σ expit(c - l)``, summed over draws from q on the left and over the other
    half on the right. The error is the delta method's, with the draws' own error as a shift.
    """
    (half, dim), failed = (len(draws) // 2, target.dim), (np.nan, np.inf)
    if half < DRAWS_PER_COORDINATE * dim:
        return failed
    centre = draws[:half].mean(axis=0)
    root = cholesky(np.atleast_2d(np.cov(draws[:half].T))[None])
    fresh = np.random.default_rng(0).normal(size=(half, dim))
    scores = (draws[-half:] - centre) @ invert_lower(root)[0].T
    constant = np.log(np.diag(root[0])).sum() + dim * LOG_2PI / 2
    proposed, drawn = (
        target.value(centre + z @ root[0].T) + np.square(z).sum(axis=1) / 2 + constant
        for z in (fresh, scores)
    )
    if not np.isfinite(drawn).all():
        return failed
    proposed = np.where(proposed < np.inf, proposed, -np.inf)

    def balance(c: float) -> float:
        sides = (special.logsumexp(special.log_expit(x)) for x in (proposed - c, c - drawn))
        return float(np.subtract(*sides))

    low, high = drawn.min() - 50, drawn.max() + 50
    if not balance(low) > 0 > balance(high):
        return failed
    value = optimize.brentq(balance, low, high)
    terms = special.expit([proposed - value, value - drawn])
    spread = terms.std(axis=1) / terms.mean(axis=1)
    if not (half / (1 + spread**2) > LEAST_OVERLAP).all():
        return failed
    noise = 2 * np.linalg.norm(spread) / np.sqrt(half)
    return float(value), float(np.hypot(noise, spread[1] * cdf_error / PER_SHIFT))
