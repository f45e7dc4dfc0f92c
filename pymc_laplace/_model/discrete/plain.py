"""Brings graphs into a form in which each node can be read by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import CheckAndRaise

from ..._tape.values import Shape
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


def _by_element(condition: Any, own: Shape, shape: Shape) -> Any:
    """Reduced over any axes of a multivariate parameter, to broadcast against ``shape``."""
    if len(own) > len(shape):
        condition, own = condition.all(axis=tuple(range(len(shape), len(own)))), own[: len(shape)]
    fits = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    return condition if fits else condition.all()


def by_elements(term: Any, discrete: dict[Any, str], lowered: Lowered) -> Any:
    """The same term, with no step that needlessly treats an array as a whole.

    PyMC gives a whole array a log-density of -inf if one element's parameter is invalid, which
    would couple all rows. Here that element alone gets -inf, and the total is the same. Shapes
    become constants, so that they couple nothing.
    """
    depends, _ = trace([term], discrete)

    def checked(node: Any, value: Any, conditions: list[Any]) -> Any:
        every = [part for x in conditions for part in _conjuncts(x)]
        sources, _ = trace(every, discrete)
        if kept := [x.all() for x in every if not sources.get(x)]:
            value = node.op(value, pt.all(kept))
        failure = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
        for condition in filter(sources.get, every):
            shapes = lowered[condition].shape, lowered[node.outputs[0]].shape
            value = pt.switch(_by_element(condition, *shapes), value, failure)
        return value.astype(node.outputs[0].type.dtype)

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        name, output = op_name(node), node.outputs[0]
        if name in SHAPE_ONLY:
            return [pt.constant(lowered[output].static, dtype=output.type.dtype)]
        if name == "Second" or (name == "Alloc" and depends.get(output)):
            value, shape = inputs[name == "Second"], lowered[output].shape
            return [value if value.type.shape == shape else pt.second(pt.zeros(shape), value)]
        if name in ("IfElse", "LazyIfElse") and depends.get(output):
            branches = zip(inputs[1 : 1 + node.nout], inputs[1 + node.nout :], strict=True)
            return [pt.switch(inputs[0], yes, no) for yes, no in branches]
        if isinstance(node.op, CheckAndRaise) and any(map(depends.get, node.inputs[1:])):
            is_float = output.type.dtype.startswith("float")  # An integer has no NaN to give.
            return [checked(node, inputs[0], inputs[1:]) if is_float else inputs[0]]
        return None

    return rewritten([term], rule)[0]
