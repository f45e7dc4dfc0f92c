"""Tail areas from one constrained maximum each (García Rasines, 2017, chapters 1 and 2).

With the signed root r of the profile and ``q = -λ √(D / |H|)``, times the prior ratio when the
expansion is about the maximum likelihood estimate, ``P(g ≤ level)`` is

    Φ(r + log(q / r) / r)          Barndorff-Nielsen
    Φ(r) + φ(r) (1 / r - 1 / q)    Lugannani and Rice

with relative error O(n^-3/2) for a fixed number of parameters. The refined form of DiCiccio and
Young takes r and q from the Laplace marginal density, and so survives many nuisance parameters.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array
from .deep_profile import DeepProfile

# An error e in the profile is e / r³ in r*, so the middle is bridged from these multiples of an sd.
BRIDGE = np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])
STENCIL = np.arange(-2.0, 3.0)
# Five-point differences for the first two derivatives.
FIRST, SECOND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12

Statistics = Callable[[Array], tuple[Array, Array]]  # From levels to r and q.
BRIDGE_GAP = 0.1  # In sds. There an error in the profile is magnified a thousand times.
DIFFERENCE_STEP = 0.01  # In local sds, for the derivatives of the log marginal.
ROUGH_DIFFERENCE_STEP = 0.05  # For a density whose own derivatives are differences.


def _bridged(
    statistics: Statistics, levels: Array, centre: float, gap: float
) -> tuple[Array, Array]:
    """r and ``log(q / r) / r``. Within ``gap`` of ``centre`` both come from a polynomial."""
    offsets = (levels - centre) / gap
    near = np.abs(offsets) < 1
    root, q = statistics(np.append(levels[~near], centre + gap * BRIDGE))
    found, result = np.stack([root, np.log(q / root) / root]), np.empty((2, len(levels)))
    result[:, ~near] = found[:, : -len(BRIDGE)]
    powers = np.linalg.solve(np.vander(BRIDGE), found[:, -len(BRIDGE) :].T)
    result[:, near] = (np.vander(offsets[near], len(BRIDGE)) @ powers).T
    return result[0], result[1]


def _gap(path: DeepProfile, centre: float, sd: float) -> float:
    """A tenth of an sd, or less near an end of the profile."""
    levels = path.profile.level
    return min(
        BRIDGE_GAP * sd, BRIDGE_GAP * (centre - levels[0]), BRIDGE_GAP * (levels[-1] - centre)
    )


def profile_roots(path: DeepProfile, levels: Array) -> tuple[Array, Array]:
    """r and ``r* - r`` from the profile. NaN where there is no conditional maximum.

    ``r = ±√(2 (ĥ - h))`` and ``r* - r = log(q / r) / r``. Costs a constrained maximisation for each
    level, and six for the bridge over the mode.
    """
    centre, sd = path.profile.level[path.centre], path.profile.stretch[path.centre]

    def statistics(levels: Array) -> tuple[Array, Array]:
        nodes = path.at(levels)
        root = np.sign(levels - centre) * np.sqrt(2 * (path.peak - nodes.value))
        q = -nodes.slope * np.exp(0.5 * nodes.logdet - path.log_prior(nodes.points))
        return np.where(nodes.found, root, np.nan), q

    return _bridged(statistics, levels, centre, _gap(path, centre, sd))


def refined_roots(path: DeepProfile, levels: Array) -> tuple[Array, Array]:
    """The same from the Laplace log marginal m, with ``q = -m' / √(-m'')`` at its peak.

    NaN where m does not fall away from that peak.

    This is DiCiccio and Young's form, as in García Rasines (2017). Each level costs five
    constrained maximisations.
    """
    profile = path.profile

    def marginal(levels: Array) -> tuple[Array, Array, Array]:
        step = np.minimum(
            (DIFFERENCE_STEP if path.exact else ROUGH_DIFFERENCE_STEP)
            * np.interp(levels, profile.level, profile.stretch),
            0.05 * np.minimum(levels - profile.level[0], profile.level[-1] - levels),
        )
        nodes = path.at((levels[:, None] + step[:, None] * STENCIL).ravel())
        values = nodes.value - path.peak - 0.5 * nodes.logdet + path.log_prior(nodes.points)
        values = np.where(nodes.found, values, np.nan).reshape(len(levels), -1)
        return values[:, 2], values @ FIRST / step, values @ SECOND / step**2

    level, stretch = path.level_at(path.grid)
    curve = path.log_density() - np.log(stretch)
    peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
    undefined = np.full(len(levels), np.nan)
    if not peaks.size:
        return undefined, undefined
    centre = level[peaks[[path.log_density()[peaks].argmax()]]]
    for _ in range(8):
        top, slope, bend = marginal(centre)
        if not bend[0] < 0:
            return undefined, undefined
        centre = centre - slope / bend
        if slope[0] ** 2 < -bend[0] * (1e-12 if path.exact else 1e-7):
            break
    else:
        return undefined, undefined
    top = top - 0.5 * slope**2 / bend

    def statistics(levels: Array) -> tuple[Array, Array]:
        value, slope, _ = marginal(levels)
        return np.sign(levels - centre) * np.sqrt(2 * (top - value)), -slope / np.sqrt(-bend)

    return _bridged(statistics, levels, centre[0], _gap(path, centre[0], (-bend[0]) ** -0.5))


def barndorff_nielsen(root: Array, adjustment: Array) -> Array:
    """The lower tail area ``Φ(r*)``, given r and ``r* - r``. Negate both for the upper one."""
    return special.ndtr(root + adjustment)


def lugannani_rice(root: Array, adjustment: Array) -> Array:
    """The lower tail area ``Φ(r) + φ(r) (1 / r - 1 / q)``, given the same. It can leave [0, 1]."""
    difference = adjustment * special.exprel(-root * adjustment)  # 1 / r - 1 / q
    return special.ndtr(root) + np.exp(-0.5 * (root**2 + LOG_2PI)) * difference
