"""Brings graphs into a form in which each node can be read by itself."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum

from ..._tape.meaning import op_name
from ..._tape.values import Shape
from ..rewriting import inner_graph_at, rewritten
from ..tracing import SHAPE_ONLY, Lowered, trace
from .coupling import ALONG_AXIS, ELEMENTWISE

SAME_TRUTH = frozenset(("ScalarFromTensor", "TensorFromScalar", "DimShuffle", "SpecifyShape"))
SAME_TOTAL = frozenset(("DimShuffle", "SpecifyShape", "Reshape", "ViewOp"))


def inlined(outputs: Sequence[Any]) -> list[Any]:
    """With the graph inside each Op in its place, but for those that keep a function stable."""

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if not isinstance(node.op, OpFromGraph) or op_name(node) in ELEMENTWISE | ALONG_AXIS:
            return None
        return inlined(inner_graph_at(node.op, inputs))

    return rewritten(outputs, rule)


@dataclass(frozen=True)
class Part:
    """An array of log-densities from the term ``name``, or of conditions that must all hold."""

    name: str
    array: Any
    is_condition: bool = False


def additive_parts(name: str, term: Any, lowered: Lowered) -> list[Part]:
    """Arrays whose elements add up to those of ``term``, with its author's own sums undone."""

    def spread(operand: Any, whole: Any) -> list[Part]:
        """The parts of an operand, which counts once for each element that it is broadcast to."""
        repeats = lowered[whole].size // max(lowered[operand].size, 1)
        return [
            part if repeats == 1 or part.is_condition else Part(name, float(repeats) * part.array)
            for part in split(operand) or [Part(name, operand)]
        ]

    def scaled(parts: list[Part] | None, *factors: Any) -> list[Part] | None:
        if parts is None or any(part.is_condition for part in parts):
            return None
        return [Part(name, pt.mul(part.array, *factors)) for part in parts]

    @functools.cache
    def split(array: Any) -> list[Part] | None:
        """None if it holds no sum."""
        node = array.owner
        kind, inputs = (op_name(node), node.inputs) if node else ("", [])
        if node and isinstance(node.op, Sum):
            return split(inputs[0]) or [Part(name, inputs[0])]
        if kind in SAME_TOTAL or (kind == "Cast" and array.type.dtype.startswith("float")):
            return split(inputs[0])
        if kind == "Neg":
            return scaled(split(inputs[0]), -1)
        if kind in ("Add", "Sub"):
            operands = inputs if kind == "Add" else [inputs[0], -inputs[1]]
            if not array.type.ndim or any(map(split, operands)):
                return [part for x in operands for part in spread(x, array)]
        if kind == "Mul" and not array.type.ndim:
            for k, factor in enumerate(inputs):
                if any(part.array.type.ndim for part in split(factor) or ()):
                    return scaled(split(factor), *inputs[:k], *inputs[k + 1 :])
        if kind == "Switch" and _is_impossible(inputs[2]) and split(inputs[1]):
            conditions = [Part(name, x, True) for x in conjuncts(inputs[0])]
            return spread(inputs[1], array) + conditions
        if kind == "CheckParameterValue" and (parts := split(inputs[0])):
            return [*parts, Part(name, node.op(pt.zeros((), "float64"), *inputs[1:]))]
        return None

    return split(term) or [Part(name, term)]


def _is_impossible(log_density: Any) -> bool:
    while log_density.owner and op_name(log_density.owner) == "DimShuffle":
        log_density = log_density.owner.inputs[0]
    return isinstance(log_density, Constant) and bool(np.isneginf(log_density.data).all())


def conjuncts(condition: Any) -> list[Any]:
    """Arrays whose elements are all true exactly when those of ``condition`` are."""
    node = condition.owner
    name = op_name(node) if node else ""
    is_boolean = node and all(x.type.dtype == "bool" for x in node.inputs)
    if name in SAME_TRUTH or name == "All":
        return conjuncts(node.inputs[0])
    if name in ("MakeVector", "AND", "Cast") and is_boolean:
        return [part for x in node.inputs for part in conjuncts(x)]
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
        every = [part for x in conditions for part in conjuncts(x)]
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
