"""The two distributions that a profile gives: the integrated Laplace density, and r*."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline

from ..marginals.quantiles import SCORES, Quantiles, from_log_density, interpolate_increasing
from ..problem.target import LOG_2PI, Array
from .profile import SAFE_DEPTH, End, Profile

CELLS_PER_NODE = 12  # Of the fine grid on which the density is integrated.
CLOSEST_NODES = 1e-4  # A rounding guard: the least spacing in r of the spline's knots.
LEVEL_END_MARGIN = 2  # Nats above a levelled end at which its tail is cut.
AT_MODE = 1e-5  # A rounding guard: for a smaller r, u / r is replaced by its limit.
MONOTONE_REACH = 3.3  # The normal score that bounds the central 99.9%.


def _without_level_ends(profile: Profile) -> Profile:
    """Cuts a remote tail two nats before it levels off, so that it cannot rule a moment."""
    height = -0.5 * profile.root**2 - profile.log_ratio - np.log(profile.stretch)
    keep = np.ones(len(height), bool)
    for end, depth, last in zip(profile.ends, profile.end_depths, (0, -1), strict=True):
        if end is End.LEVELLED and depth >= SAFE_DEPTH:
            keep &= (profile.root * profile.root[last] <= 0) | (
                height > height[last] + LEVEL_END_MARGIN
            )
    columns = ("level", "root", "stretch", "log_ratio", "points")
    return dataclasses.replace(profile, **{name: getattr(profile, name)[keep] for name in columns})


class ProfileCurves:
    """A profile between its nodes, as functions of the signed root r.

    ``r* = r + u / r`` with ``u = log(q / r)``. Both u and r vanish at the mode, and dividing them
    there would magnify any error. So u is a spline through its exact zero, and ``u / r`` is smooth.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile = _without_level_ends(profile)
        root = profile.root
        fractions = np.arange(CELLS_PER_NODE) / CELLS_PER_NODE
        self.grid = np.append(root[:-1, None] + np.diff(root)[:, None] * fractions, root[-1])
        centre = int(np.abs(root).argmin())
        # Nodes crowd where r levels off, as near a pole of g. Their rounding would swing a spline.
        apart = np.insert(np.diff(root) > CLOSEST_NODES, centre, True)
        apart = apart if apart.sum() > 3 else np.ones(len(root), bool)
        self._spline = CubicSpline(root[apart], profile.log_ratio[apart])
        self._origin, self._sd = profile.level[centre], profile.stretch[centre]

    def level_at(self, root: Array) -> tuple[Array, Array]:
        """g and ``dg/dr``, interpolated on an asinh scale that tames heavy tails."""
        profile, scale = self.profile, 3 * self._sd
        standard = (profile.level - self._origin) / scale
        slopes = profile.stretch / scale / np.hypot(1, standard)
        value, slope = interpolate_increasing(root, profile.root, np.arcsinh(standard), slopes)
        return self._origin + scale * np.sinh(value), scale * slope * np.cosh(value)

    def _quantiles(self, root: Array, slope: Array) -> Quantiles:
        level, stretch = self.level_at(root)
        return Quantiles(level[None], (stretch * slope)[None])

    def integrated(self) -> tuple[Quantiles, float]:
        """The renormalised density ``φ(r) r / q``, and the log of its mass.

        This is Tierney and Kadane (1986, eq. 4.1), or Hsu (1995, eq. 1.10) for a nonlinear g.
        Its relative error is O(n^-3/2), and it is exact if the rest is conditionally normal.
        """
        log_density = -0.5 * (self.grid**2 + LOG_2PI) - self._spline(self.grid)
        root, slope, log_mass = from_log_density(self.grid, log_density)
        return self._quantiles(root, slope), log_mass

    def modified_root(self, root: Array) -> tuple[Array, Array]:
        """``r*`` and ``dr*/dr``. Barndorff-Nielsen's ``Φ(r*)`` has relative error O(n^-3/2)."""
        u, slope = self._spline(root), self._spline(root, 1)
        near = np.abs(root) < AT_MODE
        ratio = np.where(near, slope, u / root)
        return root + ratio, 1 + np.where(near, self._spline(root, 2) / 2, (slope - ratio) / root)

    def inverted_rstar(self) -> Quantiles | None:
        """The marginal with distribution function ``Φ(r*)`` (Ruli, Sartori and Ventura).

        None if r* does not increase over the central 99.9%.
        """
        scores, slopes = self.modified_root(self.grid)
        centre = int(np.abs(scores).argmin())
        turns = np.flatnonzero((slopes[1:] <= 0) | (np.diff(scores) <= 0))
        first = turns[turns < centre].max(initial=-2) + 2
        last = turns[turns >= centre].min(initial=len(scores) - 1)
        if first >= last or scores[first] > -MONOTONE_REACH or scores[last] < MONOTONE_REACH:
            return None
        keep = slice(first, last + 1)
        root, slope = interpolate_increasing(
            SCORES, scores[keep], self.grid[keep], 1 / slopes[keep]
        )
        # Past the last node the quantiles stay put. The density there is kept positive, and small.
        return self._quantiles(root, slope)
