"""The reported scalars at many points, read a few scalars at a time."""

from __future__ import annotations

import numpy as np

from ..budget import SUMMARY_BATCH_ELEMENTS
from .posterior import Posterior
from .progress import report_stage
from .target import Array

FEWEST_TRANSPOSED = 64  # Points at a time. With fewer, each write would miss the cache.


class ScalarValues:
    """Indexed by scalars, it gives a new array (scalars, points).

    Scalars that are coordinates are read from the points when asked for. On a long walk or a large
    map they are nearly all, and a second copy of them would cost more than sorting them does.
    """

    def __init__(self, posterior: Posterior, points: Array) -> None:
        self._points, copies, count = points, posterior.copies, len(posterior.scalar_labels)
        self._sources = copies.sources if copies else np.full(count, -1)
        report = copies.report_rest if copies else posterior.report
        self._places = np.cumsum(self._sources < 0) - 1
        self._rest = np.empty((np.count_nonzero(self._sources < 0), len(points)))
        size = max(4 * SUMMARY_BATCH_ELEMENTS // max(len(self._rest), 1), FEWEST_TRANSPOSED)
        for first in range(0, len(points) if len(self._rest) else 0, size):
            report_stage("Summarising")
            self._rest[:, first : first + size] = report(points[first : first + size]).T

    def __getitem__(self, scalars: Array) -> Array:
        sources = self._sources[scalars]
        if (is_rest := sources < 0).all():
            return self._rest[self._places[scalars]]
        # Gathered row by row and then transposed, so that both steps stay in the cache.
        values = np.ascontiguousarray(self._points.take(sources.clip(0), axis=1).T)
        values[is_rest] = self._rest[self._places[scalars[is_rest]]]
        return values
