"""The mixture from which adaptive importance sampling starts, whitened at the main mode."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..modes.conditioning import mixture_about
from ..modes.screening import prior_draws
from ..sampling.student_mixture import StudentMixture
from .assessed import Assessed
from .direct import MOST_COVERED_BY_PRIORS, DirectApproximation

# The check's points move the first proposal if it has this many effective points a dimension.
POINTS_PER_DIMENSION = 10
# Their covariance and the Laplace one count equally at this many effective points an entry.
POINTS_PER_ENTRY = 5
# Where mass may lie far from the main mode, the first proposal keeps this share of every later
# one. It costs at most that share of the points.
KEPT_SHARE = 0.3
PRIOR_SHARE = 0.25  # Of that first proposal, as wide as the priors.
BESIDE_PRIOR_SDS = 2  # The width meanwhile of coordinates that stay at the mode.
PRIOR_FREEDOM = 4.0  # Tails as heavy as most priors have.


def _at_modes(direct: DirectApproximation) -> StudentMixture:
    main, weights = direct.mode, direct.check.weights
    own, dim = mixture_about(main, direct.modes.all), len(main.point)
    centres, covariances = own.centres, own.roots @ own.roots.swapaxes(1, 2)
    if len(centres) == 1 and not direct.modes.plateau and weights.size > POINTS_PER_DIMENSION * dim:
        seen = np.linalg.solve(main.root, (direct.check.points - main.point).T)
        centres[0] = seen @ weights.smoothed
        lean = 1 / (1 + weights.size / (POINTS_PER_ENTRY * dim**2))
        measured = np.cov(seen, aweights=weights.smoothed)
        covariances[0] = lean * np.eye(dim) + (1 - lean) * measured
    return StudentMixture.guarded(own.shares, centres, covariances)


def _spread_over_priors(mixture: StudentMixture, direct: DirectApproximation) -> StudentMixture:
    """With components as wide as the priors: in all coordinates, and in each of a few by itself."""
    main = direct.mode
    dim = len(main.point)
    levels = np.outer(special.ndtr([-1, 0, 1]), np.ones(dim))
    low, middle, high = prior_draws(direct.posterior, main.point, np.arange(dim), levels)
    width = np.maximum((high - low) / 2, main.sd)
    widest = np.argsort(-width / main.sd)[:MOST_COVERED_BY_PRIORS]
    spread = np.vstack([np.ones(dim, bool), np.eye(dim, dtype=bool)[widest]])
    centres = np.linalg.solve(main.root, (spread * (middle - main.point)).T).T
    roots = np.linalg.inv(main.root) * np.where(spread, width, BESIDE_PRIOR_SDS * main.sd)[:, None]
    shares = np.full(len(spread), 1 / len(spread))
    return mixture.blended(
        StudentMixture.of_roots(shares, centres, roots, PRIOR_FREEDOM), PRIOR_SHARE
    )


def first_proposal(direct: DirectApproximation, before: Assessed) -> tuple[StudentMixture, float]:
    """With the share that it should keep. It looks over the priors on signs of remote mass, and in
    a few dimensions whenever the approximation was poor."""
    mixture, modes = _at_modes(direct), direct.modes
    if modes.plateau:
        near, far = (
            special.logsumexp([mode.log_mass for mode in own])
            for own in (modes.all, modes.plateau.cells)
        )
        share = np.clip(special.expit(far - near), KEPT_SHARE, 1 - KEPT_SHARE)
        mixture = mixture.blended(mixture_about(direct.mode, modes.plateau.cells), share)
    is_poor = max(before.worst, direct.check.resolution) > direct.request.tolerance
    is_small = direct.posterior.target.dim <= MOST_COVERED_BY_PRIORS
    if direct.has_remote_mass or modes.plateau or (is_poor and is_small):
        return _spread_over_priors(mixture, direct), KEPT_SHARE
    return mixture, 0.0
