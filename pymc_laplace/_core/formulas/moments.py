"""Tierney and Kadane's (1986) second-order moments, as ratios of Laplace approximations.

With ``K(s) = LA[h + s log g]``, ``E g = exp(K(1) - K(0))`` and
``Var g = (E g)² expm1(K(2) - 2 K(1) + K(0))``; g must be positive. For g of any sign,
``K(s) = LA[h + s g]`` gives ``E g = K'(0)`` and ``Var g = K''(0)``. Both have relative error
O(n^-2). The second form is that of Tierney, Kass and Kadane (1989).
"""

from __future__ import annotations

import numpy as np

from ..budget import BATCH_ELEMENTS
from ..chunks import slices
from ..linalg.factor import dense_factor
from ..modes.newton import Maxima, NewtonProblem, maximise
from ..problem.target import EXACT_RESOLUTION, Array, Target
from ..sampling.jackknife import jackknife, jackknife_error, standard_draws
from .profile import Scalars

TILT_STEP = 0.02  # In units of one over the standard deviation of g.
ROUGH_TILT_STEP = 0.15  # For a density whose derivatives are differences.
# Below this coefficient of variation the ratio's variance is lost in rounding, and the two forms
# agree to a part in a million.
NARROW = 1e-3
ROUGH_NARROW_FACTOR = 30  # Differences lose more digits, so the ratio is given up sooner.


class Tilted(NewtonProblem):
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
            total = total + np.where(power == 0, 0, power * np.where(logged, np.log(g), g))
        return total

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = self.target.curvature(points)
        for which, power, logged in self._tilts(members):
            g, normal, bend = self.scalars.expand(points, which)
            # An untilted member must not inherit a NaN from its scalar.
            idle = power == 0
            g, normal = np.where(idle, 1, g), np.where(idle[:, None], 0, normal)
            bend = None if bend is None else np.where(idle[:, None, None], 0, bend)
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


