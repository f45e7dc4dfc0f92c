"""Brings graphs into a form in which each node can be read by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import CheckAndRaise

from ..rewriting import inner_graph_at, rewritten
from ..tracing import SHAPE_ONLY, Lowered, op_name, trace
from .coupling import ALONG_AXIS, ELEMENTWISE

SAME_TRUTH = frozenset(("ScalarFromTensor", "TensorFromScalar", "DimShuffle", "SpecifyShape"))


def inlined(outputs: Sequence[Any]) -> list[Any]:
    """With the graph inside each Op in its place, but for those that keep a function stable."""

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, OpFromGraph) or op_name(node) in ELEMENTWISE | ALONG_AXIS:
            return None
        return inlined(inner_graph_at(node.op, inputs))

    return rewritten(outputs, rule)


def additive_parts(term: Any) -> list[Any]:
    """Arrays whose elements add up to those of ``term``, with its author's own sums undone."""
    node = term.owner
    name = op_name(node) if node else ""
    if name == "Sum":
        return additive_parts(node.inputs[0])
    if name == "Neg":
        return [-part for part in additive_parts(node.inputs[0])]
    if term.type.ndim:
        return [term]
    if name == "Add":
        return [part for x in node.inputs for part in additive_parts(x)]
    if name == "Sub":
        return additive_parts(node.inputs[0]) + additive_parts(-node.inputs[1])
    if name == "Mul":
        for k, factor in enumerate(node.inputs):
            if any(part.type.ndim for part in additive_parts(factor)):
                others = node.inputs[:k] + node.inputs[k + 1 :]
                return [pt.mul(part, *others) for part in additive_parts(factor)]
    return [term]


def _conjuncts(condition: Any) -> list[Any]:
    """Arrays whose elements are all true exactly when those of ``condition`` are."""
    node = condition.owner
    name = op_name(node) if node else ""
    is_boolean = node and all(x.type.dtype == "bool" for x in node.inputs)
    if name in SAME_TRUTH or name == "All":
        return _conjuncts(node.inputs[0])
    if name in ("MakeVector", "AND", "Cast") and is_boolean:
        return [part for x in node.inputs for part in _conjuncts(x)]
    return [pt.as_tensor_variable(condition)]


def without_shared_checks(
    parts: Sequence[Any], discrete: dict[Any, str], lowered: Lowered
) -> tuple[list[Any], list[Any]]:
    """The parts, and the conditions on discrete variables that were taken out of them.

    PyMC gives a whole array a log-density of -inf if one element's parameter is invalid. Left
    in, that would couple all rows. Shapes are also made constants, so that they couple nothing.
    """
    depends, _ = trace(parts, discrete)
    conditions: list[Any] = []

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        name, output = op_name(node), node.outputs[0]
        if name in SHAPE_ONLY:
            return [pt.constant(lowered[output].static, dtype=output.type.dtype)]
        if name == "Second" or (name == "Alloc" and depends.get(output)):
            value, shape = inputs[name == "Second"], lowered[output].shape
            return [value if value.type.shape == shape else pt.second(pt.zeros(shape), value)]
        if not isinstance(node.op, CheckAndRaise) or not any(map(depends.get, node.inputs[1:])):
            return None
        every = [part for x in inputs[1:] for part in _conjuncts(x)]
        sources, _ = trace(every, discrete)
        conditions.extend(x for x in every if sources.get(x))
        kept = [x.all() for x in every if not sources.get(x)]
        return [node.op(inputs[0], pt.all(kept)) if kept else inputs[0]]

    return rewritten(parts, rule), conditions
