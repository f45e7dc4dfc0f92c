"""Gives a graph one more leading axis, over the slots of its discrete inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph

from ..._core.problem.target import Array
from ..._tape.values import Shape
from ..rewriting import rewritten
from ..tracing import Lowered, op_name, trace
from .coupling import ELEMENTWISE, PICKS


def as_data(array: Array) -> Any:
    """Unlike a constant, this is neither hashed nor folded by PyTensor's slow Python code."""
    return pytensor.shared(array, shape=array.shape, borrow=True)


def _with_flat_indices(
    outputs: Sequence[Any], discrete: Mapping[Any, str], lowered: Lowered
) -> list[Any]:
    """``x[..., z]`` becomes ``x.ravel()[positions]``, whose positions are known for each slot."""
    depends, _ = trace(outputs, discrete)

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if op_name(node) not in PICKS or not any(map(depends.get, node.inputs[1:])):
            return None
        shape = lowered[node.inputs[0]].shape
        numbers = pt.arange(math.prod(shape), dtype="int64").reshape(shape)
        positions = node.op.make_node(numbers, *inputs[1:]).outputs[0]
        picked = _reshaped(inputs[0], (math.prod(shape),))[positions.ravel()]
        return [_reshaped(picked, lowered[node.outputs[0]].shape)]

    return rewritten(outputs, rule)


def _reshaped(variable: Any, shape: Shape) -> Any:
    return variable.reshape(shape) if shape else variable.reshape((1,))[0]


def over_slots(
    outputs: Sequence[Any],
    inputs: Mapping[str, Any],
    discrete: Sequence[str],
    lowered: Lowered,
    tabulate: Callable[[Any], Array],
) -> list[Any]:
    """Each output as (slots, elements). ``tabulate`` gives the values, slot by slot, of an
    expression in the discrete inputs alone, which then enters the graph as data."""
    sources = {variable: name for name, variable in inputs.items()}
    outputs = _with_flat_indices(outputs, {inputs[name]: name for name in discrete}, lowered)
    depends, nodes = trace(outputs, sources)

    def varies(variable: Any) -> bool:
        return not depends.get(variable, frozenset()).isdisjoint(discrete)

    def is_tabulated(variable: Any) -> bool:
        return varies(variable) and depends[variable] <= set(discrete)

    mixed = [n for n in nodes if varies(n.outputs[0]) and not is_tabulated(n.outputs[0])]
    wanted = [*outputs, *(x for node in mixed for x in node.inputs)]
    known = list(dict.fromkeys(filter(is_tabulated, wanted)))
    tables = [tabulate(pt.as_tensor_variable(x)) for x in known]
    batched, slots = dict(zip(known, map(as_data, tables), strict=True)), len(tables[0])
    for node in mixed:
        results = _batched_node(node, batched, lowered, slots)
        batched.update(zip(node.outputs, results, strict=True))
    return [
        pt.broadcast_to(batched[x], (slots, *lowered[x].shape)).reshape((slots, lowered[x].size))
        for x in outputs
    ]


def _batched_node(node: Any, batched: Mapping[Any, Any], lowered: Lowered, slots: int) -> list[Any]:
    name, source = op_name(node), node.inputs[0]
    if name in PICKS and node.inputs[-1] in batched and source.type.ndim == 1:
        positions, flat = batched[node.inputs[-1]], batched.get(source, source)
        if source in batched:
            starts = lowered[source].size * np.arange(slots)
            positions = positions + starts.reshape(-1, *(1,) * (positions.type.ndim - 1))
        return [flat.ravel()[positions]]
    if name == "Reshape":
        return [batched[source].reshape((slots, *lowered[node.outputs[0]].shape))]
    if name in ("ScalarFromTensor", "TensorFromScalar"):
        return [batched[source]]
    if name == "LogSumExp":
        return [pt.logsumexp(batched[source], axis=[axis + 1 for axis in node.op.axis])]
    if name in ELEMENTWISE:
        ndim = node.outputs[0].type.ndim
        aligned = [
            pt.expand_dims(batched[x], tuple(range(1, 1 + ndim - x.type.ndim)))
            if x in batched
            else x
            for x in node.inputs
        ]
        return [node.op(*aligned)]
    # On stand-ins, so that PyTensor need not walk the whole graph for each node.
    stand_ins = {x: x.type() for x in node.inputs if x.owner or x in batched}
    outputs = node.clone_with_new_inputs([stand_ins.get(x, x) for x in node.inputs]).outputs
    fixed = {new: old for old, new in stand_ins.items() if old not in batched}
    moving = {new: batched[old] for old, new in stand_ins.items() if old in batched}
    return vectorize_graph(outputs, moving | fixed)