def _batches(count: int, space: Target) -> list[slice]:
    return slices(count, BATCH_ELEMENTS // space.dim**2)


def _summits(problem: Tilted, count: int) -> Maxima:
    """With the last step taken too: the determinant is not stationary, and K is differenced."""
    found = maximise(problem, np.zeros((count, problem.target.dim)), 1e-12)
    return maximise(problem, found.points + found.converged[:, None] * found.steps, 1e-16, 2)


def tilted_log_masses(
    space: Target, scalars: Scalars, which: Array, powers: Array, logged: Array
) -> Array:
    """K for each member of a ``Tilted`` batch, up to a shared constant; NaN with no mode."""
    masses = np.empty(len(which))
    for rows in _batches(len(which), space):
        problem = Tilted(space, scalars, which[rows], powers[rows], logged[rows])
        maxima = _summits(problem, len(masses[rows]))
        masses[rows] = np.where(maxima.converged, maxima.peak - 0.5 * maxima.logdet, np.nan)
    return masses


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


class _Centred(Scalars):
    """Each g less its value at the mode, so that a large offset costs no digits."""

    def __init__(self, scalars: Scalars, centres: Array) -> None:
        self.scalars, self.centres = scalars, centres

    def slope(self, points: Array, which: Array) -> tuple[Array, Array]:
        value, normal = self.scalars.slope(points, which)
        return value - self.centres[which], normal

    def expand(self, points: Array, which: Array) -> tuple[Array, Array, Array | None]:
        value, normal, bend = self.scalars.expand(points, which)
        return value - self.centres[which], normal, bend


def _scales(space: Target, scalars: Scalars) -> tuple[Array, Array, Array]:
    """g at the mode, the sd of its quadratic expansion there, and a step for the tilt."""
    g, sd = np.empty((2, len(scalars)))
    for rows in _batches(len(g), space):
        which = np.arange(len(g))[rows]
        g[rows], normal, bend = scalars.expand(np.zeros((len(which), space.dim)), which)
        curved = 0 if bend is None else 0.5 * np.square(bend).sum(axis=(1, 2))
        sd[rows] = np.sqrt(np.square(normal).sum(axis=1) + curved)
    return g, sd, (TILT_STEP if space.resolution < EXACT_RESOLUTION else ROUGH_TILT_STEP) / sd


def _by_ratio(space: Target, g: Array, sd: Array, wanted: Array) -> Array:
    return wanted & (
        sd
        > (NARROW if space.resolution < EXACT_RESOLUTION else ROUGH_NARROW_FACTOR * NARROW)
        * np.abs(g)
    )


def tierney_kadane_moments(space: Target, scalars: Scalars, by_ratio: Array) -> tuple[Array, Array]:
    """Means and variances; NaN where g is flat or a tilt has no mode. ``space`` is whitened.

    The ratio serves where ``by_ratio`` and costs two tilted maximisations a scalar. Otherwise
    ``K'(0)`` and ``K''(0)`` are five-point differences, and cost four.
    """
    g, sd, step = _scales(space, scalars)
    by_ratio = _by_ratio(space, g, sd, by_ratio)
    centred = _Centred(scalars, np.where(by_ratio, 0, g))
    multiples = np.broadcast_to(np.array([[-2], [-1], [1], [2]]), (4, len(g)))
    needed = ((multiples > 0) | ~by_ratio) & (sd > 0)
    which = np.append(np.nonzero(needed)[1], 0)[:, None]
    powers = np.append((multiples * np.where(by_ratio, 1, step))[needed], 0)[:, None]
    logged = np.append(by_ratio[which[:-1, 0]], False)[:, None]
    found, masses = tilted_log_masses(space, centred, which, powers, logged), np.nan * multiples
    masses[needed] = found[:-1] - found[-1]
    # K less K(0): at s = 1 and 2 for the ratio, else at -2, -1, 1 and 2 steps.
    far_left, left, right, far_right = masses
    mean = np.where(
        by_ratio, np.exp(right), g + (8 * (right - left) - far_right + far_left) / 12 / step
    )
    variance = np.where(
        by_ratio,
        mean**2 * np.expm1(far_right - 2 * right),
        (16 * (right + left) - far_right - far_left) / 12 / step**2,
    )
    return mean, variance


def tierney_kadane_covariance(space: Target, scalars: Scalars, by_ratio: bool) -> float:
    """``E g₁ E g₂ expm1(K(1,1) - K(1,0) - K(0,1) + K(0,0))``, or ``∂²K / ∂s₁∂s₂``.

    The ratio needs both scalars positive, and costs four maximisations. The derivative costs eight:
    central differences at two steps, with Richardson's extrapolation.
    """
    g, sd, step = _scales(space, scalars)
    ratio = bool(_by_ratio(space, g, sd, np.full(2, by_ratio)).all())
    corners = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    powers = (corners + 1) / 2 if ratio else np.vstack([corners, 2 * corners]) * step
    which, logged = np.tile([0, 1], (len(powers), 1)), np.full(powers.shape, ratio)
    masses = tilted_log_masses(space, _Centred(scalars, g * (not ratio)), which, powers, logged)
    mixed = (masses - masses[-1]).reshape(-1, 4) @ corners.prod(axis=1)
    if ratio:
        return float(np.exp(masses[1] + masses[2] - 2 * masses[3]) * np.expm1(mixed[0]))
    return float((16 * mixed[0] - mixed[1]) / 48 / step.prod())


def exponential_means(space: Target, scalars: Scalars, draws: int) -> tuple[Array, Array, Array]:
    """``log E exp(g)`` by the ratio, as for a predictive density with log g. NaN with no mode.

    Also what importance sampling about the two modes would add to it, and the noise of that.
    """
    count = len(scalars)
    which, powers = np.append(np.arange(count), 0), np.append(np.ones(count), 0)
    normal, log_proposal = standard_draws(draws, space.dim)
    masses, log_weights = np.empty(count + 1), np.empty((count + 1, len(normal)))
    for rows in slices(
        count + 1, BATCH_ELEMENTS // (space.dim * max(space.dim, draws) + count * draws)
    ):
        members = which[rows, None]
        problem = Tilted(space, scalars, members, powers[rows, None], members < 0)
        maxima = _summits(problem, len(members))
        masses[rows] = np.where(maxima.converged, maxima.peak - 0.5 * maxima.logdet, np.nan)
        offsets = dense_factor(maxima.curvature).root(np.tile(normal, (len(members), 1, 1)))
        points = (maxima.points[:, None] + offsets).reshape(-1, space.dim)
        values = problem.value(points, np.arange(len(members)).repeat(len(normal)))
        log_weights[rows] = values.reshape(len(members), -1) - maxima.peak[:, None] - log_proposal
    gain, without = jackknife(log_weights)
    gain, without = gain[:-1] - gain[-1], without[:, :-1] - without[:, -1:]
    return masses[:-1] - masses[-1], gain, jackknife_error(without - gain)
