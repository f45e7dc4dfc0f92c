"""Rough quantiles of the priors in unconstrained coordinates, which say where to look for modes.

They come from each prior's log-density on a grid, so they need no compile and no sampler, and they
hold for any transform, truncation or custom density.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from .._core.problem.target import Array
from .functions import Outputs
from .graphs import Graph, symbolic_work

# To each side of the start: wide enough for any units, and 6% apart in the usual ones, where the
# prior may be a mixture of narrow parts.
_DISTANCES = np.union1d(np.geomspace(1e-9, 1e12, 120), np.geomspace(0.1, 1e3, 160))
OFFSETS = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES])
# A prior is taken for improper if an end cell of the grid holds more of its mass than this.
END_SHARE = 1e-4


class PriorQuantiles:
    """Of each coordinate's own prior term, with all other coordinates at the start.

    ``terms``, ``variables`` and ``examples`` hold the log-density, the value variable and the
    starting value of each free variable. A variable's graph is lowered when first asked for.
    """

    def __init__(
        self,
        terms: Sequence[Any],
        variables: Sequence[Any],
        examples: Sequence[Array],
        data_for: Callable[[Graph], list[Any]],
    ) -> None:
        self._terms, self._variables, self._examples = terms, variables, examples
        self._data_for = data_for
        self._firsts = np.cumsum([0, *(example.size for example in examples)])
        self._outputs: dict[int, tuple[Outputs, Array]] = {}
        self._curves: dict[int, tuple[Array, Array] | None] = {}

    def __call__(self, coordinates: Array, levels: Array) -> Array:
        """``levels`` has a column for each coordinate. An improper prior gives NaN."""
        quantiles = np.full(levels.shape, np.nan)
        for column, coordinate in enumerate(coordinates.tolist()):
            if coordinate not in self._curves:
                self._curves[coordinate] = self._curve(coordinate)
            if (curve := self._curves[coordinate]) is not None:
                quantiles[:, column] = np.interp(levels[:, column], *curve)
        return quantiles

    def _prior(self, k: int) -> tuple[Outputs, Array]:
        """As a function of variable k and then its parents, and their start."""
        if k not in self._outputs:
            used = set(ancestors([self._terms[k]]))
            order = [k, *(i for i, v in enumerate(self._variables) if i != k and v in used)]
            with symbolic_work():
                total = self._terms[k].sum()
            graph = Graph([total], [self._variables[i] for i in order], stabilise=False)
            examples = [self._examples[i] for i in order]
            start = np.concatenate([example.ravel() for example in examples])
            self._outputs[k] = Outputs(graph, self._data_for(graph), examples), start
        return self._outputs[k]

    def _curve(self, coordinate: int) -> tuple[Array, Array] | None:
        """The distribution function by the trapezoid rule, and the grid."""
        k = int(np.searchsorted(self._firsts, coordinate, "right")) - 1
        (prior, start), element = self._prior(k), coordinate - self._firsts[k]
        points = np.tile(start, (len(OFFSETS), 1))
        points[:, element] = grid = start[element] + OFFSETS
        values = prior.flat(points)[:, 0]
        if not (finite := np.flatnonzero(np.isfinite(values))).size:
            return None
        density = np.zeros(len(grid))
        density[finite] = np.exp(values[finite] - values[finite].max())
        masses = (density[1:] + density[:-1]) * np.diff(OFFSETS)
        if not masses[[0, -1]].max() < END_SHARE * masses.sum():
            return None
        return np.append(0, np.cumsum(masses)) / masses.sum(), grid
