"""A fit's draws, with the best covariance at hand to steer lines through them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._core.fit.estimate import Estimate
from .._core.formulas.line_sampling import LineOrigins
from .._core.nested.nesting import Nesting
from .._core.nested.outer.density import ROUGH
from .._core.problem.errors import LaplaceError
from .._core.problem.target import Array, OnePeriod
from .cache import QueryCache

Covariance = Callable[[Array], Array]

# The noise of a sample covariance adds about z² times the dimension over the number of draws to
# the variance of a line's log share, z sds out. Up to this ratio that is small.
NOISELESS_RATIO = 1 / 200
UNSHRUNK_RATIO = 1 / 16  # Beyond it, with no curvature to use, correlations are shrunk.
SLOPE_DRAWS = 256  # They give a variance to a tenth.
SHRINKAGE_COORDINATES = 256  # Enough to estimate by how much.


def _sampled(draws: Array) -> Covariance:
    """Correlations are shrunk by the share of their squares that noise would explain."""
    offsets = (draws - draws.mean(axis=0)) / np.sqrt(len(draws))
    variances, shrinkage = np.square(offsets).sum(axis=0), 0.0
    if draws.shape[1] > UNSHRUNK_RATIO * len(draws):
        some = np.corrcoef(offsets[:, :: -(-draws.shape[1] // SHRINKAGE_COORDINATES)].T)
        shrinkage = float(np.fmin(1, 1 / (len(draws) * np.square(some - np.eye(len(some))).mean())))
    return lambda rows: (
        (1 - shrinkage) * (rows @ offsets.T) @ offsets + shrinkage * rows * variances
    )


def _nested(nesting: Nesting, draws: Array) -> Covariance | None:
    """That of the latent block given the central outer point, plus that of its conditional mode."""
    inner, centre = nesting.inner, nesting.centre
    factor, shifts = inner.structure.factor(centre.entries), np.zeros((0, draws.shape[1]))
    if inner.outer.size:
        offsets = draws[:, inner.outer] - draws[:, inner.outer].mean(axis=0)
        root = np.asarray(np.linalg.qr(offsets / np.sqrt(len(draws)), mode="r"))
        outer = centre.outer + np.vstack([root, -root]) / 2
        points = inner.assemble(nesting.design.density.solve(outer, ROUGH).modes, outer)
        shifts = np.subtract(*np.split(points, 2))
        # A line that moves a scale and not each effect with it leaves the posterior sooner than
        # the scale's sd suggests. The variance of the slope along each shift says how much sooner.
        slopes = inner.posterior.target.gradient(draws[:SLOPE_DRAWS])[1] @ shifts.T
        if not np.isfinite(slopes).all():
            return None
        information, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
        shifts = (axes / np.sqrt(np.maximum(information, 1))).T @ shifts

    def multiply(rows: Array) -> Array:
        product = (rows @ shifts.T) @ shifts
        product[:, inner.latent] += factor.solve(rows[None][..., inner.latent])[0]
        return product

    return multiply if np.isfinite(shifts).all() and np.isfinite(factor.logdet).all() else None


def _from_curvature(cache: QueryCache, draws: Array, latent: Array) -> Covariance | None:
    try:
        if cache.is_nested:
            return _nested(cache.nesting(), draws)
        if latent.size:  # The fit found the joint mode misleading, and nested after all.
            return _nested(cache.analysis.nesting(latent, latent, cache.request), draws)
        root = cache.whole_expansion_point().space.root
    except LaplaceError:  # The draws came by another route, and their own covariance will do.
        return None
    return lambda rows: (rows @ root) @ root.T


def origins_of(cache: QueryCache, fitted: Estimate) -> LineOrigins:
    target, angles, draws = cache.posterior.target, cache.posterior.angles, fitted.draws
    if angles.size:
        draws, centre = draws.copy(), np.angle(np.exp(1j * draws).mean(axis=0))
        draws[:, angles] = (centre + np.angle(np.exp(1j * (draws - centre))))[:, angles]
        target = OnePeriod(target, centre, angles)
    covariance = None
    # Lines on the scale of one mode would reach another only on the side of the event.
    is_local = not (fitted.by_chains or fitted.has_several_modes)
    if target.dim > NOISELESS_RATIO * len(draws) and is_local:
        covariance = _from_curvature(cache, draws, fitted.latent)
    return LineOrigins(target, draws, float(fitted.cdf_error.max()), covariance or _sampled(draws))
