"""Densities from the draws of scalars that are mixed over the values of a discrete variable."""

from __future__ import annotations

import numpy as np

from ..problem.target import Array
from .from_sample import curves_across_gaps
from .table import Margins

# In units of one over the root sample size: the 95% point of an empirical CDF's largest error. A
# curve that is further from its own draws has smoothed over an atom or a gap.
ALLOWED_MISFIT = 1.36


def _follows(curves: Array, ordered: Array) -> bool:
    """At the draws, and so at both ends of any gap between them."""
    levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
    misfit = np.abs(np.interp(ordered, curves[0], curves[2]) - levels).max()
    return bool(misfit < ALLOWED_MISFIT / np.sqrt(len(ordered)))


def mixed_curves(values: Array, margins: Margins) -> Array:
    """The curves of ``margins``, which are those of ``values`` (scalars, draws), with the parts
    between gaps smoothed separately. NaN for a scalar that no density follows."""
    curves, weights = margins.table.curves(), np.full(values.shape[1], 1 / values.shape[1])
    for k in np.flatnonzero(margins.known):
        ordered = np.sort(values[k])
        if not _follows(curves[k], ordered):
            parted = curves_across_gaps(ordered, weights)
            curves[k] = parted if parted is not None and _follows(parted, ordered) else np.nan
    return curves
