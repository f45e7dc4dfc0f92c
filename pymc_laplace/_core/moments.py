"""Tierney and Kadane's second-order moments, as ratios of Laplace approximations.

With ``K(s) = LA[h + s log g]``, ``E g = exp(K(1) - K(0))`` and
``Var g = (E g)² expm1(K(2) - 2 K(1) + K(0))``; g must be positive. For g of any sign,
``K(s) = LA[h + s g]`` gives ``E g = K'(0)`` and ``Var g = K''(0)``. Both have relative error O(n^-2).
"""

from __future__ import annotations

import numpy as np

from .newton import Problem, maximise
from .profile import Scalars
from .target import Array, Target

TILT_STEP = 0.02  # In units of one over the standard deviation of g.


class Tilted(Problem):
    """Member i maximises ``h + Σ_k powers[i, k] f(g)``, where g is scalar ``which[i, k]``.

    f is the logarithm where ``logged[i, k]``, and the identity elsewhere.
    """

    def __init__(
        self, target: Target, scalars: Scalars, which: Array, powers: Array, logged: Array
    ) -> None:
        super().__init__(target)
        self.scalars, self.which, self.powers, self.logged = scalars, which, powers, logged

    def value(self, points: Array, members: Array) -> Array:
        total = self.target.value(points)
        for which, power, logged in self._tilts(members):
            g = self.scalars.slope(points, which)[0]
            total = total + power * np.where(logged, np.log(g), g)
        return total

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = self.target.curvature(points)
        for which, power, logged in self._tilts(members):
            g, normal, bend = self.scalars.expand(points, which)
            first, second = power * np.where(logged, 1 / g, 1), np.where(logged, power / g**2, 0)
            value = value + power * np.where(logged, np.log(g), g)
            gradient = gradient + first[:, None] * normal
            curvature = curvature + second[:, None, None] * normal[:, None] * normal[:, :, None]
            if bend is not None:
                curvature -= first[:, None, None] * bend
        return value, gradient, curvature

    def _tilts(self, members: Array) -> zip[tuple[Array, Array, Array]]:
        return zip(
            self.which[members].T, self.powers[members].T, self.logged[members].T, strict=True
        )


def tilted_log_masses(
    space: Target, scalars: Scalars, which: Array, powers: Array, logged: Array
) -> Array:
    """K for each member of a ``Tilted`` batch, up to a shared constant. NaN where it has no mode."""
    problem = Tilted(space, scalars, which, powers, logged)
    maxima = maximise(problem, np.zeros((len(which), space.dim)), 1e-22)
    return np.where(maxima.converged, maxima.peak - 0.5 * maxima.logdet, np.nan)


def positive_on_support(space: Target, scalars: Scalars) -> Array:
    """Whether each g is positive wherever the density is, on the line along which it falls fastest.

    The line runs a thousand times further than it would take a linear g to reach zero.
    """
    which = np.arange(len(scalars))
    g, normal = scalars.slope(np.zeros((len(which), space.dim)), which)
    to_zero = np.nan_to_num(-(g / np.square(normal).sum(axis=1))[:, None] * normal)
    multiples = np.array([0.5, 1.001, 1.1, 1.5, 2, 4, 10, 100, 1000])
    points = (multiples[:, None, None] * to_zero).reshape(-1, space.dim)
    negative = scalars.slope(points, np.tile(which, len(multiples)))[0] < 0
    if negative.any():
        negative[negative] = np.isfinite(space.value(points[negative]))
    return (g > 0) & ~negative.reshape(len(multiples), -1).any(axis=0)


def tierney_kadane_moments(space: Target, scalars: Scalars, by_ratio: Array) -> tuple[Array, Array]:
    """Means and variances, NaN where a tilted density has no mode. ``space`` is whitened."""
    count = len(scalars)
    which = np.arange(count)
    g, normal = scalars.slope(np.zeros((count, space.dim)), which)
    step = TILT_STEP / np.maximum(np.linalg.norm(normal, axis=1), 1e-3 * np.abs(g) + 1e-300)
    step = np.where(
        normal.any(axis=1), TILT_STEP / np.linalg.norm(normal, axis=1), step.clip(max=1)
    )
    multiples = np.arange(-2, 3)[:, None]
    powers = np.where(by_ratio, np.abs(multiples), multiples * step).reshape(-1, 1)
    members, logged = np.tile(which, 5)[:, None], np.tile(by_ratio, 5)[:, None]
    masses = tilted_log_masses(space, scalars, members, powers, logged).reshape(5, count)
    far_left, left, _, right, far_right = masses - masses[2]
    mean = np.where(
        by_ratio, np.exp(right), (8 * (right - left) - far_right + far_left) / 12 / step
    )
    variance = np.where(
        by_ratio,
        mean**2 * np.expm1(far_right - 2 * right),
        (16 * (right + left) - far_right - far_left) / 12 / step**2,
    )
    return mean, variance
