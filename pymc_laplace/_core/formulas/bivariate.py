"""The Laplace density of two scalars together (Tierney and Kadane's 4.1, with Hsu's curvature).

On the set where ``g = level``, with Jacobian J, multipliers λ and ``R̄ = -h'' + λ · g''``, the log
density is ``h - ½ log|JJᵀ| - ½ log|BᵀR̄B|`` at the maximum, where B spans the null space of J.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..budget import BATCH_ELEMENTS
from ..chunks import slices
from ..modes.newton import NewtonProblem, maximise
from ..problem.target import Array, Target
from .profile import Scalars

ON_LEVEL_SET = 1e-7  # A projection step shorter than this, in sds, has arrived.
LONGEST_STEP = 10  # In sds. Nearly parallel gradients would throw a projection far away.
MOST_PASSES = 4  # Over the points that are still unsolved.


def _dual(jacobian: Array) -> tuple[Array, Array]:
    """``(JJᵀ)⁻¹ J`` and ``|JJᵀ|``, not finite where the two gradients are parallel."""
    gram = jacobian @ jacobian.swapaxes(1, 2)
    determinant = gram[:, 0, 0] * gram[:, 1, 1] - gram[:, 0, 1] ** 2
    adjugate = gram[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    return adjugate @ jacobian / determinant[:, None, None], determinant


class Intersections(NewtonProblem):
    """Member i maximises h where the two scalars equal ``levels[i]``."""

    def __init__(self, target: Target, scalars: Sequence[Scalars], levels: Array) -> None:
        super().__init__(target)
        self.scalars, self.levels, self.gram = scalars, levels, np.empty(len(levels))

    def project(self, points: Array, members: Array) -> Array:
        points, todo = points.copy(), np.arange(len(points))
        for _ in range(20):
            parts = [g.slope(points[todo], np.zeros(len(todo), int)) for g in self.scalars]
            values, jacobian = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
            steps = ((self.levels[members[todo]] - values)[:, None] @ _dual(jacobian)[0])[:, 0]
            length = np.linalg.norm(steps, axis=1)
            points[todo] += steps / np.maximum(length / LONGEST_STEP, 1)[:, None]
            todo = todo[length > ON_LEVEL_SET]
            if not todo.size:
                break
        points[todo] = np.nan
        return points

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = self.target.curvature(points)
        parts = [g.expand(points, np.zeros(len(points), int)) for g in self.scalars]
        jacobian = np.stack([part[1] for part in parts], axis=1)
        dual, self.gram[members] = _dual(jacobian)
        for multiplier, (_, _, bend) in zip(
            (dual @ gradient[..., None]).swapaxes(0, 1), parts, strict=True
        ):
            if bend is not None:
                curvature = curvature + multiplier[..., None] * bend
        across = jacobian.swapaxes(1, 2) @ dual
        along = np.eye(self.target.dim) - across
        return value, (along @ gradient[..., None])[..., 0], along @ curvature @ along + across


def pair_log_density(space: Target, scalars: Sequence[Scalars], levels: Array) -> Array:
    """At ``levels`` (points, 2), up to a constant; NaN where no conditional maximum was found.

    A point that fails from the mode is tried again from its nearest solved neighbour.

    The formula is Tierney and Kadane's (1986, eq. 4.1) with two constraints; it needs J of full
    rank and ``BᵀR̄B > 0``. Each point costs a Newton solve, at O(d³) a step.
    """
    log_density, points = np.full(len(levels), np.nan), np.zeros((len(levels), space.dim))
    todo, standard = np.arange(len(levels)), levels / levels.std(axis=0)
    for _ in range(MOST_PASSES):
        for part in slices(len(todo), max(BATCH_ELEMENTS // space.dim**2, 1)):
            rows = todo[part]
            problem = Intersections(space, scalars, levels[rows])
            starts = problem.project(points[rows], np.arange(len(rows)))
            if space.dim == 2:
                jacobian = np.stack([g.slope(starts, 0 * rows)[1] for g in scalars], axis=1)
                found = space.value(starts) - 0.5 * np.log(_dual(jacobian)[1])
            else:
                maxima = maximise(problem, starts, 1e-8, max_steps=25)
                starts = maxima.points
                found = maxima.peak - 0.5 * (maxima.logdet + np.log(problem.gram))
                found[~maxima.converged] = np.nan
            log_density[rows], points[rows] = np.where(np.isfinite(found), found, np.nan), starts
        solved = np.flatnonzero(np.isfinite(log_density))
        failed = np.flatnonzero(np.isnan(log_density))
        if not solved.size or not failed.size or len(failed) == len(todo):
            break
        nearest = solved[KDTree(standard[solved]).query(standard[failed])[1]]
        todo, points[failed] = failed, points[nearest]
    return log_density
