"""Checks a Laplace marginal by importance sampling within the level sets of its scalar.

Draws from the posterior cannot see a tail of 1e-6. These draws start from the conditional maximum
at each level, so they are as good there as in the middle. Every level uses the same random numbers:
the noise then mostly cancels when the density is renormalised, and wholly where Laplace's is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.interpolate import PchipInterpolator

from ..budget import FLOP_SECONDS, POINT_SECONDS, STEP_SECONDS
from ..linalg.dense import cholesky
from ..marginals.curve import Curve
from ..problem.target import Array
from ..sampling.jackknife import (
    affordable_draws,
    jackknife,
    jackknife_error,
    standard_draws,
)
from .deep_profile import DeepProfile, Geometry, step_cost
from .profile import solve_nodes

MOST_LEVELS = 40  # At which draws are made; the correction is interpolated between them.
RESTARTS = 8  # Of Newton at a level, from scattered points, in search of other conditional maxima.
# In sds. A second crossing further off than this is taken to have no mass.
SECOND_CROSSING_REACH = 15
SAME_MAXIMUM = 0.02  # Maxima closer than this share of the restarts' scatter count once.
JUDGED_REACH = 6.4  # The largest normal score of a stored marginal.
MATERIAL_GAP = 1e-4  # Relative to the tail area. A smaller correction does not matter.
CLEAR_OF_NOISE = 2.5  # Empirical: standard errors by which a correction must stand out.
REJECTING_SHARE = 0.2  # Empirical: the share of the nodes at which it must do so.
SMOOTHER_MISFIT = 0.7  # Empirical: the mean squared residual allowed, in units of the noise.
FEWEST_LEVELS = 4  # That the draws must reach for a curve to be fitted.
LOST_DEPTH = 5  # A level that the draws miss must lie this many nats below the peak.


def _crossings(path: DeepProfile, points: Array, unit: Array, level: float) -> tuple[Array, Array]:
    """Where lines along ``unit`` meet the level set, and the slope of g there: NaN if they miss."""
    points, slopes, todo = points.copy(), np.full(len(points), np.nan), np.arange(len(points))
    limit = 1e-6 * min(np.ptp(points, axis=0).max() + 1e-3, 1)
    for _ in range(14):
        value, normal = path.scalar.slope(points[todo], np.zeros(len(todo), int))
        slope = normal @ unit
        step = (level - value) / slope
        arrived = np.abs(step) < limit
        slopes[todo[arrived]] = slope[arrived]
        points[todo] += step.clip(-5, 5)[:, None] * unit
        todo = todo[~arrived & np.isfinite(step)]
        if not todo.size:
            break
    return points, slopes


def _log_weights(path: DeepProfile, k: int, node: Geometry, offsets: Array) -> Array:
    """The posterior over the level set, relative to its maximum, above each offset."""
    centre, level = path.profile.points[k], path.profile.level[k]
    if node.bend is None:
        values = path.density(np.vstack([centre, centre + offsets]))
        return values[1:] - values[0]
    length = np.linalg.norm(node.normal)
    unit = node.normal / length
    points, slopes = _crossings(path, centre + offsets, unit, level)
    branches, curve = [(points, slopes)], unit @ node.bend @ unit
    # A line meets the level set of a sum of squares twice.
    if abs(2 * length / curve) < SECOND_CROSSING_REACH:
        guesses = points - np.outer(2 * slopes / curve, unit)
        found = np.flatnonzero(np.isfinite(slopes))
        again = np.full(len(slopes), np.nan)
        if found.size:
            guesses[found], again[found] = _crossings(path, guesses[found], unit, level)
        branches.append((guesses, np.where(again * slopes < 0, again, np.nan)))
    total = np.full(len(offsets), -np.inf)
    for points, slopes in branches:
        rows = np.flatnonzero(np.isfinite(slopes))
        values = path.density(np.vstack([centre, points[rows]]))
        terms = values[1:] - values[0] - np.log(np.abs(slopes[rows]) / length)
        total[rows] = np.logaddexp(total[rows], np.where(np.isnan(terms), -np.inf, terms))
    return total


def _proposal_axes(node: Geometry, basis: Array) -> tuple[Array, float]:
    """Laplace's own on the tangent plane, shrunk to fit a level set that closes up."""
    if not basis.shape[1]:
        return basis.T, 0.0
    precision = basis.T @ node.lagrangian @ basis
    root = own = cholesky(precision)
    if node.bend is not None:
        shape = basis.T @ node.bend @ basis / np.linalg.norm(node.normal)
        square = shape @ shape
        if square.any():
            curved_axes = np.trace(square) ** 2 / np.square(square).sum()
            root = cholesky(precision + 0.5 * curved_axes * square)
    axes = linalg.solve_triangular(root, basis.T, lower=True, check_finite=False)
    return axes, float(np.log(np.diag(own) / np.diag(root)).sum())


