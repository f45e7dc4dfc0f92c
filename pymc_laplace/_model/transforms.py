"""The interval onto which a transform maps, and whether that cuts off part of a prior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import equal_computations

from .distributions import distribution_of, unwrapped
from .graphs import Graph, as_plain, is_random

Bounds = tuple[Any, Any]

FIXED_BOUNDS: dict[str, Bounds] = {
    "LogTransform": (0.0, None),
    "LogExpM1": (0.0, None),
    "LogOddsTransform": (0.0, 1.0),
}


def interval_of(transform: Any, rv: Any) -> Bounds | None:
    """Of the interval that it maps onto, with None for an open end. None if it is no interval."""
    if not type(transform).__module__.startswith("pymc."):
        return None
    if hasattr(transform, "args_fn"):
        node = unwrapped(rv).owner
        inputs, core = node.inputs, getattr(node.op, "core_op", None)
        if core is not None:  # A `pymc.dims` variable has no size, and any number of extra dims.
            count = len(getattr(core, "ndims_params", None) or inputs)
            inputs = [None, None, *map(as_plain, inputs[-count:])]
        return transform.args_fn(*inputs)
    if type(transform).__name__ == "IntervalTransform":  # That of `pymc.dims`.
        return transform.lower, transform.upper
    return FIXED_BOUNDS.get(type(transform).__name__)


def _value(expression: Any) -> Any:
    """NaN if it depends on a variable of the model."""
    if is_random([expression]):
        return np.nan
    graph = Graph([expression], [], stabilise=False)
    return graph.interpreter(tuple(graph.outputs))([x.get_value() for x in graph.shared])[0]


def _reaches(bound: Any, edge: Any, sign: int) -> bool:
    """Whether ``bound`` is at or past ``edge``, downwards for a ``sign`` of -1."""
    if bound is None or bound is edge:
        return True
    bound, edge = (
        pt.as_tensor(as_plain(bound) if hasattr(bound, "type") else bound),
        pt.as_tensor(sign * np.inf if edge is None else edge),
    )
    return equal_computations([bound], [edge]) or bool(
        np.all(sign * _value(bound) >= sign * _value(edge))
    )


def reaches_default(rv: Any, transform: Any) -> bool | None:
    """Whether it maps onto all that PyMC's own transform for the variable does. None if it maps
    onto an interval, and PyMC's does not."""
    default = _default_transform(distribution_of(rv), rv)
    reached, support = interval_of(transform, rv), interval_of(default, rv)
    if reached is None:
        return type(transform).__name__ == type(default).__name__
    return None if support is None else all(map(_reaches, reached, support, (-1, 1)))
