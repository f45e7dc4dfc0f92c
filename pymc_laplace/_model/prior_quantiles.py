"""Rough quantiles of the priors in unconstrained coordinates, which say where to look for modes.

They come from each prior's log-density on a grid, so they need no compile and no sampler, and they
hold for any transform, truncation or custom density.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.problem.target import Array
from .bound import Bound
from .functions import Outputs
from .graphs import Graph

# To each side of the start: wide enough for any units, and 6% apart in the usual ones, where the
# prior may be a mixture of narrow parts.
_DISTANCES = np.union1d(np.geomspace(1e-9, 1e12, 120), np.geomspace(0.1, 1e3, 160))
OFFSETS = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES])
# A prior is taken for improper if an end cell of the grid holds more of its mass than this.
END_SHARE = 1e-4


class _Prior:
    """One variable's term at fixed data and parents, with the curves found so far."""

    def __init__(self, graph: Graph, data: Sequence[Any], examples: Sequence[Array]) -> None:
        self._outputs = Outputs(graph, data, examples)
        self._start = np.concatenate([example.ravel() for example in examples])
        self._curves: dict[int, tuple[Array, Array] | None] = {}

    def quantiles(self, element: int, levels: Array) -> Array:
        if element not in self._curves:
            self._curves[element] = self._curve(element)
        curve = self._curves[element]
        return np.full(len(levels), np.nan) if curve is None else np.interp(levels, *curve)

    def _curve(self, element: int) -> tuple[Array, Array] | None:
        """The distribution function by the trapezoid rule, and the grid."""
        start = self._start
        points = np.tile(start, (len(OFFSETS), 1))
        points[:, element] = grid = start[element] + OFFSETS
        values = self._outputs.flat(points)[:, 0]
        if not (finite := np.flatnonzero(np.isfinite(values))).size:
            return None
        density = np.zeros(len(grid))
        density[finite] = np.exp(values[finite] - values[finite].max())
        masses = (density[1:] + density[:-1]) * np.diff(OFFSETS)
        if not masses[[0, -1]].max() < END_SHARE * masses.sum():
            return None
        return np.append(0, np.cumsum(masses)) / masses.sum(), grid


class PriorQuantiles:
    """Of each coordinate's own prior term, with all other coordinates at the start.

    New observations leave most priors as they were, and then their curves are kept.
    """

    def __init__(self, bound: Bound) -> None:
        self._graphs, self._data = bound.graphs, bound.data
        self._examples = dict(zip(bound.graphs.value_variables, bound.examples, strict=True))
        self._firsts = np.cumsum([0, *(example.size for example in bound.examples)])
        self._priors: dict[int, _Prior] = {}

    def __call__(self, coordinates: Array, levels: Array) -> Array:
        """``levels`` has a column for each coordinate. An improper prior gives NaN."""
        quantiles = np.empty(levels.shape)
        variables = np.searchsorted(self._firsts, coordinates, "right") - 1
        for column, (coordinate, k) in enumerate(zip(coordinates, variables, strict=True)):
            element = coordinate - self._firsts[k]
            quantiles[:, column] = self._prior(k).quantiles(element, levels[:, column])
        return quantiles

    def _prior(self, k: int) -> _Prior:
        if k not in self._priors:
            graph = self._graphs.prior(self._graphs.names[k])
            data, examples = self._data.of(graph), [self._examples[x] for x in graph.sources]
            self._priors[k] = graph.bound(_Prior, data, examples)
        return self._priors[k]
