"""Rough outer margins, from lines through the mode, which say where to place the design."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import null_space

from ...formulas.margins import tail_findings
from ...formulas.profile import SAFE_DEPTH, End
from ...marginals.quantiles import Quantiles, from_log_density
from ...modes.search import Mode
from ...problem.findings import Finding
from ...problem.target import Array
from .density import CRUDE, ROUGH, OuterDensity

FIRST_OFFSETS = np.array([0.7, 1.4, 2.2, 3.1, 4.2, 5.5])  # In marginal sds.
GROWTH = 1.35  # Of each later offset over the last.
FURTHEST_OFFSET = 1000  # A tail that has not come down by then counts as level.
LEVEL_CHANGE = 0.01  # Nats between offsets, under which a tail counts as level.
BULK_DEPTH = 2  # Nats, or two sds of a normal. A solve that fails higher up is reported.
LAST_ROOT = 8  # The signed root to which tails are continued. Beyond it lies under 1e-15.
ARM_SCORE = 4.0  # The normal score at which a line has all but died.
SHALLOW_ARM = 5.3  # Nats. A ridge this far down, where the copula ends, holds about 1% of the mass.
NORMAL_LINE = 0.08  # How far, relatively, that score's quantile may be from the normal one.
SIDEWAYS = [[-3], [-1.5], [1.5], [3]]  # In sds, from the line to each probe.
TOWARDS_AXIS = np.array([[-0.5], [0.4], [0.7], [1.0]])  # The same, in shares of the way.
ACROSS_RIDGE = np.linspace(0.5, 2, 10)  # Shares of the way to the best probe: as far as the next.


@dataclass
class _HalfLine:
    """The drops in log-density from the mode, at offsets to one side of it."""

    offsets: list[float] = field(default_factory=lambda: [0.0])
    drops: list[float] = field(default_factory=lambda: [0.0])
    end: tuple[End, float] = (End.LEVELLED, 0.0)

    def extend(self, offsets: Array, drops: Array) -> int | None:
        """Takes points until one is deep enough or has no value, and returns that one's index."""
        for k, (offset, drop) in enumerate(zip(offsets, drops, strict=True)):
            if np.isfinite(drop):
                self.offsets.append(offset)
                self.drops.append(drop)
            if drop > SAFE_DEPTH:
                self.end = (End.DIED, drop)
            elif np.isfinite(drop) or (np.isnan(drop) and self._is_level):
                # A level tail may have been followed until rounding gave out.
                self.end = (End.LEVELLED, max(self.drops))
            else:
                self.end = (End.BLOCKED, max(self.drops))
            if not drop <= SAFE_DEPTH:
                return k
        return None

    @property
    def _is_level(self) -> bool:
        """Over either of its last two steps, since rounding spoils a value before a solve fails."""
        return bool((np.abs(np.diff(self.drops[1:][-3:])) < LEVEL_CHANGE).any())

    @property
    def is_blocked_in_bulk(self) -> bool:
        return self.end[0] is End.BLOCKED and self.end[1] < BULK_DEPTH

    def roots(self) -> tuple[Array, Array]:
        """Offsets and ``√(2 drop)``, made strictly increasing and continued straight outwards."""
        t = self.offsets
        root = np.maximum.accumulate(np.sqrt(2 * np.clip(self.drops, 0, 1e8)))
        root = root + 1e-3 * np.arange(len(t))
        rate = 2.0
        if len(t) > 1:  # The last slope, with floors so that a level tail still ends.
            rate = max((root[-1] - root[-2]) / (t[-1] - t[-2]), 0.5 * root[-1] / t[-1], 0.02)
        further = max(LAST_ROOT - root[-1], 1)
        return np.append(t, t[-1] + further / rate), np.append(root, root[-1] + further)


