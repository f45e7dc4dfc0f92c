"""Whether the working coordinates reach all of a prior, and whether it has a density there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from .._core.problem.findings import Finding, posterior_failure
from .._core.problem.model_kinds import ModelKind
from .._tape.meaning import op_name
from .graphs import Graph, as_plain, is_random, symbolic_work
from .model import Binding

Bounds = tuple[Any, Any]

FIXED_BOUNDS: dict[str, Bounds] = {
    "LogTransform": (0.0, None),
    "LogExpM1": (0.0, None),
    "LogOddsTransform": (0.0, 1.0),
}
# Distributions with an atom, and Ops that give one to a continuous variable.
ATOMIC = frozenset(("CensoredRV", "DiracDeltaRV", "_HurdleRV"))
FLATTENING = frozenset((
    "Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Floor", "Ceil",
    "RoundHalfToEven", "RoundHalfAwayFromZero",
))  # fmt: skip
BEYOND = (1e-6, 0.01, 0.3, 3.0, 100.0)  # Distances outside a bound at which to look for density.


def _bounds(transform: Any, rv: Any) -> Bounds | None:
    """Of the interval that it maps onto, with None for an open end. None if it is no interval."""
    if not type(transform).__module__.startswith("pymc."):
        return None
    if hasattr(transform, "args_fn"):
        inputs, core = rv.owner.inputs, getattr(rv.owner.op, "core_op", None)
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
        default = _default_transform(getattr(rv.owner.op, "core_op", rv.owner.op), rv)
        reached, support = _bounds(transform, rv), _bounds(default, rv)
        if reached is None:
            return type(transform).__name__ == type(default).__name__
        if support is not None:
            return all(map(_reaches, reached, support, (-1, 1)))
        is_plain = getattr(rv.owner.op, "ndim_supp", None) == 0
        return is_plain and _vanishes_outside(binding, rv, reached, shape)


def _has_atom(outputs: Sequence[Any], parameters: Sequence[Any]) -> bool:
    for variable in ancestors(outputs, parameters):
        if variable.owner is None or variable in parameters:
            continue
        op, name = variable.owner.op, op_name(variable.owner.op)
        inner = set(ancestors([variable], parameters)) if name in FLATTENING else ()
        if any(isinstance(x.type, RandomType) for x in inner):
            return True
        if name in ATOMIC and not _is_uncensored(variable.owner):
            return True
        is_custom = isinstance(op, CustomSymbolicDistRV)
        if is_custom and _has_atom(op.inner_outputs, ()):
            return True
    return False


def _is_uncensored(node: Any) -> bool:
    return op_name(node.op) == "CensoredRV" and all(
        np.isinf(_value(x)).all() for x in node.inputs[1:3]
    )


def point_masses(model: Any) -> list[Finding]:
    """These priors give weight to a single value, which a density cannot."""
    with symbolic_work():
        names = [
            rv.name
            for rv in model.free_RVs
            if rv.type.dtype.startswith("float")
            and _has_atom([rv], [other for other in model.basic_RVs if other is not rv])
        ]
    return [posterior_failure(ModelKind.POINT_MASS, names)] if names else []