def _other_maxima(path: DeepProfile, k: Array, offsets: Array) -> Array:
    """At nodes ``k``, the Laplace mass of other conditional maxima over that of the profile's."""
    count = offsets.shape[1]
    problem, _ = path.level_sets(np.repeat(path.profile.level[k], count))
    starts = path.profile.points[k, None] + offsets
    nodes = solve_nodes(problem, starts.reshape(-1, path.space.dim), 1e-6)
    mass = np.where(nodes.found, nodes.value - 0.5 * nodes.logdet, np.nan)
    mass = (mass + path.log_prior(nodes.points)).reshape(len(k), count)
    points = nodes.points.reshape(starts.shape)
    apart = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    close = apart < SAME_MAXIMUM * np.linalg.norm(offsets, axis=2).mean(axis=1)[:, None, None]
    repeated = (close & np.isfinite(mass)[:, None] & np.tri(count, k=-1, dtype=bool)).any(axis=2)
    return np.nansum(np.where(repeated, 0, np.exp(mass - mass[:, :1]))[:, 1:], axis=1)


@dataclass(frozen=True)
class SampledLevels:
    """The corrected ``curve``, whose error includes the sampling ``noise`` at each of its nodes."""

    curve: Curve
    noise: Array

    def rejects(self, other: Curve) -> bool:
        """Whether the correction stands clear of its own noise, in the middle or in a tail."""
        gap = self.curve.gap(other)
        inside = np.abs(self.curve.scores) < JUDGED_REACH
        material = gap > MATERIAL_GAP * special.ndtr(-np.abs(self.curve.scores))
        return bool(
            (material & (gap > CLEAR_OF_NOISE * self.noise))[inside].mean() > REJECTING_SHARE
        )


def _smoother(at: Array, gain: Array, without: Array) -> Array:
    """The stiffest Whittaker smoother that stays within the noise which neighbours do not share."""
    count = len(at)
    slopes = np.diff(np.eye(count), axis=0) / np.diff(at)[:, None]
    bends = np.diff(slopes, axis=0)
    own = jackknife_error((without - gain) @ bends.T) / np.linalg.norm(bends, axis=1)
    noise = np.convolve(np.pad(own, 2, mode="edge"), np.ones(3) / 3, "valid") + 1e-6
    penalty = noise[:, None] ** 2 * (bends.T @ bends)
    for stiffness in 4.0 ** np.arange(10, -4, -1):
        smoother = np.linalg.inv(np.eye(count) + stiffness * penalty)
        if np.square((smoother @ gain - gain) / noise).mean() < SMOOTHER_MISFIT:
            return smoother
    return np.eye(count)


