"""Densities from the draws of scalars that are mixed over the values of a discrete variable."""

from __future__ import annotations

import numpy as np

from ..problem.target import Array
from .from_sample import curves_across_gaps
from .table import Margins

# The gap between a curve and its own draws, in units of one over the root sample size.
CLOSE_FIT = 0.5  # Their largest standard error. A curve that is further is tried in parts.
ALLOWED_MISFIT = 1.36  # Kolmogorov's 95% point. Beyond it, an atom or a gap was smoothed over.


def _misfit(curves: Array, ordered: Array) -> float:
    """At the draws, and so at both ends of any gap between them."""
    levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
    return float(np.abs(np.interp(ordered, curves[0], curves[2]) - levels).max())


def mixed_curves(values: Array, margins: Margins) -> tuple[Array, Array]:
    """The curves of ``margins``, which are those of ``values`` (scalars, draws), with the parts
    between gaps smoothed separately, and each one's largest distance from its draws.

    A scalar that no density follows has NaN for its curves, and is left to its draws.
    """
    count, curves, misfits = values.shape[1], margins.table.curves(), np.zeros(len(values))
    for k in np.flatnonzero(margins.known):
        ordered = np.sort(values[k])
        misfits[k] = _misfit(curves[k], ordered)
        if misfits[k] > CLOSE_FIT / np.sqrt(count):
            parted = curves_across_gaps(ordered, np.full(count, 1 / count))
            if parted is not None and (misfit := _misfit(parted, ordered)) < misfits[k]:
                curves[k], misfits[k] = parted, misfit
        if not misfits[k] < ALLOWED_MISFIT / np.sqrt(count):
            curves[k], misfits[k] = np.nan, 0
    return curves, misfits
