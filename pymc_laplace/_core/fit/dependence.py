"""Checks the joint draws in the directions that the model itself suggests.

Users compute curves, predictions and leave-one-out weights from the draws. Those are functions of
the parameters of the observed variables, and so is each additive term of the log-density. So some
of those terms are checked like reported scalars, although none of them is reported.
"""

from __future__ import annotations

import numpy as np

from ..budget import TAPE_BATCH_ELEMENTS
from ..chunks import slices
from ..problem.posterior import JointDensity
from ..problem.target import Array
from ..sampling.bins import CUTS, binned
from .check import Check, compare

CHECKED_TERMS = 32  # Evenly spread. Neighbouring rows of the data mostly err alike.


def term_values(posterior: JointDensity, points: Array) -> Array:
    """(terms, points)."""
    count = posterior.terms(points[:1]).shape[1]
    columns = np.unique((2 * np.arange(CHECKED_TERMS) + 1) * count // (2 * CHECKED_TERMS))
    parts = slices(len(points), TAPE_BATCH_ELEMENTS // count)
    return np.concatenate([posterior.terms(points[rows])[:, columns] for rows in parts]).T


def edges_of(values: Array) -> Array:
    places = (CUTS * (values.shape[1] - 1)).astype(int)
    return np.sort(np.nan_to_num(values, nan=-np.inf), axis=1)[:, places]


def weighed_error(posterior: JointDensity, check: Check) -> float:
    """The largest error of a term's distribution function that the weights show beyond noise."""
    values = term_values(posterior, check.points)
    return float(
        compare(binned(values, edges_of(values)), check.log_target, check.proposal).excess().max()
    )
