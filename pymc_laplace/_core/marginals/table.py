"""The marginals of many scalars, with the route by which each was found."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..problem.target import Array
from .quantiles import Quantiles


class Route(IntEnum):
    """Where a scalar's marginal came from. Saved results hold these codes, so they never change."""

    CONSTANT = 0
    NORMAL = 1
    EXPANSION = 2
    RSTAR = 3
    TIERNEY_KADANE = 4
    HSU = 5
    DRAWS = 6
    IMPORTANCE = 7
    NESTED = 8
    QUADRATURE = 9
    CHAINS = 10


@dataclass
class Margins:
    """Marginal distributions, with what is known about each. Rows without one are NaN."""

    table: Quantiles
    route: Array
    moments: Array  # Mean, sd, skewness and mode.
    finite_moments: Array  # How many of the first three exist.
    spread: Array  # The gap between r* and the integrated density, where both were computed.

    @classmethod
    def empty(cls, count: int) -> Margins:
        route, finite = np.full(count, int(Route.DRAWS)), np.full(count, 3)
        unknown = np.full((count, 4), np.nan)
        return cls(Quantiles.empty(count), route, unknown, finite, np.full(count, np.nan))

    @classmethod
    def of(cls, table: Quantiles, route: Array | int) -> Margins:
        routes, spread = np.full(len(table), route), np.full(len(table), np.nan)
        return cls(table, routes, table.moments(), table.finite_moments(), spread)

    @property
    def known(self) -> Array:
        return np.isfinite(self.table.x[:, 0])

    def __getitem__(self, rows: Array) -> Margins:
        parts = (self.route, self.moments, self.finite_moments, self.spread)
        return Margins(self.table[rows], *(part[rows] for part in parts))

    def __setitem__(self, rows: Array, other: Margins) -> None:
        self.table = self.table.replacing(rows, other.table)
        self.route[rows], self.moments[rows] = other.route, other.moments
        self.finite_moments[rows], self.spread[rows] = other.finite_moments, other.spread
