"""Whether the working coordinates reach all of a prior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from .graphs import symbolic_work
from .model import Binding
from .transforms import Bounds, interval_of, reaches_default

BEYOND = (1e-6, 0.01, 0.3, 3.0, 100.0)  # Distances outside a bound at which to look for density.


def _vanishes_outside(binding: Binding, rv: Any, bounds: Bounds, shape: tuple[int, ...]) -> bool:
    """Whether the density is zero beyond the bounds. It is tried at the parameters' starting
    values, so of bounds that they might move, only zero is believed."""
    parents = set(ancestors(rv.owner.inputs)).intersection(binding.model.free_RVs)
    if parents and bounds != (0.0, None):
        return False
    outside = [
        pt.broadcast_to(pt.as_tensor(bound).astype("float64") + sign * distance, shape)
        for bound, sign in zip(bounds, (-1, 1), strict=True)
        if bound is not None
        for distance in BEYOND
    ]
    densities = binding.values([pm.logp(rv, x, warn_rvs=False) for x in outside])
    return not np.isfinite(densities.flat(binding.start[None])).any()


def reaches_support(binding: Binding, rv: Any, transform: Any, shape: tuple[int, ...]) -> bool:
    """Whether the transform is known to map onto all of the variable's support."""
    with symbolic_work():
        if (known := reaches_default(rv, transform)) is not None:
            return known
        is_plain = getattr(rv.owner.op, "ndim_supp", None) == 0
        interval = interval_of(transform, rv)
        return is_plain and interval is not None and _vanishes_outside(binding, rv, interval, shape)