def _choose_nodes(path: DeepProfile, log_density: Array, levels: int) -> Array:
    """At most ``levels`` nodes: half evenly along the profile, and half where the mass is."""
    profile, grid, arc = path.profile, path.grid, path.arc
    mass = np.append(
        0, (np.exp(0.5 * (log_density - log_density.max()))[1:] * np.diff(grid)).cumsum()
    )
    spread = arc / arc[-1] + np.interp(profile.root, grid, mass / mass[-1])
    # A node within rounding of a bound is not exactly on its level set.
    spread[np.gradient(profile.root) < 1e-7] = np.inf
    return np.unique(np.abs(spread - np.linspace(0, 2, levels)[:, None]).argmin(axis=1))


def sample_levels(path: DeepProfile, effort: float, known: Array) -> SampledLevels | None:
    """``known`` is a closed-form gain over (1.10) at each node; only the rest is smoothed.

    None if the draws miss the level sets, so that nothing can be said.

    At each level the gain is the log of the mean importance weight, with Laplace's normal on the
    tangent plane as the proposal. It costs a Hessian for each level, and a density for each draw
    there.
    """
    profile, dim, arc = path.profile, path.space.dim, path.arc
    cost = path.space.cost.value + FLOP_SECONDS * dim**2 + POINT_SECONDS
    budget = STEP_SECONDS * effort
    levels = int(np.clip(budget / (256 * cost), 12, MOST_LEVELS))
    grid, log_density = path.grid, path.log_density()
    chosen = _choose_nodes(path, log_density, levels)
    draws, log_proposal = standard_draws(affordable_draws(budget, cost * len(chosen)), dim - 1)

    origin = path.scalar.slope(np.zeros((1, dim)), np.zeros(1, int))[1][0]
    origin = origin / np.linalg.norm(origin)
    plane = linalg.null_space(origin[None])
    wide = np.random.default_rng(0).normal(size=(RESTARTS + 1, dim - 1))
    wide *= np.append(0, np.geomspace(2, 6, RESTARTS))[:, None]
    log_weights, starts = np.empty((len(chosen), len(draws))), []
    for row, k, node in zip(log_weights, chosen, path.geometry(chosen), strict=True):
        # A reflection carries the plane at the mode smoothly on to this one.
        mirror = origin + node.normal / np.linalg.norm(node.normal)
        basis = plane - np.outer(2 * mirror / (mirror @ mirror), mirror @ plane)
        axes, log_shrinkage = _proposal_axes(node, basis)
        row[:] = _log_weights(path, k, node, draws @ axes) - log_proposal + log_shrinkage
        starts.append(wide @ axes)
    gain, without = jackknife(log_weights)
    seen = np.isfinite(gain + without.sum(axis=0))
    lost = np.interp(profile.root[chosen[~seen]], grid, log_density) - log_density.max()
    if seen.sum() < FEWEST_LEVELS or (lost > -LOST_DEPTH).any():
        return None

    def spread_out(values: Array, at: Array) -> Array:
        return PchipInterpolator(arc[at], values)(arc.clip(arc[at[0]], arc[at[-1]]))

    at = chosen[seen]
    gain, without = gain[seen] - known[at], without[:, seen] - known[at]
    smoother = _smoother(arc[at], gain, without)
    whole, *parts = (known + spread_out(smoother @ x, at) for x in (gain, *without))
    curve = path.curve(whole)
    noise = jackknife_error(np.array([curve.gap(path.curve(part)) for part in parts]))
    # What the draws did not see: levels that they missed, and further conditional maxima.
    unseen = np.where(seen, 0.0, 1.0)
    some = np.arange(len(chosen))[:: max(len(chosen) // 12, 1)]
    if dim > 1 and 6 * RESTARTS * len(some) * step_cost(path.space) < budget:
        others = _other_maxima(path, chosen[some], np.array(starts)[some])
        covered = np.maximum(whole[chosen[some]] - whole[path.centre], 0)
        unseen += np.interp(arc[chosen], arc[chosen[some]], (np.log1p(others) - covered).clip(0))
    hidden = curve.gap(path.curve(whole + spread_out(unseen, chosen))) if unseen.any() else 0
    return SampledLevels(curve.with_error(curve.error + noise + hidden), noise)
