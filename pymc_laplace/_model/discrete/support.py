"""The least and the greatest value of a discrete variable."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._core.problem.discrete_kinds import DiscreteKind
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import posterior_failure
from ..._core.problem.target import Array
from ..bound import Bound
from ..graphs import Graph, as_plain
from ..tracing import op_name, sources_of

MOST_VARIED_PARENTS = 6  # Bounds are tried with each of these at either end.
COUNTS = frozenset(("poisson", "negative_binomial", "nbinom", "geometric", "discrete_weibull"))
# For counts out of a number of trials: which parameter that number is.
TRIALS = {"binomial": 0, "beta_binomial": 0, "betabinom": 0, "hypergeometric": 2}


def _widest(*bounds: tuple[Any, Any]) -> tuple[Any, Any]:
    lows, highs = ([pt.as_tensor(x) for x in side] for side in zip(*bounds, strict=True))
    return (
        functools.reduce(pt.minimum, [x.min() for x in lows]),
        functools.reduce(pt.maximum, [x.max() for x in highs]),
    )


def _of_labelled(node: Any) -> tuple[Any, Any]:
    """A ``pymc.dims`` variable may order its axes otherwise than its parameters do."""
    op = node.op.core_op
    parameters = node.inputs[1 + len(node.op.extra_dims) :]
    if getattr(op, "name", None) == "categorical":
        return 0, as_plain(parameters[0].sizes[node.op.core_dims[0][0][0]]) - 1
    return _widest(_by_name(getattr(op, "name", None), list(map(as_plain, parameters))))


def _by_name(name: str | None, parameters: list[Any]) -> tuple[Any, Any]:
    if name == "bernoulli":
        return 0, 1
    if name == "categorical":
        return 0, parameters[0].shape[-1] - 1
    if name == "discrete_uniform":
        return parameters[0], parameters[1]
    if name in TRIALS:
        return 0, parameters[TRIALS[name]]
    if name in ("multinomial", "dirichlet_multinomial"):
        return 0, parameters[0][..., None]
    return (0 if name in COUNTS else -np.inf), np.inf


def _bounds(rv: Any) -> tuple[Any, Any]:
    """Expressions that broadcast against the variable. They are infinite where none is known."""
    node = rv.owner
    op, kind = node.op, type(node.op).__name__
    if kind == "XRV":
        return _of_labelled(node)
    if "Custom" in kind or not hasattr(op, "ndim_supp"):
        return -np.inf, np.inf
    if kind in ("TruncatedRV", "CensoredRV"):
        *inner, lower, upper = node.inputs
        base = inner[0] if kind == "CensoredRV" else op.base_rv_op.make_node(*inner).outputs[-1]
        low, high = _bounds(base)
        return pt.clip(low, lower, upper), pt.clip(high, lower, upper)
    if kind == "MixtureRV":
        return _widest(*map(_bounds, node.inputs[2:]))
    if kind == "PartialObservedRV":
        return _widest(_bounds(node.inputs[0])) if op.ndim_supp == 0 else (-np.inf, np.inf)
    if op_name(node) == "DiracDeltaRV":
        return node.inputs[-1], node.inputs[-1]
    return _by_name(op.name, list(op.dist_params(node)))


class Support:
    """``low`` and ``high`` hold for each element, whatever its discrete ``parents`` are."""

    low: Array
    high: Array

    def __init__(self, joint: Bound, name: str, earlier: Mapping[str, Support]) -> None:
        self._joint, self._name = joint, name
        shape = joint.layout[name].shape
        bounds = [pt.broadcast_to(pt.as_tensor(x), shape) for x in _bounds(joint.model[name])]
        bounds = joint.graphs.in_values(bounds)
        self.parents = sorted(frozenset().union(*sources_of(bounds, joint.graphs.inputs)))
        if not set(self.parents) <= set(earlier) or len(self.parents) > MOST_VARIED_PARENTS:
            raise self._refusal()
        self._outputs = joint.outputs(Graph(bounds, joint.graphs.value_variables, stabilise=False))
        corners = np.tile(joint.start, (2 ** len(self.parents), 1))
        ends = itertools.product(*((earlier[x].low, earlier[x].high) for x in self.parents))
        for corner, values in zip(corners, ends, strict=True):
            for parent, value in zip(self.parents, values, strict=True):
                corner[joint.layout[parent].span] = value
        self.low, self.high = self._extremes(corners)
        if not np.isfinite([self.low, self.high]).all():
            raise self._refusal()

    def _extremes(self, points: Array) -> tuple[Array, Array]:
        low, high = (self._outputs.flat(points, [k]) for k in (0, 1))
        low = np.ceil(low.min(axis=0))
        return low, np.maximum(np.floor(high.max(axis=0)), low)

    def _refusal(self) -> NoAnswerError:
        return NoAnswerError(posterior_failure(DiscreteKind.UNBOUNDED, [self._name]))

    def confirm(self, points: Array) -> None:
        """At every state of the parents, since a bound need not be monotone in them."""
        low, high = self._extremes(points)
        if not ((low >= self.low) & (high <= self.high)).all():
            raise self._refusal()
