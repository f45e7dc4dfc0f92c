"""Finds mass that lies in volume and not in height, by conditioning on one coordinate at a time.

Where a hinge has left the data, or an indicator is off, other parameters follow their priors. Such
a plateau can hold most of the mass and have no mode to speak of. So each coordinate θ along which
the density is not concave is fixed at quantiles of its whole prior, and the rest is integrated by
Laplace's method. That is Tierney and Kadane's (1986) marginal (4.1), far from the mode:

    p(θ, y) ≈ exp h(θ, x̂) (2π)^((d - 1) / 2) |H|^(-1/2).

It holds where the rest has one smooth mode given θ. The result only steers importance sampling, so
it need not be accurate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..budget import LOOK_SECONDS
from ..linalg.factor import dense_factor
from ..problem.posterior import JointDensity
from ..problem.target import LOG_2PI, Array, Target
from ..sampling.student_mixture import StudentMixture
from ..weights import normalised
from .kinks import Pinned
from .newton import maximise
from .quasi_newton import approached
from .screening import Screen, prior_draws
from .search import Mode

CELLS = 32  # Equally likely ones, into which each prior is cut.
# In sds. Further cuts, so that there is no gap between a narrow mode and the cells of a wide prior.
# The first is only an edge: so near, the mode's own approximation reaches.
FLANK = np.geomspace(2, 40, 9)
NEWTON_STEPS = 10
NEWTON_TOLERANCE = 0.01  # Twice the nats that a conditional maximum may leave ungained.
# A cell that is this many nats down after one step is given up. Maximising and volume together
# made up at most half as much on the calibration's models.
HOPELESS_FALL = 100
CELL_SD = 0.6  # In widths of a cell, so that neighbouring normals overlap without a dip.
CHECKED_POINTS = 1024  # They tell a hundredth of the mass from none.


def conditional_modes(
    posterior: JointDensity, target: Target, screen: Screen, mode: Mode
) -> list[Mode]:
    """A normal for each cell beyond the bulk of ``mode``, whose ``log_mass`` is that of the cell.

    The highest cells go first, as far as the work allows.
    """
    if not (coordinates := screen.not_concave).size:
        return []
    levels = np.tile((np.arange(CELLS)[:, None] + 0.5) / CELLS, len(coordinates))
    flanks = mode.point[coordinates] + np.outer([*-FLANK, *FLANK], mode.sd[coordinates])
    values = np.sort([*prior_draws(posterior, mode.point, coordinates, levels), *flanks], axis=0)
    widths, which = np.gradient(values, axis=0), np.broadcast_to(coordinates, values.shape)
    is_far = (np.abs(values - mode.point[which]) > FLANK[:2].mean() * mode.sd[which]) & (widths > 0)
    which, widths = which[is_far], widths[is_far]
    points, heights = screen.refitted(which[:, None], values[is_far][:, None])
    affordable = max(LOOK_SECONDS / (NEWTON_STEPS * target.cost.hessian(target.dim)), CELLS / 2)
    hopeful = float(np.sum(heights > mode.value - HOPELESS_FALL))
    if not (chosen := np.argsort(-heights)[: int(min(affordable, hopeful))]).size:
        return []
    which, sd = which[chosen], CELL_SD * widths[chosen]
    pinned = which[:, None] == np.arange(target.dim)
    starts = approached(target, points[chosen], mode.root, NEWTON_TOLERANCE / 4, pinned)
    maxima = maximise(Pinned(target, pinned), starts, NEWTON_TOLERANCE, NEWTON_STEPS)
    maxima.curvature[range(len(which)), which, which] = sd**-2
    factor = dense_factor(maxima.curvature)
    logdet = factor.logdet + LOG_2PI + 2 * np.log(CELL_SD)
    return [
        Mode(maxima.points[k], maxima.value[k], factor.inverse[k, 0].T, logdet[k])
        for k in np.flatnonzero(np.isfinite(logdet + maxima.value)).tolist()
    ]


def mixture_about(main: Mode, modes: Sequence[Mode]) -> StudentMixture:
    """A component for each of ``modes``, by its mass, in the coordinates that whiten ``main``."""
    centres = np.linalg.solve(main.root, np.transpose([m.point - main.point for m in modes])).T
    roots = np.array([np.linalg.solve(main.root, mode.root) for mode in modes])
    return StudentMixture.of_roots(
        normalised(np.array([m.log_mass for m in modes])), centres, roots
    )


@dataclass(frozen=True)
class Plateau:
    """The ``cells`` that hold mass away from the modes, and an importance sample of them."""

    cells: list[Mode]
    points: Array
    log_masses: Array  # Of the points. They add up to the evidence of the region that they cover.

    @classmethod
    def sampled(cls, target: Target, main: Mode, cells: list[Mode]) -> Plateau:
        space, mixture = main.whiten(target), mixture_about(main, cells)
        points = mixture.sample(CHECKED_POINTS, np.random.default_rng(0))
        log_weights = space.value(points) - mixture.log_density(points) - main.logdet / 2
        return cls(cells, space.original(points), log_weights - np.log(CHECKED_POINTS))
