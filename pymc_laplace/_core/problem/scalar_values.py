"""The reported scalars at many points, read a few scalars at a time."""

from __future__ import annotations

import numpy as np

from .posterior import Posterior
from .target import Array


def _columns(table: Array, which: Array) -> Array:
    """Gathered row by row and then transposed, so that both steps stay in the cache."""
    return np.ascontiguousarray(table.take(which, axis=1).T)


class ScalarValues:
    """Indexed by scalars, it gives a new array (scalars, points).

    Scalars that are coordinates are read from the points when asked for. On a long walk or a large
    map they are nearly all, and a second copy of them would cost more than sorting them does.
    """

    def __init__(self, posterior: Posterior, points: Array) -> None:
        self._points, copies, count = points, posterior.copies, len(posterior.scalar_labels)
        self._sources = copies.sources if copies else np.full(count, -1)
        self._rest = (copies.report_rest if copies else posterior.report)(points)
        self._places = np.cumsum(self._sources < 0) - 1

    def __getitem__(self, scalars: Array) -> Array:
        sources = self._sources[scalars]
        if (is_rest := sources < 0).all():
            return _columns(self._rest, self._places[scalars])
        values = _columns(self._points, sources.clip(0))
        values[is_rest] = _columns(self._rest, self._places[scalars[is_rest]])
        return values