def line_margins(density: OuterDensity, mode: Mode) -> tuple[Quantiles, list[Finding]]:
    """Each transformed coordinate's margin, as if the others followed their conditional means.

    With Σ the covariance at the mode, ``p(θ_j) ∝ p(mode + t Σ_j / √Σ_jj)``, where t is the offset
    of θ_j in sds. That is exact for a normal density, and keeps each margin's skewness and tails.
    It costs twelve inner solves a coordinate, and more for a long tail.
    """
    sd = np.linalg.norm(mode.root, axis=1)
    directions = (mode.root @ mode.root.T) / sd[:, None]
    directions = np.stack([-directions, directions], axis=1).reshape(2 * density.dim, density.dim)
    lines, findings = _follow(density, mode, directions)
    is_angle = np.isin(density.inner.outer, density.inner.posterior.angles)
    watched = np.flatnonzero(~is_angle.repeat(2))
    findings += tail_findings(
        [lines[k].end for k in watched], [density.labels[k // 2] for k in watched]
    )
    x, slope = np.empty((2, density.dim, Quantiles.empty(0).x.shape[1]))
    for j in range(density.dim):
        x[j], slope[j] = _line_quantiles(lines[2 * j], lines[2 * j + 1])
    return Quantiles(mode.point[:, None] + sd[:, None] * x, sd[:, None] * slope), findings


def _follow(
    density: OuterDensity, mode: Mode, directions: Array
) -> tuple[list[_HalfLine], list[Finding]]:
    """Walks outwards along all directions at once, until each has ended."""
    lines, findings = [_HalfLine() for _ in directions], []
    active, offsets = list(range(len(lines))), FIRST_OFFSETS
    while active and offsets[0] < FURTHEST_OFFSET:
        points = mode.point + directions[active, None] * offsets[:, None]
        solutions, values = density.survey(points.reshape(-1, density.dim), ROUGH)
        density.remember(solutions)
        all_drops = mode.value - values.reshape(len(active), -1)
        all_outer = solutions.outer.reshape(points.shape)
        for k, drops, outer in zip(list(active), all_drops, all_outer, strict=True):
            if (last := lines[k].extend(offsets, drops)) is None:
                continue
            active.remove(k)
            if lines[k].is_blocked_in_bulk and density.is_possible(outer[last]):
                findings.append(density.inner.failure(outer[last], density.known.modes[0]))
        offsets = offsets[-1] * GROWTH ** np.arange(1, 4)
    return lines, findings


def _line_quantiles(below: _HalfLine, above: _HalfLine) -> tuple[Array, Array]:
    """Interpolates the offset against the signed root r, where the log-density is ``-r² / 2``."""
    along, signed = (
        np.concatenate([-a[:0:-1], b]) for a, b in zip(below.roots(), above.roots(), strict=True)
    )
    knots = np.unique(signed.clip(-LAST_ROOT, LAST_ROOT))
    grid = np.append(knots[:-1, None] + np.diff(knots)[:, None] * np.arange(24) / 24, knots[-1])
    return from_log_density(PchipInterpolator(signed, along)(grid), -0.5 * grid**2)[:2]


def _crest(density: OuterDensity, mode: Mode, j: int, end: Array, higher: Array) -> Mode:
    """The top of a thin ridge, on the way from the ``end`` of line j through a ``higher`` point.

    It is taken to run along coordinate j, for as far again as it is from the mode.
    """
    points = end + np.outer(ACROSS_RIDGE, higher - end)
    values = np.nan_to_num(density.survey(points, CRUDE, 15)[1], nan=-np.inf)
    sd = mode.sd * (ACROSS_RIDGE[1] - ACROSS_RIDGE[0])
    sd[j] = abs(end[j] - mode.point[j])
    return Mode(points[values.argmax()], float(values.max()), np.diag(sd), -2 * np.log(sd).sum())


def shallow_arms(density: OuterDensity, mode: Mode, margins: Quantiles, most: float) -> list[Mode]:
    """The ridges that are still high, to either side of where each margin's line has all but died.

    The drop there is about ``ARM_SCORE² / 2`` unless a ridge bends away, and carries mass on.
    The line would then have left the ridge, so one that is plainly normal needs no probe.
    If probes to every side would be over ``most``, they go only towards the coordinate's own axis,
    as a ridge does once a vanishing variance has nothing left to trade.
    """
    sd, whitening = np.linalg.norm(mode.root, axis=1), np.linalg.inv(mode.root)
    last = margins.at(np.outer([-ARM_SCORE, ARM_SCORE], np.ones(density.dim)))[0]
    reaches, units = ((last - mode.point) / sd).T, mode.root / sd[:, None]
    is_skewed = np.abs(np.abs(reaches) / ARM_SCORE - 1).max(axis=1) > NORMAL_LINE
    is_thorough = 2 * len(SIDEWAYS) * is_skewed.sum() * (density.dim - 1) <= most
    probes, ends = [], []
    for j in np.flatnonzero(is_skewed & (density.dim > 1)).tolist():
        sideways = np.kron(SIDEWAYS, null_space(units[[j]]).T)
        towards_axis = TOWARDS_AXIS * (sd[j] * whitening[:, j] - units[j])
        probes += [
            reach * units[j] + (sideways if is_thorough else reach * towards_axis)
            for reach in reaches[j]
        ]
        ends += [(j, mode.point + mode.root @ (reach * units[j])) for reach in reaches[j]]
    if not probes:
        return []
    points = mode.point + np.array(probes) @ mode.root.T
    values = density.survey(points.reshape(-1, density.dim), CRUDE, 15)[1]
    values = np.nan_to_num(values, nan=-np.inf).reshape(len(points), -1)
    crests = (
        _crest(density, mode, *ends[k], points[k, values[k].argmax()])
        for k in np.flatnonzero(values.max(axis=1) > mode.value - ARM_SCORE**2 / 2)
    )
    return [crest for crest in crests if crest.value > mode.value - SHALLOW_ARM]
