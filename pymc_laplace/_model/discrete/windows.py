"""How far to sum a discrete variable that has no bound, and a check on the mass that is left out.

The terms are evaluated on a *ladder* of values that reaches far beyond any window, one element at a
time with all else held. That shows where they matter before a fit, and any remote mode after it.
"""

from __future__ import annotations

import numpy as np

from ..._core.problem.target import Array
from ..graphs import Graph
from .coupling import NONE
from .factors import Factors
from .summing import too_coupled
from .sums import MOST_SLOTS, FiniteSum
from .support import Support

MOST_MASS_LEFT_OUT = 1e-3  # A thirtieth of the default tolerance.
NEGLIGIBLE_NATS = 15.0  # Below an element's most probable value.
LEAST_WIDTH = 16  # Cheap, and a start where no value is possible at the starting point.
GROWTH = 2  # Of a window beyond what is seen to matter, since a second fit costs more.
CHECKED_DRAWS = 8  # Each costs a whole ladder.
MOST_COLOURS = 16  # So many counts in one term could never be summed together.
# Squares are two standard deviations of a Poisson count apart, so none can hide between them.
_RUNGS = np.concatenate([
    np.arange(LEAST_WIDTH),
    np.arange(np.sqrt(LEAST_WIDTH), np.sqrt(MOST_SLOTS)) ** 2,
    np.geomspace(MOST_SLOTS, 2**30, 15).round(),
])  # fmt: skip


class Window:
    """Cuts ``support`` at ``ends``, or else where the starting point suggests."""

    def __init__(self, factors: Factors, support: Support, ends: tuple[int, int] | None) -> None:
        self._factors, self._support, self.name = factors, support, support.name
        self._elements = factors.layout[self.name].indices
        self._colours = self._coloured(self._elements[support.is_open])
        self.ends = ends or self._first_ends()
        support.cut(*self.ends)

    def _coloured(self, elements: Array) -> list[tuple[Array, list[Array]]]:
        """Sets of elements that share no term, and so can move at once, with the terms of each."""
        factors, found, pending = self._factors, list[tuple[Array, list[Array]]](), [elements]
        while pending:
            marks, chosen = np.full(factors.layout.size, NONE), pending.pop()
            marks[chosen] = np.arange(len(chosen))
            coupling = factors.coupling(marks)
            if not coupling.links.nnz:
                found.append((chosen, list(map(coupling.marks_of, factors.arrays))))
                continue
            if len(found) + len(pending) + 2 > MOST_COLOURS:
                raise too_coupled(factors, elements)
            order = np.argsort(coupling.groups[: len(chosen)], kind="stable")
            pending += [chosen[order[::2]], chosen[order[1::2]]]
        return found

    def _profile(self, points: Array, rungs: Array) -> Array:
        """(points, rungs, open elements): the terms of each element. At NaN it stays as it is."""
        factors, parts = self._factors, []
        for elements, owners in self._colours:
            values = np.full((len(rungs), factors.layout.size), np.nan)
            values[:, elements] = rungs[:, None]
            parts.append(factors.totals_at(points, values, owners, len(elements)))
        profile = np.concatenate(parts, axis=2)
        return np.where(np.isfinite(profile), profile, -np.inf)

    def _first_ends(self) -> tuple[int, int]:
        support, start = self._support, self._factors.joint.start
        bounds = np.concatenate([support.low, support.high])
        own = start[self._factors.columns[self._elements]]
        origins = np.unique([0, np.median(own).round(), *bounds[np.isfinite(bounds)][:1]])
        rungs = np.unique(origins[:, None] + np.concatenate([-_RUNGS, _RUNGS]))
        rungs = rungs[(rungs >= support.low.min()) & (rungs <= support.high.max())]
        (profile,) = self._profile(start[None], rungs)
        matters = rungs[(profile > profile.max(axis=0) - NEGLIGIBLE_NATS).any(axis=1)]
        low, high = (matters.min(), matters.max()) if matters.size else (own.min(), own.max())
        margin = max((GROWTH - 1) * (high - low), LEAST_WIDTH)
        # A density that PyMC does not know may have a bound, and be undefined beyond it.
        possible = rungs[np.isfinite(profile).any(axis=1)]
        ends = [low - margin, high + margin]
        for side, sign in enumerate((-1, 1)):
            edge = sign * (sign * possible).max() if possible.size else ends[side]
            if sign * edge < sign * ends[side] and not self._goes_on(start[None], edge + sign):
                ends[side] = edge
        return int(ends[0]), int(ends[1])

    def _goes_on(self, points: Array, value: float) -> bool:
        """Whether the variable's own density is positive there, for any element and point."""
        joint, moved = self._factors.joint, points.copy()
        moved[:, joint.layout[self.name].span] = value
        term = Graph([joint.graphs.log_densities[self.name]], joint.graphs.value_variables)
        densities = joint.outputs(term).flat(moved)
        return densities.shape[1] < len(self._elements) or bool(np.isfinite(densities).any())

    def wider(self, summed: FiniteSum, points: Array, shares: Array) -> tuple[int, int] | None:
        """Other ends, unless little is left out. ``points`` are joint draws, and ``shares`` the
        mean probabilities of the slots.

        If terms fall at least as 1/k², those beyond the edge add up to no more than the last one
        times the width. Any that rise again are summed over the ladder, relative to each draw.
        """
        support, ends = self._support, list(self.ends)
        points = points[:: max(len(points) // CHECKED_DRAWS, 1)]
        values, shares = summed.values[:, self._elements], shares[:, summed.groups[self._elements]]
        width = (support.high - support.low).max() + 1
        for side, (sign, edges) in enumerate(((-1, support.low), (1, support.high))):
            if not support.is_cut[side].any():
                continue
            distances = 1 + _RUNGS
            profile = self._profile(points, np.append(np.nan, ends[side] + sign * distances))
            ratios = np.exp(profile[:, 1:] - profile[:, :1])
            beyond = np.nansum(ratios, axis=2).mean(axis=0) * np.gradient(distances)
            at_edge = shares.sum(where=(values == edges) & support.is_cut[side]) * width
            if at_edge > MOST_MASS_LEFT_OUT / 2 and not self._goes_on(points, ends[side] + sign):
                at_edge = 0.0
            if at_edge + beyond.sum() > MOST_MASS_LEFT_OUT:
                matters = np.cumsum(beyond[::-1])[::-1] > MOST_MASS_LEFT_OUT
                reach = distances[matters].max(initial=0)
                ends[side] += sign * int(GROWTH * (width + reach) - width)
        return None if tuple(ends) == self.ends else (ends[0], ends[1])
