"""Where chains begin."""

from __future__ import annotations

import numpy as np

from ..modes.screening import Screen
from ..modes.starts import DISPERSION, MOST_FROM_PRIORS, REACH, from_priors, symmetric_images
from ..modes.valleys import unexplained
from ..modes.whole import WholeSpace
from ..problem.posterior import JointDensity
from ..problem.target import Array, Target
from .joint import JointKernel
from .trace import chain_count

HALVINGS = 12  # A start then lies within a thousandth of a unit of the model's own.
LOWEST_SHARE = 0.1  # A draw from the priors that is below so many of the other starts is absurd.
RESTARTED_SHARE = 0.25  # Of the chains, which may go to look at other modes.


def usable_starts(target: Target, candidates: Array, count: int) -> Array | None:
    """``count`` of the candidates at which the gradient is finite; None if there are none."""
    if not (usable := np.flatnonzero(_heights(target, candidates) > -np.inf)).size:
        return None
    return candidates[np.resize(usable, count)]


def _heights(target: Target, points: Array) -> Array:
    value, gradient = target.gradient(points)
    return np.where(np.isfinite(value + gradient.sum(axis=1)), value, -np.inf)


def _dispersed_starts(posterior: JointDensity, rng: np.random.Generator) -> Array | None:
    """Half come from the priors. The rest draw nearer to the model's own start until the density
    is not zero there."""
    target, count = posterior.target, chain_count(posterior.target)
    offsets = rng.uniform(-DISPERSION, DISPERSION, (count, target.dim))
    for _ in range(HALVINGS):
        if not (outside := _heights(target, posterior.start + offsets) == -np.inf).any():
            break
        offsets[outside] /= 2
    if (starts := usable_starts(target, posterior.start + offsets, count)) is None:
        return None
    drawn, small = starts[::2].copy(), posterior.smallest_coordinates(MOST_FROM_PRIORS)
    drawn[:, small] = from_priors(posterior, len(drawn), rng)[:, small]
    is_plausible = _heights(target, drawn) >= np.quantile(target.value(starts), LOWEST_SHARE)
    starts[::2][is_plausible] = drawn[is_plausible]
    return starts


def cold_kernel(
    posterior: JointDensity, seconds: float, rng: np.random.Generator
) -> JointKernel | None:
    """Warmed up from dispersed starts. None if the density is zero at all of them.

    The chains then stand in for a mode, from which the search proposes its likely starts. Chains
    that are moved to those come back, unless there is another mode, and then they do not mix.
    """
    if (starts := _dispersed_starts(posterior, rng)) is None:
        return None
    target, kernel = posterior.target, JointKernel(posterior.target, starts)
    kernel.warm_up(seconds, rng)
    peak, most = kernel.peak(), int(RESTARTED_SHARE * len(starts))
    screen = Screen(posterior, target, peak, WholeSpace.largest_screened)
    others = np.vstack([symmetric_images(posterior, target, peak.point), screen.starts(most)])
    others = others[_heights(target, others) > peak.value - REACH] if len(others) else others
    if not len(others := unexplained(target.value, [peak], others)):
        return kernel
    starts = kernel.points.copy()
    starts[:most] = np.resize(others, (most, target.dim))
    kernel = JointKernel(target, starts)
    kernel.warm_up(seconds, rng)
    return kernel
